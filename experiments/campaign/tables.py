"""Each instance's group, and the results as tables in Markdown."""

import re

import numpy as np

import limitdyn as ld
from limitdyn.base.text import number, printable
from limitdyn.diagnosis.diagnose import DEFAULT_MAX_ITERS
from limitdyn.diagnosis.evidence import follows_law, sides_of_law, slopes_of

from .forecast import errors_of
from .instances import GROUPS, paper_name
from .protocol import QUICK_RAMP, Outcome

Row = dict[str, str]


def classify(outcome: Outcome) -> str:
    """The instance's class: easy if r_max reaches the tolerance, and hard if it stalls or misses the horizon.

    Before the paper's 40,000 iterations a transient can pass for any group. So a shorter run gets none,
    unless it has followed the law close to a solution.
    """
    report = outcome.run.report
    if outcome.longest.report["status"] == "converged" or report["verdict"] == "converged":
        return "easy"
    if report["verdict"] == "infeasible":
        return "infeasible"
    if outcome.full is None and outcome.forecast and outcome.forecast["r_max"][-1] < report["tol"]:
        return "easy, by forecast"
    if outcome.ramp is None or not (outcome.run.ramp is not None or _misses_horizon(outcome)):
        return "undecided"
    if report["iterations"] < DEFAULT_MAX_ITERS and report["verdict"] != "second_order_stall":
        return "stalled, too short for a group"
    return f"hard, {_group(outcome.ramp)}"


def _misses_horizon(outcome: Outcome) -> bool:
    """Whether a run or a trusted forecast goes all the way to the horizon."""
    foreseen = outcome.forecast["iteration"][-1] if outcome.forecast else 0
    return max(outcome.longest.report["iterations"], foreseen) >= outcome.horizon


def _group(ramp: ld.History) -> str:
    """I if the slopes of the whole ramp follow the law, II if those of its first third do, or else III."""
    if follows_law(slopes_of(ramp)):
        return "I"
    return "II" if follows_law(slopes_of(ramp[: len(ramp) // 3])) else "III"


def tables(outcomes: dict[str, Outcome]) -> str:
    """The tables of Experiment I, of the forecasts and of Experiment II. An empty one is left out."""
    named = [({"Instance": _escaped(name)}, name, outcome) for name, outcome in outcomes.items()]
    parts = (
        [row | _first(name, outcome) for row, name, outcome in named],
        [row | _forecast(outcome) for row, _, outcome in named if outcome.forecast],
        [row | _second(outcome) for row, _, outcome in named if outcome.ramp is not None],
    )
    return "\n".join(_markdown(rows) for rows in parts if rows)


def _first(name: str, outcome: Outcome) -> Row:
    report = outcome.longest.report
    history = outcome.longest.solution.history
    late = history[2 * history.iteration >= report["iterations"]]
    cause = outcome.run.report.get("cause")
    return {
        "n": str(report["n"]),
        "Iterations": f"{report['iterations']:,}",
        "Minutes": f"{report.get('run_seconds', report['seconds']) / 60:.1f}",
        "r_max": number(report["r_max"], ".0e"),
        "Angle": number(np.median(late.angle), ".0e") if len(late) else "",
        "Cause": cause["kind"] if cause else "",
        "r_max by auto": number(outcome.escape["r_max"], ".0e") if outcome.escape else "",
        "Here": classify(outcome),
        "Paper": GROUPS.get(paper_name(name) or "", ""),
    }


def _forecast(outcome: Outcome) -> Row:
    forecast = outcome.forecast
    assert forecast is not None
    errors = errors_of(forecast, outcome.full.solution.history) if outcome.full else ()
    return {
        "Forecast from": f"{outcome.run.report['iterations']:,}",
        "Trusted to": f"{int(forecast['iteration'][-1]):,}",
        "r_max there": number(forecast["r_max"][-1], ".2e"),
        "Real r_max at the end": number(outcome.full.report["r_max"], ".2e") if outcome.full else "",
        "Median error": f"{np.median(errors):.2%}" if len(errors) else "",
        "Largest error": f"{np.max(errors):.2%}" if len(errors) else "",
    }


def _second(outcome: Outcome) -> Row:
    assert outcome.ramp is not None
    history = outcome.run.solution.history
    slopes = slopes_of(outcome.ramp)
    quick = slopes_of(outcome.quick) if outcome.quick is not None else None
    return {
        "Ramp from": f"{outcome.run.report['iterations']:,}",
        "Length": f"{int(outcome.ramp.iteration[-1]):,}",
        "‖ΔX‖/σ‖ΔS‖": number(history.dX[-1] / (history.sigma[-1] * history.dS[-1]), ".2g"),
        "Slopes ΔX, ΔS, r_p, r_d": ", ".join(number(slope, "+.2f") for slope in slopes.values()),
        "Law": sides_of_law(slopes),
        f"ΔX, ΔS in a ramp of {QUICK_RAMP}": f"{quick['dX']:+.2f}, {quick['dS']:+.2f}" if quick else "",
    }


def _markdown(rows: list[Row]) -> str:
    """The rows as a table, without the columns that are empty in all."""
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    lines = [columns, ["---"] * len(columns), *([row[column] for column in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _escaped(name: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&~$])", r"\\\1", printable(name))
