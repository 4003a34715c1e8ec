"""One stall under each splitting: the steps of X and of S, and the drift that its limit map predicts."""

import numpy as np

import limitdyn as ld
from limitdyn.admm.splitting import name_of
from limitdyn.base.drawing import PALETTE

from .common import Result, legend_below, panels, point_of, sizes

T, LENGTH = 1e-5, 1000
SPLITTINGS = ld.ADMM(), ld.ADMM(step=1.618), ld.ADMM(relaxation=1.5), ld.SGS(1.9), ld.PDHG()


def make() -> Result:
    example, claims = ld.degenerate(8), {}
    point, (figure, axes) = point_of(example), panels(1, 2)
    figure.set_size_inches(9, 4)
    for splitting, colour in zip(SPLITTINGS, PALETTE, strict=False):
        history = ld.solve(example.sdp, 1.0, 0, LENGTH, example.start(T), False, splitting=splitting).history
        drift, name = ld.limit_map(point, example.H, splitting=splitting, tol=1e-6), name_of(splitting)
        for ax, side, steps, limit in zip(
            axes[0], "XS", (history.dX, history.dS), (drift.X, drift.S), strict=True
        ):
            ax.loglog(history.iteration, 2 * steps / T**2, color=colour, label=name)
            ax.axhline(sizes(limit), color=colour, ls=":", lw=1)
            ax.set(xlabel="iteration", ylabel=f"2‖Δ{side}‖/t²", title=f"{side} (dotted: predicted)")
            claims[f"{name}: error of ‖Δ{side}‖"] = float(np.abs(2 * steps[-1] / T**2 / sizes(limit) - 1))
    legend_below(figure, axes[0, 0], 3)
    return figure, claims
