"""The runs on one instance. Each has a folder of its own, from which a second call resumes."""

import dataclasses
import json
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import limitdyn as ld
from limitdyn.cli import INTERRUPTED
from limitdyn.diagnosis.diagnose import DEFAULT_MAX_ITERS

from .forecast import Series, forecast_to, in_blocks
from .instances import Source

PAPER_RAMP = 5000  # iterations
QUICK_RAMP = 50  # iterations, too few to carry the iterate anywhere


class Budget(NamedTuple):
    """What each instance may use. The fields are the command's options."""

    max_iters: int
    work: float
    seconds: float | None
    horizon: int
    full: float
    causes: bool


@dataclasses.dataclass(frozen=True)
class Outcome:
    """All that was run on one instance.

    Attributes:
        run: the diagnosis of Experiment I as far as the ramp.
        ramp, quick: the paper's ramp from there, and a much shorter one.
        full: the whole of Experiment I, if it is longer than `run` and was affordable.
        forecast: the trusted part of the forecast from the end of `run` to the horizon.
        escape: the report of the method "auto" from the end of `run`.
    """

    run: ld.Run
    horizon: int
    ramp: ld.History | None = None
    quick: ld.History | None = None
    full: ld.Run | None = None
    forecast: Series | None = None
    escape: Any = None

    @property
    def longest(self) -> ld.Run:
        return self.full or self.run


@dataclasses.dataclass(frozen=True)
class Instance:
    sdp: ld.SDP
    name: str  # of its file, or of the built-in
    out: Path

    def folder(self, *parts: object) -> Path:
        return self.out / "-".join(map(str, (self.name, *parts)))

    def run(self, *parts: object, **options: Any) -> ld.Run:
        """`ld.run` in the folder with these `parts` to its name. Ctrl-C ends the command."""
        folder = self.folder(*parts)
        return _unless_interrupted(ld.run(self.sdp, out=folder, progress=sys.stderr.isatty(), **options))


def outcome_of(source: Source, out: Path, budget: Budget) -> Outcome:
    instance = Instance(ld.load(source), Path(source).name, out)
    run = _diagnosed(instance, budget)
    outcome = Outcome(run, budget.horizon, run.ramp, escape=run.report["escape"])
    if run.report["verdict"] in ("converged", "infeasible"):
        return outcome
    if budget.causes and not outcome.escape:
        outcome = dataclasses.replace(outcome, escape=_way_out(instance, run, budget.seconds))
    if run.report["run_status"] != "max_iters":
        return outcome
    done = run.report["iterations"]
    if outcome.ramp is None and done >= DEFAULT_MAX_ITERS:  # the paper ramps every unfinished run
        outcome = dataclasses.replace(outcome, ramp=_ramp(instance, run, PAPER_RAMP))
    if outcome.ramp is not None:
        outcome = dataclasses.replace(outcome, quick=_ramp(instance, run, QUICK_RAMP))
    if not ld.Balanced().until <= done < budget.horizon:  # a forecast needs a σ that no longer moves
        return outcome
    ahead = forecast_to(instance.sdp, run, budget.horizon, budget.full, instance.folder("forecast.npz"))
    return dataclasses.replace(outcome, full=_full(instance, run, budget), forecast=ahead)


def _diagnosed(instance: Instance, budget: Budget) -> ld.Run:
    """The diagnosis, read back if it has had this budget, and otherwise carried on from its checkpoint."""
    folder = instance.folder()
    max_iters = max(1, int(min(budget.max_iters, budget.work / in_blocks(instance.sdp)[0].layout.work)))
    marker = folder / "budget.json"
    given = json.dumps({"max_iters": max_iters, "seconds": budget.seconds, "causes": budget.causes})
    if not marker.exists() or marker.read_text() != given:
        diagnosis = ld.diagnose(
            instance.sdp,
            name=instance.name,
            max_iters=max_iters,
            ramp_iters=min(max(max_iters // 8, QUICK_RAMP), PAPER_RAMP),
            cause=budget.causes,
            escape=budget.causes,
            explain=False,
            forecast=False,
            bounds=False,
            test_time=math.inf,
            time_limit=budget.seconds,
            out=folder,
            resume=True,
            progress=sys.stderr.isatty(),
        )
        _unless_interrupted(diagnosis)
        marker.write_text(given)
    return ld.load_run(folder)


def _way_out(instance: Instance, run: ld.Run, seconds: float | None) -> Any:
    """The report of "auto" from the end of an unfinished run. `diagnose` tries that only on a stall."""
    name = f"{instance.name} from iteration {run.report['iterations']}"
    if (earlier := _finished(instance.folder("auto"))) and earlier.report["problem"] == name:
        return earlier.report
    options: dict[str, Any] = {"overwrite": True, "time_limit": seconds and seconds / 3, "name": name}
    return instance.run("auto", method="auto", tol=run.report["tol"], init=run.solution, **options).report


def _ramp(instance: Instance, run: ld.Run, length: int) -> ld.History:
    """The history from the end of `run`, while σ rises tenfold over `length` iterations."""
    parts = "ramp", run.report["iterations"], length
    rule = ld.Geometric(run.report["sigma"] * np.array([1.0, 10.0]), np.asarray(float(length)))
    options: dict[str, Any] = {"sigma": rule, "tol": 0, "max_iters": length, "init": run.solution}
    ramp = _finished(instance.folder(*parts)) or instance.run(*parts, resume=True, **options)
    return ramp.solution.history


def _full(instance: Instance, run: ld.Run, budget: Budget) -> ld.Run | None:
    """Experiment I up to the horizon, if that is stored, or takes less than its budget at `run`'s pace."""
    earlier = _finished(instance.folder("full"))
    if earlier and (
        earlier.report["status"] != "max_iters" or earlier.report["iterations"] >= budget.horizon
    ):
        return earlier
    if run.report["run_seconds"] * budget.horizon / run.report["iterations"] > budget.full:
        return None
    options: dict[str, Any] = {"name": instance.name, "tol": run.report["tol"], "max_iters": budget.horizon}
    return instance.run("full", resume=True, **options)


def _finished(folder: Path) -> ld.Run | None:
    """The run in a folder, unless there is none or it was interrupted."""
    run = ld.load_run(folder) if (folder / "report.json").exists() else None
    return run if run and run.report["status"] != "interrupted" else None


def _unless_interrupted(run: ld.Run) -> ld.Run:
    if run.report["status"] == "interrupted":
        sys.exit(INTERRUPTED)
    return run
