"""`solve`: every method behind one pure function."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from ..admm.anderson import Anderson
from ..admm.loop import Method
from ..admm.sigma import Adaptive, Balanced, as_rule
from ..admm.solution import Solution
from ..admm.splitting import Splitting, as_splitting
from ..base import arrays
from ..base.errors import InputError, InputWarning
from ..problem.blocks import Matrix
from ..problem.equilibration import equilibrate
from ..problem.sdp import SDP, check_problem
from ..psd.projectors import choose_projector
from .derivatives import Inputs, choose, differentiable_solve
from .engine import ADMMEngine, Engine
from .rescue import through_face
from .staged import StagedEngine

METHODS = ("admm", "auto", "newton")
DEFAULT_MAX_ITERS = 20_000
DEFAULT_RECORDS = 4096
_MOST_RECORDS = 10_000_000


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
        method: "admm"; "newton", which follows the central path with a dense system of order m; or "auto",
            which equilibrates, runs accelerated ADMM, and changes to Newton when that will be cheaper.
        splitting: the iteration: `ADMM(step, relaxation)`, `SGS(step)`, `PDHG()` or your own `Splitting`.
        adjoint: "implicit" differentiates the solution, in C, b and 𝒜. "unrolled" differentiates plain ADMM's
            iterations, also in σ and the start; so does any run with `tol=0`. By default a run that converges
            is "implicit", and one of plain ADMM that does not is "unrolled".
        smoothing: a μ > 0. The result is the same, but has the derivatives of the point with XS = μI.
    """
    max_iters = arrays.check_count(max_iters, "max_iters")
    engine, first = prepare(sdp, sigma, tol, init, scale, accelerate, projection, method, splitting)
    choice = choose(adjoint, smoothing, tol, max_iters)
    mu = None if smoothing is None else arrays.on_device(smoothing, sdp.dtype)
    if arrays.is_traced(engine, first, mu) or arrays.under_trace():
        return differentiable_solve(Inputs(recording(engine, max_iters, stride), first, mu), choice=choice)
    solution = roomy(engine, max_iters, stride).solve(first, max_iters)
    warn_if_held_back(engine, solution)
    left = max_iters - int(solution.iterations)
    solution = through_face(engine, solution, lambda reduced: on_face(engine, reduced).solve(None, left))
    return dataclasses.replace(solution, history=solution.history.trimmed())


def prepare(
    sdp: SDP,
    sigma: Any,
    tol: Any,
    init: Any,
    scale: bool,
    accelerate: bool | Anderson,
    projection: str,
    method: str = "admm",
    splitting: Splitting | None = None,
) -> tuple[Engine, Any]:
    """Check the options of a run. Returns its engine, with the default recording, and its flat start."""
    check_problem(sdp)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    splitting = as_splitting(splitting, sdp.dtype)
    if method == "newton" and (accelerate or splitting):
        option = "acceleration" if accelerate else "a splitting"
        raise InputError(f'{option} is for ADMM, which "newton" does not run; "auto" runs both')
    if splitting is None or splitting.uses_solve or method != "admm":
        sdp = sdp.factored()
    choose_projector(projection, 1)  # to refuse an unknown name now
    accelerate = accelerate or method == "auto"
    warm = isinstance(init, Solution)
    if sigma is None:
        sigma = (Adaptive if accelerate else Balanced)(
            arrays.on_device(init.sigma if warm else 1.0, sdp.dtype)
        )
    first: Any = None
    if warm:
        first = sdp.flatten(init.X, "init.X"), sdp.flatten(init.S, "init.S")
        first += () if splitting is None else (sdp.checked_multipliers(init.y),)
    elif init is not None:
        first = sdp.flatten(init, "init")
    rule = as_rule(sigma, sdp.dtype)
    accelerator = accelerate if isinstance(accelerate, Anderson) else Anderson() if accelerate else None
    tol, units = _tolerance(tol, sdp.dtype), equilibrate(sdp)
    settings = Method(
        rule, accelerator, tol, units, None, bool(scale), projection, DEFAULT_RECORDS, 1, True, splitting
    )
    return ADMMEngine(sdp, settings) if method == "admm" else StagedEngine.of(
        sdp, settings, method == "auto"
    ), first


def recording(engine: Engine, max_iters: int, stride: int | None) -> Engine:
    """`engine` with a table no larger than a run of `max_iters` iterations needs."""
    if stride is None and max_iters > DEFAULT_RECORDS:
        return engine
    stride = 1 if stride is None else arrays.check_count(stride, "stride", least=1)
    if max_iters / stride > _MOST_RECORDS:
        raise InputError(
            f"a stride of {stride} would keep more than {_MOST_RECORDS} records; use a longer one"
        )
    records = max(1, math.ceil(max_iters / stride))
    return dataclasses.replace(
        engine, method=dataclasses.replace(engine.method, records=records, stride=stride, thinning=False)
    )


def roomy(engine: Engine, max_iters: int, stride: int | None) -> Engine:
    """`engine` with a table that suits many values of `max_iters`, so that they share a compiled loop."""
    if stride is None:
        return engine
    method = recording(engine, max_iters, stride).method
    records = max(DEFAULT_RECORDS, 1 << (method.records - 1).bit_length())
    return dataclasses.replace(engine, method=dataclasses.replace(method, records=records))


def on_face(engine: Engine, reduced: SDP) -> Engine:
    """Newton's method with room below the tolerance, since lifting costs accuracy."""
    return prepare(reduced, None, float(engine.method.tol) / 100, None, True, False, "auto", "newton")[0]


def warn_if_held_back(engine: Engine, solution: Solution) -> None:
    if engine.note and solution.status.name in ("max_iters", "time_limit"):
        warnings.warn(f'the method "{engine.name}" {engine.note}', InputWarning, stacklevel=3)


def _tolerance(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        tol = 1e-8 if dtype == np.float64 else 1e-4
    return arrays.as_tolerance(tol, "tol", dtype)
