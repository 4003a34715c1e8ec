"""A KKT point, checked, with the index sets and cones that the theory attaches to it."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..admm.steps import as_sigma, project_cone
from ..base import arrays
from ..base.backend import namespace, runs_on_host
from ..base.derivatives import held, undefined_where
from ..base.errors import InputError, InputWarning
from ..base.linalg import Flag, Scalar, Vector, inner, norm, ratio
from ..base.status import CODES, Status
from ..base.text import shown, summary
from ..problem.blocks import Matrix
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from ..psd.derivatives import zero_tolerance
from .cones import (
    Cone,
    coincidence,
    dimensions,
    gaussian,
    generic,
    is_countable,
    membership_tolerance,
    project_flat,
)
from .frame import NULL, RANGE, STALL, TANGENT, Frame, Pattern
from .local import Expansion, projection_derivative, step_derivative
from .motion import Rest, following
from .routes import routed, wrapped
from .split import Split, find_split, split_along

# An error of ε moves an eigenvalue that is zero in both X and S by √ε. Those within this factor are in doubt.
_DOUBT_FACTOR = 10.0
_NARROW_VIOLATION = 1e-3  # up to here, another solver's tolerance may explain a violation
_NO_STALL = (
    "𝒞 = 𝒯 at this point, so the sample is tangent to the solution set and has no drift. "
    "limitdyn.singular_points looks for points at which the cones differ"
)


def _sizes(sdp: SDP, X: Vector, S: Vector) -> tuple[Scalar, Scalar]:
    """The sizes against which errors in X and in S are measured.

    Each side has its own unit, so small data get no free pass. Zero data have no unit.
    """
    xp = namespace(X)
    b = norm(ratio(sdp.b, sdp.gram.row_norms))
    c = norm(sdp.c)
    return norm(X) + xp.where(b > 0, b, 1), norm(S) + xp.where(c > 0, c, 1)


class Violations(NamedTuple):
    """By how much, relative to the data, a pair (X, S) misses each KKT condition."""

    primal_feasibility: Scalar
    dual_feasibility: Scalar
    primal_cone: Scalar
    dual_cone: Scalar
    complementarity: Scalar

    @classmethod
    def of(cls, sdp: SDP, X: Vector, S: Vector) -> "Violations":
        xp = namespace(X)
        X_size, S_size = _sizes(sdp, X, S)
        return cls(
            norm((sdp.A(X) - sdp.b) / xp.where(sdp.gram.row_norms > 0, sdp.gram.row_norms, 1)) / X_size,
            norm(sdp.c - S - sdp.project_range(sdp.c - S)) / S_size,
            norm(X - project_cone(sdp, X)) / X_size,
            norm(project_cone(sdp, -S)) / S_size,
            xp.abs(inner(X, S)) / (X_size * S_size),
        )

    @property
    def worst(self) -> Scalar:
        xp = namespace(*self)
        return xp.max(xp.stack(self))

    def __str__(self) -> str:
        return ", ".join(
            f"{name.replace('_', ' ')} {value:.1e}" for name, value in zip(self._fields, self, strict=True)
        )


class IndexSizes(NamedTuple):
    """The sizes of the index sets +, 0ᴾ, 0ᴰ and −, over all blocks."""

    positive: Int[Array, ""]
    primal_null: Int[Array, ""]
    dual_null: Int[Array, ""]
    negative: Int[Array, ""]


class KKTPoint(eqx.Module):
    """An optimal pair (X, S) of a problem, seen by ADMM at Z = X − σS.

    What is computed from it can be differentiated in σ, and once in the data, X and S together, along a
    path on which the pair stays optimal and keeps its ranks.

    Args:
        strict: a strictly complementary pair (X, S), if one is known. Otherwise one is searched for.
        tol: the largest KKT violation to accept; by default √eps.
        rtol: eigenvalues below `rtol` times the largest count as zero, with X and S each in its own unit.
            The default, eps^(2/3), rises with the violation. Without `rtol`, an eigenvalue that the
            violation could explain gives the status `uncertain_ranks` and a warning.
        precision: the relative error of X and S, if it is known to exceed what the violation suggests.
        throw: whether a pair that fails its checks raises. Under `jit` and `vmap` it never does: read
            `status`.
    """

    sdp: SDP
    X: Matrix
    S: Matrix
    sigma: Scalar
    status: Status
    violations: Violations
    rtol: Scalar
    split: Split

    def __init__(
        self,
        sdp: SDP,
        X: Matrix,
        S: Matrix,
        sigma: Any = 1.0,
        strict: tuple[Matrix, Matrix] | None = None,
        *,
        tol: float | None = None,
        rtol: float | None = None,
        precision: float = 0.0,
        throw: bool = True,
    ):
        pair = sdp.flatten(X, "X"), sdp.flatten(S, "S")
        if strict is not None:
            strict = sdp.flatten(strict[0], "the strict X"), sdp.flatten(strict[1], "the strict S")
        tol = arrays.epsilon(sdp.dtype) ** 0.5 if tol is None else tol
        limits = (
            arrays.as_tolerance(tol, "tol", sdp.dtype),
            None if rtol is None else arrays.as_tolerance(rtol, "rtol", sdp.dtype),
            arrays.as_tolerance(precision, "precision", sdp.dtype),
        )
        self.sdp = sdp
        self.X, self.S = (wrapped(sdp, flat) for flat in pair)
        self.sigma = as_sigma(sigma, sdp)
        self.status, violations, self.rtol, split = _analyse(*held((sdp, pair, self.sigma, strict, *limits)))
        self.violations = undefined_where(self.status == "not_kkt", violations, (sdp, pair))
        self.split = (
            _moving(split, sdp, pair, self.sigma) if arrays.is_traced(sdp, pair, self.sigma) else split
        )
        if throw and not arrays.is_traced(self.status) and self.status.name in ("not_kkt", "bad_strict_pair"):
            detail = (
                ""
                if strict is None or self.status == "not_kkt"
                else f" Its violations: {routed(Violations.of)(sdp, *strict)}."
            )
            raise InputError(self.explain_status() + detail)
        if throw and not arrays.is_traced(self.status) and self.status == "uncertain_ranks":
            warnings.warn(self.explain_status(), InputWarning, stacklevel=2)

    def __repr__(self) -> str:
        batch = np.shape(self.sigma)
        levels = [basis.levels for basis in self.split.frame.bases]
        phrases = [self.status.counted, f"n = {self.sdp.n}", f"σ {shown(self.sigma)}"]
        if not arrays.is_traced(levels, self.violations) and all(map(eqx.is_array, levels)):
            names = {"rank X": RANGE, "0ᴾ": NULL, "0ᴰ": -NULL, "rank S": -RANGE}
            counts = {
                name: sum(np.sum(np.asarray(part) == level, (-2, -1)) for part in levels)
                for name, level in names.items()
            }
            phrases += [f"{name} {shown(count)}" for name, count in counts.items()]
            phrases.append(f"violation {shown(np.max(self.violations, axis=0), '.1e')}")
        return summary("KKTPoint", batch, *phrases, *self._cone_phrases())

    def _cone_phrases(self) -> list[str]:
        cone = Cone(self.sdp, self.split.frame, self.split.precision, STALL)
        if not (is_countable(cone) and self.status == "ok"):
            return []
        stall, tangent = dimensions(cone, STALL, TANGENT)
        return [f"dim 𝒞 {sum(stall)}", f"dim 𝒯 {sum(tangent)}", coincidence(stall, tangent)]

    def explain_status(self) -> str:
        """The status in words, with the figures behind it."""
        violations = jax.device_get(self.violations)
        if self.status == "not_kkt":
            remedy = (
                f" That is narrow: solve to a tighter tolerance, or accept the point with "
                f"tol={2 * violations.worst:.0e}."
                if violations.worst < _NARROW_VIOLATION
                else ""
            )
            return f"{self.status.message} Relative violations: {violations}.{remedy}"
        if self.status == "uncertain_ranks":
            return (
                f"{self.status.message} Its violation of {violations.worst:.0e} can move them by "
                f"{violations.worst**0.5:.0e}. Solve more exactly, or give rtol; limitdyn.regularity "
                f"estimates the ranks."
            )
        if self.status == "ok":
            return self.status.message
        return (
            f"{self.status.message} On the null space of Z, the smallest relative eigenvalue of the "
            f"candidate is {self.split.margin:.1e}."
        )

    @property
    @routed
    def Z(self) -> Matrix:
        return self.X - self.S * self.sigma

    @property
    @routed
    def y(self) -> Multipliers:
        return self.sdp.gram.solve(self.sdp.A(self.sdp.c - self.sdp.layout.unwrap(self.S)))

    @property
    @routed
    def sizes(self) -> IndexSizes:
        return IndexSizes(*(self.split.frame.count(level) for level in (RANGE, NULL, -NULL, -RANGE)))

    @property
    @routed
    def projectors(self) -> tuple[Matrix, ...]:
        """The orthogonal projectors onto the subspaces +, 0ᴾ, 0ᴰ and −."""
        return tuple(
            self.sdp.wrap(self.split.frame.projector(level)) for level in (RANGE, NULL, -NULL, -RANGE)
        )

    @property
    @routed
    def strictly_complementary(self) -> Flag:
        """Whether this very pair has rank X + rank S = n. False while the ranks are uncertain."""
        return (self.split.frame.count(NULL, -NULL) == 0) & (self.status != "uncertain_ranks")

    @property
    def has_strict_pair(self) -> Flag:
        """Whether some optimal pair is strictly complementary. The cones and the reports below rest on it."""
        return self.status == "ok"

    @property
    def primal_unique(self) -> Flag:
        return _vanishes(self.tangent_cone.primal.span, None, generic(self.sdp))

    @property
    def dual_unique(self) -> Flag:
        return _vanishes(self.tangent_cone.dual.span, None, generic(self.sdp))

    @property
    def cones_coincide(self) -> Flag:
        """Whether 𝒞 = 𝒯, so that no direction stalls to second order."""
        return _vanishes(self.cone.span, self.tangent_cone.span, generic(self.sdp))

    @property
    def cone(self) -> Cone:
        """𝒞, where the first-order update vanishes. `.primal` and `.dual` are 𝒞_P and 𝒞_D."""
        return self._cone(self.split.frame, STALL)

    @property
    def tangent_cone(self) -> Cone:
        """𝒯, the tangent cone to the set of optimal Z."""
        return self._cone(self.split.frame, TANGENT)

    def polar_cone(self, H: Matrix) -> Cone:
        """𝒦°(Z; H) for H ∈ 𝒞. The limit map is the projection of Ψ onto it."""
        return self._cone(_refined(self, self.sdp.flatten(H, "H"), self.direction_rtol), STALL)

    @property
    def direction_rtol(self) -> Scalar:
        """Eigenvalues of H₀₀ below this times ‖H‖ count as zero."""
        if arrays.is_traced(self.rtol, self.split.precision):
            return jnp.maximum(self.rtol, 10 * self.split.precision)
        rtol, precision = jax.device_get((self.rtol, self.split.precision))
        return arrays.on_device(np.maximum(rtol, 10 * precision), self.sdp.dtype)

    def sample(self, key: PRNGKeyArray) -> Matrix:
        """A random unit H in the relative interior of 𝒞, and so outside 𝒯. If 𝒞 = 𝒯, it warns."""
        if runs_on_host(self) and self.cones_coincide:
            warnings.warn(_NO_STALL, InputWarning, stacklevel=2)
        return _sample(self.cone, self.split.interior, gaussian(self.sdp, key))

    def expansion(self, H: Matrix) -> Expansion:
        """Θ, Θ⊥, 𝓔, 𝓔⊥, Υ and Ψ along H."""
        return _expansion(self.sdp, self.split.frame, self.sdp.flatten(H, "H"), self.direction_rtol)

    def first_order_step(self, H: Matrix) -> Matrix:
        """One step of the local first-order dynamics: H + δ′(Z; H)."""
        return _first_order_step(self, self.sdp.flatten(H, "H"))

    def second_order_step(self, H: Matrix, W: Matrix) -> Matrix:
        """One step of the local second-order dynamics: W + δ″(Z; H, W)."""
        return _second_order_step(self.expansion(H), self.sdp.flatten(W, "W"))

    def with_sigma(self, sigma: Any, H: Matrix) -> tuple["KKTPoint", Matrix]:
        """This point and H ∈ 𝒞 after σ changes. X and S stay, so the dual parts of Z and H scale."""
        new = as_sigma(sigma, self.sdp)
        split, H = _rescaled(self, new, self.sdp.flatten(H, "H"))
        return eqx.tree_at(lambda old: (old.sigma, old.split), self, (new, split)), H

    def _cone(self, frame: Frame, pattern: Pattern) -> Cone:
        precision = self.split.precision
        if arrays.is_traced(self.status):
            precision = jnp.where(self.status == "ok", precision, jnp.nan)
        elif self.status != "ok":
            raise InputError(f"the cones are not defined here. {self.explain_status()}")
        return Cone(self.sdp, frame, precision, pattern)


_expansion = routed(Expansion.along)


@routed
def _refined(point: KKTPoint, H: Vector, rtol: Scalar) -> Frame:
    return point.split.frame.refine(H, rtol)[0]


@routed
def _sample(cone: Cone, interior: Vector, noise: Vector) -> Matrix:
    H = project_flat(cone, noise).value
    H = ratio(H, norm(H)) + interior / 2
    return cone.sdp.wrap(ratio(H, norm(H)))


@routed
def _first_order_step(point: KKTPoint, H: Vector) -> Matrix:
    return point.sdp.wrap(H + step_derivative(point.sdp, point.split.frame, H))


@routed
def _second_order_step(terms: Expansion, W: Vector) -> Matrix:
    return terms.sdp.wrap(W + terms.flat_step(W))


@routed
def _rescaled(point: KKTPoint, sigma: Scalar, H: Vector) -> tuple[Split, Matrix]:
    """The point's split, and H, at another σ."""
    frame = point.split.frame
    factor = sigma / point.sigma

    def rescale(V: Vector) -> Vector:
        primal = projection_derivative(frame, V)
        return primal + factor * (V - primal)

    interior = rescale(point.split.interior)
    split = point.split._replace(frame=frame.stretched(1.0, factor), interior=ratio(interior, norm(interior)))
    return split, point.sdp.wrap(rescale(H))


@routed
def _vanishes(subspace: Cone, modulo: Cone | None, probe: Vector) -> Flag:
    """Whether a subspace lies within another, or is zero. Its part of a generic `probe` tells."""
    element = project_flat(subspace, probe).value
    rest = element if modulo is None else element - project_flat(modulo, element).value
    return norm(rest) <= membership_tolerance(subspace.precision) * norm(probe)


@routed
def _analyse(
    sdp: SDP,
    pair: tuple,
    sigma: Scalar,
    strict: tuple | None,
    tol: Scalar,
    rtol: Scalar | None,
    precision: Scalar,
) -> tuple[Status, Violations, Scalar, Split]:
    """The status of a pair, its violations, the `rtol` that judged its ranks, and its split."""
    xp = namespace(sigma)
    violations = Violations.of(sdp, *pair)
    Z = pair[0] - sigma * pair[1]
    is_kkt = violations.worst <= tol
    guessed = rtol is None
    if rtol is None:
        rtol = xp.maximum(zero_tolerance(sdp.dtype), 30 * xp.minimum(violations.worst, tol))
    # Ranks are judged with X and S at one size, since σ and the data can make either dwarf the other.
    X_size, S_size = _sizes(sdp, *pair)
    balanced = pair[0] / X_size - pair[1] / S_size
    frame = Frame.of(sdp.layout, balanced, rtol)
    excess = xp.maximum(violations.worst - 1000 * arrays.epsilon(sdp.dtype), 0)
    uncertain = guessed & (frame.gap < _DOUBT_FACTOR * xp.sqrt(excess))
    # An error turns the eigenspaces by that error over the gap.
    turn = 10 * (violations.worst + arrays.epsilon(sdp.dtype)) * xp.maximum(norm(balanced) / frame.gap, 1)
    frame = frame.stretched(X_size, sigma * S_size)
    precision = xp.maximum(xp.maximum(precision, turn), arrays.epsilon(sdp.dtype) ** 0.8)
    if strict is None:
        split = find_split(sdp, frame, precision, is_kkt & ~uncertain)
        failure = "no_strict_pair"
    else:
        worst = Violations.of(sdp, *strict).worst
        split = split_along(frame, strict[0] - sigma * strict[1] - Z, precision)
        failure = "bad_strict_pair"
        split = split._replace(
            found=split.found & (worst <= tol),
            precision=xp.maximum(precision, 10 * ratio(worst, split.margin)),
        )
    code = xp.where(uncertain, CODES["uncertain_ranks"], xp.where(split.found, CODES["ok"], CODES[failure]))
    code = xp.where(is_kkt, code, CODES["not_kkt"])
    return Status(code.astype(xp.int32)), violations, rtol, split


def _moving(split: Split, sdp: SDP, pair: tuple[Vector, Vector], sigma: Scalar) -> Split:
    """`split`, with the derivatives of its frame in the data, the pair and σ."""
    frame = following((sdp, pair[0], pair[1]), Rest(split, held(sigma), _sizes(*held((sdp, *pair)))))
    # The search for a strictly complementary pair has no derivative.
    interior = undefined_where(True, split.interior, (sdp, pair, sigma))
    return split._replace(frame=frame.stretched(1.0, sigma / held(sigma)), interior=interior)
