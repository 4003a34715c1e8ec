"""Numbers, arrays and users' text in short, printable form."""

import collections
import textwrap
from typing import Any

import numpy as np

from .arrays import is_traced

SYMBOLS = {"dZ": "‖ΔZ‖", "dX": "‖ΔX‖", "dS": "‖ΔS‖", "r_p": "r_p", "r_d": "r_d", "sigma": "σ", "mu": "μ"}
_MOST_LISTED = 5


def printable(text: str) -> str:
    """A user's text with control characters and undecodable bytes spelt out, so that it stays text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def distinct(names: list[str]) -> list[str]:
    """The names made distinct, by adding its position to each one that repeats."""
    counts = collections.Counter(names)
    numbered = [f"{name} #{index}" if counts[name] > 1 else name for index, name in enumerate(names)]
    return numbered if len(set(numbered)) == len(names) else distinct(numbered)


def number(value: float | None, spec: str) -> str:
    return "undefined" if value is None or value != value else format(value + 0, spec)  # −0.0 + 0 is 0.0


def shown(value: Any, spec: str = ".3g") -> str:
    """A short text for one number, a few, or the range of many. It copes with any leaf of a pytree."""
    if is_traced(value):
        return "<traced>"
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        return repr(value)
    spec = "" if array.dtype.kind != "f" else spec
    if array.size <= _MOST_LISTED:
        listed = ", ".join(format(entry, spec) for entry in array.ravel().tolist())
        return f"[{listed}]" if array.ndim else listed
    finite = array[~np.isnan(array)]
    return f"{finite.min():{spec}} to {finite.max():{spec}}" if finite.size else "nan"


def shown_norm(flat: Any, axes: int) -> str:
    """A short text for the Frobenius norms over the last `axes` axes."""
    if is_traced(flat) or not hasattr(flat, "__array__") or np.ndim(flat) < axes:
        return shown(flat)
    return shown(np.sqrt(np.sum(np.square(np.asarray(flat, float)), axis=tuple(range(-axes, 0)))))


def summary(title: str, batch: tuple[int, ...], *phrases: str) -> str:
    """A result's `repr`: its title, any batch shape, and the phrases, wrapped only between those."""
    whole = ", ".join(phrase.replace(" ", chr(0)) for phrase in phrases if phrase)  # no break within one
    text = f"{title} × {batch}: {whole}" if batch else f"{title}: {whole}"
    return textwrap.fill(
        text, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    ).replace(chr(0), " ")
