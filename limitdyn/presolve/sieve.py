"""The sieve: restricting X or S to the face that the signs of the data force."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from numpy.linalg import norm

from ..base.arrays import epsilon
from ..base.backend import to_numpy
from ..base.linalg import Vector
from ..problem.blocks import Diagonal
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from ..psd.projection import positive_part
from .equilibration import Equilibration, equilibrate
from .lifting import NEVER, Certificates, lengths_into_cone
from .pattern import Pattern
from .restriction import Restriction
from .signs import rounds_of_s, rounds_of_x
from .step import DUAL, PRIMAL, Point, Rays, Step

_MOST_SHIFT = 0.3  # of the tolerance: the most that lifting may add to a residual
# The shares of that shift to try. Where multipliers exist the smaller will do; the larger keeps them shorter.
_SHIFT_SHARES = 1e-4, 1.0
_RAY_SHIFT = 64  # times eps, so that a weakly infeasible problem is not given a ray
_FAR_RATIO = 100.0  # times the point on the face; a gap g takes a length of about g²/tol
_FARTHEST_RAY = 1e6  # times the ray's size on the face


@dataclasses.dataclass(frozen=True, eq=False)
class Sieve(Step):
    """The step that restricts one side to the face that the sieve finds.

    That side keeps its feasible points and its value. The other is relaxed, and has to be lifted back.
    """

    removed_in: Int[np.ndarray, " order"]  # the round in which each row of the whole matrix goes
    rounds: Int[np.ndarray, " certificates"]
    number: Int[np.ndarray, " entries"]  # these three list the certificates, as in `Round`
    place: Int[np.ndarray, " entries"]
    value: Float[np.ndarray, " entries"]
    contradiction: Bool[np.ndarray, ""]  # whether the last certificate proves that the side is infeasible

    may_hinder = True
    side: ClassVar[int]

    @classmethod
    def find(cls, sdp: SDP) -> Self | None:
        """The step, or None if the signs neither remove a row nor show a contradiction."""
        found = list(rounds_of_x(sdp) if cls.side == PRIMAL else rounds_of_s(sdp))
        if not found:
            return None
        removed_in = np.full(sdp.layout.order, NEVER)
        for number, each in enumerate(found):
            removed_in[each.rows] = number
        if found[-1].contradiction:
            removed_in[found[-1].rows] = NEVER
        counts = [each.number.max() + 1 for each in found]
        firsts = np.cumsum([0, *counts])
        return cls(
            sdp,
            removed_in,
            np.repeat(np.arange(len(found)), counts),
            np.concatenate([first + each.number for first, each in zip(firsts, found, strict=False)]),
            np.concatenate([each.place for each in found]),
            np.concatenate([each.value for each in found]),
            np.array(found[-1].contradiction),
        )

    @property
    @abc.abstractmethod
    def restriction(self) -> Restriction: ...

    @property
    @abc.abstractmethod
    def certificates(self) -> sp.csr_array:
        """The certificates, one in each row: a y for the side of X, and a flat X for the side of S."""

    @abc.abstractmethod
    def proof(self) -> Rays:
        """The ray of a contradiction, lifted from the face if that can be done."""

    @property
    def removed(self) -> Bool[np.ndarray, " order"]:
        return self.removed_in != NEVER

    def apply(self) -> SDP:
        return self.restriction.problem()

    def start(self, point: Point) -> Point:
        return self.restriction.cut_point(point)

    def is_far(self, point: Point) -> bool:
        """Whether a restored point lies so far out that its residuals could hide a duality gap."""
        lifted = point.S if self.side == PRIMAL else point.X
        sizes = np.abs(lifted[self._diagonal]) / self._lifted_units
        return bool(sizes.max() > _FAR_RATIO * sizes[~self.removed].max(initial=1))

    def distance(self, point: Point) -> float:
        """The largest diagonal entry that a point of `sdp` has off the face, in the problem's units."""
        own = self._units.point(*point)[0 if self.side == PRIMAL else 2]
        return float(np.abs(own[self._diagonal[self.removed]]).max(initial=0))

    @property
    def _lifted_units(self) -> Diagonal:
        """The problem's own unit for each diagonal entry of the side that is lifted."""
        units = self._units
        return units.dual / units.diagonal**2 if self.side == PRIMAL else units.primal * units.diagonal**2

    @functools.cached_property
    def _units(self) -> Equilibration:
        return to_numpy(equilibrate(self.sdp))

    @property
    def _labels(self) -> Int[np.ndarray, " conic"]:
        layout = self.sdp.layout
        return np.where(self.removed, -1, layout.heads)[: layout.order - layout.free]

    @functools.cached_property
    def _diagonal(self) -> Int[np.ndarray, " order"]:
        return self.sdp.layout.place(*[np.arange(self.sdp.layout.order)] * 2)

    @functools.cached_property
    def _unit_shift(self) -> Vector:
        """The units on the diagonals of the blocks that lost a row, and zero elsewhere."""
        heads = self.sdp.layout.heads
        shift = np.zeros(self.sdp.layout.size)
        shift[self._diagonal] = np.isin(heads, heads[self.removed]) * self._lifted_units
        return shift

    def _lengths(
        self, matrices: sp.csr_array, V: Vector, shift: Vector, farthest: float
    ) -> Float[np.ndarray, " certificates"] | None:
        """The lengths from `lengths_into_cone`, with zero for the certificate of a contradiction."""
        usable = len(self.rounds) - int(self.contradiction)
        certificates = Certificates(matrices[:usable], self.rounds[:usable], self.removed_in)
        with np.errstate(all="ignore"):
            found = lengths_into_cone(
                self.sdp.layout, certificates, V, shift[self._diagonal], self._lifted_units, farthest
            )
        return None if found is None else np.pad(found, (0, int(self.contradiction)))

    def _lifted(
        self, matrices: sp.csr_array, V: Vector, error: Callable[[Vector], float], tol: float
    ) -> tuple[Float[np.ndarray, " certificates"], Vector]:
        """Lengths along the certificates, and a point of the cone near V moved by them.

        `error` is the relative residual that a change of V causes.
        """
        eps = epsilon(self.sdp.dtype)
        tol = max(tol, eps**0.75)
        shift = self._unit_shift * _MOST_SHIFT * tol / max(error(self._unit_shift), 1)
        projected = self.sdp.layout.map(positive_part, V)
        options = [(error(projected - V), np.zeros(len(self.rounds)), projected)]
        for share in _SHIFT_SHARES:
            lengths = self._lengths(matrices, V, share * shift, 1 / eps)
            if lengths is not None:
                move = lengths @ matrices
                cost = error(share * shift) + eps * error(np.abs(move))
                options.append((cost, lengths, V + move + share * shift))
        return min(options, key=lambda option: option[0])[1:]

    def _ray_lengths(self, matrices: sp.csr_array, V: Vector) -> Float[np.ndarray, " certificates"]:
        """Lengths that take a ray on the face into the cone, or zeros if there are none of moderate size."""
        size = np.max(np.abs(V) / self.sdp.layout.outer(operator.mul, np.sqrt(self._lifted_units))) or 1
        shift = _RAY_SHIFT * epsilon(self.sdp.dtype) * size * self._unit_shift
        lengths = self._lengths(matrices, V, shift, _FARTHEST_RAY * size)
        return np.zeros(len(self.rounds)) if lengths is None else lengths


class SieveOfX(Sieve):
    """The sieve on X. The rows that vanish are deleted, with the constraints that say nothing more."""

    name = "sieve_X"
    side = PRIMAL

    @functools.cached_property
    def restriction(self) -> Restriction:
        sdp = self.sdp
        entries = Pattern.of(sdp)
        live = ~(self.removed[entries.row] | self.removed[entries.column])
        kept = (np.bincount(entries.constraint[live], None, sdp.m) > 0) | (sdp.b != 0)
        kept[self.place] = sdp.b[self.place] != 0
        free = np.arange(sdp.layout.size - sdp.layout.free, sdp.layout.size)
        return Restriction(sdp, self._labels, free, np.flatnonzero(kept))

    @functools.cached_property
    def certificates(self) -> sp.csr_array:
        return sp.csr_array((self.value, (self.number, self.place)), (len(self.rounds), self.sdp.m))

    def restore(self, point: Point, tol: float) -> Point:
        sdp = self.sdp
        X, y, _ = self.restriction.pad_point(point)
        S = self._with_face(sdp.c - sdp.A.adjoint(y), point.S)
        size = 1 + norm(sdp.c)
        lengths, S = self._lifted(self._matrices, S, lambda V: norm(V) / size, tol)
        return Point(X, y + lengths @ self.certificates, S)

    def restore_ray(self, rays: Rays) -> Rays:
        y, X = self.restriction.pad_rays(rays)
        return Rays(self._lifted_ray(y) if y.any() else y, X)

    def proof(self) -> Rays:
        return Rays.none(self.sdp)._replace(y=self._lifted_ray(self.certificates[[-1]].toarray()[0]))

    def _lifted_ray(self, y: Multipliers) -> Multipliers:
        image = -self.sdp.A.adjoint(y)
        on_face = self.restriction.layout.map(positive_part, self.restriction.cut(image))
        lengths = self._ray_lengths(self._matrices, self._with_face(image, on_face))
        return y + lengths @ self.certificates

    def _with_face(self, S: Vector, on_face: Vector) -> Vector:
        """S, with its entries on the face overwritten by `on_face`."""
        places = self.restriction.places
        S[places] = on_face[: len(places)]
        return S

    @property
    def _matrices(self) -> sp.csr_array:
        """The flat matrix −𝒜*y of each certificate y, as a row."""
        return sp.csr_array(-self.certificates @ self.sdp.A.to_scipy())


class SieveOfS(Sieve):
    """The sieve on S. Where its rows vanish, the entries of X become free.

    A free entry that costs nothing and is in a single constraint absorbs that constraint, which is dropped.
    """

    name = "sieve_S"
    side = DUAL

    @functools.cached_property
    def restriction(self) -> Restriction:
        sdp = self.sdp
        layout = self.sdp.layout
        kept = np.ones(sdp.m, bool)
        kept[self._absorbing.constraint] = False
        entries = Pattern.of(sdp)
        places = np.union1d(entries.place[kept[entries.constraint]], np.flatnonzero(sdp.c))
        row, column = layout.indices(places)
        free = places[(row <= column) & self._is_free(row, column)]
        return Restriction(sdp, self._labels, free, np.flatnonzero(kept))

    @functools.cached_property
    def certificates(self) -> sp.csr_array:
        layout = self.sdp.layout
        row, column = layout.indices(self.place)
        places = np.tile(self.number, 2), np.r_[self.place, layout.place(column, row)]
        values = np.tile(np.where(row == column, self.value / 2, self.value), 2)
        return sp.csr_array((values, places), (len(self.rounds), layout.size))

    def restore(self, point: Point, tol: float) -> Point:
        sdp = self.sdp
        X, y, S = self.restriction.pad_point(point)
        sizes = 1 + norm(sdp.b), 1 + abs(sdp.c @ X)
        moduli = abs(sdp.A.to_scipy())

        def error(V: Vector) -> float:
            return max(norm(moduli @ np.abs(V)) / sizes[0], np.abs(sdp.c) @ np.abs(V) / sizes[1])

        X = self._lifted(self.certificates, self._absorbed(X, sdp.b), error, tol)[1]
        return Point(X, y, S)

    def restore_ray(self, rays: Rays) -> Rays:
        y, X = self.restriction.pad_rays(rays)
        return Rays(y, self._lifted_ray(self._absorbed(X, 0 * y)) if X.any() else X)

    def proof(self) -> Rays:
        X = self.certificates[[-1]].toarray()[0]
        return Rays.none(self.sdp)._replace(X=self._lifted_ray(X / -(self.sdp.c @ X)))

    def _lifted_ray(self, X: Vector) -> Vector:
        return X + self._ray_lengths(self.certificates, X) @ self.certificates

    def _is_free(self, row: np.ndarray, column: np.ndarray) -> Bool[np.ndarray, " entries"]:
        layout = self.sdp.layout
        return self.removed[row] | self.removed[column] | (row >= layout.order - layout.free)

    @functools.cached_property
    def _absorbing(self) -> Pattern:
        """For each constraint whose y is zero, a free entry of X that costs nothing and is in no other."""
        entries = Pattern.of(self.sdp)
        _, owner, uses = np.unique(entries.place, return_inverse=True, return_counts=True)
        single = (uses[owner] == 1) & (self.sdp.c[entries.place] == 0)
        entries = entries.where(single & self._is_free(entries.row, entries.column))
        by_size = np.argsort(-np.abs(entries.value), kind="stable")
        return entries.where(by_size[np.unique(entries.constraint[by_size], return_index=True)[1]])

    def _absorbed(self, X: Vector, b: Multipliers) -> Vector:
        """X with the entries that make the dropped constraints hold."""
        constraint, place, row, column, value = self._absorbing
        half = (b - self.sdp.A(X))[constraint] / value / 2
        X[place] += half
        X[self.sdp.layout.place(column, row)] += half
        return X
