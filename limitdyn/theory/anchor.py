"""Finding the rank-deficient KKT point that a stalled iterate hovers near."""

import jax
import numpy as np

from ..admm.steps import step_from_parts
from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.krylov import Linear, Root, levenberg_marquardt
from ..base.linalg import Scalar, Vector, compose, norm
from ..problem.sdp import SDP
from ..psd.derivatives import weighted
from .frame import Frame
from .local import linearised_step
from .routes import routed

_LEAST_GAP = 30.0  # the ratio of neighbouring eigenvalues that sets O(1) apart from O(t)
_NARROWEST_GAP = 5.0  # a local expansion needs the anchor within a fifth of its gap
_LEAST_LARGE = 1e-5  # relative; a gap further down only separates small eigenvalues from smaller ones


def relative_moduli(sdp: SDP, Z: Vector) -> np.ndarray:
    """The moduli of Z's eigenvalues, descending, over the largest. Free variables count as large."""
    stacks = zip(sdp.layout.groups, sdp.layout.split(np.asarray(Z)), strict=True)  # type: ignore[arg-type]
    spectra = [(group.free, np.abs(np.linalg.eigvalsh(stack)).ravel()) for group, stack in stacks]
    top = max(values.max() for _, values in spectra) or 1.0
    moduli = np.concatenate([np.full_like(values, top) if free else values for free, values in spectra]) / top
    return np.maximum(np.sort(moduli)[::-1], epsilon(sdp.dtype))


def gap_thresholds(moduli: np.ndarray) -> list[float]:
    """A relative threshold inside each gap of the spectrum, from the top down."""
    gaps = np.flatnonzero((moduli[:-1] >= _LEAST_GAP * moduli[1:]) & (moduli[:-1] >= _LEAST_LARGE))
    return [_threshold(moduli, i) for i in gaps]


def missing_gap(moduli: np.ndarray) -> str:
    """The reason to give if the spectrum has no gap, and the empty string if it has one."""
    if gap_thresholds(moduli):
        return ""
    return (
        f"the spectrum of Z has no gap between large and small eigenvalues; they fill the range from "
        f"{moduli[-1]:.0e} to 1 times the largest"
    )


def onto_optimal_faces(sdp: SDP, Z: Vector, strict: Vector) -> Vector:
    """Z's positive part within the range of a strictly complementary X, and its negative part within S's.

    `strict` is their X − σS. No solution has anything else, and what else Z has blurs its gap.
    """

    def compress(stack: np.ndarray, pair: np.ndarray) -> np.ndarray:
        signs, Q = np.linalg.eigh(pair)
        total = np.zeros_like(stack)
        for sign in (1, -1):
            V = Q * (sign * signs > 0)[:, None, :]
            values, U = np.linalg.eigh(V.mT @ stack @ V)
            total += (V @ U * np.where(sign * values > 0, values, 0)[:, None, :]) @ (V @ U).mT
        return (total + total.mT) / 2

    stacks = zip(sdp.layout.groups, *(sdp.layout.split(jax.device_get(V)) for V in (Z, strict)), strict=True)
    return sdp.layout.join(stack if group.free else compress(stack, pair) for group, stack, pair in stacks)


def widest_thresholds(moduli: np.ndarray) -> list[float]:
    """Thresholds as from `gap_thresholds`, but for narrower gaps too, the widest first."""
    widths = np.where(moduli[:-1] >= _LEAST_LARGE, moduli[:-1] / moduli[1:], 0)
    gaps = [i for i in np.argsort(-widths) if widths[i] >= _NARROWEST_GAP]
    return [_threshold(moduli, i) for i in gaps]


def _threshold(moduli: np.ndarray, i: np.integer) -> float:
    return float(max(np.sqrt(moduli[i] * moduli[i + 1]), moduli[i] / _LEAST_GAP))


@routed
def find_anchor(sdp: SDP, Z: Vector, sigma: Scalar, threshold: Scalar) -> tuple[Vector, Vector, Root]:
    """A KKT pair (X, S) near Z with the ranks that Z has above `threshold`, by Gauss–Newton on δ = 0."""
    xp = namespace(Z)

    def parts(V: Vector) -> tuple[Frame, Vector, Vector]:
        frame = Frame.of(sdp.layout, V, threshold)
        # A free variable is all X, whatever its sign.
        X = sdp.layout.join(
            stack if group.free else compose(basis.Q, xp.maximum(basis.values, 0))
            for group, basis, stack in zip(sdp.layout.groups, frame.bases, sdp.layout.split(V), strict=True)
        )
        return frame, X, sdp.layout.join(compose(b.Q, xp.minimum(b.values, 0)) for b in frame.bases)

    def model(V: Vector) -> tuple[Vector, Linear, Linear]:
        frame, X, N = parts(V)
        primal = [weighted(basis.values, xp.ones_like(basis.Q)) for basis in frame.bases]
        dual = [weighted(-basis.values, xp.ones_like(basis.Q)) for basis in frame.bases]

        def jacobian(D: Vector) -> Vector:
            dX = frame.weigh(primal, D)
            return linearised_step(sdp, dX + frame.weigh(dual, D), dX)

        def transposed(R: Vector) -> Vector:
            in_range = sdp.project_range(sdp.layout.symmetrise(R))
            return frame.weigh(dual, in_range - R) - frame.weigh(primal, in_range)

        return step_from_parts(sdp, X, N, sigma), jacobian, transposed

    _, X, N = parts(Z)
    size = norm(X + N)
    rounding = 2 * sdp.layout.largest**0.75 * epsilon(sdp.dtype)  # what `eigh` leaves; less is out of reach
    root = levenberg_marquardt(model, X + N, size, rounding * (size + sigma * norm(sdp.c)))
    _, X, N = parts(root.x)
    return X, -N / sigma, root
