"""`solve`: every method behind one pure function."""

import dataclasses
import warnings
from typing import Any

import jax

from ..admm.anderson import Anderson
from ..admm.solution import Solution
from ..admm.splitting import Splitting
from ..base import arrays
from ..base.errors import InputWarning
from ..base.linalg import Scalar
from ..base.placement import beside_inputs
from ..problem.blocks import Matrix
from ..problem.sdp import SDP
from . import door
from .audit import has_face, overruled
from .derivatives import Choice, choose, differentiable_solve
from .engine import Engine
from .exactly import Inputs
from .options import DEFAULT_MAX_ITERS, prepare, with_records
from .presolved import Presolved
from .task import Task
from .traced_rows import Recombined, unless_rows_are_lost


@beside_inputs
def solve(
    sdp: SDP,
    sigma: Any = None,
    tol: Any = None,
    max_iters: int = DEFAULT_MAX_ITERS,
    init: Matrix | Solution | None = None,
    scale: bool = True,
    accelerate: bool | Anderson = False,
    *,
    stride: int | None = None,
    projection: str = "auto",
    method: str = "admm",
    splitting: Splitting | None = None,
    adjoint: str | None = None,
    smoothing: Any = None,
    presolve: bool = True,
) -> Solution:
    """Iterate until convergence, a certificate of infeasibility, or `max_iters` iterations.

    Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        sigma: a number (held fixed), an optax schedule or a `SigmaRule`. The default is `Balanced()`.
        tol: for r_max, and with some slack for every row (see `Solution`). By default 1e-8 in float64
            and 1e-4 in float32. At zero, ADMM runs all `max_iters` iterations.
        init: Z = X − σS on the original data, for the first σ; or a `Solution` to carry on from.
        scale: whether σ, ΔX, ΔS and ΔZ are those of the paper's scaled problem or of the data as given.
        accelerate: True or an `Anderson`, for safeguarded extrapolation. The default σ is then `Adaptive()`.
        stride: iterations between records. By default it starts at 1 and doubles as needed to keep
            within 4096 records.
        projection: "auto", "eigh", "tracked", or "polynomial" (matrix products only).
        method: "admm"; "newton", which follows the central path by Newton's steps; or "auto",
            which takes accelerated ADMM on equilibrated data, or Newton where that is cheaper.
        splitting: the iteration: `ADMM(step, relaxation)`, `SGS(step)`, `PDHG()` or your own `Splitting`.
        adjoint: "implicit" differentiates the solution, in C, b and 𝒜. "unrolled" differentiates plain ADMM's
            iterations, also in σ and the start; so does any run with `tol=0`. By default a run that converges
            is "implicit", and one of plain ADMM that does not is "unrolled".
        smoothing: a μ > 0. The result is the same, but has the derivatives of the point with XS = μI.
        presolve: whether to reduce the problem first, by steps that are exact. Plain ADMM takes only those
            that keep its iterates. The result is in the problem's own X, y and S either way.
    """
    max_iters = arrays.check_count(max_iters, "max_iters")
    task, first = prepare(
        sdp,
        sigma=sigma,
        tol=tol,
        init=init,
        scale=scale,
        accelerate=accelerate,
        projection=projection,
        method=method,
        splitting=splitting,
        presolve=presolve,
    )
    choice = choose(adjoint, smoothing, tol, max_iters)
    mu = None if smoothing is None else arrays.on_device(smoothing, sdp.dtype)
    if arrays.is_traced(task, first, mu) or arrays.under_trace():
        return _solve_traced(with_records(task, max_iters, stride, True), first, mu, choice)
    engine = door.presolve(with_records(task, max_iters, stride), first)
    leg = door.answer(engine, first, max_iters)
    warn_if_held_back(leg.engine, leg.solution)
    return dataclasses.replace(jax.device_put(leg.solution), history=leg.solution.history.trimmed())


def _solve_traced(task: Task, first: Any, mu: Scalar | None, choice: Choice) -> Solution:
    """The front door under a transformation. It plans before `custom_jvp` turns all data into tracers."""
    if mixed := Recombined.of(task):
        return mixed.restore(_solve_traced(mixed.reduced, mixed.start(first), mu, choice))
    auditable = task.presolve and not arrays.is_traced(task.sdp) and choice.adjoint != "unrolled"
    with jax.core.eval_context():
        presolved = Presolved.keeping_iterates(task, first)
        opinion = door.second_opinion(task) if auditable and has_face(task.sdp) else None
    reduced = presolved.reduced.before_tracing() if arrays.under_trace() else presolved.reduced
    inputs = Inputs(reduced, presolved.start(first), mu)
    solution = differentiable_solve(arrays.without_numpy_lanes(inputs), choice=choice)
    solution = unless_rows_are_lost(task, presolved.restore(solution).solution)
    return overruled(task, solution, opinion.solution) if opinion else solution


def warn_if_held_back(engine: Engine, solution: Solution) -> None:
    if engine.note and solution.status.name in ("max_iters", "time_limit"):
        warnings.warn(f'the method "{engine.task.method}" {engine.note}', InputWarning, stacklevel=3)
