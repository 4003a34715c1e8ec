"""What rounding the data to float64 may have changed.

A number with a short mantissa, such as an integer, is taken to be meant exactly. Numbers with the same
mantissa are taken to be copies of one, up to a sign and a power of two, and so to have the same error.
"""

import numpy as np
from jaxtyping import Float, Int

from .data import PreciseSDP
from .numbers import balls

_MOST_EXACT_BITS = 32  # of a mantissa; a rounded number ends in so many zeros once in two million times
_UNIT = np.finfo(float).eps / 2


class Rounding:
    """The numbers of 𝒜, b and C in one list, each with the index of the rounded number that it copies."""

    def __init__(self, sdp: PreciseSDP):
        self.sdp = sdp
        self.numbers = np.concatenate([sdp.values, sdp.b, sdp.c]).astype(float)
        mantissas = np.ldexp(np.abs(np.frexp(self.numbers)[0]), _MOST_EXACT_BITS)
        self.rounded = mantissas % 1 != 0
        self.copies: Int[np.ndarray, " numbers"] = np.unique(mantissas, return_inverse=True)[1]

    def effect(
        self, X: Float[np.ndarray, " size"], y: Float[np.ndarray, " m"], of_b: float, of_c: float
    ) -> float:
        """The most by which rounding can have changed yᵀ𝒜X − `of_b`·bᵀy − `of_c`·⟨C, X⟩."""
        factors = np.concatenate([y[self.sdp.rows] * X[self.sdp.places], -of_b * y, -of_c * X])
        return float(_UNIT * np.abs(np.bincount(self.copies, self.numbers * factors * self.rounded)).sum())

    def twin(self, ulps: int) -> PreciseSDP:
        """The problem with every rounded number moved at random, by up to so many roundings."""
        errors = np.random.default_rng(0).uniform(-ulps, ulps, len(self.numbers))[self.copies] * _UNIT
        moved = balls(self.numbers) + balls(self.numbers) * balls(errors * self.rounded)
        values, b, c = np.split(moved, np.cumsum([len(self.sdp.values), self.sdp.m]))
        return PreciseSDP(self.sdp.layout, self.sdp.rows, self.sdp.places, values, b, c)
