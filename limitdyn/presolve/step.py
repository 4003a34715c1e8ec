"""What every step of presolve is: a change of the problem, with maps for a start, a solution and a ray."""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import numpy as np

from ..base.backend import namespace
from ..base.linalg import Vector
from ..problem.operator import Multipliers
from ..problem.sdp import SDP

PRIMAL, DUAL = 0, 1  # the sides of X and of y and S, in every convention


class Point(NamedTuple):
    """A primal and dual point, with its matrices as flat vectors."""

    X: Vector
    y: Multipliers
    S: Vector


class Rays(NamedTuple):
    """The two certificates of infeasibility. A ray that was not found is zero.

    A y with bᵀy = 1 and −𝒜*y ∈ K* rules out every X. An X ∈ K with ⟨C, X⟩ = −1 and 𝒜X = 0 rules out every y.
    """

    y: Multipliers
    X: Vector

    @classmethod
    def none(cls, sdp: SDP) -> "Rays":
        return cls(*map(namespace(sdp.b).zeros_like, (sdp.b, sdp.c)))


@dataclasses.dataclass(frozen=True, eq=False)
class Step(abc.ABC):
    """A change of `sdp`, a problem on the host, that keeps its optimal value.

    A subclass adds the choices that it made as fields, each a NumPy array. They decide all the rest, so a
    checkpoint stores only them. Nothing that comes back is trusted: the front door checks every restored
    point and ray on the user's data.
    """

    sdp: SDP

    name: ClassVar[str]  # in reports and checkpoints
    may_hinder: ClassVar[bool] = False  # whether a method that fails after it should try again without
    hinders_admm: ClassVar[bool] = False  # whether only Newton's method should run after it

    @abc.abstractmethod
    def apply(self) -> SDP:
        """The changed problem, on the host."""

    @abc.abstractmethod
    def start(self, point: Point) -> Point:
        """A point of `sdp` as a start for the changed problem."""

    @abc.abstractmethod
    def restore(self, point: Point, tol: float) -> Point:
        """A point of the changed problem as one of `sdp`, in its cones. It aims at residuals below `tol`."""

    @abc.abstractmethod
    def restore_ray(self, rays: Rays) -> Rays:
        """Rays of the changed problem as rays of `sdp`."""

    @functools.cached_property
    def reduced(self) -> SDP:
        """The result of `apply`, made once."""
        return self.apply()

    @property
    def cancelling(self) -> int | None:
        """The side, if any, whose restored variables can be huge terms that cancel in its equations."""
        return None

    @property
    def choices(self) -> dict[str, np.ndarray]:
        """The fields from which `type(self)(sdp, **choices)` makes this step again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
