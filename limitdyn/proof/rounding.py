"""Sums of products in float64, with a proved bound on their error or a proof that they have none.

The splittings are Dekker's, and Rump, Ogita and Oishi's. An overflow gives NaN or infinity, and so no proof.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

Values = Float[np.ndarray, " length"]
Terms = Float[np.ndarray, " terms"]
Groups = Int[np.ndarray, " terms"]

# Twice the unit roundoff. The spare half covers the rounding of each error bound itself.
EPS = float(np.finfo(float).eps)
TINY = 2.0**-1000  # more than underflow can take from any sum that fits in memory
_SPLITTER = 2.0**27 + 1
_LEAST_EXACT_PRODUCT = 2.0**-900  # a product above this splits exactly
_PASSES = 12  # of an exact sum; each resolves some 30 bits or more
MOST_TERMS = 20_000_000  # of an exact product, which holds about ten arrays of them


class Ball(NamedTuple):
    """An enclosure of a vector: each true entry lies within `radius` of `middle`."""

    middle: Values
    radius: Values


def arithmetic_is_sound() -> bool:
    """Whether this thread rounds to nearest and underflows gradually. A loaded library can change either."""
    least = np.full(1, 5e-324)
    nearest = np.ones(2) + np.array([0.25, 0.75]) * EPS
    return bool((least * 3 * 2.0**1000)[0] > 0 and nearest[0] == 1 < nearest[1])


def sums(left: Terms, right: Terms, groups: Groups, count: int) -> Ball:
    """The sum of `left * right` within each of `count` groups, as if in twice the precision."""
    products, errors = _two_product(left, right)
    exact, rest = _extracted(products, groups, count)
    rest += errors
    middle = exact + np.bincount(groups, rest, count)
    spread = (np.bincount(groups, None, count) + 2) * np.bincount(groups, np.abs(rest), count)
    return Ball(middle, EPS * (np.abs(middle) + spread) + TINY)


def residual(right: Values, matrix: sp.coo_array, vector: Values) -> Ball:
    """A ball that holds `right - matrix @ vector`."""
    used = np.flatnonzero(right)
    return sums(
        np.concatenate([right[used], -matrix.data]),
        np.concatenate([np.ones(len(used)), vector[matrix.col]]),
        np.concatenate([used, matrix.row]),
        len(right),
    )


def inner_bound(weights: Values, ball: Ball, sign: int) -> float:
    """A float above the inner product with every point of a ball, or below it if `sign` is negative."""
    used = np.flatnonzero(weights)
    if not len(used):
        return 0.0
    total = sums(weights[used], ball.middle[used], np.zeros(len(used), int), 1)
    radius = total.radius[0] + 2 * (np.abs(weights[used]) @ ball.radius[used])
    return float(np.nextafter(total.middle[0] + sign * radius, sign * np.inf))


def product(left: sp.sparray, right: sp.sparray) -> tuple[sp.csr_array, sp.csr_array] | None:
    """The product and a bound on its error, which is empty if it is exact. None if it is too large."""
    first = sp.coo_array(left)
    second = sp.csr_array(right)
    counts = np.diff(second.indptr)[first.col]
    if counts.sum() > MOST_TERMS:
        return None
    terms = second[first.col]  # a row of `right` for each entry of `left`
    shape = first.shape[0], second.shape[1]
    places = np.repeat(first.row.astype(np.int64), counts) * shape[1] + terms.indices
    places, groups = np.unique(places, return_inverse=True)
    factors = np.repeat(first.data, counts), terms.data
    middle, radius = sums(*factors, groups, len(places))
    if _adds_up(*factors, groups, middle):
        radius = 0 * radius
    matrices = [sp.csr_array((values, np.divmod(places, shape[1])), shape) for values in (middle, radius)]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices[0], matrices[1]


def scaled_exactly(values: Values, exponents: Int[np.ndarray, " length"]) -> Values | None:
    """`values` times these powers of two, or None if underflow or overflow would change one."""
    scaled = np.ldexp(values, exponents)
    return scaled if np.array_equal(np.ldexp(scaled, -exponents), values) else None


def _adds_up(left: Terms, right: Terms, groups: Groups, totals: Values) -> bool:
    """Whether the sums of the products are proved to be these very totals."""
    products, errors = _two_product(left, right)
    if np.any((np.abs(products) < _LEAST_EXACT_PRODUCT) & (left != 0) & (right != 0)):
        return False
    each = np.arange(len(totals))
    terms = np.concatenate([products, errors, -totals])
    groups = np.concatenate([groups, groups, each])
    for _ in range(_PASSES):
        groups, terms = groups[terms != 0], terms[terms != 0]
        if not len(terms):
            return True
        terms = np.concatenate(_extracted(terms, groups, len(totals)))
        groups = np.concatenate([each, groups])
    return False


def _extracted(terms: Terms, groups: Groups, count: int) -> tuple[Values, Terms]:
    """The exact sums of the terms' leading parts, which lie on a grid for each group, and the exact rests."""
    sizes = np.bincount(groups, np.abs(terms), count)
    pivots = np.ldexp(4 + 0.0 * sizes, np.frexp(sizes)[1])[groups]  # NaN where the size overflows
    heads = (pivots + terms) - pivots
    return np.bincount(groups, heads, count), terms - heads


def _two_product(left: Terms, right: Terms) -> tuple[Terms, Terms]:
    """The rounded products and their errors, which are exact but for underflow."""
    products = left * right
    a, b = _halves(left)
    c, d = _halves(right)
    return products, b * d - (((products - a * c) - b * c) - a * d)


def _halves(values: Terms) -> tuple[Terms, Terms]:
    """Dekker's splitting of each value into a head and a tail, whose products are exact."""
    spread = _SPLITTER * values
    heads = spread - (spread - values)
    return heads, values - heads
