"""The non-zeros of a problem, as lists that the steps can search without touching a dense matrix."""

import weakref
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..problem.operator import Operator
from ..problem.sdp import SDP

Indices = Int[np.ndarray, " entries"]

_PASSES = 64  # a search may always pass over the pattern this often
_VISITS = 50_000_000  # a search of a small pattern may go on until it has visited this many entries
_PASS_OVERHEAD = 4000  # entries whose visit takes as long as the calls to NumPy in one pass

_PATTERNS: "weakref.WeakKeyDictionary[Operator, Pattern]" = weakref.WeakKeyDictionary()


class Pattern(NamedTuple):
    """The non-zeros of 𝒜 on and above the diagonal. Rows and columns are those of the whole matrix."""

    constraint: Indices
    place: Indices  # in a flat vector
    row: Indices
    column: Indices
    value: Float[np.ndarray, " entries"]

    @classmethod
    def of(cls, sdp: SDP) -> "Pattern":
        """The pattern of a problem on the host. Each step asks for it, so it is kept as long as 𝒜 lives."""
        if sdp.A not in _PATTERNS:
            A = sdp.A.to_scipy()
            constraint = np.repeat(np.arange(sdp.m), np.diff(A.indptr))
            row, column = sdp.layout.indices(A.indices)
            entries = cls(constraint, A.indices, row, column, A.data)
            _PATTERNS[sdp.A] = entries.where((row <= column) & (A.data != 0))
        return _PATTERNS[sdp.A]

    def where(self, mask: Bool[np.ndarray, " entries"] | Indices) -> "Pattern":
        return Pattern(*(part[mask] for part in self))


def rounds_allowed(pattern: Pattern) -> int:
    """How often a search may pass over the pattern, so that its time stays linear in the non-zeros."""
    return _PASSES + _VISITS // (len(pattern.value) + _PASS_OVERHEAD)
