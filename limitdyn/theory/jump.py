"""Whether φ is continuous at H.

φ projects terms that are continuous in H onto 𝒦°, which depends on the null space of H₀₀. Next to H that
null space can shrink on either side. Closing it on 0ᴾ alone makes the primal side of 𝒦° largest and the
dual side smallest, and closing it on 0ᴰ alone does the opposite. Every other 𝒦° at or next to H lies between
these two. So φ is continuous exactly if both give the same projection, and their distance is the jump.
"""

from typing import Any

from jaxtyping import Array

from ..base.backend import namespace
from ..base.control import map_rows, when
from ..base.linalg import Scalar, Vector, norm
from .cones import Cone, Projection, membership_tolerance, project_sides
from .coordinates import DUAL, PRIMAL
from .frame import MOVING, NULL, STALL
from .local import Expansion
from .point import KKTPoint

_RTOL_MARGIN = 4.0  # an eigenvalue within this factor above the threshold might as well have fallen below it


def jump_at(point: KKTPoint, H: Vector, rtol: Any, speeds: tuple[Any, Any] | None) -> Scalar:
    """The size of φ's jump at H: zero if φ is continuous there, and NaN if that is not known.

    `speeds` scale φ's two parts.
    """
    xp = namespace(H)
    frame, eigenvalues = point.split.frame.refine(H, _RTOL_MARGIN * rtol)
    singular = frame.count(NULL, -NULL) > 0
    paired = point.status == "ok"
    unknown = xp.where(paired & ~singular, 0, xp.nan).astype(H.dtype)
    if speeds is None:
        return unknown

    def measure(_: Scalar) -> Scalar:
        targets = Expansion.in_frame(point.sdp, frame, eigenvalues, H).targets * (singular & paired)

        def limit(side: Array) -> Projection:
            closed = frame.relabel(
                lambda levels, _: xp.where(levels == side * NULL, side * MOVING, levels), eigenvalues
            )
            return project_sides(Cone(point.sdp, closed, point.split.precision, STALL), targets)

        limits = map_rows(limit, xp.array([PRIMAL, DUAL], xp.int32))
        primal, dual = limits.value[0] - limits.value[1]
        noise = limits.error.sum() + membership_tolerance(point.split.precision) * norm(targets.ravel())
        jump = xp.where(norm(primal + dual) > noise, norm(speeds[0] * primal + speeds[1] * dual), 0)
        return xp.where(paired & limits.converged.all(), jump, xp.nan).astype(H.dtype)

    return when(singular & paired, measure, unknown)
