"""Facial reduction round by round, and the optimum on the last face. Paths in more digits propose both."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float
from numpy.linalg import norm

from ..base.errors import OutOfTime
from ..precise.price import step_seconds
from ..problem.blocks import Block, Layout
from ..problem.sdp import SDP, host_problem
from .flag import FACE, Flag
from .span import EPS, Blocks, Entries, Rows, Span

MOST_SECONDS = 2.0  # for a step of a path, of which a decision takes about a hundred
_CUTS = 1e-6, 1e-3  # singular values below which a tilted face may have lost a constraint
_MOST_FITS = 60  # where the fit is singular, a step only halves the error
_PATIENCE = 4  # steps without progress, after which a guess is taken to be wrong
_MOST_RANKS = 3  # that are tried for one certificate, at a fit each
_DEPTHS = 0.4, 0.75  # powers of the rounding. A face may be off by its root
_EVENNESS = 0.2, 1.0, 0.02  # more of it clears the ranks, but magnifies the rounding
_MOST_ROUNDING = 1e-5  # the most that conditioning may make of the rounding
_PLAIN_EIGENVALUE = 0.1  # of the identity's projection; with none smaller, no path is needed


class TooDear(Exception):
    """A path in more digits would take too long. The message says how long."""


@dataclasses.dataclass(frozen=True)
class Reducer:
    """Facial reduction of subspaces, and the optimal values on their faces.

    Its methods raise `OutOfTime` once `stop()` holds, and `TooDear` before a dear path.
    """

    like: SDP  # for the type of the small problems
    stop: Callable[[], bool]

    def flag(self, span: Span) -> Flag | None:
        """The rounds until τ is removed or the face is reached. None if one cannot be certified."""
        n = len(span.P)
        spans = {own.P.tobytes(): own for own in map(span.evened, _EVENNESS) if own.rounding < _MOST_ROUNDING}
        flags = (self._completed(Flag(own, np.eye(n), np.full(n, FACE), {})) for own in spans.values())
        return next(filter(None, flags), None)

    def _completed(self, flag: Flag) -> Flag | None:
        """The flag with all the rounds that follow."""
        if flag.levels[0] != FACE or flag.feasible:
            return flag
        # Rounding can make a first round of too large a rank exact, and then no later one is.
        fewest = np.inf
        for guess in self._guesses(flag):
            if (removed := np.sum(guess.levels != FACE)) < fewest and (fitted := self._fitted(guess)).holds():
                if (found := self._completed(fitted)) or flag.rounds:
                    return found
                fewest = removed
        return None

    def value(self, flag: Flag, cost: Entries) -> tuple[float, float]:
        """The least cost on the face at τ = 1, and an estimate of its error."""
        unit = float(norm(cost)) or 1
        cost = (cost @ flag.span.blocks.congruence(flag.Q))[flag.support(FACE)]
        rows, _, values = _on_face(flag, _CUTS[1])
        noise = 10 * max(flag.span.rounding, flag.residual, *values[values <= _CUTS[1]])
        noise /= values[values > _CUTS[1]].min(initial=1)
        face = flag.face
        # Rounding may leave the face unbounded, so a trace of that size joins the cost.
        cost = cost / unit + noise * face.identity
        unit *= flag.span.P[0, 0] ** (2 if flag.span.is_image else -2)  # τ has been stretched too
        if flag.span.is_image:
            turned = np.linalg.svd(rows[:, :1])[0].T @ rows
            point = turned[0] / turned[0, 0]
            directions = turned[1:]
            found, error = self._optimum(face, point, directions, directions @ cost, noise)
            return unit * float(cost @ point - found), unit * error
        tau = np.arange(len(cost)) == 0
        found, error = self._optimum(face, cost, np.vstack([tau, rows]), np.eye(len(rows) + 1)[0], noise)
        return unit * found, unit * error

    def _optimum(
        self, face: Blocks, c: Entries, A: Rows, b: Float[np.ndarray, " rows"], noise: float
    ) -> tuple[float, float]:
        sdp, _ = self._priced(face, c, A, b)
        from ..precise.small import optimum

        return optimum(sdp, noise, self.stop)

    def _priced(
        self, face: Blocks, c: Entries, A: Rows, b: Float[np.ndarray, " rows"]
    ) -> tuple[SDP, np.ndarray]:
        """The problem on a face, and the places of the face's entries in its flat vectors."""
        layout = Layout(tuple(Block("psd", int(n)) for n in np.unique(face.labels, return_counts=True)[1]))
        places = layout.from_listed(np.arange(layout.size))
        data = np.vstack([c, A])[:, np.argsort(places)]
        data = (data + data[:, layout.mirror(np.arange(layout.size))]) / 2
        sdp = host_problem(data[0], data[1:], b, layout, self.like)
        if step_seconds(sdp) > MOST_SECONDS:
            raise TooDear(f"a step of the path in more digits would take over {MOST_SECONDS:g} s")
        return sdp, places

    def _pairs(self, face: Blocks, rows: Rows, rounding: float) -> list[tuple[Entries, Entries]]:
        """Guesses at points of the largest ranks in the cone: orthogonal to the rows, and in their span."""
        w = rows @ face.identity @ rows
        for pair in (face.identity - w, 0 * w), (0 * w, w):
            if _least(face, pair[0] + pair[1]) > _PLAIN_EIGENVALUE:
                return [pair]
        sdp, places = self._priced(face, 0 * w, rows, np.zeros(len(rows)))
        from ..precise.small import complementary_pairs

        # Deep on the path the ranks are clearest, unless it has gone past the error in the face.
        pairs = complementary_pairs(sdp, [rounding**power for power in _DEPTHS], self.stop)
        return [(x[places], y @ rows) for x, y in reversed(pairs)]

    def _guesses(self, flag: Flag) -> Iterator[Flag]:
        """Guesses at the flag with its next matrix. None is trusted before it is fitted and checked."""
        cuts = (_on_face(flag, max(cut, 100 * flag.span.rounding)) for cut in _CUTS)
        for rows, multipliers, _ in {len(own[0]): own for own in cuts}.values():
            for x, w in self._pairs(flag.face, rows, flag.span.rounding):
                yield from _extended(flag, x, rows @ w @ multipliers, len(rows))

    def _fitted(self, flag: Flag) -> Flag:
        """The flag with the least miss that Gauss–Newton reaches from this one."""
        best = flag
        record = flag.miss * flag.residual
        idle = 0
        for _ in range(_MOST_FITS):
            if self.stop():
                raise OutOfTime
            if idle == _PATIENCE or best.miss < 2 * EPS:
                break
            flag = flag.closer()
            idle = 0 if flag.miss * flag.residual < record / 2 else idle + 1
            record = min(record, flag.miss * flag.residual)
            best = flag if flag.miss < best.miss else best
        return best


def _least(face: Blocks, v: Entries) -> float:
    return float(np.linalg.eigvalsh(face.square(v))[0])


def _on_face(
    flag: Flag, cut: float
) -> tuple[Rows, Float[np.ndarray, "rows all"], Float[np.ndarray, " values"]]:
    """Rows that stand for L on the face, their multipliers, and the singular values that were `cut`."""
    on_face = flag.support(FACE)
    U, values, _ = np.linalg.svd(flag.rows[:, on_face != flag.span.is_image])
    rank = np.sum(values > cut)
    multipliers = (U[:, rank:] if flag.span.is_image else U[:, :rank] / values[:rank]).T
    return multipliers @ flag.rows[:, on_face], multipliers, values


def _extended(flag: Flag, x: Entries, y: Float[np.ndarray, " all"], count: int) -> Iterator[Flag]:
    """Guesses at `flag` with a point of the face, or with one more round.

    They come from an x orthogonal to `count` rows, and a y in their span.
    """
    on_face = flag.support(FACE)
    is_image = flag.span.is_image
    w = y @ flag.rows[:, on_face]
    v = np.zeros(len(on_face))
    v[on_face] = x
    point, certificate = (w, x) if is_image else (x, w)
    if _least(flag.face, point) > flag.definite * norm(x + w):
        yield flag.with_unknowns(flag.unknowns | {FACE: y if is_image else v})
    if is_image:  # off the face, the certificate cancels its products with the other rows
        U, values, Vt = np.linalg.svd(flag.rows[:, ~on_face], full_matrices=False)
        kept = slice(len(flag.rows) - count)
        v[~on_face] = -(flag.rows @ v @ U[:, kept] / values[kept]) @ Vt[kept]
    if norm(certificate) > flag.definite * norm(x + w):
        yield from _ranked(flag, v if is_image else y)


def _ranked(flag: Flag, certificate: np.ndarray) -> Iterator[Flag]:
    """Guesses at `flag` with `certificate` as one more round.

    Their ranks are those at which its spectrum on the face has the widest gaps.
    """
    level = flag.rounds
    face = flag.face
    rest = np.flatnonzero(flag.levels == FACE)
    flag = dataclasses.replace(flag, unknowns=flag.unknowns | {level: certificate / norm(certificate)})
    values, vectors = face.eigh(face.square(flag.matrix(level)[flag.support(FACE)]))
    Q = np.eye(len(flag.Q))
    Q[np.ix_(rest, rest)] = vectors
    turn = flag.span.blocks.congruence(Q)
    order = np.argsort(-values)
    unknowns = {own: v if flag.in_span(own) else v @ turn for own, v in flag.unknowns.items()}
    clear = values[order][values[order] > flag.definite]
    for last in np.argsort(-clear / np.r_[clear[1:], flag.definite][: len(clear)])[:_MOST_RANKS]:
        levels = flag.levels.copy()
        levels[rest[order[: last + 1]]] = level
        yield Flag(flag.span, flag.Q @ Q, levels, {}).with_unknowns(unknowns)
