"""`compare`: named methods on problems of any shapes, one `run` after another."""

import dataclasses
import functools
import math
import os
import re
import signal
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from ..base.arrays import check_count, check_positive, working_dtype
from ..base.errors import InputError
from ..base.files import digest_of, read_json
from ..base.placement import beside_inputs
from ..base.status import MESSAGES
from ..base.stopwatch import stopwatch
from ..base.text import printable
from ..formats.collection import named_problems
from ..formats.load import as_problem
from ..formats.view import ModelView
from ..problem.examples import sdp1
from ..problem.sdp import SDP
from ..solving.options import OPTIONS, prepare, with_records
from .checkpoint import problem_digest
from .comparison import ERROR, INTERRUPTED, UNREADABLE, Comparison, Row, is_solved
from .job import Options, run_job
from .store import REPORT, Run, claimed, save_run

_CHOICES = *OPTIONS, "max_iters", "stride", "time_limit"  # what a method may set
_STOPPING = signal.SIGINT, signal.SIGTERM  # either ends the table, and not only its present run
_NAME_LETTERS = 40  # of a name in a folder's, which must stay short on Windows


def compare(
    problems: Any,
    methods: Mapping[str, Mapping[str, Any]],
    *,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Run every method on every problem. A run that fails is a row with its reason.

    Ctrl-C ends the table, which keeps the runs that have finished.

    Args:
        problems: files, folders, built-in names, `SDP`s and CVXPY models, in a list or a mapping from names.
        methods: for each name, options of `run`, as in {"plain": {}, "fast": {"accelerate": True}}.
        out: a folder, in which each run is stored as it ends, in a folder of its own.
        resume: read the runs that `out` holds, and make the others. Problems and methods may be added.
        overwrite: replace the earlier runs of these problems and methods.
        progress: show a progress bar.
        options: those of `run` for all methods, such as `tol` and `time_limit`. A method's own come first.
    """
    sources = named_problems(problems)
    chosen = _checked(methods, options)
    if not all(isinstance(source, SDP) for source in sources.values()):
        working_dtype(dtype=np.float64)  # or every file would be unreadable for the same reason
    rows: list[Row] = []
    with (
        claimed(out, resume, overwrite) as folder,
        tqdm(total=len(sources) * len(chosen), unit="run", disable=not progress, leave=False) as bar,
    ):
        problems = [_Problem(name, source, folder) for name, source in sources.items()]
        if not resume:
            _clear([problem.folder_of(method) for problem in problems for method in chosen], overwrite)
        for row in _rows(problems, chosen, bar):
            rows.append(row)
            bar.update()
    return Comparison(rows, tuple(chosen))


def _checked(methods: Any, shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's options in full. One that suits no problem is refused before hours go into the others."""
    if not isinstance(methods, Mapping) or not methods:
        raise InputError(
            'methods must map names to options, as in {"plain": {}, "fast": {"accelerate": True}}'
        )
    probe = sdp1(dtype=working_dtype()).sdp
    chosen = {}
    for name, own in methods.items():
        if not isinstance(name, str) or not isinstance(own, Mapping):
            raise InputError(f"a method is a name in text with a dict of options, not {name!r}: {own!r}")
        chosen[name] = {**shared, **own}
        try:
            _check_options(probe, chosen[name])
        except InputError as error:
            raise InputError(f"the method {name!r}: {error}") from None
    return chosen


def _check_options(probe: SDP, given: dict[str, Any]) -> None:
    if unknown := [key for key in given if key not in _CHOICES]:
        raise InputError(f"{unknown[0]!r} is no option; the options are {', '.join(_CHOICES)}")
    options = Options(**given)
    if options.time_limit is not None:
        check_positive(options.time_limit, "the time limit")
    task = prepare(probe, **{key: given[key] for key in given if key in OPTIONS and key != "init"})[0]
    with_records(task, check_count(options.max_iters, "max_iters"), options.stride)


def _clear(folders: list[Path | None], overwrite: bool) -> None:
    """Refuse earlier runs, or remove all at once, so that a later `resume` cannot mix old with new."""
    for folder in folders:
        if folder is not None and folder.exists():
            with claimed(folder, False, overwrite):
                pass


def _rows(problems: list["_Problem"], methods: dict[str, dict], bar: tqdm) -> Iterator[Row]:
    """The row of each run, up to the one that is interrupted. Only one problem's data are held at a time."""
    while problems:
        problem = problems.pop(0)
        for method, options in methods.items():
            try:
                bar.set_description(printable(f"{problem.name}, {method}"))
                row = problem.row(method, options)
            except KeyboardInterrupt:
                row = _failure(problem.name, method, INTERRUPTED, MESSAGES[INTERRUPTED])
            yield row
            if row["status"] == INTERRUPTED:
                return


@dataclasses.dataclass
class _Problem:
    """A problem of the table, which is read once for all methods."""

    name: str
    source: Any
    out: Path | None

    def row(self, method: str, options: dict[str, Any]) -> Row:
        """The stored row, or that of a new run. An error is not stored, so resuming tries it again."""
        if isinstance(self._read, str):
            return _failure(self.name, method, UNREADABLE, self._read)
        sdp, model = self._read
        folder = self.folder_of(method)
        identity = _identity(sdp, model, options) if folder else None
        if folder and (folder / REPORT).exists():
            return _row(_stored(folder, identity))
        try:
            run = _timed_run(sdp, model, Options(name=self.name, passed_on=_STOPPING, **options))
        except Exception as error:  # a user's rule or splitting may raise anything
            return _failure(self.name, method, ERROR, _reason(error))
        report = {
            **run.report,
            "comparison": {"method": method, **run.report["comparison"], "identity": identity},
        }
        if folder and report["status"] != INTERRUPTED:
            with claimed(folder, False, True):
                save_run(dataclasses.replace(run, report=report), folder, sdp.layout)
        return _row(report)

    def folder_of(self, method: str) -> Path | None:
        """Any text may be a name, so a digest keeps apart those that look alike to a file system."""
        words = [re.sub(r"[^A-Za-z0-9-]", "_", name[:_NAME_LETTERS]) for name in (self.name, method)]
        return self.out and self.out / "-".join([*words, digest_of([self.name, method])[:8]])

    @functools.cached_property
    def _read(self) -> tuple[SDP, ModelView | None] | str:
        """The data, or why there are none."""
        try:
            sdp = as_problem(self.source)[0]
            return sdp, ModelView.of(self.source, sdp)
        except Exception as error:  # CVXPY has errors of its own
            return _reason(error)


def _timed_run(sdp: SDP, model: ModelView | None, options: Options) -> Run:
    """A run with its times, and any model's objective, in its report.

    It writes no checkpoints, whose time would count, and gets new arrays, so no presolve is remembered.
    """
    fresh = jax.tree.map(lambda leaf: jax.device_put(leaf, may_alias=False), sdp)
    with stopwatch() as times:
        run = beside_inputs(run_job)(fresh, options)
    objective = run.report["objective"]
    of_model = None if model is None or objective is None else model.objective(objective)
    return dataclasses.replace(
        run, report={**run.report, "model_objective": of_model, "comparison": vars(times)}
    )


def _identity(sdp: SDP, model: ModelView | None, options: dict[str, Any]) -> str:
    """A digest of all that a row depends on. A rule or a splitting is known by its class and its numbers."""
    numbers = {
        name: eqx.filter(value, callable, inverse=True) if isinstance(value, eqx.Module) else value
        for name, value in options.items()
    }
    return digest_of([problem_digest(sdp), model and [model.objective(0), model.objective(1)], numbers])


def _stored(folder: Path, identity: str | None) -> dict[str, Any]:
    """The report of a stored run, which must have this identity."""
    report = read_json(folder / REPORT)
    if report.get("comparison", {}).get("identity") != identity:
        raise InputError(
            f"cannot resume: {folder} holds a run with other data or options; give the changed problem or "
            f"method a new name, or replace all runs with overwrite"
        )
    return report


def _row(report: Mapping[str, Any]) -> Row:
    status = report["status"]
    own = report["comparison"]
    of_model = report["model_objective"]
    return Row(
        problem=report["problem"],
        method=own["method"],
        status=status,
        iterations=report["iterations"],
        seconds=own["seconds"],
        compile_seconds=own["compile_seconds"],
        objective=_finite(report["objective"] if of_model is None else of_model),
        r_max=_finite(report["r_max"]),
        reason=None if is_solved(status) else MESSAGES[status],
    )


def _failure(problem: str, method: str, status: str, reason: str) -> Row:
    blank: Any = dict.fromkeys(Row.__annotations__)
    return blank | {"problem": problem, "method": method, "status": status, "reason": reason}


def _finite(value: float | None) -> float | None:
    """`value`, or None if it is not finite. JSON has it so, and a stored row must equal a new one."""
    return value if value is not None and math.isfinite(value) else None


def _reason(error: Exception) -> str:
    words = " ".join(str(error).split("\n\n")[0].split())
    return words if isinstance(error, InputError) else f"{type(error).__name__}: {words}"
