"""Experiments on copies of a stalled run: the σ ramp, a test of the limit dynamics, and the way out."""

from typing import Any

import jax
import numpy as np

from ..admm.history import History
from ..admm.sigma import Geometric
from ..admm.solution import Solution
from ..admm.splitting import Splitting, StatefulSplitting
from ..base.status import is_infeasible
from ..newton.path import MOST_STEPS
from ..problem.scaling import scaling_on_host
from ..problem.sdp import SDP
from ..runs.driver import Driver
from ..runs.store import AHEAD, ESCAPE, FACE, RAMP
from ..solving import door
from ..solving.audit import is_contradictory
from ..solving.engine import Engine
from ..solving.leg import Leg
from ..solving.options import prepare
from ..solving.task import Task
from ..theory.anchor import missing_gap, relative_moduli
from ..theory.explain import Explanation, NoAnchor, explain

EXPLAIN_UP_TO = 60  # the order of one block that costs as much as all of them together


def _ramp(sdp: SDP, stalled: Solution, factor: float, iterations: int) -> Geometric:
    return Geometric(np.array([1, factor], sdp.dtype) * stalled.sigma, np.asarray(iterations, sdp.dtype))


def ramp_sigma(driver: Driver, sdp: SDP, stalled: Solution, iterations: int, **options: Any) -> Solution:
    """The paper's Experiment II: raise log σ evenly to ten times σ."""
    rule = _ramp(sdp, stalled, 10, iterations)
    return _run(driver, RAMP, "σ ramp", sdp, iterations, sigma=rule, tol=0, init=stalled, **options).solution


def escape(
    driver: Driver, sdp: SDP, stalled: Solution, iterations: int, tol: float, **options: Any
) -> tuple[Solution, str | None]:
    """The result of "auto" from the stall, and its note. A whole path may follow `iterations` of ADMM."""
    options["splitting"] = None  # the way out is the same for every splitting
    task, first = prepare(sdp, tol=tol, init=stalled, method="auto", **options)

    def run(engine: Engine, first: Any, max_iters: int, leg: str) -> Leg:
        return driver.run(engine, first, max_iters, ESCAPE if leg == door.MAIN else leg, "way out")

    leg = door.answer(
        door.presolve(task, first), first, iterations + MOST_STEPS, run, lambda: driver.stop_reason
    )
    return leg.solution, leg.engine.note


def contradiction(task: Task) -> Solution | None:
    """A solution that says that the problem is infeasible, if the sieve proves so."""
    opinion = door.second_opinion(task) if is_contradictory(task.sdp) else None
    return opinion.solution if opinion and is_infeasible(opinion.status) else None


def on_face(driver: Driver, reduced: SDP, iterations: int, tol: float, **options: Any) -> Solution:
    return _run(
        driver, FACE, "on the face", reduced, iterations, tol=tol, accelerate=True, **options
    ).solution


def gap_reason(sdp: SDP, stalled: Solution, scale: bool) -> str:
    """The clause that says that the iterate's spectrum has no gap, or the empty string if it has one."""
    Z = stalled.X - stalled.S * scaling_on_host(sdp, scale).penalty(stalled.sigma)
    return missing_gap(relative_moduli(sdp, sdp.flatten(Z, "Z")))


def explain_stall(
    driver: Driver,
    sdp: SDP,
    stalled: Solution,
    scale: bool,
    strict: tuple | None,
    splitting: Splitting | None,
) -> tuple[Explanation, dict[str, np.ndarray]]:
    """The explanation and its forecast of ‖ΔZ‖, or `NoAnchor`. `strict` is a flat pair."""
    if isinstance(splitting, StatefulSplitting):
        raise NoAnchor(splitting.refusal)
    if sdp.layout.work > EXPLAIN_UP_TO**3:
        too_large = f"the blocks are larger than order {EXPLAIN_UP_TO}; limitdyn.explain will still search"
        raise NoAnchor(gap_reason(sdp, stalled, scale) or too_large)
    scaling = scaling_on_host(sdp, scale)
    sigma = scaling.penalty(stalled.sigma)
    pair = strict and tuple(map(sdp.wrap, strict))
    why = explain(
        sdp,
        stalled.X - stalled.S * sigma,
        sigma,
        horizon=int(stalled.iterations),
        strict=pair,
        splitting=splitting,
        check=driver.check,
    )
    if why.forecast is None:
        raise NoAnchor(why.reason)
    path = np.asarray(jax.tree.leaves(why.forecast.iterates)[0]).reshape(len(why.forecast.iterations), -1)
    times = np.asarray(why.forecast.iterations, float)
    speeds = np.linalg.norm(np.diff(path, axis=0), axis=1) / np.diff(times) / float(scaling.primal)
    return why, {"iteration": stalled.iterations + (times[:-1] + times[1:]) / 2, "predicted": speeds}


def run_ahead(driver: Driver, sdp: SDP, stalled: Solution, iterations: int, **options: Any) -> History:
    """The history of further iterations at the stalled σ, without acceleration. It checks forecasts."""
    # A level ramp, so that the ramp's compiled loop serves again.
    level = _ramp(sdp, stalled, 1, 1)
    leg = _run(
        driver, AHEAD, "checking the forecast", sdp, iterations, sigma=level, tol=0, init=stalled, **options
    )
    return leg.solution.history


def _run(driver: Driver, phase: str, label: str, sdp: SDP, iterations: int, **options: Any) -> Leg:
    task, first = prepare(sdp, **options)
    return driver.run(door.presolve(task, first), first, iterations, phase, label)
