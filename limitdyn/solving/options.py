"""From the options of a run to its task."""

import dataclasses
import inspect
import math
from typing import Any

from ..admm.anderson import Anderson
from ..admm.loop import Settings
from ..admm.sigma import Adaptive, Balanced, as_rule
from ..admm.solution import Solution
from ..admm.splitting import Splitting, StatefulSplitting, as_splitting
from ..base import arrays
from ..base.derivatives import held
from ..base.errors import InputError
from ..presolve.equilibration import equilibrate, units_for_judging
from ..problem.sdp import SDP, check_problem
from ..psd.projectors import choose_projector
from .task import Task, default_tol

METHODS = ("admm", "auto", "newton")
DEFAULT_MAX_ITERS = 20_000
CLOSE = 1e-5  # residuals at which a run that rounding has stopped still gives a model its answer
_ADMM_OPTIONS = {"sigma", "accelerate", "scale", "projection", "stride", "splitting"}
_RECORDS, _MOST_RECORDS = 4096, 10_000_000


def prepare(
    sdp: SDP,
    *,
    sigma: Any = None,
    tol: Any = None,
    init: Any = None,
    scale: bool = True,
    accelerate: bool | Anderson = False,
    projection: str = "auto",
    method: str = "admm",
    splitting: Splitting | None = None,
    presolve: bool = True,
) -> tuple[Task, Any]:
    """Check the options of a run. Returns its task, with the default recording, and its flat start."""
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
    if accelerate and isinstance(splitting, StatefulSplitting):
        raise InputError(splitting.refusal)
    accelerate = accelerate or (method == "auto" and not isinstance(splitting, StatefulSplitting))
    if sigma is None:
        warm = init.sigma if isinstance(init, Solution) else 1.0
        sigma = (Adaptive if accelerate else Balanced)(arrays.on_device(warm, sdp.dtype))
    first = _flat_start(sdp, init, splitting)
    if tol is None:
        tol = default_tol(sdp.dtype)
    settings = Settings(
        rule=as_rule(sigma, sdp.dtype),
        accelerator=accelerate if isinstance(accelerate, Anderson) else Anderson() if accelerate else None,
        tol=arrays.as_tolerance(tol, "tol", sdp.dtype),
        units=(units_for_judging if method == "admm" else equilibrate)(held(sdp)),
        scale=bool(scale),
        projection=projection,
        records=_RECORDS,
        stride=1,
        thinning=True,
        splitting=splitting,
    )
    return Task(sdp, settings, method, presolve=bool(presolve)), first


OPTIONS = tuple(inspect.signature(prepare).parameters)[1:]


def method_for(options: dict[str, Any]) -> str:
    """The default for a CVXPY model: "auto", unless an option concerns only ADMM."""
    return "admm" if options.keys() & _ADMM_OPTIONS else "auto"


def with_records(task: Task, max_iters: int, stride: int | None, tight: bool = False) -> Task:
    """The task with a table of records that suits many values of `max_iters`, which then share a loop.

    A `tight` one is no larger than this run needs.
    """
    if stride is None and (max_iters > _RECORDS or not tight):
        return task
    stride = 1 if stride is None else arrays.check_count(stride, "stride", least=1)
    if max_iters / stride > _MOST_RECORDS:
        raise InputError(
            f"a stride of {stride} would keep more than {_MOST_RECORDS} records; use a longer one"
        )
    records = max(1, math.ceil(max_iters / stride))
    records = records if tight else max(_RECORDS, 1 << (records - 1).bit_length())
    settings = dataclasses.replace(task.settings, records=records, stride=stride, thinning=False)
    return dataclasses.replace(task, settings=settings)


def _flat_start(sdp: SDP, init: Any, splitting: Splitting | None) -> Any:
    if not isinstance(init, Solution):
        return None if init is None else sdp.flatten(init, "init")
    pair = sdp.flatten(init.X, "init.X"), sdp.flatten(init.S, "init.S")
    return pair if splitting is None else (*pair, sdp.checked_multipliers(init.y))
