"""What a run carries from one iteration to the next. Checkpoints name their arrays after these fields."""

from typing import Any, NamedTuple

import equinox as eqx

from ..base.linalg import Count, Scalar, Vector
from ..problem.operator import Multipliers
from .anderson import Memory
from .history import Measures, Peak


class Snapshot(NamedTuple):
    """A point with its measures."""

    X: Vector
    y: Multipliers
    S: Vector
    measures: Measures


class Iterate(eqx.Module):
    """A point (X, y, S) on the original data, with all that the next iteration needs."""

    X: Vector
    y: Multipliers
    S: Vector
    dZ: Vector
    primal_error: Multipliers  # 𝒜X − b, of the projected X
    dual_image: Multipliers  # 𝒜(𝒜*y + S − C), for plain ADMM
    measures: Measures
    peak: Peak
    k: Count
    code: Count
    next_sigma: Scalar
    rule_state: Any
    projector_states: tuple
    memory: Memory | None
    best: Snapshot | None  # of the settled points of an accelerated run, which is not monotone
    projected: tuple[Vector, Vector] | None = None  # a pair in the cones, where X and S need not be
    splitting_state: Any = None

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.X, self.y, self.S, self.measures)


class Move(NamedTuple):
    """One iteration, before it is recorded. Errors are those of the original data."""

    X: Vector
    y: Multipliers
    S: Vector
    Z: Vector
    dZ: Vector
    step: Scalar  # ‖ΔZ‖
    dS: Scalar
    primal_error: Multipliers
    dual_error: Vector  # σ(𝒜*y + S − C)
    dual_image: Multipliers
    projector_states: tuple
    memory: Memory | None
    projected: tuple[Vector, Vector] | None = None
    own_error: Multipliers | None = None  # 𝒜X − b, where X is not the projected one
    splitting_state: Any = None
