"""Nearly dependent constraints under a transformation: mended if 𝒜 is concrete, and noticed if it is not."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ..admm.judgement import error_of, measured, with_cancellation
from ..admm.solution import Certificate, Solution
from ..base.arrays import epsilon, is_traced, on_device
from ..base.control import fori_loop, when
from ..base.derivatives import held, moving_like
from ..base.lapack import definite_inverse
from ..base.linalg import Flag, Vector, ratio
from ..base.memo import remembered
from ..base.status import CODES, Status
from ..presolve.dependence import DependentRows
from ..presolve.equilibration import Equilibration, equilibrate
from ..presolve.step import DUAL
from ..problem.blocks import Layout
from ..problem.dust import is_dust
from ..problem.factorise import gram_matrix
from ..problem.gram import DenseInverse, Gram, TracedInverse
from ..problem.operator import Operator
from ..problem.origin import Doubt, LinearMap, Mask, Origin
from ..problem.sdp import SDP, from_host, on_host, with_factor
from .presolved import may_reduce
from .task import Task

_ROOM = 100  # times below the tolerance, since a compiled run cannot go on if the restored point just misses
_RESIDUALS = "r_p", "r_d", "r_g", "r_max", "r_local"
_BY_RESIDUALS = "converged", "no_progress", "max_iters"
_CLAIMS = "converged", "no_derivative", "no_progress", "primal_infeasible", "dual_infeasible"
_PROBES = 4  # all fall tenfold short of a distance once in five thousand times
_PASSES = 8  # of a shifted solve, after which rows that are over 10⁻⁵ from dependent leave only rounding
_LOST = 64  # times eps: what a probe may leave of dependent rows, against the terms that cancel in them
_SINGULAR = 1e11  # an entry of the inverse of 𝒜𝒜* from which its unit rows may be within 10⁻⁶ of dependent


@dataclasses.dataclass(frozen=True, eq=False)
class Recombined:
    """A task whose 𝒜 is concrete and nearly dependent. Its maps are linear, so JAX differentiates them."""

    task: Task
    step: DependentRows  # of the problem with b and C zero

    @classmethod
    def of(cls, task: Task) -> "Recombined | None":
        """The recombined task, or None if its rows are sound or traced, or it takes no steps."""
        sdp = task.sdp
        if is_traced(sdp.A, sdp.gram) or not may_reduce(task.presolve, task.settings.splitting):
            return None
        with jax.core.eval_context():
            choices = _planned(sdp.A, sdp.gram, sdp.layout, task.method == "admm")
        return (
            cls(task, DependentRows(_homogeneous(sdp.A, sdp.gram, sdp.layout), **choices))
            if choices
            else None
        )

    @functools.cached_property
    def reduced(self) -> Task:
        """The task on the well-conditioned rows."""
        sdp, settings = self.task.sdp, self.task.settings
        b = on_device(self.step.times(sdp.b if is_traced(sdp.b) else np.asarray(sdp.b)), sdp.dtype)
        with jax.core.eval_context():
            rows = from_host(with_factor(self.step.reduced))
        reduced = SDP(sdp.C, rows.A, b, rows.gram, sdp.layout, sdp.convention, self._origin())
        tol = settings.tol if is_traced(settings.tol) else np.asarray(settings.tol)
        settings = dataclasses.replace(
            settings, units=equilibrate(reduced), tol=on_device(tol / _ROOM, sdp.dtype)
        )
        return Task(reduced, settings, self.task.method)

    def start(self, first: Any) -> Any:
        """The user's start as one for the reduced task. Only y changes."""
        if not (isinstance(first, tuple) and len(first) > 2):
            return first
        sdp = self.reduced.sdp
        return *first[:2], sdp.gram.solve(sdp.A(self.task.sdp.A.adjoint(first[2])))

    def restore(self, reduced: Solution) -> Solution:
        """A solution of the reduced task in the user's y, with the status that it earns there."""
        sdp, units, tol = held((self.task.sdp, self.task.settings.units, self.task.settings.tol))
        y, ray = (self.step.transposed_times(each, sdp.m) for each in (reduced.y, reduced.certificate.y))
        solution = dataclasses.replace(reduced, y=y, certificate=Certificate(ray, reduced.certificate.X))
        judged = with_cancellation(measured(held(solution), sdp, units), reduced, [DUAL], sdp, units)
        residuals: dict[str, Any] = {
            name: moving_like(getattr(judged, name), getattr(reduced, name)) for name in _RESIDUALS
        }
        code = jnp.where(reduced.status == "converged", CODES["no_progress"], reduced.status.code)
        code = jnp.where(
            _is_among(reduced, _BY_RESIDUALS) & (error_of(judged) < tol), CODES["converged"], code
        )
        return dataclasses.replace(solution, status=Status(code.astype(jnp.int32)), **residuals)

    def _origin(self) -> Origin | None:
        origin = self.task.sdp.origin
        step = self.step
        if origin is None:
            return None
        T = sp.coo_array((step.values, (step.rows, step.columns)), (step.reduced.m, step.sdp.m))
        return _Behind(origin.x, origin.y, origin.shapes, origin, LinearMap.of(T, step.sdp.dtype))


class _Behind(Origin):
    """The `user`'s view of the problem with the rows T𝒜. Only its doubts are used."""

    user: Origin
    T: LinearMap

    @property
    def shows_status(self) -> bool:
        return self.user.shows_status

    def unsure_of_point(self, X: Doubt, y: Doubt) -> tuple[Mask, Mask]:
        in_X, in_y = self.user.unsure_of_point(X, self.T.transposed.carry(y))
        return in_X, self._feeding(in_y)

    def unsure_of_data(self, C: Doubt, b: Doubt, A: Doubt | None) -> tuple[Mask, Mask, Mask]:
        in_C, in_b, in_A = self.user.unsure_of_data(C, self.T.transposed.carry(b), None)
        return in_C, self._feeding(in_b), in_A

    def _feeding(self, mask: Mask) -> Mask:
        return self.T.moduli(mask.astype(self.T.parts.dtype)) > 0 if mask.ndim else mask


def unless_rows_are_lost(task: Task, solution: Solution) -> Solution:
    """`solution`, which claims nothing if 𝒜 is traced and has rows that are only nearly dependent.

    The run has then met them to within its tolerance, at a point that may be far from meeting them exactly.
    """
    sdp, units = held((task.sdp, task.settings.units))
    unsearched = isinstance(sdp.gram.inverse, TracedInverse)
    if sdp.dtype != np.float64 or not (is_traced(sdp.A) and (unsearched or sdp.gram.redundant)):
        return solution
    lost = _has_lost_rows(sdp, units) & _is_among(solution, _CLAIMS)
    code = jnp.where(lost, CODES["no_progress"], solution.status.code).astype(jnp.int32)
    return dataclasses.replace(solution, status=Status(code), r_local=jnp.where(lost, 1, solution.r_local))


@eqx.filter_jit
def _has_lost_rows(sdp: SDP, units: Equilibration) -> Flag:
    if not isinstance(sdp.gram.inverse, TracedInverse):
        return _leaves_remainders(sdp.A, sdp.gram, sdp.layout)

    def in_own_units(_: Flag) -> Flag:
        A = units.data(sdp)[0]
        G = gram_matrix(A, sdp.m)
        norms = jnp.sqrt(jnp.diagonal(G))
        weights = jnp.where(is_dust(sdp.gram.row_norms), 0, ratio(1, norms))
        shift = 16 * max(sdp.m, 16) * epsilon(G.dtype) * jnp.eye(sdp.m)
        inverse = DenseInverse(definite_inverse(weights[:, None] * G * weights + shift))
        return _leaves_remainders(A, Gram(norms * (weights > 0), weights, inverse, ()), sdp.layout)

    suspect = bool(sdp.gram.redundant) | ~(jnp.abs(sdp.gram.inverse.matrix).max(initial=0) < _SINGULAR)
    return when(suspect, in_own_units, jnp.array(False))


def _leaves_remainders(A: Operator, gram: Gram, layout: Layout) -> Flag:
    """Whether 𝒜v is more than rounding, for random v from which `gram` has taken all that it can."""
    norms = jnp.where(is_dust(gram.row_norms), 0, gram.row_norms)

    def probe(v: Vector, signs: Vector) -> tuple[Vector, Vector]:
        v = fori_loop(_PASSES, lambda _, v: v - A.adjoint(gram.solve(A(v))), v)
        return A(v) ** 2, norms**2 + A(A.adjoint(gram.solve(norms * signs))) ** 2

    keys = jax.random.split(jax.random.key(0))
    v = jax.random.normal(keys[0], (_PROBES, layout.size), norms.dtype)
    signs = jax.random.normal(keys[1], (_PROBES, len(norms)), norms.dtype)
    remainders, terms = jax.vmap(probe)(jax.vmap(layout.symmetrise)(v), signs)
    return jnp.any((norms > 0) & (remainders.sum(0) > (_LOST * epsilon(norms.dtype)) ** 2 * terms.sum(0)))


def _is_among(solution: Solution, names: tuple[str, ...]) -> Flag:
    return jnp.isin(solution.status.code, jnp.array([CODES[name] for name in names]))


def _homogeneous(A: Operator, gram: Gram, layout: Layout) -> SDP:
    dtype = gram.weights.dtype
    C = layout.wrap(np.zeros(layout.size, dtype))
    return on_host(SDP(C, A, np.zeros(len(gram.weights), dtype), gram, layout))


@remembered
def _planned(A: Operator, gram: Gram, layout: Layout, plain: bool) -> dict[str, np.ndarray] | None:
    """A compiled run has no factor in the problem's own units, so it needs what plain ADMM needs first."""
    sdp = _homogeneous(A, gram, layout)
    with np.errstate(all="ignore"):
        step = DependentRows.find(sdp, plain=True) or (None if plain else DependentRows.find(sdp))
    return step.choices if step else None
