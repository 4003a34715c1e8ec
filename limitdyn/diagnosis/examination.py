"""The tests on a stall, in their order: the σ ramp, the cause, the forecast, the cures and the bounds."""

import dataclasses
import time
from collections.abc import Iterator

import numpy as np

from ..admm.solution import Solution
from ..base.status import is_infeasible
from ..proof.bounds import Bounds, bounds_of
from ..proof.verify import of_model
from ..runs.job import Job, Options
from . import evidence, probes
from .budget import LEAST_SECONDS, TIMES_THE_RUN, Budget
from .inquiry import Finding, cure_by_face, face_may_cure, inquire
from .outlook import Series, predict
from .report import FaceCure, LeftOut, Outlook

_LEAST_ON_FACE = 5000  # iterations
_LEAST_FOR_BOUNDS = 5.0  # seconds that a stage of their search may always be priced at
_RAMP_SHORTENING = 3  # the factor from one ramp's length to the next
_SHORTEST_RAMP = 40  # iterations. Within fewer, the steps cannot follow σ.


@dataclasses.dataclass(frozen=True)
class Experiments:
    """Which experiments to make on a stall. See `diagnose`."""

    ramp_iters: int | None = None
    cause: bool = True
    explain: bool = True
    forecast: bool = True
    escape: bool = True
    test_time: float | None = None
    bounds: bool = True


@dataclasses.dataclass(frozen=True)
class Examination:
    """The results of the experiments on a stall. Any of them may be missing."""

    ramp: Solution | None = None  # only if it ran to its end
    proof: Solution | None = None  # of infeasibility
    finding: Finding = Finding()
    way_out: Solution | None = None
    note: str | None = None
    face: FaceCure | None = None
    outlook: Outlook | None = None
    forecast: Series | None = None
    bounds: Bounds | None = None
    left_out: tuple[LeftOut, ...] = ()


def examine(job: Job, experiments: Experiments, options: Options) -> Iterator[Examination]:
    """Yield all that is known of the stall, after each test that adds to the text."""
    shared = {
        "scale": options.scale,
        "projection": options.projection,
        "splitting": job.task.settings.splitting,
        "presolve": options.presolve,
    }
    seconds = experiments.test_time or max(LEAST_SECONDS, TIMES_THE_RUN * job.driver.seconds)
    may_grow = experiments.test_time is None
    budget = Budget(job.driver, seconds, may_grow)
    length = experiments.ramp_iters or int(np.clip(job.solution.iterations // 8, 50, 5000))
    # There is no verdict without the ramp, so only the time limit stops it.
    ramp = probes.ramp_sigma(job.driver, job.sdp, job.solution, length, **shared)
    if is_infeasible(ramp.status.name):
        yield Examination(proof=ramp)
    elif ramp.iterations >= length:
        if experiments.ramp_iters:  # a ramp whose length the user chose takes no time from the tests
            budget = Budget(job.driver, seconds, may_grow)
        else:
            ramp = _most_lawful(job, ramp, shared)
        for found in _after_ramp(job, budget, experiments, ramp, shared):
            yield dataclasses.replace(found, left_out=tuple(budget.left_out))
        if experiments.bounds and found.proof is None and not found.finding.hangs_on_rounding:
            bounds = _bounds(job, budget, experiments, found.way_out or job.solution)
            yield dataclasses.replace(found, bounds=bounds, left_out=tuple(budget.left_out))


def _most_lawful(job: Job, first: Solution, shared: dict) -> Solution:
    """The longest ramp that keeps the σ law, or else the longest that keeps it on one side, or else `first`.

    A long ramp can carry the iterate away, and then breaks the law even on a side that drifts.
    """
    one_sided = None
    for ramp in _ever_shorter(job, first, shared):
        slopes = evidence.slopes_of(ramp.history)
        if evidence.follows_law(slopes):
            return ramp
        if one_sided is None and evidence.sides_of_law(slopes) != "neither":
            one_sided = ramp
    return first if one_sided is None else one_sided


def _ever_shorter(job: Job, first: Solution, shared: dict) -> Iterator[Solution]:
    """Yield the `first` ramp and then shorter ones, until they are too short or one is stopped."""
    yield first
    length = int(first.iterations)
    while (length := length // _RAMP_SHORTENING) >= _SHORTEST_RAMP:
        ramp = probes.ramp_sigma(job.driver, job.sdp, job.solution, length, **shared)
        if ramp.iterations < length:
            return
        yield ramp


def _after_ramp(
    job: Job, budget: Budget, experiments: Experiments, ramp: Solution, shared: dict
) -> Iterator[Examination]:
    finding = inquire(job, budget, experiments.cause, experiments.explain, shared)
    yield (found := Examination(ramp, finding=finding))
    if finding.is_ill_posed:
        return  # without a solution there is nothing to forecast or to reach
    if experiments.forecast:
        outlook, series = predict(job, budget, finding.ahead, shared)
        yield (found := dataclasses.replace(found, outlook=outlook, forecast=series))
    if not experiments.escape:
        return
    length = int(ramp.iterations)
    by_face = face_may_cure(job, finding)
    run = job.driver, job.sdp, job.solution, length, job.tol
    escaped = budget.attempt("escape", 2 / 3 if by_face else 1, lambda: probes.escape(*run, **shared))
    way_out, note = escaped or (None, None)
    if way_out is not None and is_infeasible(way_out.status.name):
        yield Examination(proof=way_out)
        return
    yield (found := dataclasses.replace(found, way_out=way_out, note=note))
    if by_face:
        on_face = job, finding, max(length, _LEAST_ON_FACE), shared | {"splitting": None}
        yield dataclasses.replace(found, face=budget.attempt("face", 1, lambda: cure_by_face(*on_face)))


def _bounds(job: Job, budget: Budget, experiments: Experiments, best: Solution) -> Bounds | None:
    """Proved bounds from the `best` point. Without a `test_time`, no stage outlasts the run."""
    driver = job.driver
    seconds = experiments.test_time or max(_LEAST_FOR_BOUNDS, driver.seconds)

    def prove() -> Bounds:
        left = min(seconds, driver.deadline - time.monotonic())
        found = bounds_of(job.exact, best, stop=driver.must_stop, seconds=left)
        return found if job.model is None else of_model(job.model, found)

    return budget.attempt("bounds", 1, prove)
