"""How the parameters of a model enter an SDP, and how its variables come out of its solution."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from ..base.backend import namespace
from ..base.linalg import AnyArray, Flag, Vector, put
from .blocks import Diagonal
from .origin import Doubt, LinearMap, Mask, Origin


class Inlet(NamedTuple):
    """From one parameter to the flat C, to b and to the stored entries of 𝒜. None where it does not enter."""

    C: LinearMap | None
    b: LinearMap | None
    A: LinearMap | None


class Wiring(Origin):
    """A doubt counts only for the parameters and variables in which it shows."""

    inlets: tuple[Inlet, ...]
    outlets: tuple[LinearMap, ...]
    reads_X: bool = eqx.field(static=True)  # whether they read the flat X, or y
    only_variables: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def shows_status(self) -> bool:
        return not self.only_variables

    def rescaled(self, factors: tuple[Vector, Vector, Vector], congruence: Diagonal) -> "Wiring":
        """The wiring once the flat C, b and the stored entries of 𝒜 have been multiplied by `factors`."""
        inlets = tuple(Inlet(*map(_with_factors, inlet, factors)) for inlet in self.inlets)
        return dataclasses.replace(self, inlets=inlets, fitted=True, congruence=congruence)

    def unsure_of_point(self, X: Doubt, y: Doubt) -> tuple[Mask, Mask]:
        read = X if self.reads_X else y
        mask = np.zeros(len(read.change), bool)
        unread = np.array(True)
        for outlet in self.outlets:
            mask = _marked(mask, outlet.columns, outlet.carry(read).entries.any())
        return (mask, unread) if self.reads_X else (unread, mask)

    def unsure_of_data(self, C: Doubt, b: Doubt, A: Doubt | None) -> tuple[Mask, Mask, Mask]:
        doubts = C, b, A
        masks = [np.zeros(doubt.change.size if doubt else 0, bool) for doubt in doubts]
        for inlet in self.inlets:
            ways = [(place, way, doubts[place]) for place, way in enumerate(inlet) if way]
            carried = [way.transposed.carry(doubt.flat) for _, way, doubt in ways if doubt]
            if carried and len(carried) == len(ways):  # otherwise the parameter does not move
                unsure = Doubt(*map(sum, zip(*carried, strict=True))).entries.any()
                for place, way, _ in ways:
                    masks[place] = _marked(masks[place], way.rows, unsure)
        return masks[0], masks[1], masks[2].reshape(A.change.shape if A else 0)


def _marked(mask: Mask, places: Int[AnyArray, " places"], flag: Flag) -> Mask:
    """The mask, which is also set at these `places` if `flag`."""
    return flag & put(namespace(places).zeros(mask.shape, bool), places, True) | mask


def _with_factors(way: LinearMap | None, factors: Vector) -> LinearMap | None:
    return way and way.transposed.times(factors).transposed
