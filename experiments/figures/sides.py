"""Which side of a stall keeps the σ law: in quick and slow ramps, and from an early and a late iterate."""

import numpy as np
from matplotlib.axes import Axes

from limitdyn.admm.sigma import LAW
from limitdyn.base.drawing import PALETTE
from limitdyn.diagnosis.evidence import SLOPE_TOLERANCE

from .common import Result, log_slope, panels
from .stalls import FACTORS, LATER, Stall, Study, planted, reached, study

COLOURS = {"dX": PALETTE[0], "dS": PALETTE[3]}
GREY = PALETTE[6]
_RESOLVED = 1e-5  # of the larger step; a forecast of less is mostly rounding


def cases() -> dict[str, Stall]:
    real = {name: reached(name) for name in ("cnhil-6", "chain-2", "partition-9", "1dc-128")}
    return {"Planted on X": planted("X"), "Planted on S": planted("S"), **real}


def make() -> Result:
    return draw({name: study(stall) for name, stall in cases().items()})


def draw(studies: dict[str, Study]) -> Result:
    figure, axes = panels(4, 3)
    figure.set_size_inches(12, 12)
    claims: dict[str, float] = {}
    pairs = zip(axes[0::2].flat, axes[1::2].flat, strict=True)
    for (upper, lower), (name, found) in zip(pairs, studies.items(), strict=False):
        _draw_steps(upper, found)
        _draw_slopes(lower, found)
        upper.set_title(name, fontweight="bold")
        claims |= {f"{name}: {claim}": value for claim, value in _claims(found).items()}
    _add_legend(axes[0, 0])
    return figure, claims


def _draw_steps(ax: Axes, found: Study) -> None:
    for side, colour in COLOURS.items():
        ax.loglog(found.held.iterations, found.held.steps[side], color=colour, lw=1)
        if found.ahead is not None:
            steps = found.ahead.steps
            resolved = steps[side] > _RESOLVED * np.maximum(steps["dX"], steps["dS"])
            ax.loglog(
                found.ahead.iterations, np.where(resolved, steps[side], np.nan), "--", color=colour, lw=1
            )
    ax.set(xlabel="iteration, with σ held", ylabel="‖ΔX‖ and σ‖ΔS‖")
    ax.xaxis.set_minor_formatter("{x:.0f}" if found.ahead is None else "")


def _draw_slopes(ax: Axes, found: Study) -> None:
    for side, colour in COLOURS.items():
        ax.axhspan(LAW[side] - SLOPE_TOLERANCE, LAW[side] + SLOPE_TOLERANCE, color=colour, alpha=0.12, lw=0)
        ax.semilogx(found.lengths, found.early[side], "o-", color=colour, lw=1)
        ax.semilogx(found.lengths, found.following[side], ":", color=colour)
        if found.late is not None:
            ax.semilogx(found.lengths, found.late[side], "s-", color=colour, lw=0.6, mfc="white", ms=5)
    ax.set(xlabel="length of the ramp", ylabel="slope in σ", ylim=(-2, 2))


def _add_legend(ax: Axes) -> None:
    ax.plot([], [], color=COLOURS["dX"], lw=4, label="X")
    ax.plot([], [], color=COLOURS["dS"], lw=4, label="S")
    ax.plot([], [], color=GREY, lw=1, label="real ADMM")
    ax.plot([], [], "--", color=GREY, lw=1, label="fast-forward")
    ax.plot([], [], "o-", color=GREY, lw=1, label="ramp from the first iterate")
    ax.plot([], [], "s-", color=GREY, lw=0.6, mfc="white", label=f"ramp from one {LATER} times as old")
    ax.plot([], [], ":", color=GREY, label="derived, if both sides move at the leader's pace")
    ax.fill_between([], [], color=GREY, alpha=0.2, lw=0, label="the σ law")
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _claims(found: Study) -> dict[str, float]:
    steps = found.held.steps
    claims = {"‖ΔX‖/σ‖ΔS‖": steps["dX"][0] / steps["dS"][0]}
    for side in COLOURS:
        for length, slope in zip(found.lengths, found.early[side], strict=True):
            claims[f"slope of {side} over {length} iterations"] = slope
        last = f"slope of {side} over {found.lengths[-1]} iterations"
        claims[f"{last}, derived"] = found.following[side][-1]
        if found.late is not None:
            claims[f"{last}, from the late iterate"] = found.late[side][-1]
        if found.ahead is not None:
            end = found.ahead.iterations > found.ahead.iterations[-1] / 10
            rate = log_slope(found.ahead.iterations[end], found.ahead.steps[side][end])
            claims[f"power of k in {side} over the forecast's last decade"] = rate
    for factor, gain in zip(FACTORS, found.gains, strict=True):
        claims[f"r_max with σ held at {factor:g} times its value, relative"] = gain
    claims["last iteration with σ held"] = float(np.max(found.held.iterations))
    return claims
