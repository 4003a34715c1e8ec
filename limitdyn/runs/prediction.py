"""What the limit map φ predicts for the runs of a sweep around a KKT point."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError, InputWarning
from ..problem.blocks import Matrix
from ..problem.scaling import scaling_on_host
from ..problem.sdp import SDP
from ..theory.limit_map import Drift, limit_map
from ..theory.point import KKTPoint
from .grid import DATA_AXES

PREDICTED = {"dX": 2, "dS": 2, "dZ": 2, "r_p": 2, "r_d": 2, "angle": 1}  # each with its power of t
_DRIFT_AXES = *DATA_AXES, "sigma", "H", "splitting", "method", "accelerate"  # those along which φ changes
_NUDGE = 1e-3  # of ‖H‖: the relative error of a finite difference, and far above that of φ

Figures = dict[str, float]


@dataclasses.dataclass
class Prediction:
    """The predictions for a sweep with these arguments.

    Compiling φ takes seconds, so each waits until its cell is asked for.
    """

    axes: dict[str, Any]
    constants: dict[str, Any]  # with the problem and the options
    around: tuple
    transport: bool
    _points: dict[tuple, KKTPoint] = dataclasses.field(default_factory=dict)
    _drifts: dict[tuple, Figures | str] = dataclasses.field(default_factory=dict)

    def at(self, cells: np.ndarray, field: str) -> np.ndarray:
        """The field in the cells with these numbers. It is NaN, with a warning, where φ does not apply."""
        values = np.full(cells.shape, np.nan)
        reasons = []
        for place, number in np.ndenumerate(cells):
            indices = np.unravel_index(number, tuple(map(len, self.axes.values())))
            cell = dict(zip(self.axes, indices, strict=True))
            drift = self._drift(cell)
            if isinstance(drift, str):
                reasons.append(drift)
            else:
                values[place] = float(self._given(cell)["t"]) ** PREDICTED[field] * drift[field]
        if reasons:
            message = f"φ predicts nothing for {len(reasons)} of {cells.size} runs: {reasons[0]}"
            warnings.warn(message, InputWarning, stacklevel=3)
        return values

    def _given(self, cell: dict[str, Any]) -> dict[str, Any]:
        return self.constants | {name: self.axes[name][index] for name, index in cell.items()}

    def _drift(self, cell: dict[str, Any]) -> Figures | str:
        """The figures for t = 1, or why there are none."""
        key = tuple(map(cell.get, _DRIFT_AXES))
        if key not in self._drifts:
            try:
                self._drifts[key] = _figures(self._point(cell), self._given(cell), self.transport)
            except InputError as error:
                self._drifts[key] = str(error)
        return self._drifts[key]

    def _point(self, cell: dict[str, Any]) -> KKTPoint:
        key = tuple(map(cell.get, DATA_AXES))
        given = self._given(cell)
        if key not in self._points:
            sdp: SDP = given["problem"].factored().replace(C=given.get("C"), b=given.get("b"))
            self._points[key] = KKTPoint(sdp, self.around[0], self.around[1], throw=False)
        return self._points[key]


def _figures(point: KKTPoint, given: dict[str, Any], transport: bool) -> Figures:
    """φ's prediction of each field at t = 1, with the steps in the units of the history.

    Scaling keeps the first X and S, and changes σ.
    """
    if given.get("method", "admm") != "admm" or given.get("accelerate"):
        raise InputError('it describes the method "admm" without acceleration')
    sigma = given["sigma"]
    H = given["H"]
    if not transport:
        point = point.with_sigma(sigma, H)[0]
    scaling = scaling_on_host(point.sdp, given.get("scale", True))
    point, H = point.with_sigma(scaling.penalty(sigma), H)
    route = "iterate" if point.status == "no_strict_pair" else "polar"
    phi = functools.partial(limit_map, point, method=route, splitting=given.get("splitting"))
    drift = phi(H)
    return {
        "dX": _size(drift.X) / 2 / float(scaling.primal),
        "dS": _size(drift.S) / 2 / float(scaling.dual),
        "dZ": _size(drift.Z) / 2 / float(scaling.primal),
        "r_p": float(drift.r_p),
        "r_d": float(drift.r_d),
        "angle": _turn(functools.partial(phi, throw=False), *jax.device_get((H, drift))),
    }


def _turn(phi: Callable[[Matrix], Drift], H: Matrix, drift: Drift) -> float:
    """The angle between steps, over t. A step adds tφ/2 to H, so this is half the rate at which φ then turns.

    It is a finite difference, and NaN where φ jumps, or its own error could explain a tenth of it.
    """
    size = _size(drift.Z)
    if not (size > drift.error and drift.jump == 0):
        return np.nan
    length = _NUDGE * _size(H) / size
    later = jax.device_get(phi(H + drift.Z * length))
    angle = _size(later.Z / (_size(later.Z) or np.nan) - drift.Z / size)
    return angle / length / 2 if angle > 10 * (drift.error + later.error) / size else np.nan


def _size(matrix: Matrix) -> float:
    return float(np.linalg.norm(jax.tree.leaves(matrix)[0]))
