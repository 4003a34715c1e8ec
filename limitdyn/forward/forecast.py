"""`fast_forward`, and what it returns."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..admm.splitting import Splitting, as_splitting
from ..admm.steps import Sigma, as_sigma
from ..base import arrays
from ..base.backend import namespace, runs_on_host, to_numpy
from ..base.compiling import compiled, for_long_run
from ..base.derivatives import refused
from ..base.drawing import curves
from ..base.errors import InputError
from ..base.linalg import Scalar
from ..base.placement import beside_inputs
from ..base.status import CODES, Status
from ..base.text import shown, summary
from ..newton.memory import checked_under_vmap
from ..problem.blocks import Matrix
from ..problem.sdp import SDP, check_problem
from ..psd.threads import lapack_threads
from .flow import Flow
from .march import March, MarchState, Request

Series = Float[Any, "*batch records"]

DEFAULT_RTOL = 0.03
DEFAULT_RECORDS = 1024
_STRIDES_ON_HOST = 500  # that take about as long as compiling
_CHUNK = 10_000  # iterations' work between two looks at `stop`
_NO_DERIVATIVE = (
    "fast_forward cannot be differentiated: it chooses its strides, and solves for each only roughly. "
    "limit_dynamics can, and so can solve with tol=0"
)


class Forecast(eqx.Module):
    """ADMM's course from an iterate. Iterations count from there.

    Under `jit` and `vmap` the series keep their full length, padded with iteration 0 and NaN, and `spikes`
    is padded with −1.

    Attributes:
        Z: the iterate at the last of `iterations`, which may lie past `trusted_until`.
        dZ, r_p, r_d, r_g, r_max: what `solve(..., scale=False)` would record at `iterations`.
        error: an estimate of the relative error of `dZ` and `r_max`, and of Z against the distance travelled.
        trusted_until: up to here `error` is within `rtol`, but for moments at a spike.
        spikes: the last 64 iterations up to `trusted_until` at which the angle between steps leaps tenfold.
        work: the cost, in ADMM iterations, by a count of flops.
        status: why it ended, trusted or not. "ok" at `iters` or at `tol`; "max_iters" if `max_work` came
            first; "no_progress" if the step fell to the level of rounding; "not_finite" or "invalid_sigma".
    """

    Z: Matrix
    iterations: Int[Any, "*batch records"]
    dZ: Series
    r_p: Series
    r_d: Series
    r_g: Series
    r_max: Series
    error: Series
    trusted_until: Int[Any, "*batch"]
    spikes: Int[Any, "*batch spikes"]
    newton_steps: Int[Any, "*batch"]
    work: Float[Any, "*batch"]
    status: Status

    def __repr__(self) -> str:
        batch = np.shape(self.work)
        phrases = [self.status.counted, f"trusted until {shown(self.trusted_until)}"]
        if not arrays.is_traced(self) and np.size(self.iterations) > 1:
            phrases += self._trusted_phrases()
        return summary("Forecast", batch, *phrases, f"{shown(self.newton_steps)} Newton steps")

    def _trusted_phrases(self) -> list[str]:
        host = jax.device_get(self)
        trusted = (host.iterations > 0) & (host.iterations <= host.trusted_until[..., None])
        k = np.max(host.iterations * trusted, -1)
        end = np.max(host.iterations, -1)
        r_max = np.fmax.reduce(np.where(host.iterations == k[..., None], host.r_max, np.nan), -1)
        return [
            f"r_max {shown(r_max, '.1e')} after {shown(k)} iterations" if k.any() else "",
            f"{np.sum(host.spikes > 0)} spikes",
            f"not trusted from there to {shown(end)}" if np.any(end > host.trusted_until) else "",
        ]

    def plot(self, ax: Any = None) -> Any:
        """Draw r_max, ‖ΔZ‖ and the spikes, shaded where they are not trusted. Returns `ax`, or new axes."""
        series = {"r_max": self.r_max, "‖ΔZ‖": self.dZ}
        ax = curves(ax, self.iterations, series, ("iteration", "residual and step"), self.spikes)
        trusted = np.min(self.trusted_until)
        last = np.max(self.iterations, initial=0)
        if trusted < last:
            ax.axvspan(max(trusted, 1), last, color="grey", alpha=0.15, lw=0)
        ax.set_xscale("log")
        return ax

    def iterations_to(self, tol: Any, *, trusted: bool = True) -> Float[Array, "*batch"]:
        """The iteration at which r_max first falls below `tol`, or infinity if that is past `trusted_until`.

        With `trusted=False` the later records count too, and the figure may be far too small.
        """
        tol = arrays.check_tolerance(tol, "tol")
        until = self.trusted_until if trusted else None
        with np.errstate(all="ignore"):
            return _first_below(self.iterations, self.r_max, tol, until)

    def trimmed(self) -> "Forecast":
        """The forecast without its padding, as NumPy arrays. It must not be traced."""
        host = jax.device_get(self)
        records, spikes = (
            int(np.max(np.sum(v > 0, axis=-1), initial=0)) for v in (host.iterations, host.spikes)
        )
        names = "iterations", "dZ", "r_p", "r_d", "r_g", "r_max", "error"
        series = {name: getattr(host, name)[..., :records] for name in names}
        return dataclasses.replace(host, spikes=host.spikes[..., :spikes], **series)


@beside_inputs
def fast_forward(
    sdp: SDP,
    Z: Matrix,
    sigma: Sigma,
    iters: Any,
    *,
    tol: Any = 0.0,
    rtol: Any = DEFAULT_RTOL,
    max_work: Any = 2e6,
    records: int = DEFAULT_RECORDS,
    splitting: Splitting | None = None,
) -> Forecast:
    """Predict `iters` iterations of ADMM from Z = X − σS, with σ as in `admm_step`.

    Where ADMM drifts, one implicit step covers many iterations. Where that would be dearer, where the iterate
    turns, or if Newton's system does not fit, plain iterations are taken. Works under `jit` and `vmap`.

    Args:
        tol: stop once r_max is below this.
        rtol: the relative error to aim within, and up to which the forecast is trusted.
        max_work: stop after about this much work, in ADMM iterations.
        records: the most points to keep.
        splitting: only plain ADMM can be forecast, so any other is refused.
    """
    check_problem(sdp)
    if as_splitting(splitting, sdp.dtype) is not None:
        raise InputError(
            "fast_forward takes only plain ADMM: its implicit steps solve with the Jacobian of the map on Z, "
            "and other splittings carry more than Z. limit_dynamics predicts their stalls near a KKT point"
        )
    request = checked_request(sdp, Z, sigma, iters, tol, rtol, records)
    work = arrays.as_tolerance(max_work, "max_work", sdp.dtype)
    if runs_on_host(request, work):
        return forecast_of(March(request, host=True), float(work)).trimmed()
    forecast = refused(_NO_DERIVATIVE, _compiled)(request, work)
    return forecast if arrays.is_traced(forecast) else forecast.trimmed()


def checked_request(
    sdp: SDP,
    Z: Matrix,
    sigma: Sigma,
    iters: Any,
    tol: Any,
    rtol: Any = DEFAULT_RTOL,
    records: int = DEFAULT_RECORDS,
) -> Request:
    check_problem(sdp)
    arrays.check_positive(rtol, "rtol")
    sdp = sdp.factored()
    return Request(
        flow=Flow(sdp, as_sigma(sigma, sdp)),
        Z=sdp.flatten(Z, "Z"),
        iters=_as_iterations(iters),
        tol=arrays.as_tolerance(tol, "tol", sdp.dtype),
        rtol=arrays.on_device(rtol, sdp.dtype),
        records=arrays.check_count(records, "records", least=2),
    )


@eqx.filter_jit
def _compiled(request: Request, work: Scalar) -> Forecast:
    march = March(request, host=False)
    forecast = forecast_of(march, work)
    needed = march.plan.bytes if march.plan else 0
    return dataclasses.replace(forecast, work=checked_under_vmap(forecast.work, needed, request.flow.sdp.m))


def forecast_of(march: March, work: Scalar | float, stop: Callable[[], bool] = bool) -> Forecast:
    xp = march.xp
    sdp = march.flow.sdp
    with (
        np.errstate(all="ignore"),
        march.plan.threads() if march.plan else lapack_threads(sdp.layout.largest),
    ):
        state = _advanced(march, work, stop)
    position = state.position
    code = march.code(state)
    order = xp.argsort(position.records.iterations == 0, stable=True)
    dZ, r_p, r_d, r_g, error = position.records.values[order].T
    found = position.spikes.found
    trusted = (found >= 0) & (found <= position.trust.until)
    return Forecast(
        Z=sdp.wrap(sdp.layout.symmetrise(position.stencil.Z)),
        iterations=position.records.iterations[order],
        dZ=dZ,
        r_p=r_p,
        r_d=r_d,
        r_g=r_g,
        r_max=xp.maximum(xp.maximum(r_p, r_d), r_g),
        error=error,
        trusted_until=position.trust.until,
        spikes=xp.roll(xp.where(trusted, found, -1)[::-1], xp.sum(found >= 0)),
        newton_steps=state.newton_steps,
        work=state.work,
        status=Status(xp.where(code == CODES["running"], CODES["max_iters"], code)),
    )


def _advanced(march: March, work: Scalar | float, stop: Callable[[], bool]) -> MarchState:
    """The march's last state. A small problem goes on in compiled code once the host's overhead adds up."""
    if march.xp is not np or not march.is_small:
        return march.advance(march.start(), work, stop)
    strides = itertools.count()
    state = march.advance(march.start(), work, lambda: stop() or next(strides) >= _STRIDES_ON_HOST)
    while march.code(state) == CODES["running"] and state.work < work and not stop():
        state = to_numpy(_compiled_advance(march.request, state, np.minimum(work, state.work + _CHUNK)))
    return state


@functools.partial(compiled, build_for=lambda request, *_: for_long_run(request, len(request.Z)))
def _compiled_advance(request: Request, state: MarchState, work: Scalar) -> MarchState:
    return March(request, host=False).advance(state, work, bool)


def _as_iterations(iters: Any) -> Int[Array, ""]:
    dtype = jax.dtypes.canonicalize_dtype(int)
    most = min(np.iinfo(dtype).max // 2, 10**15)
    if not arrays.is_traced(arrays.check_tolerance(iters, "iters")) and not (
        iters <= most and iters % 1 == 0
    ):
        raise InputError(f"iters must be a whole number up to {most:.0e}, not {iters}")
    return arrays.on_device(iters, dtype)


def _first_below(iterations: Array, r_max: Array, tol: Scalar, until: Array | None) -> Array:
    """The first iteration up to `until` with r_max below `tol`. Between records, log r_max is linear."""
    xp = namespace(iterations, r_max, tol)
    if until is not None:
        r_max = xp.where(iterations <= until[..., None], r_max, xp.nan)
    k, logs = (xp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 1)]) for v in (iterations, xp.log(r_max / tol)))
    after = xp.argmax(logs < 0, axis=-1, keepdims=True)
    pair = xp.concatenate([xp.maximum(after - 1, 0), after], axis=-1)
    (k0, k1), (above, below) = (xp.moveaxis(xp.take_along_axis(v, pair, -1), -1, 0) for v in (k, logs))
    share = xp.where(k0 < k1, above / (above - below), 0)
    return xp.where(below < 0, xp.ceil(k0 + share * (k1 - k0)), xp.inf)
