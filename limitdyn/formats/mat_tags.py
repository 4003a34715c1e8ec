"""Checking the skeleton of a version 5 MAT file. SciPy's reader trusts it, and crashes where it lies."""

import math
import struct
import zlib
from collections.abc import Iterator

from ..problem import limits

_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # types of elements that hold plain data
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHARACTERS, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes
_COMPLEX = 0x800
DEEPEST = 32

Element = tuple[int, memoryview]


def check_tags(content: bytes) -> None:
    """Raises ValueError for damage, and InputError for a file that unpacks to too much."""
    order, total = "<" if content[126:128] == b"IM" else ">", 0
    for kind, body in _elements(memoryview(content)[128:], order, padded=False):
        if kind == _COMPRESSED:
            # The true size comes first, so it is checked before anything is unpacked.
            size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:1024], 8))[1]
            total += size
            limits.check_limit("the unpacked size in bytes", total, limits.MAX_FILE_BYTES)
            kind, body = next(_elements(memoryview(zlib.decompressobj().decompress(body, size + 8)), order))
        _check_matrix((kind, body), order, 0)


def _elements(data: memoryview, order: str, padded: bool = True) -> Iterator[Element]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        small = kind >> 16  # up to four bytes, packed into the tag
        start, size = (position + 4, small) if small else (position + 8, size)
        _require(small <= 4 and start + size <= len(data), "an element runs past its end")
        yield kind & 0xFFFF, data[start : start + size]
        position = position + 8 if small else start + size + padded * (-size % 8)


def _check_matrix(element: Element, order: str, depth: int) -> None:
    _require(element[0] == _MATRIX and depth <= DEEPEST, "an array is of no known type, or nested too deeply")
    if not len(element[1]):
        return
    parts = list(_elements(element[1], order))
    _require(len(parts) >= 3 and len(parts[0][1]) == 8, "an array has no header")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    plain, children = _counts(flags, parts, order)
    _require(len(parts) == plain + children, "an array does not have the parts that its header promises")
    _require(all(kind in _NUMBERS for kind, _ in parts[:plain]), "data are of no known type")
    for child in parts[plain:]:
        _check_matrix(child, order, depth + 1)


def _counts(flags: int, parts: list[Element], order: str) -> tuple[int, int]:
    """How many elements of plain data an array has, and how many arrays follow them."""
    kind = flags & 0xFF
    if kind in (_FUNCTION, _OPAQUE):
        return 3 + (kind == _OPAQUE), 1
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    _require(len(shape) >= 2 and min(shape) >= 0, "an array has no valid shape")
    if kind == _SPARSE:
        return 6 + bool(flags & _COMPLEX), 0
    entries = math.prod(shape)
    _require(entries <= 8 * sum(8 + len(body) for _, body in parts), "an array is larger than its data")
    if kind == _CELL:
        return 3, entries
    if kind in (_STRUCT, _OBJECT):
        plain = 5 + (kind == _OBJECT)
        (width,) = struct.unpack(f"{order}i", parts[plain - 2][1])
        _require(width > 0, "a struct has no valid field names")
        return plain, entries * (len(parts[plain - 1][1]) // width)
    return 4 + bool(flags & _COMPLEX and kind != _CHARACTERS), 0


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
