"""CVXPY's conic form as the SDP that is run: as it is written, or with its squares in their own units."""

import dataclasses
import functools

from jax.typing import DTypeLike

from ..presolve.equilibration import Equilibration
from ..presolve.group_fit import GroupFit
from ..problem.sdp import SDP, with_factor
from ..solving.units import rescaled, unless_identity
from .conic import from_conic, with_room
from .conic_cones import Cones
from .grouping import groups_of


@dataclasses.dataclass(frozen=True)
class Translation:
    """CVXPY's `data` as the SDP `stated`, with these `cones` and without a factor."""

    data: dict
    cones: Cones
    stated: SDP

    @classmethod
    def as_written(cls, data: dict, dtype: DTypeLike | None) -> "Translation":
        """The SDP of `from_cvxpy`. ADMM's iterates and the checkpoints of earlier releases are tied to it."""
        cones = Cones.as_written(data)
        return cls(data, cones, from_conic(data, cones, dtype))

    @classmethod
    def balanced(cls, data: dict, dtype: DTypeLike | None) -> "Translation":
        """The translation with each square in a rotated cone. A model without squares is as written."""
        cones = Cones.with_rotated(data)
        return cls(data, cones, from_conic(data, cones, dtype))

    @functools.cached_property
    def units(self) -> Equilibration | None:
        """The units of the first run, or None. Only squares that are far from one need any."""
        return unless_identity(self.fit(self.stated).units) if self.cones.rotated else None

    @functools.cached_property
    def solved(self) -> SDP:
        """The problem of the first run."""
        return self.in_units(self.units)

    @functools.cached_property
    def fit(self) -> GroupFit:
        return GroupFit.of(self.stated, groups_of(self.data, self.cones))

    def in_units(self, units: Equilibration | None) -> SDP:
        """The problem to run, with its factor."""
        fitted = units is not None or self.cones.rotated
        return with_room(rescaled(self.stated, units) if fitted else with_factor(self.stated), self.data)
