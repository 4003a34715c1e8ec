"""The response of ‖ΔX‖, ‖ΔS‖, r_p and r_d as σ rises from 1 to 10 over 1000 iterations."""

import optax

import limitdyn as ld
from limitdyn.base.drawing import legend
from limitdyn.diagnosis.evidence import slopes_of
from limitdyn.plots import draw_ramp

from .common import Result, examples, panels

T = (1e-2, 1e-3, 1e-4, 1e-5)
_SETTLED = 20  # iterations for the first-order transient to die


def make() -> Result:
    schedule = optax.exponential_decay(1.0, transition_steps=1000, decay_rate=10.0)
    figure, axes = panels(3, len(T))
    claims: dict[str, float] = {}
    for row, (name, example) in zip(axes, examples().items(), strict=True):
        starts = [example.start(t) for t in T]
        runs = ld.sweep(example.sdp, {"init": starts}, sigma=schedule, tol=1e-14, scale=False, records=1000)
        for cell, (ax, t) in enumerate(zip(row, T, strict=True)):
            ramp = runs.isel(init=cell).history.trimmed()[_SETTLED:]
            slopes = slopes_of(ramp)
            draw_ramp(ax, ramp, slopes)
            ax.set_title(f"{name}, t = {t:g}")
            legend(ax, 7)
        claims |= {f"{name}, t = {T[-1]:g}: slope of {key} in σ": slope for key, slope in slopes.items()}
    figure.suptitle("Dotted: the slopes +1, −1, 0 and 0 of the theory")
    return figure, claims
