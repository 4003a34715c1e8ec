"""One round of facial reduction in any basis, and the way back. `geometry` finds its certificate.

A certificate is a matrix V in the cone to which every feasible point of one side is orthogonal. In a basis
that splits off V's range, that side lives in the null block alone. For X, the other entries are dropped.
For S they must vanish, so the entries of X that are their multipliers become free.
"""

import dataclasses
import functools

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from numpy.linalg import norm

from ..problem.blocks import Block
from ..problem.sdp import SDP
from ..problem.spectra import Flat, blocks_of, eigenvalues, onto_cone
from .bases import Bases
from .equilibration import Equilibration
from .step import PRIMAL, Point, Rays, Step


@dataclasses.dataclass(frozen=True, eq=False)
class FaceRound(Step):
    """A round of facial reduction. Its fields describe `sdp` scaled by `units`, and are not stored."""

    units: Equilibration
    side: int
    certificate: Float[np.ndarray, " length"]  # a y for the side of X, and a flat X for that of S
    bases: Bases
    turned: sp.csr_array  # 𝒜 in the bases
    blocks: list[Block]
    columns: sp.csr_array  # takes the reduced X, in its listed order, to the turned X
    rows: Int[np.ndarray, " kept"]

    name = "face"

    def apply(self) -> SDP:
        """The problem on the face. Unlike that of other steps it is not on the host, since users get it."""
        scaled = self._scaled
        c = self.bases.turn(scaled.c) @ self.columns
        c[np.abs(c) < 1e-14 * norm(scaled.c)] = 0
        A = self.turned[self.rows] @ self.columns
        return SDP.from_sparse(c, A, scaled.b[self.rows], self.blocks, convention=scaled.convention)

    def start(self, point: Point) -> Point:
        X, y, S = self.units.point(*point)
        flat = np.argsort(self.reduced.layout.from_listed(np.arange(self.reduced.layout.size)))
        X, S = ((self.bases.turn(V) @ self.columns)[flat] for V in (X, S))
        return Point(X, y[self.rows], S)

    def restore(self, point: Point, tol: float) -> Point:
        """A point on the face as one of `sdp`.

        The reduced side carries over. The other moves along the certificate until it is in its cone. Where
        its optimum is not attained that takes for ever, so a unit of length costs tol².
        """
        scaled = self._scaled
        layout = self.sdp.layout
        X, y = self._padded(point.X, point.y)
        ray = scaled.A.adjoint(self.certificate) if self.side == PRIMAL else self.certificate
        start = scaled.c - scaled.A.adjoint(y) if self.side == PRIMAL else X
        lengths = norm(start) * np.r_[0, np.logspace(-2, 14, 49 * ray.any())]
        costs = [norm(np.minimum(eigenvalues(layout, start + t * ray), 0)) + tol**2 * t for t in lengths]
        t = lengths[np.argmin(costs)]
        X, y = (X, y - t * self.certificate) if self.side == PRIMAL else (X + t * ray, y)
        S = onto_cone(layout, scaled.c - scaled.A.adjoint(y), dual=True)
        return Point(*self.units.restore(onto_cone(layout, X), y, S))

    def restore_ray(self, rays: Rays) -> Rays:
        """Rays on the face as rays of `sdp`.

        One of the reduced side stays a ray; one of the other may not.
        """
        X, y = self._padded(rays.X, rays.y)
        return self.units.restore_ray(Rays(y, X))

    def _padded(self, X: Flat, y: Float[np.ndarray, " kept"]) -> tuple[Flat, Float[np.ndarray, " m"]]:
        """X and y of the face as those of the scaled problem, with zeros for what was dropped."""
        listed = np.concatenate([block.ravel() for block in blocks_of(self.reduced.layout, X)])
        multipliers = np.zeros(self.sdp.m)
        multipliers[self.rows] = y
        return self.bases.turn(self.columns @ listed, back=True), multipliers

    @functools.cached_property
    def _scaled(self) -> SDP:
        return self.units.apply(self.sdp, self.sdp.gram)
