"""Certificates of infeasibility.

An infeasible problem drifts in a straight line, and so does a stall. The drift alone is therefore never
taken as evidence: it only proposes a ray, which is then checked against the data.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import when
from ..base.linalg import Flag, Scalar, Vector, inners, norm, norms, ratio, root
from ..base.status import CODES
from ..presolve.equilibration import Equilibration
from ..presolve.step import Rays
from ..problem.blocks import Layout
from ..problem.dust import DUST
from ..problem.operator import Multipliers
from ..problem.scaling import Scaling
from ..problem.sdp import SDP
from .convergence import SLACK
from .steps import project_cone

CHECK_EVERY = 128  # the fewest iterations between regular checks; `check_is_due` needs a power of two


def check_is_due(sdp: SDP, clock: Int[Array, ""]) -> Flag:
    """Whether to look for a certificate after iteration `clock`.

    A check can cost two projections, so checks thin out: about four for each doubling of the run.
    """
    lowest_bit = clock & -clock
    regular = (lowest_bit >= CHECK_EVERY) & (clock >> 3 < lowest_bit)
    return regular | ((clock == 1) & bool(sdp.gram.redundant))


def certify(
    sdp: SDP, units: Equilibration, X: Vector, S: Vector, dZ: Vector, primal_error: Multipliers
) -> tuple[Int[Array, ""], Rays]:
    """A status code in the standard convention, and the ray that proves it.

    A ray that misses its cone by ε still shows that no feasible point is smaller than 1/ε. It counts once
    that is 1/√eps times both the iterate and the scale of the data. Bad scaling alone can make it
    so, and therefore it must hold in the problem's own `units` too.
    """
    no_X, y_ray = ray_of_multipliers(sdp, units, X, primal_error)
    no_y, X_ray = when(
        ~no_X & _points_into_cone(sdp.layout, dZ),
        lambda _: _ray_of_matrices(sdp, units, S, dZ),
        (jnp.array(False), jnp.zeros_like(dZ)),
    )
    code = jnp.where(
        no_X, CODES["primal_infeasible"], jnp.where(no_y, CODES["dual_infeasible"], CODES["running"])
    )
    return code.astype(jnp.int32), Rays(y_ray, X_ray)


def ray_of_multipliers(
    sdp: SDP, units: Equilibration, X: Vector, primal_error: Multipliers
) -> tuple[Flag, Multipliers]:
    """Whether no X is feasible, and the ray y that proves it, or zero.

    X's error proposes the ray, or else a contradiction among the constraints does.
    """
    xp = namespace(X)
    tolerance = epsilon(sdp.dtype) ** 0.5
    ray = -sdp.gram.solve(primal_error)
    if sdp.gram.redundant:
        conflicting, conflict = _conflict(sdp, tolerance)
        ray = xp.where(conflicting, conflict, ray)
    image = sdp.A.adjoint(ray)
    parts = sdp.b * units.rows, ray / units.rows, X, X / units.entries
    gain, terms, *squares = inners((sdp.b, ray), (abs(sdp.b), abs(ray)), *((part, part) for part in parts))
    own_b, own_ray, plain_X, own_X = map(root, squares)
    dust = DUST * epsilon(sdp.dtype) * own_b * own_ray
    allowed = xp.where(gain > tolerance * terms + dust, tolerance * gain, 0)
    size = Scaling.of(sdp).primal + plain_X
    own_size = own_b + own_X

    def holds(_: Flag) -> Flag:
        inside = project_cone(sdp, image)
        miss, own_miss = norms(inside, inside * units.entries)
        return (miss * size < allowed) & (own_miss * own_size < SLACK * allowed)

    # The diagonal bounds the miss from below, which nearly always saves the projection.
    found = when(norm(xp.maximum(_diagonal(sdp.layout, image), 0)) * size < allowed, holds, xp.array(False))
    return found, xp.where(found, ratio(ray, gain), 0)


def _ray_of_matrices(sdp: SDP, units: Equilibration, S: Vector, dZ: Vector) -> tuple[Flag, Vector]:
    """Whether the drift ΔZ proves that no y is feasible, and the ray X that does so, or zero."""
    tolerance = epsilon(sdp.dtype) ** 0.5
    ray = project_cone(sdp, dZ)
    plain = sdp.project_range(ray), ray, sdp.c, S
    own = sdp.A(ray) * units.rows, sdp.c * units.entries, S * units.entries
    gain, *squares = inners((-sdp.c, ray), *((part, part) for part in plain + own))
    miss, length, plain_C, plain_S, own_miss, own_C, own_S = map(root, squares)
    found = (miss * (1 + plain_C + plain_S) < tolerance * gain) & (gain > tolerance * plain_C * length)
    found &= own_miss * (own_C + own_S) < SLACK * tolerance * gain
    return found, jnp.where(found, ratio(ray, gain), 0)


def _diagonal(layout: Layout, V: Vector) -> Vector:
    """The diagonal of V. A free variable has no sign, so it counts by its modulus."""
    xp = namespace(V)
    diagonal = layout.diagonal(V)
    return xp.where(xp.arange(layout.order) < layout.order - layout.free, diagonal, xp.abs(diagonal))


def _points_into_cone(layout: Layout, dZ: Vector) -> Flag:
    """Whether ΔZ may be a ray of K, by a test that needs no projection.

    If only y is infeasible, ΔZ tends to such a ray, whose trace is at least its norm.
    """
    return 2 * jnp.sum(_diagonal(layout, dZ)) > norm(dZ)


def _conflict(sdp: SDP, tolerance: float) -> tuple[Flag, Multipliers]:
    """Whether the redundant constraints contradict the others, and y with 𝒜*y = 0, bᵀy > 0 if so."""
    nearest = sdp.A.adjoint(sdp.gram.solve(sdp.b))
    nearest += sdp.A.adjoint(sdp.gram.solve(sdp.b - sdp.A(nearest)))
    excess = namespace(nearest).where(sdp.gram.weights == 0, sdp.b - sdp.A(nearest), 0)
    scale: Scalar = norm(sdp.b) + norm(sdp.gram.row_norms * (sdp.gram.weights == 0)) * norm(nearest)
    ray = excess - sdp.gram.solve(sdp.A(sdp.A.adjoint(excess)))
    return norm(excess) > tolerance * scale, ray - sdp.gram.solve(sdp.A(sdp.A.adjoint(ray)))
