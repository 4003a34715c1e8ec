"""Proved bounds: how close they are, and what they cost beside the solve."""

import math
import time

import limitdyn as ld

from .common import header, row
from .fresh import Plan

_NAMES = (
    *("arch0", "arch4", "control1", "control3", "control5", "maxG11", "maxG32", "maxG51"),
    *("mcp100", "mcp250-2", "mcp500-4", "qpG11", "ss30", "theta1", "theta3"),
    *("truss1", "truss2", "truss4", "truss5", "truss7"),
    *("gpp100", "gpp250-2", "qap5", "qap7", "qap9"),
    *("hinf1", "hinf5", "hinf7", "hinf9", "hinf12", "hinf13", "hinf15"),
)


def proofs(plan: Plan) -> None:
    """`verify` on the solution of `auto`. Times are of the CPU, and the width is relative."""
    header("verify", "auto's objective", "Lower", "Upper", "Width", "Solve, s", "Verify, s", "Ratio")
    for name in plan.only or _NAMES:
        sdp = ld.load(plan.source(name), factor=False)
        began = time.process_time()
        solution = ld.run(sdp, method="auto", time_limit=plan.limit).solution
        solved = time.process_time()
        bounds = ld.verify(sdp, solution, time_limit=plan.limit)
        seconds = solved - began, time.process_time() - solved
        values = (f"{value:.10g}" for value in (float(solution.objective), bounds.lower, bounds.upper))
        size = min(abs(bounds.lower), abs(bounds.upper))
        width = (bounds.upper - bounds.lower) / size if 0 < size < math.inf else math.inf
        row(name, *values, f"{width:.1e}", *seconds, seconds[1] / seconds[0])
