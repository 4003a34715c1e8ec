"""An infeasible central path in as many digits as it needs, by Mehrotra's method in the HKM direction.

From a start far out, the residuals fall long before μ does. A side with an interior then becomes exactly
feasible and stays so. One without keeps a residual of about μ over the start's size. For those who read the
path's shape, the residuals can instead fall in step with μ, as they do on the path in float64.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from ..base.errors import OutOfTime
from .data import PreciseSDP
from .numbers import (
    EXACT_BITS,
    Balls,
    Disturbed,
    Factor,
    largest,
    midpoints,
    precision,
    product,
    solved,
    total,
    zeros,
)
from .system import Assembly

_SPARE_BITS = 96  # beyond the condition numbers of X and S
_MOST_BITS = 2048  # so that the least eigenvalue stays within the range of a float
_LEAST_CENTRING = 0.1  # the least share of μ that a step aims at, where points near the path are wanted
_RETRIES = 3  # of a step, each with half as many bits again


class Iterate(NamedTuple):
    """A point in the interior of both cones."""

    X: Balls
    y: Balls
    S: Balls
    factors: tuple[list[Factor], list[Factor]]  # of X and S
    remaining: tuple[float, float]  # the share of each side's first residual that is left
    mu: float
    bits: int

    def eigenvalues(self, side: int) -> np.ndarray:
        """The eigenvalues of X or S, ascending."""
        return np.sort(np.concatenate([factor.eigenvalues().ravel() for factor in self.factors[side]]))


class Direction(NamedTuple):
    X: Balls
    y: Balls
    S: Balls
    lengths: tuple[float, float]  # to the boundary of each cone


def follow(
    sdp: PreciseSDP, size: float, stop: Callable[[], bool], in_step: bool = False
) -> Iterator[Iterate]:
    """The iterates from X = S = `size`·I, for as long as they are asked for and the digits suffice.

    It raises `OutOfTime` once `stop()` holds.
    """
    newton = _Newton(sdp, stop, in_step)
    point = newton.start(size)
    while following := _with_enough_bits(newton, point):
        yield (point := following)


def _with_enough_bits(newton: "_Newton", point: Iterate) -> Iterate | None:
    """The next iterate, in as many bits as the spectra call for. None if no allowed precision suffices."""
    spreads = (np.r_[point.eigenvalues(side), 1] for side in (0, 1))
    bits = max(point.bits, _SPARE_BITS + sum(math.log2(values.max() / values.min()) for values in spreads))
    for _ in range(_RETRIES):
        bits = 64 * math.ceil(bits / 64)
        if bits > _MOST_BITS:
            return None
        try:
            with precision(bits):
                following = newton.step(point, bits)
        except Disturbed:
            continue
        if following:
            return following
        bits *= 1.5
    return None


class _Newton:
    """Mehrotra's predictor and corrector steps for one problem."""

    def __init__(self, sdp: PreciseSDP, stop: Callable[[], bool], in_step: bool):
        self.sdp = sdp
        self.stop = stop
        self.in_step = in_step
        self.order = sdp.layout.order - sdp.layout.free
        with precision(EXACT_BITS):
            self.assembly = Assembly(sdp)

    def start(self, size: float) -> Iterate:
        with precision(64):
            V = midpoints(self.sdp.identity * arb(size))
            point = self._iterate(V, zeros(self.sdp.m), V, (1.0, 1.0), 64)
        assert point
        return point

    def step(self, point: Iterate, bits: int) -> Iterate | None:
        """The next iterate, or None if these bits were too few."""
        sdp = self.sdp
        self._check_time()
        inverse_S = [product(factor.inverse.mT, factor.inverse) for factor in point.factors[1]]
        M = self.assembly(sdp.stacks(point.X), inverse_S)
        affine = self._direction(point, M, inverse_S, -point.X, 1.0)
        if affine is None:
            return None
        primal, dual = self._lengths(affine, 1.0)
        reached = total((point.X + affine.X * primal) * (point.S + affine.S * dual)) / self.order
        boldness = min(primal, dual)
        centring = max(float(reached) / point.mu, 1e-3) ** max(1.0, 3 * boldness**2)
        centring = min(max(centring, _LEAST_CENTRING if self.in_step else 1e-3), 1.0)
        second_order = self._products(affine.X, affine.S, inverse_S)
        target = sdp.flat(inverse_S) * (centring * point.mu) - point.X - second_order
        share = 1 - centring if self.in_step else 1.0
        direction = self._direction(point, M, inverse_S, target, share)
        if direction is None:
            return None
        primal, dual = self._lengths(direction, 0.9 if self.in_step else 0.9 + 0.09 * boldness)
        remaining = point.remaining[0] * (1 - share * primal), point.remaining[1] * (1 - share * dual)
        X = point.X + direction.X * primal
        y = point.y + direction.y * dual
        S = point.S + direction.S * dual
        return self._iterate(midpoints(X), midpoints(y), midpoints(S), remaining, bits)

    def _lengths(self, direction: Direction, share: float) -> tuple[float, float]:
        """The steps of both sides that go this share of the way to the boundary, or the whole way of 1."""
        primal, dual = (min(share * length, 1.0) for length in direction.lengths)
        return (min(primal, dual),) * 2 if self.in_step else (primal, dual)

    def _iterate(
        self, X: Balls, y: Balls, S: Balls, remaining: tuple[float, float], bits: int
    ) -> Iterate | None:
        """The iterate at (X, y, S) with its factors, or None unless it is interior and its μ is in range."""
        of_X, of_S = ([f for stack in self.sdp.stacks(V) if (f := Factor.of(stack))] for V in (X, S))
        mu = float(total(X * S)) / self.order
        sound = len(of_X) == len(of_S) == len(self.sdp.stacks(X)) and 1e-200 < mu < 1e200
        return Iterate(X, y, S, (of_X, of_S), remaining, mu, bits) if sound else None

    def _direction(
        self, point: Iterate, M: arb_mat, inverse_S: list[Balls], target: Balls, share: float
    ) -> Direction | None:
        """The step that removes a `share` of both residuals, with ΔX + sym(XΔS·S⁻¹) = `target`."""
        self._check_time()
        sdp = self.sdp
        conic = self.sdp.conic
        primal = midpoints((sdp.b - sdp.apply(point.X)) * share)
        dual = midpoints((sdp.c - point.S - sdp.adjoint(point.y)) * share)
        target = np.concatenate([target[:conic], zeros(sdp.layout.free)])
        right = np.concatenate(
            [primal - sdp.apply(target - self._products(point.X, dual, inverse_S)), dual[conic:]]
        )
        y, free = np.split(solved(M, midpoints(right)[:, None])[:, 0], [sdp.m])
        S = midpoints(dual - sdp.adjoint(y))
        S[conic:] = arb(0)
        X = midpoints(target - self._products(point.X, S, inverse_S))
        X[conic:] = free
        if not math.isfinite(largest(X) + largest(S)):
            return None
        lengths = _length(point.factors[0], sdp.stacks(X)), _length(point.factors[1], sdp.stacks(S))
        return Direction(X, y, S, lengths)

    def _products(self, U: Balls, V: Balls, inverse_S: list[Balls]) -> Balls:
        """The symmetric part of UVS⁻¹."""
        triples = zip(self.sdp.stacks(U), self.sdp.stacks(V), inverse_S, strict=True)
        return self.sdp.flat([(P + P.mT) / 2 for P in (product(*triple) for triple in triples)])

    def _check_time(self) -> None:
        if self.stop():
            raise OutOfTime


def _length(factors: list[Factor], direction: list[Balls]) -> float:
    """How far a point with these factors can move in this direction. Float64 suffices for L⁻¹ΔL⁻ᵀ."""
    pairs = zip(factors, direction, strict=True)
    scaled = (product(factor.inverse, stack, factor.inverse.mT).astype(float) for factor, stack in pairs)
    least = min(np.linalg.eigvalsh(stack).min() for stack in scaled)
    return -1 / float(least) if least < 0 else math.inf
