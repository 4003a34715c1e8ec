"""`solve`: the loop behind one pure function."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np

from ..base import arrays
from ..base.control import checkpointed_while
from ..base.errors import InputError
from ..problem.blocks import Matrix
from ..problem.sdp import SDP
from ..psd.projectors import choose_projector
from ..psd.threads import lapack_threads
from .anderson import Anderson
from .loop import Method, advance, start
from .sigma import Adaptive, Balanced, as_rule
from .solution import Solution, solution_of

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
) -> Solution:
    """Run ADMM until r_max < `tol`, a certificate of infeasibility, or `max_iters` projections.

    Works under `jit`, `vmap`, `grad` and `jvp`. Reverse mode needs memory for O(√max_iters) iterates.

    Args:
        sigma: a number (held fixed), an optax schedule or a `SigmaRule`. The default is `Balanced()`.
        tol: by default 1e-8 in float64 and 1e-4 in float32. Zero runs all `max_iters` iterations.
        init: Z = X − σS on the original data, for the first σ; or a `Solution` to carry on from.
        scale: whether σ, ΔX, ΔS and ΔZ are those of the paper's scaled problem or of the data as given.
        accelerate: True or an `Anderson`, for safeguarded extrapolation. The default σ is then `Adaptive()`.
        stride: iterations between records. By default it starts at 1 and doubles as needed to keep
            within 4096 records.
        projection: "auto", "eigh", "tracked", or "polynomial" (matrix products only).
    """
    max_iters = arrays.check_count(max_iters, "max_iters")
    method, first = prepare(sdp, sigma, tol, init, scale, accelerate, projection)
    with lapack_threads(sdp.layout.largest, projection):
        solution = _solve((sdp, recording(method, max_iters, stride), first), max_iters)
        if arrays.is_traced(solution):
            return solution
        return dataclasses.replace(solution, history=solution.history.trimmed())


def prepare(
    sdp: SDP, sigma: Any, tol: Any, init: Any, scale: bool, accelerate: bool | Anderson, projection: str
) -> tuple[Method, Any]:
    """Check the options of a run. Returns its method, with the default recording, and its flat start."""
    if not isinstance(sdp, SDP):
        raise InputError(f"expected an SDP, not {type(sdp).__name__}; limitdyn.load reads a file or a name")
    choose_projector(projection, 1)  # to refuse an unknown name now
    warm = isinstance(init, Solution)
    if sigma is None:
        sigma = (Adaptive if accelerate else Balanced)(
            arrays.on_device(init.sigma if warm else 1.0, sdp.dtype)
        )
    first: Any = None
    if warm:
        first = sdp.flatten(init.X, "init.X"), sdp.flatten(init.S, "init.S")
    elif init is not None:
        first = sdp.flatten(init, "init")
    rule = as_rule(sigma, sdp.dtype)
    accelerator = accelerate if isinstance(accelerate, Anderson) else Anderson() if accelerate else None
    return Method(
        rule, accelerator, _tolerance(tol, sdp.dtype), bool(scale), projection, DEFAULT_RECORDS, 1, True
    ), first


def recording(method: Method, max_iters: int, stride: int | None) -> Method:
    """`method` with a table no larger than a run of `max_iters` iterations needs."""
    if stride is None and max_iters > DEFAULT_RECORDS:
        return method
    stride = 1 if stride is None else arrays.check_count(stride, "stride", least=1)
    if max_iters / stride > _MOST_RECORDS:
        raise InputError(
            f"a stride of {stride} would keep more than {_MOST_RECORDS} records; use a longer one"
        )
    return dataclasses.replace(
        method, records=max(1, math.ceil(max_iters / stride)), stride=stride, thinning=False
    )


def _tolerance(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        tol = 1e-8 if dtype == np.float64 else 1e-4
    return arrays.as_tolerance(tol, "tol", dtype)


def _run(inputs: tuple[SDP, Method, Any], max_iters: int, **loop: Any) -> Solution:
    sdp, method, first = inputs
    return solution_of(sdp, advance(sdp, method, start(sdp, method, first), max_iters, **loop))


@eqx.filter_custom_jvp
def _differentiable(inputs: tuple[SDP, Method, Any], *, max_iters: int) -> Solution:
    return _run(inputs, max_iters)


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple, *, max_iters: int) -> tuple[Solution, Solution]:
    """The same loop, bounded and checkpointed. Projectors with state give way to `eigh`, their equal."""

    def run(inputs: tuple[SDP, Method, Any]) -> Solution:
        sdp, method, first = inputs
        if method.accelerator is not None:
            raise InputError("accelerated runs cannot be differentiated: their safeguard is not continuous")
        if method.projection != "polynomial":
            method = dataclasses.replace(method, projection="eigh")
        return _run((sdp, method, first), max_iters, loop=checkpointed_while, most=max_iters)

    return eqx.filter_jvp(run, primals, tangents)


@eqx.filter_jit
def _solve(inputs: tuple[SDP, Method, Any], max_iters: int) -> Solution:
    return _differentiable(inputs, max_iters=max_iters)
