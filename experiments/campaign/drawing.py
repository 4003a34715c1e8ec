"""The figures of Experiments I and II, with one panel for each instance."""

import math
from collections.abc import Callable

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import limitdyn as ld
from limitdyn.base.drawing import AS_TEXT, legend
from limitdyn.base.text import printable
from limitdyn.diagnosis.evidence import slopes_of
from limitdyn.plots import BLUE, GREEN, GREY, ORANGE, draw_ramp

from .protocol import Outcome
from .tables import classify

_COLUMNS = 4
_RINGS = 12  # on a forecast that lies over a real run


def first_figure(outcomes: dict[str, Outcome]) -> Figure:
    figure = _grid(outcomes, _draw_course, 2.9)
    named = {
        label: line for ax in figure.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(named.values(), named, loc="outside lower center", ncols=len(named))
    return figure


def second_figure(outcomes: dict[str, Outcome]) -> Figure:
    """The figure of the ramps, for outcomes that all have one."""
    return _grid(outcomes, _draw_ramp, 3.8)


def _grid(outcomes: dict[str, Outcome], paint: Callable[[Axes, Outcome], str], height: float) -> Figure:
    """`paint` draws one panel, and returns what to say below its name."""
    columns = min(len(outcomes), _COLUMNS)
    rows = math.ceil(len(outcomes) / columns)
    figure = Figure(figsize=(max(3.8 * columns, 7.6), height * rows + 0.5), layout="constrained")
    for cell, (name, outcome) in enumerate(outcomes.items(), 1):
        ax = figure.add_subplot(rows, columns, cell)
        ax.set_title(f"{printable(name)}: {classify(outcome)}\n{paint(ax, outcome)}", fontsize=10, **AS_TEXT)
        ax.grid(alpha=0.25)
    return figure


def _draw_course(ax: Axes, outcome: Outcome) -> str:
    history = _whole_history(outcome)
    changed = np.diff(history.sigma, prepend=history.sigma[:1]) != 0  # which bends the path, and is no spike
    steady = history[~changed & ~np.roll(changed, 1) & (history.peak_angle > 0)]
    angle = np.maximum(steady.peak_angle, np.minimum(steady.angle_floor, np.pi))  # less is only rounding
    ax.plot(steady.iteration, angle, color=GREEN, lw=0.6, label="angle")
    ax.plot(history.iteration, history.dZ, color=ORANGE, label="‖ΔZ‖")
    ax.plot(history.iteration, history.r_max, color=BLUE, label="r_max")
    _draw_forecast(ax, outcome)
    ax.set(xlabel="iteration", xscale="log", yscale="log")
    ax.set_xticks([], minor=True)
    return f"{outcome.longest.report['iterations']:,} real iterations"


def _whole_history(outcome: Outcome) -> ld.History:
    """The first run's records, which are finer, and then those of the full run."""
    early = outcome.run.solution.history
    if outcome.full is None:
        return early
    full = outcome.full.solution.history
    return jax.tree.map(np.append, early, full[full.iteration > early.iteration[-1]])


def _draw_forecast(ax: Axes, outcome: Outcome) -> None:
    """A forecast is drawn as rings, never as a line. Where no run goes with it, the ground is hatched."""
    if not (forecast := outcome.forecast):
        return
    k = forecast["iteration"]
    shown = np.unique(np.searchsorted(k, np.geomspace(k[0], k[-1], _RINGS)).clip(max=len(k) - 1))
    for name, colour in (("dZ", ORANGE), ("r_max", BLUE)):
        ax.plot(k[shown], forecast[name][shown], "o", color=colour, mfc="white", ms=4)
    ax.plot([], [], "o", color=GREY, mfc="white", ms=4, label="forecast")
    if outcome.full is None:
        ax.axvspan(k[0], k[-1], fc="none", ec=GREY, hatch="///", alpha=0.3, lw=0, label="not run")


def _draw_ramp(ax: Axes, outcome: Outcome) -> str:
    assert outcome.ramp is not None
    draw_ramp(ax, outcome.ramp, slopes_of(outcome.ramp))
    legend(ax, 8)
    return (
        f"{int(outcome.ramp.iteration[-1]):,} iterations, from iteration {outcome.run.report['iterations']:,}"
    )
