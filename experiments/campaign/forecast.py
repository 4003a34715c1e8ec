"""The rest of Experiment I by fast-forward, and its error where real ADMM has gone the same way."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float

import limitdyn as ld
from limitdyn.base.files import read_archive, write_archive
from limitdyn.base.linalg import Vector
from limitdyn.forward.forecast import checked_request, forecast_of
from limitdyn.forward.march import March
from limitdyn.presolve.blocks import InvariantBlocks
from limitdyn.problem.scaling import scaling_on_host
from limitdyn.problem.sdp import from_host, on_host, with_factor

Series = dict[str, Float[np.ndarray, " records"]]  # named and scaled as in a `History`


def in_blocks(sdp: ld.SDP) -> tuple[ld.SDP, Callable[[Vector], Vector]]:
    """The problem on which plain ADMM from zero really runs, and the map that cuts a flat matrix to it."""
    blocks = InvariantBlocks.find(on_host(sdp))
    if blocks is None:
        return sdp, np.asarray
    return from_host(with_factor(blocks.reduced)), blocks.restriction.cut


def forecast_to(sdp: ld.SDP, run: ld.Run, horizon: int, seconds: float, path: Path) -> Series | None:
    """The trusted records from the end of `run`, or None if there are none. They are kept in `path`."""
    request = [run.report["iterations"], horizon]
    header, series = read_archive(path) if path.exists() else ({}, {})
    if header.get("request") != request or (header["cut_short"] and header["seconds"] < seconds):
        began = time.monotonic()
        series, cut_short = _forecast(sdp, run, horizon, lambda: time.monotonic() - began >= seconds)
        header = {"request": request, "cut_short": cut_short, "seconds": time.monotonic() - began}
        write_archive(path, header, series)
    return dict(series) if len(series["iteration"]) else None


def errors_of(forecast: Series, real: ld.History) -> Float[np.ndarray, " records"]:
    """At each record that the real run covers, the larger relative error of ‖ΔZ‖ and of r_max."""
    k = forecast["iteration"]
    errors = [
        np.abs(forecast[name] / np.interp(k, real.iteration, getattr(real, name)) - 1)
        for name in ("dZ", "r_max")
    ]
    return np.maximum(*errors)[k <= real.iteration[-1]]


def _forecast(sdp: ld.SDP, run: ld.Run, horizon: int, stop: Callable[[], bool]) -> tuple[Series, bool]:
    """The trusted records, and whether `stop` ended them."""
    done = run.report["iterations"]
    scaling = scaling_on_host(sdp.factored(), True)
    sigma = scaling.penalty(run.solution.sigma)
    reduced, cut = in_blocks(sdp)
    Z = reduced.wrap(cut(sdp.layout.unwrap(run.solution.X - run.solution.S * sigma)))
    march = March(checked_request(reduced, Z, sigma, horizon - done, run.report["tol"]), host=True)
    ahead = forecast_of(march, math.inf, stop).trimmed()
    series = {name: getattr(ahead, name) for name in ("r_p", "r_d", "r_max")}
    series |= {"iteration": done + ahead.iterations, "dZ": ahead.dZ / scaling.primal}
    trusted = ahead.iterations <= ahead.trusted_until
    return {name: values[trusted] for name, values in series.items()}, ahead.status == "max_iters"
