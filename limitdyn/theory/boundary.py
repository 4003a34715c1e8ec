"""The search of a spectrahedron for points U that annihilate some matrix B of a given subspace: UB = 0.

The problem is bilinear. From a random objective, the search minimises ⟨U, BBᵀ⟩ in U and in B by turns.
Gauss–Newton then makes UB = 0 exact, or fails. From each point found it tries for one more B.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from numpy.linalg import norm

Square = Float[np.ndarray, "p p"]
Factor = Float[np.ndarray, "p rank"]

_BARRIER_WEIGHTS = 0.1 ** np.arange(7)  # the last is near enough for Gauss–Newton, and still well conditioned
_STEP_LENGTHS = 0.7 ** np.arange(-2, 30)
_MOST_CENTRING_STEPS = 20  # for each weight; about three are the rule
_MOST_TURNS = 30
_MOST_SHARE_LEFT = 0.97  # a turn that leaves more than this share of ⟨U, BBᵀ⟩ is the last
_POLISH_BELOW = 1e-2  # the ⟨U, BBᵀ⟩ from which Gauss–Newton is worth trying
_SMALL_EIGENVALUE = 1e-5  # of U, whose centre is I; the barrier leaves about a tenth of it in place of zero
_MOST_NEWTON_STEPS = 40  # at a singular root each only halves the error
_MOST_MIXTURES = 4  # of the B's in one step; a few generic ones stand for them all
_ANNIHILATED = 1e-6  # ‖UB‖ for a further B at a root, whose error may be the square root of its residual
_FARTHEST = 1e4  # ‖U‖; further out a residual may be small only because a root lies at infinity
_LEAST_DISTANCE = 1e-4  # between two points that count as two


class Root(NamedTuple):
    """A point of the spectrahedron, and the dimension of the space of B's that it annihilates."""

    U: Square
    annihilated: int


@dataclasses.dataclass(frozen=True)
class Boundary:
    """The search among U = I + Σ zᵢ·directionsᵢ ⪰ 0, with B in the span of the `couplings`.

    The directions are orthonormal, and so are the couplings.
    """

    directions: Float[np.ndarray, "k p p"]
    couplings: Float[np.ndarray, "q p d"]
    noise: float  # the largest residual that rounding in these two can leave at a root
    rng: np.random.Generator

    def roots(self, starts: int) -> list[Root]:
        """The distinct points found, first those that annihilate the most."""
        if not (self.directions.size and self.couplings.size):
            return []
        visited: list[Square] = []
        found: list[Root] = []
        for U in map(self._minimiser, self._objectives(starts)):
            if _is_new(U, visited):
                visited.append(U)
                root = self._deepest(U)
                if root and _is_new(root.U, [old.U for old in found]):
                    found.append(root)
        return sorted(found, key=lambda root: -root.annihilated)

    def offset(self, U: Square) -> Float[np.ndarray, " k"]:
        """The z of the point of the affine hull that is nearest to U."""
        return np.tensordot(self.directions, U - np.eye(len(U)))

    def _objectives(self, count: int) -> Iterator[Square]:
        """Random FFᵀ, by turns with F a coupling, a vector, and a matrix of any rank."""
        q, p, _ = self.couplings.shape
        for number in range(count):
            if number % 3 == 0:
                F = np.tensordot(self.rng.normal(size=q), self.couplings, 1)
            else:
                F = self.rng.normal(size=(p, 1 if number % 3 == 1 else self.rng.integers(1, p + 1)))
            yield F @ F.T

    def _minimiser(self, G: Square) -> Square:
        """A near minimiser of ⟨G, U⟩ for G ⪰ 0, by the barrier tr U − log det U, which keeps U bounded."""
        U = identity = np.eye(len(G))
        with contextlib.suppress(np.linalg.LinAlgError):  # rounding has reached the boundary
            for weight in _BARRIER_WEIGHTS:
                for _ in range(_MOST_CENTRING_STEPS):
                    U, decrement = self._centring_step(U, G / (weight * norm(G)) + identity)
                    if decrement < 1:
                        break
        return U

    def _centring_step(self, U: Square, G: Square) -> tuple[Square, float]:
        """U after a Newton step on ⟨G, U⟩ − log det U, and the Newton decrement."""
        inverse = np.linalg.inv(np.linalg.cholesky(U))
        scaled = inverse @ self.directions @ inverse.T
        rows = scaled.reshape(len(scaled), -1)
        cost = np.tensordot(self.directions, G)
        move = np.linalg.solve(rows @ rows.T, np.trace(scaled, 0, 1, 2) - cost)
        rates = np.linalg.eigvalsh(np.tensordot(move, scaled, 1))
        lengths = np.append(_STEP_LENGTHS[_STEP_LENGTHS * rates[0] > -1], 0)
        changes = lengths * (cost @ move) - np.log1p(np.outer(lengths, rates)).sum(axis=1)
        return U + lengths[changes.argmin()] * np.tensordot(move, self.directions, 1), float(norm(rates))

    def _deepest(self, U: Square) -> Root | None:
        """The root near U that annihilates the most."""
        root = None
        for _ in self.couplings:
            wanted = root.annihilated + 1 if root else 1
            deeper = self._root(root.U if root else U, wanted) if wanted <= len(self.couplings) else None
            if deeper is None:
                break
            root = deeper
        return root

    def _root(self, U: Square, wanted: int) -> Root | None:
        """A point near U that annihilates `wanted` independent B's, or more."""
        last = np.inf
        for _ in range(_MOST_TURNS):
            B = np.hstack(list(self._weakest(_factor(U), wanted)[0]))
            value = np.vdot(U, B @ B.T)
            if value < _SMALL_EIGENVALUE or value > _MOST_SHARE_LEFT * last:
                break
            U = self._minimiser(B @ B.T)
            last = value
        R = self._polished(_factor(U), wanted) if value < _POLISH_BELOW else None
        if R is None:
            return None
        images = (R.T @ self.couplings).reshape(len(self.couplings), -1)
        return Root(R @ R.T, len(images) - int(np.sum(np.linalg.svdvals(images) > _ANNIHILATED)))

    def _weakest(self, R: Factor, count: int) -> tuple[Float[np.ndarray, "count p d"], np.ndarray]:
        """The orthonormal B's with the least ‖RᵀB‖, and an orthonormal basis of the others' RᵀB."""
        images = (R.T @ self.couplings).reshape(len(self.couplings), -1)
        left, values, right = np.linalg.svd(images, full_matrices=images.shape[0] > images.shape[1])
        others = np.sum(values[: len(images) - count] > _ANNIHILATED)
        return np.tensordot(left.T[-count:], self.couplings, 1), right[:others]

    def _polished(self, R: Factor, count: int) -> Factor | None:
        """The factor of a root near RRᵀ, by Gauss–Newton for as long as that gains."""
        best = R
        least = np.inf
        idle = 0
        for _ in range(_MOST_NEWTON_STEPS):
            weakest, others = self._weakest(R, count)
            residual = float(norm(self._off_hull(R @ R.T - np.eye(len(R)))) + norm(R.T @ weakest))
            idle = 0 if residual < 0.7 * least else idle + 1
            if residual < least:
                best, least = R, residual
            if idle > (0 if least < self.noise else 2) or not R.size or not norm(R) ** 2 < _FARTHEST:
                break
            R = R + self._newton_step(R, weakest, others)
            R = _factor(R @ R.T)
        return best if least < self.noise else None

    def _newton_step(self, R: Factor, weakest: np.ndarray, others: np.ndarray) -> Factor:
        """A Gauss–Newton step in R, towards RRᵀ in the affine hull and RᵀB = 0.

        B follows R, which takes out the part along `others`.
        """
        mixing = np.linalg.qr(self.rng.normal(size=(len(weakest), _MOST_MIXTURES)))[0]
        mixtures = np.tensordot(mixing.T, weakest, 1)
        upper = np.triu_indices(len(R))

        def equations(square: np.ndarray, factors: np.ndarray) -> np.ndarray:
            images = (factors.mT[:, None] @ mixtures).reshape(len(factors), len(mixtures), -1)
            images = images - images @ others.T @ others
            return np.hstack([self._off_hull(square)[:, *upper], images.reshape(len(factors), -1)])

        moves = np.eye(R.size).reshape(-1, *R.shape)
        jacobian = equations(moves @ R.T + R @ moves.mT, moves)
        value = equations((R @ R.T - np.eye(len(R)))[None], R[None])[0]
        # Damped by the residual, the step stays short along a continuum of roots.
        damping = max(float(norm(value)), self.noise) / 10 * np.eye(R.size)
        Q, T = scipy.linalg.qr_multiply(np.vstack([jacobian.T, damping]), np.pad(value, (0, R.size)))
        return -scipy.linalg.solve_triangular(T, Q).reshape(R.shape)

    def _off_hull(self, V: Float[np.ndarray, "*batch p p"]) -> Float[np.ndarray, "*batch p p"]:
        """The part of V that is orthogonal to the directions."""
        return V - np.tensordot(np.tensordot(V, self.directions, ((-2, -1), (1, 2))), self.directions, 1)


def _factor(U: Square) -> Factor:
    """R with RRᵀ = U, less the small eigenvalues."""
    values, Q = np.linalg.eigh(U)
    return Q[:, values > _SMALL_EIGENVALUE] * np.sqrt(values[values > _SMALL_EIGENVALUE])


def _is_new(U: Square, known: list[Square]) -> bool:
    return all(norm(U - other) > _LEAST_DISTANCE for other in known)
