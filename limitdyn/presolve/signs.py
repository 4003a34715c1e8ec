"""The search of the sieve: rows of X or S that the signs of the data force to vanish.

On the side of X this is the diagonal case of Zhu, Pataki and Tran-Dinh's Sieve-SDP. No arithmetic decides
anything, so the findings are exact. Rounding dust can stand in the way of a finding, but never makes one.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import epsilon
from ..problem.dust import DUST, against
from ..problem.sdp import SDP
from .log_fit import Data
from .outliers import FAINT, core_of
from .pattern import Indices, Pattern, rounds_allowed

Mask = Bool[np.ndarray, " entries"]


class Round(NamedTuple):
    """Certificates that hold on the face left by earlier rounds, and the rows that they remove.

    Certificate `number` has `value` at `place`: a constraint for X's side, a place on or above the diagonal
    for S's. A round that is a `contradiction` has one, which is a ray on the face.
    """

    number: Indices
    place: Indices
    value: Float[np.ndarray, " entries"]
    rows: Int[np.ndarray, " removed"]
    contradiction: bool = False


def rounds_of_x(sdp: SDP) -> Iterator[Round]:
    """The rounds of the sieve on X.

    A constraint that is diagonal and of one sign empties its rows if b = 0. If b has the other sign, no X is
    feasible.
    """
    entries = Pattern.of(sdp)
    dust = _Dust(sdp, entries)
    conic = sdp.layout.order - sdp.layout.free
    on_diagonal = (entries.row == entries.column) & (entries.row < conic)
    alive = np.ones(sdp.layout.order, bool)
    for _ in range(rounds_allowed(entries)):
        live = alive[entries.row] & alive[entries.column]
        rises, falls = (
            np.bincount(entries.constraint[live & ~(on_diagonal & (sign * entries.value < 0))], None, sdp.m)
            > 0
            for sign in (1, -1)
        )
        unreachable = ((sdp.b > 0) & ~rises) | ((sdp.b < 0) & ~falls)
        forcing = (sdp.b == 0) & (rises != falls)
        if not (unreachable.any() or forcing.any()):
            return
        for row in np.flatnonzero(unreachable & ~dust.in_b)[:1]:
            yield Round(np.arange(1), np.array([row]), 1 / sdp.b[[row]], np.arange(0), contradiction=True)
            return
        used = entries.where(live & forcing[entries.constraint] & ~dust.in_A)
        if not len(used.row):
            return
        rows = np.unique(used.constraint)
        yield Round(np.arange(len(rows)), rows, np.where(rises[rows], -1.0, 1.0), np.unique(used.row))
        alive[used.row] = False


def rounds_of_s(sdp: SDP) -> Iterator[Round]:
    """The rounds of the sieve on S.

    An entry of S that no y can make positive is zero, and so is its row if it is on the diagonal. An entry
    that is a multiple of one yᵢ alone fixes the sign of yᵢ. Entries that must be zero, in removed rows and
    for free variables, can then force diagonal entries to zero. That is how a model's equations act.
    """
    slack = _Slack(sdp)
    alive = np.ones(sdp.layout.order, bool)
    for _ in range(rounds_allowed(slack.entries)):
        found = slack.round(alive)
        if found is None:
            return
        yield found
        if found.contradiction:
            return
        alive[found.rows] = False


class _Slack:
    """The entries of S = C − 𝒜*y that are on the diagonal or not zero for every y, as functions of y."""

    def __init__(self, sdp: SDP):
        layout = sdp.layout
        self.sdp = sdp
        self.entries = Pattern.of(sdp)
        self.dust = _Dust(sdp, self.entries)
        listed = sdp.c != 0
        listed[self.entries.place] = True
        listed[layout.place(*[np.arange(layout.order)] * 2)] = True
        places = np.flatnonzero(listed)
        row, column = layout.indices(places)
        self.places, self.row, self.column = (part[row <= column] for part in (places, row, column))
        self.owner = np.searchsorted(self.places, self.entries.place)  # of each entry of 𝒜, among `places`
        self.constant = sdp.c[self.places]
        self.is_free = self.row >= layout.order - layout.free
        alone = np.bincount(self.owner, None, len(self.places)) == 1
        self.is_single = (alone & (self.constant == 0))[self.owner]

    def round(self, alive: Bool[np.ndarray, " order"]) -> Round | None:
        """The round that the signs give once only the `alive` rows are left, or None if it is empty."""
        zero = self.is_free | ~(alive[self.row] & alive[self.column])
        signed = (self.row == self.column) & ~zero
        witnesses = self._witnesses(zero, signed)
        found = []
        for sign, bounded in ((1, zero | signed), (-1, zero)):
            # The entry times `sign` must not be negative. A witness shows that a term cannot help in that.
            witness = witnesses[(sign * self.entries.value > 0).astype(int), self.entries.constraint]
            stuck = bounded & ~self._any_term(witness < 0)
            violated = stuck & (sign * self.constant < 0)
            forced = stuck & (self.constant == 0) & (signed | self._any_term(signed[self.owner[witness]]))
            if not (violated.any() or forced.any()):
                continue
            dusty = self._any_term(self.dust.in_A | self.dust.in_A[witness])
            for first in np.flatnonzero(violated & ~dusty & ~self.dust.in_C[self.places])[:1]:
                only = np.arange(len(stuck)) == first
                return self._certified([(sign, only, witness)], signed)._replace(contradiction=True)
            found.append((sign, forced & ~dusty, witness))
        return self._certified(found, signed) if any(forced.any() for _, forced, _ in found) else None

    def _any_term(self, mask: Mask) -> Bool[np.ndarray, " places"]:
        """Which entries of S have a term, an entry of 𝒜, for which `mask` holds."""
        return np.bincount(self.owner[mask], None, len(self.places)) > 0

    def _witnesses(self, zero: Mask, signed: Mask) -> Int[np.ndarray, "2 m"]:
        """For each i, an entry of 𝒜 that shows yᵢ ≤ 0, and one that shows yᵢ ≥ 0; or −1."""
        witnesses = np.full((2, self.sdp.m), -1)
        constraint = self.entries.constraint
        signs = np.flatnonzero(self.is_single & signed[self.owner])
        witnesses[(self.entries.value[signs] < 0).astype(int), constraint[signs]] = signs
        pins = np.flatnonzero(self.is_single & zero[self.owner])
        witnesses[:, constraint[pins]] = pins
        return witnesses

    def _certified(self, found: list[tuple[int, Mask, Indices]], signed: Mask) -> Round:
        """The round for these forced entries.

        Each, with the witnesses that cancel its terms, is an X with 𝒜X = 0.
        """
        copies = np.where(self.row == self.column, 1, 2)
        weights = self.entries.value * copies[self.owner]
        parts = []
        for sign, forced, witness in found:
            own = np.flatnonzero(forced)
            terms = np.flatnonzero(forced[self.owner])
            keys = 2 * np.r_[own, self.owner[terms]] + (sign > 0)
            values = sign * np.r_[np.ones(len(own)), -weights[terms] / weights[witness[terms]]]
            parts.append((keys, np.r_[own, self.owner[witness[terms]]], values))
        keys, entry, values = map(np.concatenate, zip(*parts, strict=True))
        rows = np.unique(self.row[entry[signed[entry]]])
        return Round(np.unique(keys, return_inverse=True)[1], self.places[entry], values, rows)


class _Dust:
    """Masks of the numbers in a problem that may be what rounding left of zeros.

    Each is made when asked for.
    """

    def __init__(self, sdp: SDP, entries: Pattern):
        self.sdp = sdp
        self.entries = entries
        self.level = DUST * epsilon(sdp.dtype)

    @functools.cached_property
    def in_A(self) -> Mask:
        sdp = self.sdp
        with np.errstate(all="ignore"):
            core = core_of(Data(sdp.A, sdp.b, sdp.c, sdp.layout), sdp.gram.row_norms, epsilon(sdp.dtype))
        if not len(self.entries.place):
            return np.zeros(0, bool)
        return core.data.A.to_scipy()[self.entries.constraint, self.entries.place] == 0

    @functools.cached_property
    def in_b(self) -> Bool[np.ndarray, " m"]:
        return self._faint(self.sdp.b, self.sdp.A.largest()[0])

    @functools.cached_property
    def in_C(self) -> Bool[np.ndarray, " size"]:
        return self._faint(self.sdp.c, self.sdp.A.largest()[1])

    def _faint(self, data: np.ndarray, beside: np.ndarray) -> np.ndarray:
        """Which entries of b or C are dust against the others, each measured by its own entries of 𝒜."""
        sizes = against(data, beside)
        return sizes <= min(self.level * sizes.max(initial=0), max(FAINT, self.level))
