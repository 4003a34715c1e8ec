"""A run's folder: claiming it, filling it, and reading it back."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..admm.history import History
from ..admm.solution import Certificate, Solution
from ..base.errors import InputError, StorageError
from ..base.files import read_archive, read_json, replace, write_archive, write_json
from ..base.status import Status
from ..base.text import printable, summary
from ..problem.blocks import BlockMatrix, Layout
from ..problem.origin import Variables
from ..solving import door
from .lock import locked

REPORT = "report.json"
SOLUTION = "solution.npz"
HISTORY = "history.npz"
FIGURE = "figure.png"
MAIN = "checkpoint.npz"
RAMP, AHEAD, ESCAPE, FACE = "ramp", "ahead", "escape", door.FACE  # a diagnosis's phases after its main run
_LATER = *door.LATER_LEGS, RAMP, AHEAD, ESCAPE
_OURS = (REPORT, SOLUTION, HISTORY, FIGURE, MAIN, *(f"checkpoint-{phase}.npz" for phase in _LATER))
_TABLES = ("prediction", "spectrum", "forecast")
_MATRICES = ("X", "S", "Z")
_NUMBERS = ("y", "iterations", "objective", "sigma", "r_p", "r_d", "r_g", "r_max", "r_local", "newton_steps")


@dataclasses.dataclass(frozen=True)
class Run:
    """What a job leaves behind, in memory or in a folder.

    Attributes:
        report: the JSON report.
        ramp: for a diagnosis, the history of the σ ramp.
        escape: for a diagnosis, the history of the method "auto" from the stalled point.
        prediction: for an explained stall, `iteration`, and the `measured` and `predicted` ‖ΔZ‖ there.
        spectrum: for a stall, `mu` and the eigenvalues of `X` and `S` along the equilibrated central path.
        forecast: for a stall, `iteration`, `dZ` and `r_max` by fast-forward; with `real_` before each name,
            the same of real ADMM.
        variables: the solution in the file's own variables, where those are not the solution's X and y.
    """

    solution: Solution
    report: Mapping[str, Any]
    ramp: History | None = None
    escape: History | None = None
    prediction: dict[str, np.ndarray] | None = None
    spectrum: dict[str, np.ndarray] | None = dataclasses.field(default=None, kw_only=True)
    forecast: dict[str, np.ndarray] | None = dataclasses.field(default=None, kw_only=True)
    variables: Variables | None = dataclasses.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        facts = (
            printable(str(self.report.get("problem"))),
            self.report.get("verdict", ""),
            f"{self.report.get('seconds', 0):.1f} s",
        )
        return summary("Run", (), *facts) + f"\n{self.solution!r}"

    def plot(self, path: str | os.PathLike | None = None) -> Any:
        """The run's matplotlib figure, also saved to `path` if given."""
        from ..plots import plot_run  # matplotlib is slow to import, and most jobs never need it

        return plot_run(self, path)


def checkpoint_of(folder: Path, phase: str) -> Path:
    return folder / (MAIN if phase == door.MAIN else f"checkpoint-{phase}.npz")


@contextlib.contextmanager
def claimed(out: str | os.PathLike | None, resume: bool, overwrite: bool) -> Iterator[Path | None]:
    """The folder for a job, made if needed. An earlier run in it is resumed, cleared, or else protected."""
    if resume and overwrite:
        raise InputError("choose one of resume and overwrite")
    if out is None and resume:
        raise InputError("resuming needs the run's folder: give --out (out= in Python)")
    folder = None if out is None else Path(out).expanduser()
    with contextlib.ExitStack() as stack:
        try:
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(folder))
                _clear(folder, resume, overwrite)
        except OSError as error:
            raise StorageError(f"cannot use {folder} as the output folder: {error.strerror}") from error
        yield folder


def _clear(folder: Path, resume: bool, overwrite: bool) -> None:
    found = [folder / name for name in _OURS if os.path.exists(folder / name)]
    if found and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a run; carry it on with --resume, or replace it with --overwrite"
        )
    if found and resume and folder / MAIN not in found:
        raise InputError(
            f"{folder} holds results but no checkpoint to resume from; --overwrite replaces them"
        )
    for path in found if overwrite else ():
        path.unlink()


def holds_diagnosis(out: str | os.PathLike) -> bool:
    report = Path(out).expanduser() / REPORT
    return report.is_file() and "verdict" in read_json(report)


def save_run(run: Run, folder: Path, layout: Layout) -> None:
    """Store a run in its folder.

    All files are written before any replaces an old one, and the report comes last. So a folder with a report
    holds the arrays that belong to it.
    """
    staged = {name: folder / f"{name}.new" for name in (SOLUTION, HISTORY, REPORT)}
    header: dict[str, Any] = {
        "status": run.solution.status.name,
        "blocks": layout.blocks,
        "offsets": layout.offsets,
    }
    arrays = _solution_arrays(run.solution)
    if run.variables is not None:
        header["shapes"] = run.variables.shapes
        arrays |= {"variables.x": run.variables.x, "variables.y": run.variables.y}
    try:
        write_archive(staged[SOLUTION], header, arrays)
        write_archive(staged[HISTORY], {}, _series(run))
        write_json(staged[REPORT], run.report)
        for name in (REPORT, FIGURE):
            (folder / name).unlink(missing_ok=True)
        for name, path in staged.items():
            replace(path, folder / name)
    finally:
        for path in staged.values():
            path.unlink(missing_ok=True)


def _solution_arrays(solution: Solution) -> dict[str, Any]:
    arrays = {name: getattr(solution, name) for name in (*_MATRICES, *_NUMBERS)}
    arrays |= {"certificate_y": solution.certificate.y, "certificate_X": solution.certificate.X}
    return {name: value.flat if isinstance(value, BlockMatrix) else value for name, value in arrays.items()}


def _series(run: Run) -> dict[str, Any]:
    histories = {"": run.solution.history, "ramp.": run.ramp, "escape.": run.escape}
    parts = {prefix: vars(history) for prefix, history in histories.items() if history is not None}
    parts |= {f"{name}.": getattr(run, name) or {} for name in _TABLES}
    return {prefix + name: array for prefix, part in parts.items() for name, array in part.items()}


def load_run(folder: str | os.PathLike) -> Run:
    """Read back what `run`, `diagnose` or the command line stored. Arrays come as NumPy arrays."""
    folder = Path(folder).expanduser()
    if not (folder / REPORT).exists() and (folder / MAIN).exists():
        raise StorageError(f"{folder} holds only the checkpoint of an unfinished run; resume it first")
    report = read_json(folder / REPORT)
    header, arrays = read_archive(folder / SOLUTION)
    _, series = read_archive(folder / HISTORY)
    layout = Layout.of(header["blocks"])

    def part(prefix: str) -> dict[str, np.ndarray]:
        return {
            name.rpartition(".")[2]: array
            for name, array in series.items()
            if name.rpartition(".")[0] == prefix
        }

    solution = Solution(
        **{name: layout.wrap(arrays[name].ravel()) for name in _MATRICES},
        **{name: arrays[name] for name in _NUMBERS if name in arrays},  # older runs lack the last two
        status=Status.named(header["status"]),
        history=History(**part("")),
        certificate=Certificate(arrays["certificate_y"], layout.wrap(arrays["certificate_X"].ravel())),
    )
    ramp, escape = (History(**part(name)) if part(name) else None for name in ("ramp", "escape"))
    del report["format_version"]
    shapes = tuple(map(tuple, header.get("shapes", ())))
    tables = {name: part(name) or None for name in _TABLES}
    variables = Variables(arrays["variables.x"], arrays["variables.y"], shapes) if shapes else None
    return Run(solution, report, ramp, escape, variables=variables, **tables)
