"""Models with squares and known solutions, at a scale p. Each returns (problem, variable, value, solution).

p may be a number or a parameter; `s` is its value.
"""

import cvxpy as cp
import numpy as np

_RNG = np.random.default_rng(0)
G = (lambda M: M + M.T)(_RNG.normal(size=(3, 3)))
A = _RNG.normal(size=(12, 4))
b = _RNG.normal(size=12)
v = np.array([0.7, -1.3, 0.4, -0.2, 2.1, 0.9])
_VALUES, _VECTORS = np.linalg.eigh(G)
NEAREST = _VECTORS * np.maximum(_VALUES, 0) @ _VECTORS.T
DISTANCE = np.sum((G - NEAREST) ** 2)


def budget(p, s):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1, 2, 4.0]))), [cp.sum(x) == p, x >= 0])
    return problem, x, s**2 / 1.75, s * np.array([1, 0.5, 0.25]) / 1.75


def parabola(p, s):
    x = cp.Variable()
    return cp.Problem(cp.Maximize(x - p * cp.square(x))), x, 0.25 / s, 0.5 / s


def nearest(p, s):
    X = cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - p * G))), X, s**2 * DISTANCE, s * NEAREST


def nearest_among_outliers(p, s):
    """With a margin of dust and a box that stands for infinity."""
    X = cp.Variable((3, 3), symmetric=True)
    rules = [X >> 1e-20 * np.eye(3), cp.abs(X) <= 1e12]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - p * G)), rules), X, s**2 * DISTANCE, s * NEAREST


def ridge(p, s):
    x = cp.Variable(4)
    best = np.linalg.solve(A.T @ A + np.eye(4), A.T @ b)
    cost = cp.sum_squares(p * (A @ x) - b) + cp.sum_squares(p * x)
    return cp.Problem(cp.Minimize(cost)), x, np.sum((A @ best - b) ** 2) + best @ best, best / s


def ball(p, s):
    x = cp.Variable(6)
    radius = s**0.5
    problem = cp.Problem(cp.Minimize(v @ x), [cp.sum_squares(x) <= p])
    return problem, x, -radius * np.linalg.norm(v), -radius * v / np.linalg.norm(v)


def quotient(p, s):
    x = cp.Variable(6)
    y = cp.Variable()
    return cp.Problem(cp.Minimize(cp.quad_over_lin(x, y)), [x == v, y <= p]), x, v @ v / s, v


def regularised(p, s):
    """The box decides the scale if the weight is small, and the square if it is large."""
    x = cp.Variable(6)
    best = -np.clip(v / (2 * s), -1, 1)
    problem = cp.Problem(cp.Minimize(v @ x + p * cp.sum_squares(x)), [cp.abs(x) <= 1])
    return problem, x, v @ best + s * best @ best, best


def plane(p, s):
    """The centre decides the scale if the plane is near, and the plane if it is far."""
    x = cp.Variable(6)
    best = v + (s - v.sum()) / 6
    return cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [cp.sum(x) == p]), x, np.sum((best - v) ** 2), best


def clipped(p, s):
    """From afar, x hardly moves the objective."""
    x = cp.Variable(6)
    best = np.clip(s * v, 0, 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p * v)), [x >= 0, x <= 1])
    return problem, x, np.sum((best - s * v) ** 2), best


def kernel(p, s):
    """The matrix has entries down to 10⁻⁴⁴."""
    grid = np.linspace(0, 1, 8)
    K = np.exp(-100 * (grid[:, None] - grid) ** 2)
    x = cp.Variable(8)
    best = np.linalg.solve(K, b[:8])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, K) - 2 * p * (b[:8] @ x)))
    return problem, x, -(s**2) * b[:8] @ best, s * best


MODELS = (
    budget,
    parabola,
    nearest,
    nearest_among_outliers,
    ridge,
    ball,
    quotient,
    regularised,
    plane,
    clipped,
    kernel,
)
