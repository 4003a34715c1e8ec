"""The KKT conditions linearised at Z = X − S, and two ways to solve with them, in NumPy or JAX.

With dX = Ω ∘ dZ and dS = −(1 − Ω) ∘ dZ in Z's eigenbasis, what is left is

    𝒜(Ω ∘ dZ) = r,    𝒜*dy − (1 − Ω) ∘ dZ = R.

It is singular where a solution is not unique. Both solvers then leave a residual, in its null space.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import epsilon
from ..base.backend import namespace, pytree
from ..base.control import any_lane, while_loop
from ..base.eigen import eigh
from ..base.krylov import damped_least_squares
from ..base.linalg import Count, Flag, Scalar, Vector, compose, inner, ratio
from ..newton.metric import Metric
from ..newton.resolvent import Resolvent, Slopes
from ..newton.system import Form
from ..problem.blocks import Layout
from ..problem.operator import Multipliers
from ..problem.sdp import SDP

Triple = tuple[Vector, Multipliers, Vector]

_MOST_PASSES = 12  # of iterative refinement, each of which must halve the residual
_MOST_PRODUCTS = 20_000  # steps of least squares in one pass, where there is no factor
_NULL_ROUNDS = 3  # one pass clears a regular solution; the last round takes out the rounding of the others


class Split(NamedTuple):
    """The split of Z as X − S with XS = μI, and its derivative."""

    X: Vector
    S: Vector
    slopes: Slopes
    means: Vector  # of two eigenvalues of X + S, in Z's eigenbasis; one on free variables

    @classmethod
    def of(cls, layout: Layout, Z: Vector, mu: Scalar) -> "Split":
        xp = namespace(Z, mu)
        parts = []
        for group, stack in zip(layout.groups, layout.split(Z), strict=True):
            z, Q = eigh(stack)
            large = (xp.sqrt(z**2 + 4 * mu) + abs(z)) / 2
            small = ratio(mu, large)
            x, s = xp.where(z > 0, large, small), xp.where(z > 0, small, large)
            x, s = (xp.ones_like(z), xp.zeros_like(z)) if group.free else (x, s)
            sums = [v[:, :, None] + v[:, None, :] for v in (x, s)]
            parts.append((Q, stack if group.free else compose(Q, x), compose(Q, s), *sums))
        bases, *stacks = zip(*parts, strict=True)
        X, S, primal, dual = map(layout.join, stacks)
        total = primal + dual
        share = [xp.where(total == 0, 0.5, part / total) for part in (primal, dual)]
        return cls(X, S, Slopes(bases, *share), total / 2)


class Tangent(NamedTuple):
    """An answer of `Jacobian.solve`. Its dZ and R are in Z's eigenbasis, and its dX is not."""

    dZ: Vector
    dy: Multipliers
    dX: Vector
    r: Multipliers  # what is left of the right-hand side
    R: Vector
    error: Scalar  # the size of that
    improving: Flag  # whether another pass is worth its price
    passes: Count


@pytree
class Jacobian:
    """The linearised KKT conditions at one Z, ready to be solved with."""

    sdp: SDP
    split: Split
    resolvent: Resolvent | None  # without one, only products with 𝒜 and solves with 𝒜𝒜* are used

    @classmethod
    def at(cls, sdp: SDP, split: Split, form: Form | None, shift: Scalar) -> "Jacobian":
        return cls(sdp, split, Resolvent.of(form, sdp.layout, split.slopes, shift) if form else None)

    def to_basis(self, V: Vector) -> Vector:
        """The symmetric part of V, in Z's eigenbasis."""
        return Metric(self.split.slopes.Q, self.sdp.layout).to_scaled(V)

    def from_basis(self, V: Vector) -> Vector:
        return Metric(self.split.slopes.Q, self.sdp.layout).from_scaled(V)

    def solve(self, r: Multipliers, R: Vector, passes: Count | int = _MOST_PASSES) -> Tangent:
        """The tangent for the right-hand sides r and R, by iterative refinement.

        R is in Z's eigenbasis. Each pass solves a regularised system for what is left.
        """
        xp = namespace(r, R)
        sdp = self.sdp
        slopes = self.split.slopes
        r = kept(sdp, r)
        size = length(r, R)
        enough = epsilon(R.dtype) ** 0.75 * size

        def refine(old: Tangent) -> Tangent:
            # A lane of a `vmap` that has finished adds zero, which spares masking the whole carry.
            dZ, dy = self._approximate(old.improving * old.r, old.improving * old.R, enough)
            dZ, dy = old.dZ + dZ, old.dy + dy
            dX = self.from_basis(slopes.primal * dZ)
            left = kept(sdp, r - sdp.A(dX)), R + slopes.dual * dZ - self.to_basis(sdp.A.adjoint(dy))
            error = length(*left)
            improving = old.improving & (error > enough) & (error < old.error / 2)
            return Tangent(dZ, dy, dX, *left, error, improving, old.passes + 1)

        zero = 0 * size  # or NaN, which must reach every part of the answer
        start = Tangent(zero * R, zero * r, zero * R, r, R, size, size > enough, xp.int32(0))
        return while_loop(lambda old: any_lane(old.improving) & (old.passes < passes), refine, start)

    def null_direction(self, wanted: Flag) -> Triple:
        """A random (dX, dy, dS) in the null space. Each side has entries up to one, or is zero if unique."""
        xp = namespace(self.split.X)
        sdp = self.sdp
        slopes = self.split.slopes
        noise = np.random.default_rng(0).standard_normal(sdp.layout.size + sdp.m).astype(sdp.dtype)
        eps = epsilon(sdp.dtype)
        small = eps**0.25 * min(float(np.linalg.norm(noise)) * eps**0.125, 1)

        def unseen(carry: tuple[Triple, Flag, Count]) -> tuple[Triple, Flag, Count]:
            """The part of a direction that a solve cannot recover, in Z's eigenbasis."""
            (dX, dy, dS), _, rounds = carry
            right = sdp.A(self.from_basis(dX)), self.to_basis(sdp.A.adjoint(dy)) + dS
            seen = self.solve(*right, xp.where(rounds == 0, 1, _MOST_PASSES))
            dX = dX - slopes.primal * seen.dZ
            dy = dy - seen.dy
            dS = dS + slopes.dual * seen.dZ
            many_X, many_y = ~(length(dX) <= small), ~(length(dy, dS) <= small)
            return (many_X * dX, many_y * dy, many_y * dS), wanted & (many_X | many_y), rounds + 1

        dZ = wanted * sdp.layout.symmetrise(noise[: sdp.layout.size])
        dy = wanted * noise[sdp.layout.size :]
        start = (slopes.primal * dZ, kept(sdp, dy), -slopes.dual * dZ), wanted, xp.int32(0)
        dX, dy, dS = while_loop(lambda old: any_lane(old[1]) & (old[2] < _NULL_ROUNDS), unseen, start)[0]
        dX, dS = self.from_basis(dX), self.from_basis(dS)
        primal, dual = abs(dX).max(), abs(xp.concatenate([dy, dS])).max()
        return ratio(dX, primal), ratio(dy, dual), ratio(dS, dual)

    def _approximate(self, r: Multipliers, R: Vector, enough: Scalar) -> tuple[Vector, Multipliers]:
        """dZ and dy from one regularised solve: by the resolvent, or without one by least squares."""
        if self.resolvent is not None:
            return self.resolvent.solve_conditions(r, R, enough)
        sdp = self.sdp
        _, primal, dual = self.split.slopes

        def multipliers(V: Vector, r: Multipliers | float = 0.0) -> Multipliers:
            return sdp.gram.solve(r + sdp.A(self.from_basis(V)))

        def projected(V: Vector, r: Multipliers | float = 0.0) -> Vector:
            return self.to_basis(sdp.A.adjoint(multipliers(V, r)))

        dZ = damped_least_squares(
            lambda dZ: projected((primal - dual) * dZ) + dual * dZ,  # −δ′
            projected(R, r) - R,
            epsilon(R.dtype) + 0 * enough,
            enough,
            _MOST_PRODUCTS,
            transposed=lambda V: (primal - dual) * projected(V) + dual * V,
        )
        return dZ, multipliers(R + dual * dZ)


def kept(sdp: SDP, r: Multipliers) -> Multipliers:
    """r with zero for the redundant constraints."""
    return namespace(r, sdp.gram.weights).where(sdp.gram.weights != 0, r, 0)


def length(*parts: Vector) -> Scalar:
    """The norm of several vectors together. It is never differentiated."""
    first, *others = (inner(part, part) for part in parts)
    return namespace(*parts).sqrt(sum(others, first))
