"""The types of a diagnosis's report. It is a plain dictionary, so that it is its own JSON."""

from typing import Any, Literal, NotRequired, TypedDict

from ..runs.report import RunReport

Verdict = Literal[
    "converged",
    "converging",
    "second_order_stall",
    "other_stall",
    "unexplained_stall",
    "infeasible",
    "inconclusive",
]
Kind = Literal[
    "singular_point",
    "unattained",
    "no_strict_pair",
    "thin_interior",
    "ill_conditioned",
    "duality_gap",
    "weakly_infeasible",
    "unknown",
]
Law = Literal["both", "X", "S", "neither"]  # the sides whose steps respond to σ as the theory says
Test = Literal[
    "cause",
    "digits",
    "drift",
    "anchor",
    "anchor_check",
    "forecast",
    "forecast_check",
    "escape",
    "face",
    "bounds",
]


class DriftLaw(TypedDict):
    """The law ‖ΔZ‖ ≈ coefficient·distance^order, for the data as given and at the stalled σ."""

    order: int
    coefficient: float
    distance: float  # of the iterate from the solution that it heads for
    predicted_step: float
    step: float


class Cause(TypedDict):
    """Why a run stalls. `summary` is the finding, or why there is none. Optional keys go with some kinds."""

    kind: Kind
    summary: str
    evidence: list[str]
    proved: bool  # for the data as loaded, with all rounding accounted for
    predicted_rate: NotRequired[float]  # the power of k at which ‖ΔZ‖ should fall
    side: NotRequired[str]  # "X" or "S": the one with a thin interior or none, or with no feasible point
    margin: NotRequired[float]  # Slater's, of a thin interior in the equilibrated problem; a lower bound
    values: NotRequired[dict[str, float]]  # the optima of "X" and "S" across a gap, signed as the objective
    constraints: NotRequired[list[int]]  # that together leave X none, counting from 1
    variables: NotRequired[list[str]]  # of a CVXPY model, that must vanish or can grow without limit
    model_constraints: NotRequired[list[str]]  # of a CVXPY model, that together leave it no interior
    growth: NotRequired[float]  # the power of μ at which the other side grows
    singularity_degree: NotRequired[int]
    drift: NotRequired[DriftLaw]
    distance: NotRequired[float]  # from the solution, relative to its size
    least_iterations: NotRequired[float]


class Anchor(TypedDict):
    """The KKT point that holds the iterate, or the `reason` why none was found."""

    found: bool
    reason: NotRequired[str]
    summary: NotRequired[str]
    mismatch: NotRequired[float | None]
    side: NotRequired[str | None]
    sigma_advice: NotRequired[str | None]
    next_spike: NotRequired[int | None]
    forecast_error: NotRequired[float | None]


class Outlook(TypedDict):
    """The forecast of plain ADMM at the stalled σ. Iterations count from the end of the run."""

    found: bool
    reason: NotRequired[str]
    iterations: NotRequired[float | None]  # to the tolerance; None if that is not known
    seconds: NotRequired[float | None]
    extrapolated_rate: NotRequired[float | None]  # the power of k, if `iterations` lies beyond the forecast
    trusted_until: NotRequired[int]
    r_max: NotRequired[float]  # at `trusted_until`
    horizon: NotRequired[int]
    spikes: NotRequired[list[int]]
    checked_iterations: NotRequired[int]
    check_error: NotRequired[float | None]


class Escape(TypedDict):
    status: str
    iterations: int
    r_max: float
    objective: float
    model_objective: float | None
    method: str
    newton_steps: int
    note: str | None


class FaceCure(TypedDict):
    """Accelerated ADMM on the reduced problem, and its result lifted to the original."""

    rounds: list[str]
    n: int
    m: int
    status: str
    iterations: int
    r_max: float
    objective: float
    model_objective: float | None
    lifted_r_max: float


class LeftOut(TypedDict):
    """A test that was stopped or never begun, and the option that brings it back."""

    test: Test
    flag: str
    keyword: str


class Report(RunReport):
    run_status: str  # as the main run ended, before any test
    run_seconds: float
    verdict: Verdict
    angle: float
    angle_floor: float
    iterations_per_decade: float
    rate: float | None  # the power of k at which ‖ΔZ‖ falls in a stall
    stall_start: int | None
    spikes: list[int]
    slopes: dict[str, float] | None
    ramp_iters: int | None  # the length of the ramp that gave the slopes
    law: Law | None
    anchor: Anchor | None
    cause: Cause | None
    forecast: Outlook | None
    escape: Escape | None
    face: FaceCure | None
    bounds: dict[str, Any] | None  # `lower`, `upper` and `reason`, as `verify` gives them
    left_out: list[LeftOut]
