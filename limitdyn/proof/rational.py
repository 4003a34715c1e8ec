"""Guessing the small fractions behind computed numbers. Every guess is checked exactly by its user."""

import math
from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

_LARGEST_MULTIPLE = 2**30  # of a row's denominators, beyond which they are no small fractions


def cleared_rows(rows: Float[np.ndarray, "count length"], noise: float) -> sp.csr_array | None:
    """Each row times its common denominator, if its entries are small fractions times powers of two.

    Entries are known to within `noise`. None if some are no such numbers.
    """
    if not np.isfinite(rows).all():
        return None
    matrix = sp.csr_array(np.where(np.abs(rows) > noise, rows, 0))
    mantissas, exponents = np.frexp(matrix.data)
    distinct, which = np.unique(np.round(mantissas / noise * 16) * noise / 16, return_inverse=True)
    fractions = []
    for value in distinct.tolist():
        fractions.append(Fraction(value).limit_denominator(int(noise**-0.5 / 8)))
        if abs(fractions[-1] - value) > 4 * noise:
            return None
    numerators = np.array([each.numerator for each in fractions], int)[which]
    denominators = np.array([each.denominator for each in fractions], int)[which]
    odd = denominators // (denominators & -denominators)
    multiples = [math.lcm(*set(part.tolist())) for part in np.split(odd, matrix.indptr[1:-1])]
    if max(multiples) > _LARGEST_MULTIPLE:
        return None
    cleared = np.repeat(multiples, np.diff(matrix.indptr)) * numerators / denominators
    matrix.data = np.ldexp(cleared, exponents)
    return matrix
