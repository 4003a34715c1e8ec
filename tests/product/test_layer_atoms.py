"""`Layer` against CVXPY's own solve, over its atoms and their options."""

import types

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.transforms import indicator
from numpy.testing import assert_allclose

import limitdyn as ld
from limitdyn.cvxpy import Layer

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression"),
    pytest.mark.filterwarnings("ignore:.*is being approximated"),  # Clarabel has power cones
    pytest.mark.filterwarnings("ignore:.*Defaulting to the SCIPY backend"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),  # Clarabel's, and we compare with it
]

COLUMN = np.array([[1.0], [2], [4]])  # against a row, it broadcasts to another model
WEIGHTS = np.arange(1.0, 10).reshape(3, 3)


def support(direction):
    point = cp.Variable(3)
    return cp.suppfunc(point, [cp.norm(point) <= 1, point[0] >= 0.2])(direction)


def perspective(m):
    x = cp.Variable(3)
    s = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(x - 1), s) + m.k * s + cp.norm(x - m.E[0] - 4) + cp.abs(s - 1)


# Each is a convex term or a constraint in E = X − P, whose entries have both signs, and in G = E + 5 > 0.
TERMS = {
    **{
        f"{name}-{axis}": lambda m, atom=atom, axis=axis: atom(m.E, axis=axis, keepdims=True) <= COLUMN / 9
        for axis in (0, 1)
        for name, atom in {
            "norm1": lambda E, **options: cp.norm(E, 1, **options),
            "norm2": lambda E, **options: cp.pnorm(E, 2, **options),
            "norm_inf": cp.norm_inf,
            "max": cp.max,
            "min": lambda E, **options: -cp.min(E, **options),
            "sum": cp.sum,
            "mean": cp.mean,
            "sum_squares": cp.sum_squares,
            "sum_largest": lambda E, **options: cp.sum_largest(E, 2, **options),
        }.items()
    },
    "ptp": lambda m: cp.ptp(m.E, axis=1, keepdims=True) <= COLUMN / 9,
    "cumsum": lambda m: cp.cumsum(m.E, axis=1) <= 0.1,
    "cummax": lambda m: cp.cummax(m.E, axis=1) <= WEIGHTS / 9 - 1,
    "diff": lambda m: cp.diff(m.E, k=2, axis=1) == 1,
    "reshape": lambda m: cp.reshape(m.E[:2], (3, 2), order="C") >= COLUMN,
    "vec": lambda m: cp.vec(m.E, order="C") >= np.arange(9) / 4,
    "diag": lambda m: cp.diag(m.E, k=1) == [1, 2],
    "diag_vec": lambda m: cp.diag(m.E[0, :2], k=-1) + 1 >= m.X,
    "upper_tri": lambda m: cp.vec(cp.upper_tri(m.E), order="F") == [1, 2, 3],
    "slice": lambda m: m.E[::-2, 1:] >= WEIGHTS[:2, :2],
    "fancy": lambda m: m.E[[2, 0], [0, 1]] == [1, 2],
    "mask": lambda m: m.E[WEIGHTS % 2 == 0] >= np.arange(4),
    "stacks": lambda m: cp.bmat([[m.E[:1], m.E.T[1:2]]]) >= np.arange(6)[None] / 3,
    "concatenate": lambda m: cp.concatenate([m.E[:, :1], m.X[:, 1:]], axis=1) >= COLUMN,
    "kron": lambda m: cp.kron(np.array([[1.0, 2]]), m.X) <= -m.k,
    "convolve": lambda m: cp.norm(cp.convolve(np.array([1.0, -2]), m.E[0])),
    "partial_trace": lambda m: cp.partial_trace(cp.kron(WEIGHTS[:2, :2], m.X), (2, 3), 0) >= m.P,
    "partial_transpose": lambda m: cp.partial_transpose(m.E, (3, 1), 0) >= COLUMN,
    "products": lambda m: cp.norm(m.P @ m.X[0] - cp.multiply(m.P, m.X)[1] / 2 - 1),
    "pnorm": lambda m: cp.pnorm(m.E[0], 3) - cp.pnorm(m.G[1], 0.5) / 4,
    "power": lambda m: cp.sum(cp.power(m.G[0], 1.5) / 9 + cp.inv_pos(m.G[1]) - cp.sqrt(m.G[2])),
    "max_denom": lambda m: cp.power(m.G[0, 0], 1.37, max_denom=4),
    "geo_mean": lambda m: -cp.geo_mean(m.G[0], [1, 2, 5]) - cp.harmonic_mean(m.G[1]),
    "quadratics": lambda m: cp.quad_over_lin(m.E[0], m.X[1, 1] + 5) + cp.quad_form(m.X[2], np.eye(3) + 1),
    "matrix_frac": lambda m: cp.matrix_frac(m.E[0], m.X + m.X.T + 9 * np.eye(3)),
    "piecewise": lambda m: cp.sum(cp.maximum(m.E, 0.3, -m.E.T) + cp.scalene(m.E, 2, 3)) / 9,
    "sorted": lambda m: cp.dotsort(m.E[0], [1, 3]) - cp.sum_smallest(m.E, 2),
    "norms": lambda m: cp.mixed_norm(m.E, 2, 1) / 4 + cp.tv(m.E) / 4,
    "singular": lambda m: cp.sigma_max(m.E) + cp.normNuc(m.E[:2]),
    "eigen": lambda m: cp.lambda_sum_largest(m.E + m.E.T, 2) - cp.lambda_min(m.E + m.E.T),
    "huber": lambda m: cp.sum(cp.huber(m.E, 0.3)),
    "huber_knee": lambda m: cp.sum(cp.huber(m.E, m.k)),
    "perspective": perspective,
    "indicator": lambda m: indicator([m.k <= m.E]),
    "suppfunc": lambda m: support(m.E[0]),
    "SOC-0": lambda m: cp.SOC(COLUMN.ravel() / 9, m.E, axis=0),
    "SOC-1": lambda m: cp.SOC(COLUMN.ravel() / 9, m.E, axis=1),
    "PSD": lambda m: m.E >> m.k * np.eye(3),
    "NonNeg": lambda m: cp.NonNeg(m.E - COLUMN),
    "Zero": lambda m: cp.Zero(m.E[0] - m.k),
    "bounds": lambda m: cp.Variable((3, 3), bounds=[m.P - m.k, m.P + 2 * m.k]) == m.X,
    "complex": lambda m: cp.norm(cp.conj(m.Z) @ m.X[0] - 1j) + cp.sum(cp.abs(m.Z.H - m.X)) / 4,
    "complex_axis": lambda m: cp.norm(m.X - m.Z, 1, axis=1, keepdims=True) <= 4 + COLUMN,
    "hermitian": lambda m: cp.lambda_max(m.H + m.X + m.X.T),
    "symmetric": lambda m: m.X >> m.S,
    "sparse": lambda m: cp.norm(m.T @ m.X[0] - 1),
}


def ingredients():
    """Parameters of each kind, with values that are unlike the layer's generic ones."""
    rng = np.random.default_rng(0)
    M = rng.normal(size=(3, 3))
    Z = M + 1j * rng.normal(size=(3, 3))
    m = types.SimpleNamespace(
        X=cp.Variable((3, 3)),
        P=cp.Parameter((3, 3), value=M),
        k=cp.Parameter(nonneg=True, value=0.3),
        Z=cp.Parameter((3, 3), complex=True, value=Z),
        H=cp.Parameter((3, 3), hermitian=True, value=Z + Z.conj().T),
        S=cp.Parameter((3, 3), symmetric=True, value=M + M.T),
        T=cp.Parameter((3, 3), sparsity=([0, 1, 2], [2, 1, 1])),
    )
    m.T.value = M * [[0, 0, 1], [0, 1, 0], [0, 1, 0]]
    m.E = m.X - m.P
    m.G = m.E + 5
    return m


@pytest.mark.parametrize("name", TERMS)
def test_a_layer_solves_the_model_that_cvxpy_solves(name):
    m = ingredients()
    try:
        term = TERMS[name](m)
        rules = [term] if isinstance(term, cp.Constraint) else []
        cost = cp.sum_squares(m.X - np.sin(WEIGHTS)) + cp.sum(m.P) * m.X[0, 0] / 9 + m.k * m.X[1, 1]
        problem = cp.Problem(cp.Minimize(cost if rules else cost + term), rules)
        problem.solve(cp.CLARABEL)
    except (TypeError, ValueError, AttributeError):
        if cp.__version__ >= "1.9":
            raise
        pytest.skip("this CVXPY lacks the option")
    parameters = problem.parameters()
    values = [p.value.toarray() if hasattr(p.value, "toarray") else p.value for p in parameters]
    result = Layer(problem, parameters, [m.X], method="newton").solve(*values)
    assert_allclose(result.objective, problem.solution.opt_val, rtol=1e-6, atol=1e-6)
    assert_allclose(result.variables[0], m.X.value, atol=1e-3)


def test_a_parameter_that_cvxpy_overlooks_is_taken_or_refused_by_name():
    p = cp.Parameter(3, name="p")
    x = cp.Variable(3)
    s = cp.Variable(nonneg=True)
    hidden = cp.Problem(cp.Minimize(support(x - p)), [x == 0])
    assert_allclose(Layer(hidden, [p], [x]).solve(np.array([-3.0, 0, 4])).objective, 5, rtol=1e-6)
    with pytest.raises(ld.InputError, match="parameter p is not among"):
        Layer(hidden, [], [x])
    for term in (
        cp.perspective(cp.sum_squares(x - p), s),
        support(p) + cp.norm(x),
        support(p[0] * cp.multiply(p, x)),
        indicator([x >= p[0] * p]),
    ):
        with pytest.raises(ld.InputError, match=r"(?s)not DPP.*parameters \(p\)"):
            Layer(cp.Problem(cp.Minimize(term)), [p], [x])


@pytest.mark.parametrize(
    ("declared", "good", "bad"),
    [
        ({"bounds": [0, 1]}, [[1, 0], [0.5, 1]], [[1, 0], [1.5, 1]]),
        ({"bounds": [-np.eye(2), None]}, [[-1, 0], [9, 1]], [[1, -0.5], [0, 1]]),
        ({"sparsity": ([0, 1], [1, 1])}, [[0, 2], [0, -3]], [[0, 2], [1e-3, -3]]),
    ],
)
def test_a_value_outside_its_declaration_is_refused(declared, good, bad):
    P = cp.Parameter((2, 2), name="P", **declared)
    x = cp.Variable()
    layer = Layer(cp.Problem(cp.Minimize(x), [x >= cp.sum(P)]), [P], [x])
    assert_allclose(layer(np.array(good))[0], np.sum(good), rtol=1e-6)
    with pytest.raises(ld.InputError, match=f"P is not as it was declared.*{next(iter(declared))}"):
        layer(np.array(bad))
    data = jax.vmap(lambda value: layer._model.at([value])[0].c)(np.array([good, bad], float))
    assert list(np.isnan(data).any(axis=1)) == [False, True]
