"""A report in plain words."""

import textwrap
from typing import Any

from ..base.status import MESSAGES
from .evidence import LAW, SLOPE_TOLERANCE, STRAIGHT

SYMBOLS = {"dX": "‖ΔX‖", "dS": "‖ΔS‖", "r_p": "r_p", "r_d": "r_d"}
HEADLINES = {
    "converged": "ADMM converged. There is no stall.",
    "converging": "ADMM has not stalled, and has not finished either.",
    "second_order_stall": "ADMM is in a second-order stall: near a degenerate solution the "
    "first-order update has vanished, and only a slow drift is left.",
    "unexplained_stall": "ADMM has stalled, and the stall is unexplained: it does not behave as the "
    "second-order theory says.",
    "infeasible": "The problem is infeasible or unbounded. The iterates drift, but this is no stall.",
    "inconclusive": "There is no verdict: the run ended before the evidence was in.",
}

Report = dict[str, Any]


def printable(text: str) -> str:
    """A user's text with control characters and undecodable bytes spelt out, so that it stays text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def number(value: float | None, spec: str) -> str:
    return "undefined" if value is None or value != value else format(value, spec)


def describe(report: Report) -> str:
    """What the command line prints."""
    lines = [f"{printable(report['problem'])}: n = {report['n']}, m = {report['m']}", _outcome(report)]
    if "verdict" in report:
        lines += ["", _fill(f"Verdict: {report['verdict']}. {HEADLINES[report['verdict']]}")]
        for title, items in (
            ("Evidence", _hidden_error(report) + _evidence(report)),
            ("Cause", _cause(report)),
            ("What to try", _advice(report)),
        ):
            lines += ["", title, *(_fill(item, "  - ") for item in items)] if items else []
    elif report["status"] != "converged":
        lines += [_fill(sentence) for sentence in (MESSAGES[report["status"]], *_unfinished(report))]
    return "\n".join(lines)


def _unfinished(report: Report) -> list[str]:
    if report["status"] not in ("max_iters", "time_limit", "no_progress"):
        return []
    pointer = ["Try --method auto, which equilibrates, accelerates and can finish with Newton's method."]
    return _hidden_error(report) + (pointer if report.get("method", "admm") == "admm" else [])


def _hidden_error(report: Report) -> list[str]:
    """For a run whose r_max alone would pass."""
    r_max, r_local = report["r_max"], report.get("r_local")
    if report["status"] == "converged" or r_max is None or not r_max < report["tol"] or not r_local:
        return []
    return [
        f"r_max is below the tolerance only because the data are badly scaled: in its own units, a "
        f"constraint or the gap is still off by {r_local:.1e}."
    ]


def _length(run: Report) -> str:
    steps = run.get("newton_steps", 0)
    admm, newton = f"{run['iterations'] - steps} iterations", f"{steps} Newton step{'s' * (steps != 1)}"
    return admm if not steps else newton if steps == run["iterations"] else f"{admm} and {newton}"


def _fill(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text, 100, initial_indent=bullet, subsequent_indent=" " * len(bullet), break_on_hyphens=False
    )


def _outcome(report: Report) -> str:
    return (
        f"{report['status']} after {_length(report)}, {report['seconds']:.1f} s: "
        f"objective {number(report['objective'], '.9g')}, r_max {number(report['r_max'], '.1e')}, "
        f"σ {number(report['sigma'], '.3g')}"
    )


def _evidence(report: Report) -> list[str]:
    if report["verdict"] == "infeasible" or report["status"] in ("not_finite", "invalid_sigma"):
        return [MESSAGES[report["status"]]]
    if not report["iterations"]:
        return []
    decade, angle, floor = report["iterations_per_decade"], report["angle"], report["angle_floor"]
    pace = (
        f"falls tenfold in {float(f'{decade:.2g}'):,.0f} iterations"
        if decade and decade < 1e12
        else "does not fall"
    )
    if decade != decade:
        return ["The run has too few records to show a pace; use more iterations or a shorter stride."]
    items = [
        f"In the second half of the run the step ‖ΔZ‖ {pace}.",
        f"The typical angle between steps is {angle:.1e}; rounding alone would give {floor:.0e}."
        + (" So the angle is mostly rounding." if angle < 10 * floor else "")
        + (
            " The steps do not line up as in a drift."
            if report["stall_start"] is not None and angle > max(STRAIGHT, 10 * floor)
            else ""
        ),
    ]
    if report["stall_start"] is not None:
        spikes = report["spikes"]
        listed = ", ".join(map(str, spikes[-5:]))
        count = f"{len(spikes)} spike{'s' * (len(spikes) > 1)} (latest: {listed})" if spikes else "no spikes"
        items.append(
            f"The stall began near iteration {report['stall_start']}. Since then the angle has had {count}."
        )
    if report["slopes"]:
        slopes = ", ".join(f"{SYMBOLS[name]} {number(report['slopes'][name], '+.2f')}" for name in LAW)
        items.append(
            f"As σ rises tenfold the slopes are {slopes}. "
            f"The theory says +1, −1, 0, 0; we allow ±{SLOPE_TOLERANCE}."
        )
    return items


def _cause(report: Report) -> list[str]:
    anchor = report["anchor"]
    if anchor is None:
        return []
    if not anchor["found"]:
        return [f"No anchor was found: {anchor['reason']}. The verdict rests on the slopes."]
    check = f"Over the next {report['iterations']} iterations the forecast of ‖ΔZ‖ was off by at most "
    return [
        anchor["summary"],
        *([f"{check}{100 * anchor['forecast_error']:.2g}%."] if anchor["forecast_error"] is not None else []),
    ]


def _advice(report: Report) -> list[str]:
    verdict, escape = report["verdict"], report["escape"]
    items = []
    if escape:
        cure = (
            "--method auto (--accelerate on equilibrated data, then Newton)"
            if "method" in escape
            else "--accelerate"
        )
        items.append(
            f"From the stalled point, {cure} took r_max from {report['r_max']:.1e} to "
            f"{number(escape['r_max'], '.1e')} in {_length(escape)}: {escape['status']}."
            + (f" It {escape['note']}." if escape.get("note") else "")
        )
    elif verdict.endswith("stall") or verdict == "converging":
        items.append(
            "Run limitdyn solve with --method auto, which equilibrates and can finish with Newton's method."
        )
    if verdict == "second_order_stall":
        items.append("Do not count on balancing σ: r_p and r_d do not respond to it here.")
        items.append("If you can, reformulate so that the solution is unique, or accept this accuracy.")
    if verdict == "unexplained_stall" and report["anchor"] and report["anchor"]["found"]:
        items.append("A long ramp moves the iterate and bends the slopes; try a shorter one (--ramp-iters).")
    elif verdict == "unexplained_stall":
        items.append("Check how the data are scaled, and run longer: a transient can pass for a stall.")
    if verdict == "converging" or report["status"] in ("time_limit", "interrupted"):
        items.append("Give it more iterations or time; with --out, --resume carries on where it stopped.")
    if report["status"] == "not_finite":
        items.append("Rescale the data: their squares overflow the float type.")
    return items
