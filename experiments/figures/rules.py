"""The iterations that `Balanced` and `Adaptive` need to leave the stalls of the paper's examples."""

import numpy as np
from jaxtyping import Float

import limitdyn as ld
from limitdyn.base.drawing import PALETTE

from .common import Result, examples, legend_below, panels

T = np.logspace(-4.5, -1, 15)
TOL = 1e-12  # below the residuals of every start, which are of order t²
MOST = 100_000  # iterations
RULES = {"Balanced": ld.Balanced(), "Adaptive": ld.Adaptive()}


def iterations(
    example: ld.Example, rule: ld.SigmaRule, t: Float[np.ndarray, " starts"]
) -> Float[np.ndarray, " starts"]:
    """The iterations from each distance t to the tolerance, or infinity if `MOST` are not enough."""
    starts = [example.start(distance) for distance in t]
    runs = ld.sweep(example.sdp, {"init": starts}, sigma=rule, tol=TOL, max_iters=MOST, scale=False)
    return np.where(np.asarray(runs.r_max) < TOL, np.asarray(runs.iterations), np.inf)


def make(cases: dict[str, ld.Example] | None = None, t: Float[np.ndarray, " starts"] = T) -> Result:
    cases = cases or examples()
    figure, axes = panels(1, len(cases), sharey=True)
    claims = {}
    for ax, (name, example) in zip(axes.flat, cases.items(), strict=True):
        counts = {label: iterations(example, rule, t) for label, rule in RULES.items()}
        for (label, needed), colour, marker in zip(counts.items(), PALETTE, "os", strict=False):
            unfinished = np.isinf(needed)
            ax.loglog(t, np.where(unfinished, np.nan, needed), marker=marker, ms=4, color=colour, label=label)
            ax.plot(t[unfinished], np.full(unfinished.sum(), MOST), marker, color=colour, mfc="none")
            claims[f"{name}: runs that {label} did not finish"] = float(unfinished.sum())
        ax.set(title=name, xlabel="t")
        both = np.isfinite(counts["Adaptive"] + counts["Balanced"])
        ratios = counts["Adaptive"][both] / counts["Balanced"][both]
        claims[f"{name}: runs in which Adaptive took longer"] = float(
            np.sum(counts["Adaptive"] > counts["Balanced"])
        )
        for word, statistic in (("least", np.min), ("median", np.median), ("largest", np.max)):
            claims[f"{name}: {word} ratio of Adaptive to Balanced"] = float(statistic(ratios))
    axes[0, 0].set_ylabel(f"iterations to r_max < {TOL:g}")
    axes[0, 0].plot([], [], "o", color=PALETTE[6], mfc="none", label="not finished")
    legend_below(figure, axes[0, 0], 3)
    return figure, claims
