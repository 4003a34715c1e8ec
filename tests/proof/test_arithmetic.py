"""The trusted parts, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from limitdyn.problem.blocks import Layout
from limitdyn.proof.definite import is_interior, singular_value_floor
from limitdyn.proof.equations import Equations
from limitdyn.proof.rounding import Ball, product, sums

exact = np.frompyfunc(Fraction, 1, 1)


def is_definite(matrix):
    while len(matrix) and matrix[0, 0] > 0:
        matrix = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
    return not len(matrix)


@pytest.mark.parametrize("centre", [0, -530, 490])
def test_sums_enclose_the_exact_ones(centre):
    rng = np.random.default_rng(0)
    left, right = np.ldexp(rng.normal(size=(2, 300)), centre + rng.integers(-30, 10, (2, 300)))
    groups = np.tile(rng.integers(0, 20, 300), 2)
    left, right = np.r_[left, left], np.r_[right, -np.nextafter(right, 0)]  # nearly all cancels
    ball = sums(left, right, groups, 20)
    for group in range(20):
        terms = (exact(left) * exact(right))[groups == group]
        assert abs(terms.sum() - Fraction(ball.middle[group])) <= ball.radius[group]
        assert ball.radius[group] < 1e-27 * float(abs(terms).sum()) + 1e-300


def test_an_overflow_proves_nothing():
    with np.errstate(all="ignore"):
        ball = sums(np.array([1e154, 1e154, 1.0]), np.array([1e154, -1e154, 1.0]), np.zeros(3, int), 1)
    assert not np.isfinite(ball.radius[0])


@pytest.mark.parametrize(
    ("row", "column", "is_exact"),
    [([3, -1, -2], [0.1, 0.1, 0.1], True), ([1, 1], [0.1, 0.2], False), ([1e-200], [1e-200], False)],
)
def test_a_product_is_called_exact_only_if_it_is(row, column, is_exact):
    _, error = product(sp.csr_array(np.array([row], float)), sp.csr_array(np.array([column]).T))
    assert (error.nnz == 0) == is_exact


def test_definiteness_at_the_edge_of_rounding():
    rng = np.random.default_rng(0)
    layout = Layout.of([("psd", 5)])
    fooled = 0
    for shift in np.repeat([0, 1e-16, 1e-14, 1e-12], 30):
        factor = rng.normal(size=(5, 4))
        scales = np.ldexp(1.0, rng.integers(-200, 200, 5))
        matrix = (factor @ factor.T + shift * np.eye(5)) * np.outer(scales, scales)
        proved = is_interior(layout, Ball(matrix.ravel(), np.zeros(25)))
        assert is_definite(exact(matrix)) if proved else shift < 1e-12
        try:
            fooled += np.linalg.cholesky(matrix).any() and not is_definite(exact(matrix))
        except np.linalg.LinAlgError:
            continue
    assert fooled  # a plain factor would not have done


def test_a_ball_that_holds_a_singular_matrix_is_not_interior():
    layout = Layout.of([("psd", 2)])
    middle = np.array([1, 0.5, 0.5, 1])
    assert is_interior(layout, Ball(middle, np.array([0, 0.2, 0.2, 0])))
    assert not is_interior(layout, Ball(middle, np.array([0, 0.5, 0.5, 0])))


@pytest.mark.parametrize("m", [6, 2500])
def test_the_floor_lies_below_the_least_singular_value(m):
    rows = sp.hstack([sp.eye_array(m) + sp.eye_array(m, k=1) / 2, np.ones((m, 1))], format="csr")
    assert 0 < singular_value_floor(rows) < 0.5
    rows = sp.eye_array(m, m + 1) - sp.eye_array(m, m + 1, k=1)
    assert singular_value_floor(sp.vstack([rows, rows.tocsr()[[0]] / 3], format="csr")) == 0


def test_the_ball_holds_an_exact_solution():
    matrix = np.array([[0.1, 0.7], [0.1, 0.7001]])
    right = np.array([0.3, 0.9])
    (a, b), (c, d) = exact(matrix)
    solution = np.array([[d, -b], [-c, a]]) @ exact(right) / (a * d - b * c)
    ball = Equations(sp.csr_array(matrix), right).enclosed(np.zeros(2))
    assert np.all(abs(solution - exact(ball.middle)) <= ball.radius)


@pytest.mark.parametrize(
    ("last", "right", "provable", "contradictory"),
    [
        ([1, 1, 0], 1.0, True, False),
        ([1, 1, 0], 1 + 2**-52, False, True),
        ([1, 1, 1e-20], 1.0, False, False),
        ([0, 0, 0], 1e-300, False, True),
    ],
)
def test_dependent_rows_count_only_if_they_follow_exactly(last, right, provable, contradictory):
    equations = Equations(sp.csr_array(np.array([[3.0, 0, 0], [0, 7, 0], last])), np.array([1.5, 3.5, right]))
    assert (equations.is_provable, equations.is_contradictory) == (provable, contradictory)
