"""Planted and real stalls, and the runs from each that show how its two sides respond to σ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import limitdyn as ld
from limitdyn.admm.sigma import LAW
from limitdyn.diagnosis.evidence import slopes_of
from limitdyn.problem.blocks import Matrix

from .common import log_slope, point_of

T = 1e-4  # the distance at which a stall is planted
LENGTHS = 50, 200, 1000, 5000, 20_000  # of the ramps
LATER = 10  # the late iterate's age over the first one's
FURTHER = 100  # the forecast's end over the late iterate's age
FACTORS = 0.1, 10.0  # of σ, each held for as long as the run has lasted
SIDES = "dX", "dS"

Slopes = dict[str, Float[np.ndarray, " lengths"]]


class Stall(NamedTuple):
    """An iterate after `age` iterations, whose runs end at `tol`. σ is that of the unscaled problem."""

    sdp: ld.SDP
    X: Matrix
    S: Matrix
    sigma: float
    age: int
    tol: float

    def run(self, first: float, last: float, length: int) -> ld.Solution:
        """Real ADMM from here, while σ goes from `first` to `last` times its present value."""
        rule = ld.Geometric(self.sigma * np.array([first, last]), np.asarray(float(length)))
        start = self.X - self.S * (first * self.sigma)
        return ld.solve(self.sdp, rule, self.tol, length, start, scale=False)


class Course(NamedTuple):
    """‖ΔX‖ and σ‖ΔS‖, the two orthogonal parts of ΔZ, while σ is held."""

    iterations: Float[np.ndarray, " records"]
    steps: dict[str, Float[np.ndarray, " records"]]

    @property
    def leader(self) -> str:
        """The side with the larger step at the start."""
        return max(SIDES, key=lambda side: self.steps[side][0])


class Study(NamedTuple):
    """All runs from one stall. `late` and `ahead` are None if ADMM converges before the late iterate."""

    held: Course  # by real ADMM, up to the late iterate
    ahead: Course | None  # by fast-forward, from there
    lengths: tuple[int, ...]
    early: Slopes
    late: Slopes | None
    following: Slopes  # what `early` would be if both sides moved at the leader's pace
    gains: list[float]  # r_max after each of `FACTORS`, over r_max with σ unchanged


def planted(side: str, age: int = 1000) -> Stall:
    """A stall in which φ moves only X, or only S. H lies in the other side's part of 𝒞."""
    example = ld.degenerate(8)
    point = point_of(example)
    H = (point.cone.dual if side == "X" else point.cone.primal).project(example.H)
    solution = Stall(example.sdp, example.X + T * H, example.S, 1.0, 0, 0.0).run(1, 1, age)
    return Stall(example.sdp, solution.X, solution.S, 1.0, age, 0.0)


def reached(name: str, age: int = 20_000) -> Stall:
    """Where the paper's protocol takes a built-in problem, by default when it stops moving σ."""
    sdp = ld.load(name)
    solution = ld.solve(sdp, tol=0, max_iters=age)
    sigma = float(ld.Scaling.of(sdp).penalty(solution.sigma))
    return Stall(sdp, solution.X, solution.S, sigma, age, 1e-10)


def study(stall: Stall, lengths: tuple[int, ...] = LENGTHS) -> Study:
    end = stall.run(1, 1, (LATER - 1) * stall.age)
    history = end.history.trimmed()
    held = Course(stall.age + history.iteration, {"dX": history.dX, "dS": stall.sigma * history.dS})
    late = stall._replace(X=end.X, S=end.S, age=LATER * stall.age, tol=0.0)
    lasts = end.status != "converged"
    unchanged = np.interp(stall.age, history.iteration, history.r_max)
    return Study(
        held=held,
        ahead=forecast(late, held) if lasts else None,
        lengths=lengths,
        early=ramp_slopes(stall, lengths),
        late=ramp_slopes(late, lengths) if lasts else None,
        following={side: np.array([following(held, side, length) for length in lengths]) for side in SIDES},
        gains=[float(stall.run(factor, factor, stall.age).r_max / unchanged) for factor in FACTORS],
    )


def ramp_slopes(stall: Stall, lengths: tuple[int, ...]) -> Slopes:
    """The slopes of both steps as σ rises tenfold, for a ramp of each length."""
    slopes = [slopes_of(stall.run(1, 10, length).history.trimmed()) for length in lengths]
    return {side: np.array([found[side] for found in slopes]) for side in SIDES}


def following(held: Course, side: str, length: int) -> float:
    """A side's slope if a ramp only changes the pace along the held course, as the law does the leader's.

    It is NaN if the ramp would pass the end of that course.
    """
    ratio = np.geomspace(1, 10, length)
    pace = ratio ** LAW[held.leader]
    clock = held.iterations[0] + np.cumsum(pace)
    steps = pace * np.interp(clock, held.iterations, held.steps[side])
    return log_slope(ratio, steps) if clock[-1] <= held.iterations[-1] else np.nan


def forecast(late: Stall, held: Course) -> Course:
    """The trusted forecast from the end of `held`. It has r_d and r_p, which stand in for the two steps.

    r_d is proportional to ‖ΔX‖, and r_p to ‖𝒜ΔS‖.
    """
    ahead = ld.fast_forward(late.sdp, late.X - late.S * late.sigma, late.sigma, (FURTHER - 1) * late.age)
    trusted = ahead.iterations <= ahead.trusted_until
    residuals = {"dX": ahead.r_d[trusted], "dS": ahead.r_p[trusted]}
    steps = {side: held.steps[side][-1] * residuals[side] / residuals[side][0] for side in SIDES}
    return Course(late.age + ahead.iterations[trusted], steps)
