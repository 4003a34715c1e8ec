"""All rounds of facial reduction of a subspace L, as one certificate that holds to rounding.

In a suitable basis each index has a level: the round that removes it. The matrix of round i is orthogonal to
L, positive definite on level i, and zero elsewhere on the levels from i up. So the points of L in the cone
vanish on level 0, hence on level 1, and so on. A last matrix, in L and positive definite on the rest, shows
that the rest is their face.

One round alone may fix its face only to √eps, and that error would decide the next. So all are polished
together.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Int
from numpy.linalg import norm

from ..base.errors import OutOfTime
from .packing import Packed, Packing, Rows, Square
from .small_path import path_end

_FACE = 10**6  # the level of what no round has removed
_CUTS = 1e-6, 1e-3  # singular values below which a tilted face may have lost a constraint
_DEFINITE = 1e-5  # the least eigenvalue that counts, of a matrix of norm one
_LEAK = 1e-2  # the largest share of a point that rounding may leave on a level
_MOST_POLISHES, _PATIENCE, _MOST_RANKS = 60, 4, 3
_EPS = np.finfo(float).eps


class Subspace(NamedTuple):
    """Orthonormal bases of L and its complement, known to within `rounding`. The last index is a scalar τ."""

    packing: Packing
    inside: Rows
    outside: Rows
    rounding: float

    @property
    def complement(self) -> "Subspace":
        return self._replace(inside=self.outside, outside=self.inside)


@dataclasses.dataclass(frozen=True)
class Staircase:
    space: Subspace
    Q: Square
    levels: Int[np.ndarray, " n"]
    matrices: dict[int, Packed]  # by level, in the basis Q

    @property
    def rounds(self) -> int:
        return len(self.matrices.keys() - {_FACE})

    @property
    def feasible(self) -> bool:
        """Whether L has a point in the cone with τ > 0."""
        return _FACE in self.matrices

    @functools.cached_property
    def turn(self) -> Rows:
        return self.space.packing.congruence(self.Q)

    @property
    def face(self) -> Packing:
        return Packing(self.space.packing.block[self.levels == _FACE])

    @property
    def on_face(self) -> Bool[np.ndarray, " dimension"]:
        return self._support(_FACE)

    def _support(self, level: int) -> Bool[np.ndarray, " dimension"]:
        """The entries at which the matrix of a level need not vanish."""
        first, second = self.levels[self.space.packing.p], self.levels[self.space.packing.q]
        return (first == level) & (second == level) | (np.minimum(first, second) < level) & (level != _FACE)

    @functools.cached_property
    def _normals(self) -> dict[int, Rows]:
        """To which each matrix must be orthogonal."""
        inside, outside = self.space.inside @ self.turn, self.space.outside @ self.turn
        return {level: outside if level == _FACE else inside for level in self.matrices}

    @functools.cached_property
    def _residuals(self) -> list[np.ndarray]:
        return [self._normals[level] @ v for level, v in self.matrices.items()]

    @property
    def miss(self) -> float:
        return float(max(_EPS, *map(norm, self._residuals)))

    def holds(self) -> bool:
        """The check. A miss of ε leaves ε of a point on level 0, √ε on level 1, and so on."""
        packing, sizes, leak = self.space.packing, np.zeros(len(self.levels)), 0.0
        for level, v in self.matrices.items():
            V, own, removed = packing.unpack(v), self.levels == level, self.levels < level
            least = np.linalg.eigvalsh(V[np.ix_(own, own)])[0]
            if least < max(_DEFINITE, leak**0.5 * (level == _FACE)):
                return False
            if level != _FACE:
                bounds = np.where(removed, sizes, 1)
                spill = norm((V * np.outer(bounds, bounds))[removed])
                leak = max(leak, (self.miss + 2 * spill) / least)
                sizes[own] = leak**0.5
        return self.miss <= self.space.rounding and leak < _LEAK

    def with_matrices(self, matrices: dict[int, Packed]) -> "Staircase":
        cut = {level: v * self._support(level) for level, v in matrices.items()}
        return dataclasses.replace(self, matrices={level: v / norm(v) for level, v in cut.items()})

    def closer(self) -> "Staircase":
        """A Gauss–Newton step in the basis and all matrices, damped by the miss."""
        packing, normals = self.space.packing, self._normals
        planes = self.levels[packing.p] != self.levels[packing.q]
        supports = {level: self._support(level) for level in self.matrices}
        turning = [normals[level] @ packing.commutator(v, planes) for level, v in self.matrices.items()]
        moving = scipy.linalg.block_diag(*(normals[level][:, own] for level, own in supports.items()))
        U, values, Vt = np.linalg.svd(np.hstack([np.vstack(turning), moving]), full_matrices=False)
        gains = values / (values**2 + max(self.miss, 1e-10) ** 2)
        step = -(np.concatenate(self._residuals) @ U * gains) @ Vt
        angles, *moves = np.split(step, np.cumsum([planes.sum(), *map(np.sum, supports.values())])[:-1])
        skew, matrices = np.zeros_like(self.Q), {level: v.copy() for level, v in self.matrices.items()}
        skew[packing.p[planes], packing.q[planes]] = angles
        for (level, own), move in zip(supports.items(), moves, strict=True):
            matrices[level][own] += move
        Q = self.Q @ scipy.linalg.expm(skew - skew.T)
        Q = 1.5 * Q - Q @ Q.T @ Q / 2  # or its drift from orthogonality would add to the miss
        return dataclasses.replace(self, Q=Q).with_matrices(matrices)


def staircase_of(space: Subspace, stop: Callable[[], bool]) -> Staircase | None:
    """Reduce until τ is removed or the face is reached. None if some round cannot be certified."""
    n = len(space.packing.block)
    stairs = Staircase(space, np.eye(n), np.full(n, _FACE), {})
    while stairs.levels[-1] == _FACE and not stairs.feasible:
        polished = (_polished(guess, stop) for guess in _guesses(stairs, stop))
        if (following := next(filter(Staircase.holds, polished), None)) is None:
            return None
        stairs = following
    return stairs


def _polished(stairs: Staircase, stop: Callable[[], bool]) -> Staircase:
    best, idle = stairs, 0
    for _ in range(_MOST_POLISHES):
        if stop():
            raise OutOfTime
        if idle == _PATIENCE or best.miss < 2 * _EPS:
            break
        stairs = stairs.closer()
        idle = 0 if stairs.miss < 0.7 * best.miss else idle + 1
        best = stairs if stairs.miss < best.miss else best
    return best


def _guesses(stairs: Staircase, stop: Callable[[], bool]) -> Iterator[Staircase]:
    """The next matrix. None is trusted before it is polished and checked."""
    face, outside = stairs.face, stairs.space.outside @ stairs.turn
    U, values, Vt = np.linalg.svd(outside[:, stairs.on_face], full_matrices=False)
    for kept in dict.fromkeys(int(np.sum(values > cut)) for cut in _CUTS):
        x, s = _complementary_pair(face, Vt[:kept], stop)
        if face.eigh(x)[0].min() > _DEFINITE * norm(x):
            point = np.zeros(outside.shape[1])
            point[stairs.on_face] = x
            yield stairs.with_matrices(stairs.matrices | {_FACE: point})
        if kept:
            yield from _rounds(stairs, U[:, :kept] @ (Vt[:kept] @ s / values[:kept]) @ outside)


def _complementary_pair(face: Packing, outside: Rows, stop: Callable[[], bool]) -> tuple[Packed, Packed]:
    """Points of the largest ranks in the cone, from a subspace and from its complement."""
    identity = face.pack(np.eye(len(face.block)))
    s = outside @ identity @ outside
    if any(face.eigh(part)[0].min() > 0.1 for part in (identity - s, s)):
        return (identity - s, 0 * s) if face.eigh(s)[0].min() <= 0.1 else (0 * s, s)
    (x, _, s), _ = path_end(face, 0 * identity, outside, np.zeros(len(outside)), stop)
    return x, s


def _rounds(stairs: Staircase, v: Packed) -> Iterator[Staircase]:
    """With v as the next certificate, at the ranks where its spectrum on the face has the widest gaps."""
    rest = np.flatnonzero(stairs.levels == _FACE)
    values, vectors = stairs.face.eigh(v[stairs.on_face])
    Q = np.eye(len(stairs.Q))
    Q[np.ix_(rest, rest)] = vectors
    turn, order = stairs.space.packing.congruence(Q), np.argsort(-values)
    matrices = {level: old @ turn for level, old in (stairs.matrices | {stairs.rounds: v}).items()}
    clear = values[order][values[order] > _DEFINITE * norm(v)]
    gaps = clear / np.r_[clear[1:], _DEFINITE * norm(v)][: len(clear)]
    for last in np.argsort(-gaps)[:_MOST_RANKS]:
        levels = stairs.levels.copy()
        levels[rest[order[: last + 1]]] = stairs.rounds
        yield Staircase(stairs.space, stairs.Q @ Q, levels, {}).with_matrices(matrices)
