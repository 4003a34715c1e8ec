"""Blocks and constraints as a problem's file has them, counting from 1.

A file's second-order cone becomes several blocks here, with constraints of ours that link them.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from .blocks import Layout
from .origin import Origin

_MOST_RUNS = 6  # of equal blocks, that a legend lists


def file_blocks(layout: Layout, origin: Origin | None, blocks: Iterable[int]) -> list[int]:
    """The numbers of the file's blocks that these of ours stand for. Our own slacks have none."""
    if origin is None:
        return sorted(int(block) + 1 for block in blocks)
    chosen = np.isin(layout.locate(np.asarray(origin.x.columns))[0], list(blocks))
    ends = np.cumsum([math.prod(shape) for shape in origin.shapes])
    return (np.unique(np.searchsorted(ends, np.asarray(origin.x.rows)[chosen], side="right")) + 1).tolist()


def file_rows(origin: Origin | None, rows: Iterable[int]) -> list[int]:
    """The numbers of the file's constraints that these of ours stand for. Our own links have none."""
    if origin is None:
        return sorted(int(row) + 1 for row in rows)
    return (np.unique(np.asarray(origin.y.rows)[np.isin(origin.y.columns, list(rows))]) + 1).tolist()


def legend(layout: Layout, origin: Origin | None) -> list[str]:
    """A phrase for each run of equal blocks, with the numbers that messages give them."""
    if origin is None:
        kinds = [
            f"PSD of order {size}" if kind == "psd" else f"{size} {kind}" for kind, size in layout.blocks
        ]
    else:
        kinds = [f"matrix of order {n}" if more else f"vector of {n}" for n, *more in origin.shapes]
    phrases = []
    first = 1
    for kind, run in itertools.groupby(kinds if len(kinds) > 1 else []):
        last = first + len(list(run)) - 1
        phrases.append(f"block {first}: {kind}" if first == last else f"blocks {first} to {last}: {kind}")
        first = last + 1
    return phrases[:_MOST_RUNS] + ["…"] * (len(phrases) > _MOST_RUNS)
