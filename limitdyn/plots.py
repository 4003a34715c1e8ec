"""Figures of a run. They are built without pyplot, so no backend or global style is involved."""

import os
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes

from .admm.history import History
from .admm.sigma import LAW
from .admm.solution import Solution
from .base.drawing import AS_TEXT, PALETTE, legend
from .base.figure import Figure, save_figure
from .base.text import SYMBOLS, number, printable

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = PALETTE
_RAMP_STYLES = {"dX": (BLUE, "-"), "dS": (RED, "-"), "r_p": (GREEN, "--"), "r_d": (PURPLE, "-.")}


Table = dict[str, np.ndarray] | None


class Drawn(Protocol):
    """What a run's figure shows."""

    @property
    def solution(self) -> Solution: ...
    @property
    def report(self) -> Mapping[str, Any]: ...
    @property
    def ramp(self) -> History | None: ...
    @property
    def escape(self) -> History | None: ...
    @property
    def prediction(self) -> Table: ...
    @property
    def spectrum(self) -> Table: ...
    @property
    def forecast(self) -> Table: ...


def plot_run(run: Drawn, path: str | os.PathLike | None = None) -> Figure:
    """The figure of a run: residuals, ADMM's angle and Newton's steps, and for a stall the tests on it."""
    report = run.report
    history = run.solution.history
    admm = history[~history.newton]
    newton = history[history.newton]
    shape = (
        (1, 3 if len(admm) and len(newton) else 2)
        if run.ramp is None
        else (3 if run.spectrum or run.forecast else 2, 2)
    )
    figure = Figure(figsize=(5.5 * shape[1], 0.5 + 3.9 * shape[0]), layout="constrained")
    axes = figure.subplots(*shape, squeeze=False).ravel()
    _draw_progress(axes[0], history)
    axes[0].set_title("Progress")
    if run.escape is not None:
        _draw_escape(axes[0], run.escape, history.iteration[-1])
    if len(admm) or not len(newton):
        draw_angle(axes[1], admm, report.get("spikes", []))
        axes[1].set_title("Angle between consecutive steps")
    if len(newton):
        _draw_newton(axes[-1], newton)
    if report.get("stall_start") is not None:
        for ax in axes[:2]:
            ax.axvspan(
                report["stall_start"], history.iteration[-1], color=GREY, alpha=0.08, lw=0, label="stall"
            )
    if run.ramp is not None:
        draw_ramp(axes[2], run.ramp, report["slopes"])
        axes[2].set_title("Response to σ (dotted: theory)")
        _draw_prediction(axes[3], run) if run.prediction else _draw_sigma(axes[3], history)
    if run.spectrum:
        _draw_spectrum(axes[4], run.spectrum)
    elif run.forecast:
        axes[5].remove()
        axes = axes[:5]
    if run.spectrum or run.forecast:
        _draw_decay(axes[-1], history, (report.get("cause") or {}).get("predicted_rate"))
    if run.forecast:
        _draw_outlook(axes[-1], history, run.forecast, report["forecast"]["trusted_until"])
    for ax in axes:
        ax.grid(alpha=0.25)
        legend(ax, 9)
    outcome = (
        report.get("verdict", report["status"]).replace("_", " ").replace("second order", "second-order")
    )
    outcome += f", cause: {report['cause']['kind'].replace('_', ' ')}" if report.get("cause") else ""
    figure.suptitle(f"{printable(report['problem'])[:80]}: {outcome}", fontweight="bold", **AS_TEXT)
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw_progress(ax: Axes, history: History) -> None:
    ax.plot(history.iteration, _positive(history.r_max), color=BLUE, label="r_max")
    if not len(history) or not history.newton.all():
        steps = np.where(history.newton, np.nan, history.dZ)
        ax.plot(history.iteration, _positive(steps), color=ORANGE, ls="--", label="‖ΔZ‖")
    _mark_newton(ax, history.iteration, history.r_max, history)
    _label(ax, "iteration", "residual and step")


def _draw_escape(ax: Axes, escape: History, start: int) -> None:
    best = _positive(np.fmin.accumulate(escape.r_max))
    ax.plot(start + escape.iteration, best, color=GREEN, label="best r_max on the way out")
    _mark_newton(ax, start + escape.iteration, best, escape)


def _mark_newton(ax: Axes, iterations: np.ndarray, values: np.ndarray, history: History) -> None:
    if history.newton.any():
        ax.plot(
            iterations[history.newton],
            _positive(values[history.newton]),
            ".",
            color=RED,
            ms=4,
            label="Newton step",
        )


def _draw_newton(ax: Axes, newton: History) -> None:
    """Draw Newton's steps on their own. Beside thousands of ADMM's iterations they are one vertical line."""
    steps = np.arange(1, len(newton) + 1)
    for name, colour, style in (
        ("r_p", GREEN, "--"),
        ("r_d", PURPLE, "-."),
        ("r_g", BLUE, "-"),
        ("mu", GREY, ":"),
    ):
        ax.plot(steps, _positive(getattr(newton, name)), style, color=colour, label=name.replace("mu", "μ"))
    ax.set_title("Along the central path")
    ax.locator_params(axis="x", integer=True)
    _label(ax, "Newton step", "residual and μ")


def draw_angle(ax: Axes, history: History, spikes: Any = ()) -> None:
    """Draw each record's largest angle. The bend from a change of σ is no spike, and is drawn apart."""
    # Exactly parallel steps would stretch the axis over decades that mean nothing.
    least = np.minimum(history.angle_floor, np.pi) / 10 * (history.peak_angle > 0)
    k = history.iteration
    angle = _positive(np.maximum(history.peak_angle, least))
    changed = np.diff(history.sigma, prepend=history.sigma[:1]) != 0
    marked = np.isin(history.peak_iteration, spikes)
    bent = (changed | np.roll(changed, 1)) & ~marked & (changed.mean() < 0.2 if len(k) else False)
    ax.plot(k[~bent], angle[~bent], color=BLUE, lw=0.8, label="angle")
    if bent.any():
        ax.plot(k[bent & changed], angle[bent & changed], ".", color=ORANGE, ms=3, label="change of σ")
    ax.plot(
        k[1:], _positive(np.minimum(history.angle_floor[1:], np.pi)), ":", color=GREY, label="rounding floor"
    )
    if marked.any():
        ax.plot(
            history.peak_iteration[marked], history.peak_angle[marked], "v", color=RED, ms=4, label="spike"
        )
    _label(ax, "iteration", "angle (radians)")


def draw_ramp(ax: Axes, ramp: History, slopes: dict[str, float]) -> None:
    """Draw the steps and residuals against σ, each with a dotted line of the slope that the law gives."""
    for name, (colour, style) in _RAMP_STYLES.items():
        values = _positive(getattr(ramp, name))
        ax.plot(
            ramp.sigma,
            values,
            style,
            color=colour,
            label=f"{SYMBOLS[name]}, slope {number(slopes[name], '+.2f')}",
        )
        ax.plot(ramp.sigma, values[0] * (ramp.sigma / ramp.sigma[0]) ** LAW[name], ":", color=colour, lw=1)
    ax.set_xscale("log")
    ticks = np.geomspace(ramp.sigma[0], ramp.sigma[-1], 4)
    ax.set_xticks(ticks, [f"{tick:.2g}" if tick < 10 else f"{tick:.0f}" for tick in ticks])
    ax.set_xticks([], minor=True)
    _label(ax, "σ", "step and residual")
    ax.set_yticks([], minor=True)


def _draw_prediction(ax: Axes, run: Drawn) -> None:
    history = run.solution.history
    ahead = run.prediction or {}
    late = history[2 * history.iteration >= history.iteration[-1]]
    ax.plot(
        np.r_[late.iteration, ahead["iteration"]],
        np.r_[late.dZ, ahead["measured"]],
        color=ORANGE,
        label="ADMM",
    )
    ax.plot(ahead["iteration"], ahead["predicted"], "o", color=BLUE, ms=4, mfc="none", label="limit dynamics")
    ax.axvline(history.iteration[-1], color=GREY, ls=":", label="forecast made, σ held")
    ax.set(title="Prediction from the stalled iterate", xlabel="iteration", ylabel="‖ΔZ‖")


def _draw_sigma(ax: Axes, history: History) -> None:
    for name in ("r_p", "r_d"):
        colour, style = _RAMP_STYLES[name]
        ax.plot(history.iteration, _positive(getattr(history, name)), style, color=colour, label=name)
    ax.plot(history.iteration, history.sigma, color=GREY, label="σ")
    ax.set_title("σ and the two infeasibilities")
    _label(ax, "iteration", "σ and residual")


def _draw_spectrum(ax: Axes, spectrum: dict[str, np.ndarray]) -> None:
    mu = spectrum["mu"]
    for name, colour, style in (("X", BLUE, "-"), ("S", RED, "--")):
        ax.plot(mu, _positive(spectrum[name]), style, color=colour, lw=0.8, alpha=0.7)
        ax.plot([], [], style, color=colour, label=name)
    ax.plot(mu, np.sqrt(mu), ":", color="black", label="√μ")
    ax.set(title="Eigenvalues along the central path", xscale="log")
    ax.invert_xaxis()
    _label(ax, "μ", "eigenvalue, equilibrated")


def _draw_decay(ax: Axes, history: History, rate: float | None) -> None:
    k = history.iteration
    steps = _positive(history.dZ)
    ax.plot(k, steps, color=ORANGE, label="‖ΔZ‖")
    if rate is not None:
        late = k[k >= k[-1] / 30]
        ax.plot(
            late, steps[-1] * (late / k[-1]) ** rate, ":", color="black", label=f"predicted slope {rate:.2g}"
        )
    ax.set(title="Decay of the step", xscale="log")
    _label(ax, "iteration", "‖ΔZ‖")


def _draw_outlook(ax: Axes, history: History, forecast: dict[str, np.ndarray], trusted: int) -> None:
    ax.plot(history.iteration, _positive(history.r_max), color=BLUE, label="r_max")
    for name, colour in (("dZ", ORANGE), ("r_max", BLUE)):
        ax.plot(forecast["iteration"], _positive(forecast[name]), "--", color=colour, lw=1)
        ax.plot(
            forecast["real_iteration"], _positive(forecast[f"real_{name}"]), color=colour, lw=5, alpha=0.4
        )
    ax.plot([], [], "--", color=GREY, lw=1, label="fast-forward")
    ax.plot([], [], color=GREY, lw=5, alpha=0.4, label="real ADMM, as a check")
    end = int(history.iteration[-1]) + trusted
    if end < forecast["iteration"][-1]:
        ax.axvspan(end, forecast["iteration"][-1], color=RED, alpha=0.08, lw=0, label="not trusted")
    ax.set_ylabel("residual and step")


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _label(ax: Axes, x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y)
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
