"""The three central paths of a problem, each followed only when something is asked of it."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..admm.judgement import rays_hold
from ..base.arrays import is_traced
from ..base.backend import to_numpy
from ..base.errors import InputError
from ..newton.plan import STEPS, Plan, plan_path
from ..newton.system import Constraints
from ..presolve.blocks import InvariantBlocks
from ..presolve.equilibration import Equilibration, equilibrate, equilibrated_gram
from ..presolve.plan import sieves_for
from ..presolve.sieve import Sieve
from ..presolve.step import DUAL, PRIMAL, Point
from ..problem.sdp import SDP, as_stated, check_problem, from_host, on_host, with_factor
from .duality import Duality, duality_of
from .exactly import with_proof
from .kernel import Kernel
from .shape import Shape
from .slater import Side, judge_side, restored_certificate, with_sieve

_QR_AT_MOST = 2e10  # flops in a step; beyond that the last digits are not worth their time
_MOST_VALUE_ERROR = 10  # times the root of r_max, which is the error that one round of reduction explains
_DEAR_PATH_FLOPS = 1e11  # from here a common kernel stands in for the path with C = 0


class Survey:
    """What the central paths of one problem show. Each finding is worked out when it is first asked for.

    That raises `OutOfTime` once `stop()` holds, and `TooLarge` if a path is needed and does not fit.
    """

    def __init__(self, sdp: SDP, stop: Callable[[], bool] = bool):
        check_problem(sdp)
        sdp = sdp.factored()
        if is_traced(sdp):
            raise InputError("ranks are chosen from the data, so this cannot run under jit or vmap")
        if sdp.dtype != np.float64:
            raise InputError("reading the central path needs float64 data")
        self._stop = stop
        units = equilibrate(sdp)
        self.original = sdp
        self.units = to_numpy(units)
        self.host = on_host(sdp)
        self.sdp = self.units.apply(self.host, to_numpy(equilibrated_gram(sdp.A, units)))
        self._sides: dict[int, Side] = {}

    def of_another(self, sdp: SDP) -> "Survey":
        """A survey of another problem, with the same deadline."""
        return Survey(sdp, stop=self._stop)

    @functools.cached_property
    def blocks(self) -> InvariantBlocks | None:
        """The invariant blocks of the equilibrated problem. Every central path lies in them."""
        return InvariantBlocks.find(self.sdp)

    @functools.cached_property
    def in_blocks(self) -> SDP:
        """The equilibrated problem as the paths see it."""
        return to_numpy(with_factor(self.blocks.reduced)) if self.blocks else self.sdp

    @functools.cached_property
    def plan(self) -> Plan:
        return plan_path(Constraints.of(self.in_blocks), _QR_AT_MOST)

    @functools.cached_property
    def kernel(self) -> Kernel:
        return Kernel.of(self.sdp)

    @functools.cached_property
    def sieves(self) -> dict[int, Sieve]:
        """The sieve of each side on which it finds something, in the equilibrated problem."""
        found = (kind.find(self.sdp) for kind in sieves_for(self.sdp))
        return {sieve.side: sieve for sieve in found if sieve}

    @functools.cached_property
    def contradiction(self) -> Sieve | None:
        """A sieve that proves its side infeasible."""
        return next((sieve for sieve in self.sieves.values() if sieve.contradiction), None)

    @functools.cached_property
    def path(self) -> Shape:
        """The shape of the central path, marked as `misled` where the sieve shows that its end is wrong."""
        if self.contradiction:
            return dataclasses.replace(self._bare_path, misled="the problem is infeasible or unbounded")
        if self.missed_face:
            reached, right = (
                float(as_stated(self.sdp, value * self.scale)) for value in self.missed_face[1:]
            )
            reason = f"rounding ends the central path at {reached:.6g}, but the optimal value is {right:.6g}"
            return dataclasses.replace(self._bare_path, misled=reason)
        return self._bare_path

    @functools.cached_property
    def missed_face(self) -> tuple[int, float, float] | None:
        """A sieved side whose value the path misses, with the path's value and its own.

        Multipliers of moderate size would not allow that.
        """
        end = self._bare_path.end
        if self.contradiction or self._bare_path.status.endswith("infeasible"):
            return None
        for side, sieve in self.sieves.items():
            face = self.of_another(from_host(with_factor(sieve.reduced)))
            if face.path.has_limit(PRIMAL) and face.path.has_limit(DUAL):
                reached = float(self.sdp.c @ end.X)
                right = float(face.sdp.c @ face.path.end.X) * face.scale
                error = _MOST_VALUE_ERROR * max(end.error, face.path.end.error) ** 0.5
                if abs(reached - right) > error * (1 + abs(right)):
                    return side, reached, right * (abs(right) > error**2)
        return None

    @property
    def scale(self) -> float:
        """The factor that restores an objective of the equilibrated problem."""
        return float(self.units.primal) * float(self.units.dual)

    @functools.cached_property
    def _bare_path(self) -> Shape:
        return self._followed(self.in_blocks)

    def _followed(self, sdp: SDP) -> Shape:
        """The path of a problem with the constraints of `in_blocks`. Its points are those of `self.sdp`."""
        return self.in_whole(Shape.of(sdp, self.plan, self._stop))

    def in_whole(self, shape: Shape) -> Shape:
        """A path in the invariant blocks as one of `self.sdp`."""
        if self.blocks is None:
            return shape
        end, earlier = (
            point._replace(**self.blocks.restriction.pad_point(Point(*point[:3]))._asdict())
            for point in (shape.end, shape.earlier)
        )
        return dataclasses.replace(shape, end=end, earlier=earlier)

    def side(self, side: int) -> Side:
        """What is known of a side's interior: a margin, a certificate that there is none, or a doubt."""
        if (
            side not in self._sides
            and side == PRIMAL
            and STEPS * self.plan.flops > _DEAR_PATH_FLOPS
            and self.kernel.rank
        ):
            self._sides[side] = self.kernel.side._replace(feasible=self.path.has_limit(PRIMAL))
        if side not in self._sides:
            sdp = self.in_blocks
            cost = np.asarray(sdp.c if side == PRIMAL else sdp.b)
            plain = dataclasses.replace(
                sdp, **({"C": sdp.wrap(0 * cost)} if side == PRIMAL else {"b": 0 * cost})
            )
            shape = self._followed(plain) if cost.any() else self._bare_path
            self._sides[side] = with_sieve(judge_side(side, self.sdp, shape), self.sieves.get(side))
        return self._sides[side]

    def has_judged(self, side: int) -> bool:
        """Whether `side` would answer without following a path."""
        return side in self._sides

    def certificate(self, side: int) -> np.ndarray | None:
        """The certificate that a side has no interior, on the data as given.

        None unless it holds there too.
        """
        found = self.side(side).certificate
        return None if found is None else restored_certificate(side, self.host, self.units, found)

    @functools.cached_property
    def duality(self) -> Duality:
        """Whether strong duality holds, and if not how it fails.

        Facial reduction is asked only if neither a solution nor Slater's theorem settles it.
        """
        if sieve := self.contradiction:
            return with_proof(self.host, self._infeasible(sieve), self._stop)
        sound = Duality(feasible=(True, True))
        if self.path.has_limit(PRIMAL) and self.path.has_limit(DUAL):
            return sound
        sides = self.side(PRIMAL), self.side(DUAL)
        if all(side.feasible for side in sides) and any(side.margin for side in sides):
            return sound
        if self.missed_face and sides[1 - self.missed_face[0]].margin:
            return sound
        return with_proof(self.host, duality_of(self.sdp, self.scale, self._stop), self._stop)

    def _infeasible(self, sieve: Sieve) -> Duality:
        """The finding for a side that the sieve refutes: it is weakly infeasible, unless there is a ray."""
        infeasible = Duality(doubt="the problem is infeasible or unbounded")
        if rays_hold(self.sdp, Equilibration.identity(self.sdp), sieve.proof()):
            return infeasible
        # A weakly infeasible side has points that are nearly rays, and the path may take one for a ray.
        if self._bare_path.status.endswith("infeasible"):
            reduced = duality_of(self.sdp, self.scale, self._stop)
            return reduced if reduced.weak else infeasible
        rounds = int(sieve.rounds[-1]) + 1
        return Duality(weak=(sieve.side,), rounds=(rounds, rounds), by_signs=True)

    def attained(self, side: int) -> bool | None:
        """Whether a side's optimum is attained. Growth counts only if the other has no interior."""
        if weak := self.duality.weak:
            # Opposite an infeasible side, one with an interior is unbounded.
            return False if side in weak or self.side(side).margin else None
        if not self.duality.holds:
            return None
        if self.missed_face and side != self.missed_face[0]:
            return False
        grows = None if self.path.flaw else self.path.grows(side)
        if grows is False:
            return True
        other = self.side(1 - side)
        if other.margin and not self.path.status.endswith("infeasible"):
            return True
        return False if grows and other.certificate is not None else None

    @property
    def strict(self) -> bool | None:
        """Whether a strictly complementary pair exists."""
        if self.duality.fails or False in (self.attained(0), self.attained(1)):
            return False
        settled = (
            self.duality.holds and not self.path.flaw and self.path.grows(0) is self.path.grows(1) is False
        )
        return self.path.strict if settled else None
