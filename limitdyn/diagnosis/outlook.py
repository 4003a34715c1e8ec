"""What plain ADMM would go on to do from a stall: a forecast, whose start is checked against real ADMM."""

import math

import numpy as np

from ..admm.history import History
from ..admm.solution import Solution
from ..forward.forecast import Forecast, checked_request, forecast_of
from ..forward.march import March
from ..problem.scaling import scaling_on_host
from ..runs.job import Job
from . import probes
from .budget import Budget
from .report import Outlook

HORIZON = 10**12  # iterations
_LEAST_WORK = 50_000  # in ADMM iterations; a forecast may also cost as much as the run did
_LEAST_NEWTON_STEPS = 20  # that the work must pay for
_CHECKED = 0.25  # of the run's length, for which real ADMM goes on
_AGREEMENT = 0.05

Series = dict[str, np.ndarray]


class _NoForecast(Exception):
    """There is no forecast, for the reason in the message."""


def predict(job: Job, budget: Budget, ahead: History | None, shared: dict) -> tuple[Outlook, Series | None]:
    """The forecast for the report and for the figure. `ahead` is ADMM's own continuation, if it has run."""
    try:
        forecast = budget.attempt("forecast", 1 / 2, lambda: _fast_forward(job, shared["scale"]))
        if forecast is None:
            raise _NoForecast("it was not finished")
    except _NoForecast as reason:
        return Outlook(found=False, reason=str(reason)), None
    if not ahead:
        run = job.driver, job.sdp, job.solution, math.ceil(_CHECKED * int(job.solution.iterations))
        ahead = budget.attempt("forecast_check", 1 / 3, lambda: probes.run_ahead(*run, **shared))
        ahead = job.solution.history[:0] if ahead is None else ahead
    unit = float(scaling_on_host(job.sdp, shared["scale"]).primal)
    outlook = _outlook(forecast, ahead, job.tol, unit, job.driver.seconds_per_iteration)
    return outlook, _series(forecast, ahead, job.solution, unit)


def _fast_forward(job: Job, scale: bool) -> Forecast:
    """The forecast from the end of the run, at its σ and in the blocks that it ran on."""
    sdp = job.sdp
    stalled = job.solution
    driver = job.driver
    work = max(_LEAST_WORK, int(stalled.iterations))
    if job.task.settings.splitting is not None:
        raise _NoForecast("fast-forward follows plain ADMM only")
    if sdp.dtype != np.float64:
        raise _NoForecast("single precision cannot resolve a stall")
    sigma = scaling_on_host(sdp, scale).penalty(stalled.sigma)
    Z = stalled.X - stalled.S * sigma
    if blocks := job.leg.engine.presolved.only_blocks:
        sdp = job.leg.engine.task.sdp
        Z = sdp.wrap(blocks.restriction.cut(job.sdp.layout.unwrap(Z)))
    march = March(checked_request(sdp, Z, sigma, HORIZON, job.tol), host=True)
    if march.plan is None:
        raise _NoForecast("its system of order m does not fit in memory")
    if _LEAST_NEWTON_STEPS * march.price > work:
        raise _NoForecast(
            f"one step costs {march.price:.0f} iterations; limitdyn.fast_forward will still try"
        )
    # A forecast that is stopped early holds as far as it got.
    forecast = forecast_of(march, work, driver.must_stop).trimmed()
    if not forecast.trusted_until:
        driver.check()
        raise _NoForecast("the step is too near the level of rounding")
    return forecast


def _outlook(forecast: Forecast, real: History, tol: float, unit: float, seconds: float | None) -> Outlook:
    """The report's entry for a forecast, which is withdrawn if real ADMM refutes it.

    `real` is ADMM's own continuation, in which ‖ΔZ‖ has this `unit` and an iteration took `seconds`.
    """
    trusted = int(forecast.trusted_until)
    last = int(forecast.iterations[-1])
    checked, error = _check(forecast, real, unit)
    # The report also gives a figure from past `trusted`, and marks it.
    reached = float(forecast.iterations_to(tol, trusted=False)) if tol else math.inf
    needed, rate = _extrapolated(forecast, tol) if math.isinf(reached) else (reached, None)
    refuted = error is not None and error > _AGREEMENT
    return Outlook(
        found=True,
        iterations=None if refuted else needed,
        seconds=None if refuted or needed is None or seconds is None else needed * seconds,
        extrapolated_rate=rate,
        trusted_until=0 if refuted else trusted,
        r_max=float(np.interp(trusted, forecast.iterations, forecast.r_max)),
        horizon=last,
        spikes=[int(k) for k in forecast.spikes if k <= trusted],
        checked_iterations=checked,
        check_error=error,
    )


def _series(forecast: Forecast, real: History, stalled: Solution, unit: float) -> Series:
    """The curves for the figure. Iterations count from the run's start, and ‖ΔZ‖ has its history's unit."""
    start = int(stalled.iterations)
    return {
        "iteration": start + forecast.iterations,
        "dZ": forecast.dZ / unit,
        "r_max": forecast.r_max,
        "real_iteration": start + real.iteration,
        "real_dZ": real.dZ,
        "real_r_max": real.r_max,
    }


def _check(forecast: Forecast, real: History, unit: float) -> tuple[int, float | None]:
    """The last iteration at which the two can be compared, and the forecast's relative error up to there.

    The worst tenth of the records is left out, since a spike that comes a little late spoils those near it.
    """
    if not len(real):
        return 0, None
    k = forecast.iterations
    shared = (real.iteration[0] < k) & (k <= min(real.iteration[-1], forecast.trusted_until))
    if not shared.any():
        return 0, None
    pairs = (forecast.dZ / unit, real.dZ), (forecast.r_max, real.r_max)
    errors = [
        np.abs(ours[shared] / np.interp(k[shared], real.iteration, theirs) - 1) for ours, theirs in pairs
    ]
    return int(k[shared][-1]), float(np.quantile(np.maximum(*errors), 0.9, method="higher"))


def _extrapolated(forecast: Forecast, tol: float) -> tuple[float | None, float | None]:
    """The iteration at which r_max would meet `tol` if it kept its power of k, and that power.

    Both are None unless the last two trusted decades have nearly the same power.
    """
    k = forecast.trusted_until * np.array([0.01, 0.1, 1])
    logs = np.log10(np.interp(k, forecast.iterations, forecast.r_max))
    earlier, rate = np.diff(logs)
    if not (tol and rate < -0.1 and abs(rate / earlier - 1) < 0.1):
        return None, None
    return float(k[-1] * 10 ** ((np.log10(tol) - logs[-1]) / rate)), float(rate)
