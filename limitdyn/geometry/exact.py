"""Certificates of no interior that are small fractions, checked in integers."""

import math
from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Shaped

from ..presolve.step import PRIMAL
from ..problem.sdp import SDP
from ..problem.spectra import conic_stacks, free_part

Integers = Shaped[np.ndarray, "*shape"]  # Python's, which do not overflow

_LARGEST_DENOMINATOR = 64  # that is guessed; a path's certificate has four to eight digits
_MOST_OPERATIONS = 2e7  # on integers, which take a second or two


def rounds_to_proof(side: int, sdp: SDP, certificate: Float[np.ndarray, " length"]) -> bool:
    """Whether the small fractions nearest to a certificate are an exact one. `sdp` is on the host."""
    guess = _small_integers(certificate)
    if guess is None:
        return False
    A = sdp.A.to_scipy()
    if side == PRIMAL:
        V = _times(A.T, guess)
        zeros = np.r_[_times(np.asarray(sdp.b)[None], guess), free_part(sdp.layout, V)]
    else:
        V = guess.astype(object)
        zeros = _times(sp.vstack([A, np.asarray(sdp.c)[None]]), guess)
    stacks = conic_stacks(sdp.layout, V)
    if zeros.any() or not any(stack.any() for stack in stacks):
        return False
    return all(_is_semidefinite(block) for stack in stacks for block in stack if block.any())


def _small_integers(values: Float[np.ndarray, " length"]) -> np.ndarray | None:
    """Integers in about the ratios of these values, or None if that takes a large common denominator."""
    distinct, which = np.unique(np.round(values / np.abs(values).max(), 6), return_inverse=True)
    fractions = [Fraction(value).limit_denominator(_LARGEST_DENOMINATOR) for value in distinct.tolist()]
    multiple = math.lcm(*(fraction.denominator for fraction in fractions))
    if multiple > _LARGEST_DENOMINATOR**3:
        return None
    return np.array([int(fraction * multiple) for fraction in fractions])[which]


def _times(matrix: sp.sparray | np.ndarray, integers: np.ndarray) -> Integers:
    """The exact product, times a power of two."""
    used = np.flatnonzero(integers)
    entries = sp.csc_array(matrix)[:, used].tocoo()
    mantissas, exponents = np.frexp(entries.data)
    whole = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    terms = (whole << (exponents - exponents.min(initial=0)).astype(object)) * integers[used][entries.col]
    sums = np.zeros(entries.shape[0], object)
    np.add.at(sums, entries.row, terms)
    return sums


def _is_semidefinite(block: Integers) -> bool:
    """Whether Bareiss's elimination shows a block to be semidefinite, within `_MOST_OPERATIONS`."""
    if (block != block.T).any():
        return False
    last = 1
    operations = 0
    while block.any():
        k = int(np.argmax(block.diagonal()))
        pivot = block[k, k]
        operations += block.size * (1 + abs(pivot).bit_length() // 256)
        if pivot <= 0 or operations > _MOST_OPERATIONS:
            return False
        block = (pivot * block - np.outer(block[k], block[k])) // last
        last = pivot
    return True
