"""A report in plain words."""

import decimal
import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

from ..base.status import MESSAGES
from ..base.text import SYMBOLS, number, printable
from .evidence import LAW, SLOPE_TOLERANCE, STRAIGHT

HEADLINES = {
    "converged": "ADMM converged. There is no stall.",
    "converging": "ADMM has not stalled, and has not finished either.",
    "second_order_stall": "ADMM is in a second-order stall: near a degenerate solution the "
    "first-order update has vanished, and only a slow drift is left.",
    "other_stall": "ADMM has stalled, but this is not the paper's second-order stall near a "
    "degenerate solution.",
    "unexplained_stall": "ADMM has stalled, and the stall is unexplained: it does not behave as the "
    "second-order theory says.",
    "infeasible": "The problem is infeasible or unbounded. The iterates drift, but this is no stall.",
    "inconclusive": "There is no verdict: the run or a test ended before the evidence was in.",
}
_TESTS = {
    "cause": "the central path, for the cause",
    "digits": "a path in more digits, which would tell the cause more surely",
    "drift": "the search for the order of the drift",
    "anchor": "the search for the KKT point that holds the iterate",
    "anchor_check": "the check of that point's forecast against real ADMM",
    "forecast": "the forecast",
    "forecast_check": "the check of the forecast against real ADMM",
    "escape": "--method auto from the stalled point",
    "face": "the cure by facial reduction",
    "bounds": "the search for proved bounds",
}
_LAWS = {
    "both": "Both steps keep that law. So a change of σ speeds one side up as much as it slows the other.",
    "X": "Only X's step keeps that law. A larger σ speeds up X's drift, but can raise r_p, so r_max need not "
    "fall.",
    "S": "Only S's step keeps that law. A smaller σ speeds up S's drift, but can raise r_d, so r_max need "
    "not fall.",
    "neither": "Neither step keeps that law, so the theory gives no advice on σ.",
}
_REMEDIES = {
    "test_time": "--test-time inf (in Python, test_time=math.inf) gives the tests all the time they need.",
    "time_limit": "A longer --time-limit (in Python, time_limit) brings that back.",
    "resume": "With --out, --resume (in Python, resume=True) brings that back.",
}

Report = Mapping[str, Any]  # perhaps stored by an earlier release, and without the newer keys


class Narrator:
    """A printer of ever fuller reports, which says of each only what the one before it did not."""

    def __init__(self, say: Callable[[str], object]):
        self.say = say
        self.said = ""

    def tell(self, text: str) -> None:
        if not text.startswith(self.said):
            self.say("\nThe last test overturned that.\n" + text.split("\n", 2)[2])
        elif text != self.said:
            self.say(text.removeprefix(self.said + "\n"))
        self.said = text


def headline(report: Report) -> str:
    """The problem, and how its run ended."""
    splitting = "" if report.get("splitting", "ADMM") == "ADMM" else f", by {printable(report['splitting'])}"
    problem = f"{printable(report['problem'])}: n = {report['n']}, m = {report['m']}{splitting}"
    if steps := report.get("presolve"):
        names = ", ".join(dict.fromkeys(step["step"] for step in steps))
        problem += f"; presolve ({names}) left n = {steps[-1]['n']}, m = {steps[-1]['m']}"
    return f"{problem}\n{_outcome(report)}"


def describe(report: Report, final: bool = True) -> str:
    """What the command line prints. Unless it is `final`, later tests can add to its end."""
    lines = [headline(report)]
    if "verdict" in report:
        lines += ["", _fill(f"Verdict: {report['verdict']}. {HEADLINES[report['verdict']]}")]
        for title, items in (
            ("Evidence", _hidden_error(report) + _evidence(report)),
            (_title(report.get("cause")), _cause(report)),
            ("Forecast", _forecast(report)),
            ("What to try", _cures(report)),
            ("Proved bounds", _bounds(report)),
            ("Left out", _left_out(report) if final else []),
        ):
            lines += ["", title, *(_fill(item, "  - ") for item in items)] if items else []
        lines += [line for remark in _remarks(report) for line in ("", _fill(remark)) if final]
    elif report["status"] != "converged":
        lines += [_fill(sentence) for sentence in (MESSAGES[report["status"]], *_unfinished(report))]
    if final and report.get("doubt"):
        lines += ["", _fill(f"Doubt: {report['doubt']}")]
    return "\n".join(lines)


def _unfinished(report: Report) -> list[str]:
    if side := report.get("face_side"):
        word = report["status"].removesuffix("_on_face")
        return [f"The side that is {word} is that of {'X' if side == 'X' else 'y and S'}."]
    if report["status"] not in ("max_iters", "time_limit", "no_progress"):
        return []
    pointer = ["Try --method auto, which equilibrates, accelerates and can finish with Newton's method."]
    return _hidden_error(report) + (pointer if report.get("method", "admm") == "admm" else [])


def _hidden_error(report: Report) -> list[str]:
    """A warning for a run that has not converged although its r_max is below the tolerance."""
    r_max = report["r_max"]
    r_local = report.get("r_local")
    if report["status"] == "converged" or r_max is None or not r_max < report["tol"] or not r_local:
        return []
    return [
        f"r_max is below the tolerance only because the data are badly scaled: in its own units, a "
        f"constraint or the gap is still off by {r_local:.1e}."
    ]


def _length(run: Report) -> str:
    steps = run.get("newton_steps", 0)
    admm = f"{run['iterations'] - steps} iterations"
    newton = f"{steps} Newton step{'s' * (steps != 1)}"
    return admm if not steps else newton if steps == run["iterations"] else f"{admm} and {newton}"


def _fill(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text, 100, initial_indent=bullet, subsequent_indent=" " * len(bullet), break_on_hyphens=False
    )


def _outcome(report: Report) -> str:
    status, seconds = (report.get(f"run_{key}", report[key]) for key in ("status", "seconds"))
    return (
        f"{status} after {_length(report)}, {seconds:.1f} s: "
        f"objective {_objective(report)}, r_max {number(report['r_max'], '.1e')}, "
        f"σ {number(report['sigma'], '.3g')}"
    )


def _objective(run: Report) -> str:
    """A CVXPY model's own objective, and for any other problem the SDP's."""
    of_model = run.get("model_objective")
    return number(run["objective"] if of_model is None else of_model, ".9g")


def _evidence(report: Report) -> list[str]:
    if report["verdict"] == "infeasible" or report["status"] in ("not_finite", "invalid_sigma"):
        return [MESSAGES[report["status"]]]
    if not report["iterations"]:
        return []
    decade = report["iterations_per_decade"]
    angle = report["angle"]
    floor = report["angle_floor"]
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
    if report.get("law"):
        items.append(_LAWS[report["law"]])
    return items


def _title(cause: Report | None) -> str:
    if not cause:
        return "Cause"
    if "proved" not in cause or cause["kind"] == "unknown":
        return f"Cause: {cause['kind']}"
    return f"Cause: {cause['kind']} ({'proved' if cause['proved'] else 'not proved'})"


def _cause(report: Report) -> list[str]:
    cause = report.get("cause")
    anchor = report["anchor"]
    items = [cause["summary"], *cause["evidence"]] if cause else []
    if cause and cause.get("predicted_rate"):
        items.append(
            f"‖ΔZ‖ falls as k^{report['rate']:.2f}. In the long run this "
            f"{'order gives' if 'drift' in cause else 'cause suggests'} k^{cause['predicted_rate']:.2f}."
        )
    if anchor and anchor["found"]:
        items.append(anchor["summary"])
        if anchor["forecast_error"] is not None:
            items.append(
                f"Over the next {report['iterations']} iterations the forecast of ‖ΔZ‖ was off by at most "
                f"{100 * anchor['forecast_error']:.2g}%."
            )
    elif anchor and not cause:
        items.append(f"No anchor was found: {anchor['reason']}. The verdict rests on the slopes.")
    return items


def _forecast(report: Report) -> list[str]:
    outlook = report.get("forecast")
    if not outlook or not outlook["found"]:
        return [f"There is none: {outlook['reason']}."] if outlook else []
    error = outlook["check_error"]
    trusted = outlook["trusted_until"]
    check = (
        "No real iterations could be compared with it."
        if error is None
        else f"Over {outlook['checked_iterations']:,} iterations, real ADMM differed from it by {error:.2%}."
    )
    if not trusted:
        return [f"Fast-forward cannot be trusted here. {check}"]
    return [
        _time_left(outlook, report["tol"]),
        f"Fast-forward's error estimate holds for {_rough(trusted)} iterations, where r_max is "
        f"{outlook['r_max']:.1e}. {check}",
    ]


def _time_left(outlook: Report, tol: float) -> str:
    needed = outlook["iterations"]
    seconds = outlook["seconds"]
    trusted = outlook["trusted_until"]
    if needed is None:
        return f"At this σ, plain ADMM would not reach {tol:g} in {_rough(trusted)} more iterations."
    time = "" if seconds is None else f", or {_duration(seconds)},"
    claim = f"At this σ, plain ADMM would need about {_rough(needed)} more iterations{time} to reach {tol:g}"
    if outlook["extrapolated_rate"] is not None:
        return f"{claim}, if r_max goes on falling as k^{outlook['extrapolated_rate']:.2f}."
    return f"{claim}." if needed <= trusted else f"{claim}. That is past the end of the error estimate."


def _rough(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}" if count < 1e7 else f"{count:.1e}"


def _duration(seconds: float) -> str:
    units = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60}
    unit, size = next((pair for pair in units.items() if seconds >= 2 * pair[1]), ("seconds", 1))
    return f"{_rough(seconds / size) if seconds >= 2 else f'{seconds:.2g}'} {unit}"


def _cures(report: Report) -> list[str]:
    """The cures that were run on a copy, each with what it reached. Nothing untried is advised."""
    escape = report["escape"]
    face = report.get("face")
    items = []
    if escape:
        cure = "limitdyn solve --method auto (--accelerate on equilibrated data, then Newton)"
        gain = f"took r_max from {report['r_max']:.1e} to {number(escape['r_max'], '.1e')}"
        if escape["status"] == "solved_on_face":
            gain = f"found the optimal value {_objective(escape)}"
        items.append(
            f"From the stalled point, {cure if 'method' in escape else '--accelerate'} {gain} in "
            f"{_length(escape)}: {escape['status']}."
            + (f" It {escape['note']}." if escape.get("note") else "")
        )
    if face:
        items.append(
            f"face = ld.reduce_face(sdp) left n = {face['n']} and m = {face['m']}. There "
            f"ld.solve(face.sdp, accelerate=True, tol={report['tol']:g}) reached r_max "
            f"{face['r_max']:.1e} in "
            f"{face['iterations']} iterations, at the objective {_objective(face)}: {face['status']}. "
            f"On your problem, face.lift of that has r_max {face['lifted_r_max']:.1e}."
        )
    return items


def _bounds(report: Report) -> list[str]:
    if not (bounds := report.get("bounds")):
        return []
    sides = (
        ("at least", bounds["lower"], decimal.ROUND_FLOOR),
        ("at most", bounds["upper"], decimal.ROUND_CEILING),
    )
    claims = [
        f"{word} {decimal.Context(9, outwards).create_decimal(value):g}"
        for word, value, outwards in sides
        if value is not None and math.isfinite(value)
    ]
    items = [f"The optimal value is {' and '.join(claims)}."] if claims else []
    return items + ([f"Note: {bounds['reason']}."] if bounds["reason"] else [])


def _left_out(report: Report) -> list[str]:
    entries = report.get("left_out", [])
    remedies = dict.fromkeys(_REMEDIES[entry["keyword"]] for entry in entries)
    return [*(f"Not finished: {_TESTS[entry['test']]}." for entry in entries), *remedies]


def _remarks(report: Report) -> list[str]:
    """Remarks on how the run itself ended."""
    if report["status"] == "not_finite":
        return ["The squares of the data overflow the float type."]
    if report["verdict"] == "converging" or report["status"] in ("time_limit", "interrupted"):
        cut = "" if report["verdict"] == "converging" else f" ({report['status']})"
        return [
            f"The run was cut short{cut}. With --out, --resume carries on; limitdyn solve also has "
            "--method auto."
        ]
    return []
