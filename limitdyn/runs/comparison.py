"""The table of a comparison: its text, its CSV, its means and its performance profile."""

import csv
import dataclasses
import html
import io
import os
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
from jaxtyping import Bool, Float

from ..base import drawing
from ..base.arrays import check_positive, check_tolerance
from ..base.errors import InputError
from ..base.files import atomic
from ..base.status import is_infeasible
from ..base.text import printable

# The statuses of rows without a run.
ERROR = "error"
UNREADABLE = "unreadable"
INTERRUPTED = "interrupted"

SHIFTS = {"seconds": 1.0, "iterations": 10.0}  # by default, differences far below these hardly count
# A ratio needs a cost, also where presolve left nothing to do.
_LEAST_COSTS = {"seconds": 1e-6, "iterations": 1.0}
_PENALTY = 2.0  # times the dearest run, so that a failure is worse than any success
_FORMULA = "=+-@"  # the signs with which a spreadsheet's formula can begin
_FORMATS = {"iterations": "d", "seconds": ".3f", "compile_seconds": ".3f", "objective": ".9g", "r_max": ".1e"}
_TITLES = {"compile_seconds": "compiling"}
_MEANS = "Shifted geometric means, in which a failure counts as twice the dearest run:"

Cells = list[list[str]]  # a header, and then the rows


class Row(TypedDict):
    """One run. A number that it does not have is None."""

    problem: str
    method: str
    status: str
    iterations: int | None
    seconds: float | None  # without compiling
    compile_seconds: float | None
    objective: float | None
    r_max: float | None
    reason: str | None  # why it is not solved


def is_solved(status: str) -> bool:
    """Whether a run met its tolerance, or proved that nothing can."""
    return status == "converged" or is_infeasible(status)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The runs of `compare`, with one dict in `rows` for each problem and method.

    The means and the profile leave out a problem that could not be read, or that Ctrl-C left unfinished.
    """

    rows: list[Row]
    methods: tuple[str, ...]

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the table."""
        return any(row["status"] == INTERRUPTED for row in self.rows)

    def means(
        self, by: str = "seconds", *, shift: float | None = None, failure: float | None = None
    ) -> dict[str, float]:
        """Each method's shifted geometric mean of "seconds" or "iterations".

        That is exp(mean log(x + shift)) − shift, by default with 1 second or 10 iterations. A run that is not
        solved counts as `failure`, by default twice the dearest run in the table.
        """
        costs, solved = self._costs(by)
        shift = float(check_tolerance(SHIFTS[by] if shift is None else shift, "shift"))
        if failure is not None:
            check_positive(failure, "failure")
        if np.isnan(costs).all():
            return dict.fromkeys(self.methods, np.nan)
        charged = np.where(solved, costs, _PENALTY * np.nanmax(costs) if failure is None else failure)
        means = np.exp(np.log(charged + shift).mean(axis=0)) - shift
        return dict(zip(self.methods, means.tolist(), strict=True))

    def plot(self, by: str = "seconds", ax: Any = None) -> Any:
        """Draw Dolan and Moré's performance profile by "seconds" or "iterations". Returns `ax`, or new axes.

        A method's curve is the share of the problems that it solved within τ times the least cost.
        """
        costs, solved = self._costs(by)
        if not len(costs):
            raise InputError("a profile needs a problem on which every method has run")
        best = np.where(solved, costs, np.inf).min(axis=1, keepdims=True)
        ratios = np.where(solved, costs / best, np.inf)
        end = 2 * ratios[solved].max(initial=1)  # so that the last step shows
        ax = drawing.axes(ax)
        for index, (method, own) in enumerate(zip(self.methods, ratios.T, strict=True)):
            taus = np.unique(np.r_[1, own[np.isfinite(own)], end])
            style = {"color": drawing.colour(index, len(self.methods)), "ls": drawing.dash(index)}
            shares = (own <= taus[:, None]).mean(axis=1)
            drawing.curve(ax, taus, shares, method, drawstyle="steps-post", **style)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlim=(1, end), ylim=(-0.02, 1.02), ylabel="share of the problems solved")
        ax.set_xlabel(f"τ, {by} over those of the best method")
        drawing.legend(ax)
        return ax

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `rows` in UTF-8 with every digit. Text that a spreadsheet would run gets a ' before it."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(Row.__annotations__)
        writer.writerows([_inert(value) for value in _values(row)] for row in self.rows)
        with atomic(Path(path).expanduser()) as file:
            file.write(text.getvalue().encode())

    def __repr__(self) -> str:
        runs = self._runs()
        summary = self._summary()
        parts = _aligned(runs, 3), "\n".join(self._reasons()), f"{_MEANS}\n{_aligned(summary, 1)}"
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in (*self._reasons(), _MEANS))
        whole = _html(self._runs(), 3) + notes + _html(self._summary(), 1)
        return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'  # a $ in a name is no formula

    def _costs(
        self, by: str
    ) -> tuple[Float[np.ndarray, "problems methods"], Bool[np.ndarray, "problems methods"]]:
        """What each run cost, or NaN, and whether it solved its problem."""
        if not isinstance(by, str) or by not in SHIFTS:
            raise InputError(f'by must be "seconds" or "iterations", not {by!r}')
        problems: dict[str, dict[str, Any]] = {}
        for row in self.rows:
            if row["status"] not in (UNREADABLE, INTERRUPTED):
                problems.setdefault(row["problem"], {})[row["method"]] = row
        whole = [runs for runs in problems.values() if runs.keys() >= set(self.methods)]
        rows = [runs[method] for runs in whole for method in self.methods]
        shape = (-1, len(self.methods))
        costs = np.maximum(np.array([row[by] for row in rows], float), _LEAST_COSTS[by])
        return costs.reshape(shape), np.array([is_solved(row["status"]) for row in rows], bool).reshape(shape)

    def _runs(self) -> Cells:
        keys = [key for key in Row.__annotations__ if key != "reason"]
        body = [[_shown(key, dict(row)[key]) for key in keys] for row in self.rows]
        return [[_TITLES.get(key, key) for key in keys], *body]

    def _summary(self) -> Cells:
        solved = self._costs("seconds")[1]
        seconds = self.means("seconds")
        iterations = self.means("iterations")
        body = [
            [printable(name), f"{count} of {len(solved)}", f"{iterations[name]:.1f}", f"{seconds[name]:.3f}"]
            for name, count in zip(self.methods, solved.sum(axis=0), strict=True)
        ]
        return [["method", "solved", "iterations", "seconds"], *body]

    def _reasons(self) -> list[str]:
        """The reasons that the statuses do not tell. An unreadable problem has one for all methods."""
        notes = [
            f"{row['problem']}{', ' + row['method'] if row['status'] == ERROR else ''}: {row['reason']}"
            for row in self.rows
            if row["status"] in (ERROR, UNREADABLE)
        ]
        return [printable(note) for note in dict.fromkeys(notes)]


def _values(row: Row) -> list[Any]:
    return [dict(row)[key] for key in Row.__annotations__]


def _shown(key: str, value: Any) -> str:
    return "–" if value is None else printable(format(value, _FORMATS.get(key, "")))


def _inert(value: Any) -> Any:
    """A value for a CSV, with a ' before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(tuple(_FORMULA)) else text


def _aligned(cells: Cells, words: int) -> str:
    """The table as text. The first `words` columns are set left, and the numbers right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    specs = [f"{'<' if index < words else '>'}{width}" for index, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, specs)) for row in cells)


def _html(cells: Cells, words: int) -> str:
    def line(row: list[str], tag: str) -> str:
        parts = (
            f'<{tag} style="text-align: {"left" if index < words else "right"}">{html.escape(cell)}</{tag}>'
            for index, cell in enumerate(row)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(line(row, "td") for row in cells[1:])
    return f"<table><thead>{line(cells[0], 'th')}</thead><tbody>{body}</tbody></table>"
