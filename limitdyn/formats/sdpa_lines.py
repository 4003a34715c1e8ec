"""The lexical level of SDPA files: lines, comments, separators and the spellings of numbers."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..base.errors import InputError

_SEPARATORS = str.maketrans(dict.fromkeys(",;(){}[]\ufeff\u200b", " ") | {"\u2212": "-"})
_COMMENT = re.compile(r'["*#%!=\u201c\u201d]|//')
_INTEGER_SECTION = re.compile(r"\s*\*\s*INTEGER\s*\*?\s*$")
_OTHER_SECTION = re.compile(r"\s*\*\s*(RANK1|INDICATOR)\s*\*?\s*$")
_EXPONENT = re.compile(r"[eEdD][+-]?\d+$")
# Fortran writes 1D+2, and drops the letter from three-digit exponents: 0.1-100.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|(?<=\d)([+-]\d{3}))$")
_GLUED = re.compile(r"[+-]?\d+(?=[:/<>|']|-+[^\d]|[^\W\d_]{2})")  # a whole number with text right behind it


class Line(NamedTuple):
    number: int
    words: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")


def data_lines(text: str) -> Iterator[Line]:
    """The lines that hold data, split into words, without their comments."""
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), start=1):
        line = match.group()
        if comment := _COMMENT.search(line):
            if _INTEGER_SECTION.match(line):
                raise InputError(f"line {number}: integer variables (*INTEGER) are not supported")
            if section := _OTHER_SECTION.match(line):
                raise InputError(f"line {number}: *{section.group(1)} constraints are not supported")
            line = line[: comment.start()]
        if words := line.translate(_SEPARATORS).split():
            yield Line(number, words)


def to_number(word: str) -> float | None:
    """The value of `word`, which may be NaN or infinite, or None if it is no number."""
    try:
        return None if "_" in word else float(word)
    except ValueError:
        match = _FORTRAN.match(word)
        return float(f"{match[1]}e{match[2] or match[3]}") if match else None


def numbers(line: Line, words: list[str]) -> list[float]:
    """The finite values of `words`."""
    values = []
    for word in words:
        value = to_number(word)
        if value is None:
            raise line.error(f"{word[:40]!r} is not a number")
        if not math.isfinite(value):
            raise line.error(f"the value {word[:40]} is not finite")
        values.append(value)
    return values


def unlabelled(line: Line) -> list[str]:
    """The words of a line before any trailing label, such as mDIM."""
    for index, word in enumerate(line.words):
        if index and word[0].isalpha() and to_number(word) is None:
            if _EXPONENT.match(word):
                raise line.error(f"the exponent {word} stands apart from its number")
            return line.words[:index]
    return line.words


def header_words(line: Line, count: int, whole: bool) -> list[str]:
    """Any text may follow the `count` numbers that a header needs. Further numbers alone may not."""
    words = list(line.words)
    if whole and len(words) >= count and (glued := _GLUED.match(words[count - 1])):
        words[count - 1 : count] = glued[0], words[count - 1][glued.end() :]
    rest = words[count:]
    if (
        rest
        and not _EXPONENT.match(rest[0])
        and None in map(to_number, rest)
        and None not in map(to_number, words[:count])
    ):
        return words[:count]
    return unlabelled(line)
