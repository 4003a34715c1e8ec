"""The paper's Experiments I and II over a folder of Mittelmann's instances."""

import dataclasses
import json
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path

import click
import jax
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import limitdyn as ld
from limitdyn.base.drawing import legend
from limitdyn.base.figure import save_figure
from limitdyn.base.text import number, printable
from limitdyn.cli import INTERRUPTED, plain_messages
from limitdyn.diagnosis.diagnose import DEFAULT_MAX_ITERS
from limitdyn.diagnosis.evidence import LAW, follows_law, slopes_of
from limitdyn.formats.collection import ENDING, problem_files
from limitdyn.plots import draw_angle, draw_progress, draw_ramp

PAPER = {
    "easy": "1et2048 1zc1024 cphil12 G48mb G48mc hamming8 hamming9 theta12 theta102 theta123",
    "hard, I": "cnhil10 foot neu1g neu3g texture",
    "hard, II": "1dc1024 G40mb hand neosfbr25 r12000 swissroll",
    "hard, III": "1tc2048 cancer100 neosfbr30e8 neu2g",
}
GROUPS = {name: group for group, names in PAPER.items() for name in names.split()}
WHERE = (
    "The instances are at https://plato.asu.edu/ftp/sparse_sdp.html in SDPA format. MATLAB copies of "
    "some are in the GitHub repositories ComputationalRobotics/2025-admmsdp-linearconv and "
    "unc-optimization/SieveSDP."
)
_FULL_NAMES = {"hamming834": "hamming8", "hamming956": "hamming9"}


def paper_name(stem: str) -> str | None:
    """Collections punctuate the names differently: 1dc.1024, 1dc-1024, hamming_8_3_4."""
    plain = re.sub(r"[^a-z0-9]", "", stem.lower())
    return next((name for name in GROUPS if name.lower() == _FULL_NAMES.get(plain, plain)), None)


def classify(run: ld.Run) -> str:
    """Easy if r_max reached 1e-10, hard if the run stalled, and undecided if the budget ended before either.

    A hard instance is in group I if the slopes of the whole ramp follow the law, in II if those of its
    first third do, and otherwise in III. Before the paper's 40,000 iterations a transient can pass for any
    of them, so a shorter run gets no group, unless it has followed the law close to a solution.
    """
    report = run.report
    if run.ramp is None:
        return {"converged": "easy", "infeasible": "infeasible"}.get(report["verdict"], "undecided")
    if report["iterations"] < DEFAULT_MAX_ITERS and report["verdict"] != "second_order_stall":
        return "stalled, too short for a group"
    if follows_law(slopes_of(run.ramp)):
        return "hard, I"
    return "hard, II" if follows_law(slopes_of(run.ramp[: len(run.ramp) // 3])) else "hard, III"


def run_instance(path: Path, folder: Path, max_iters: int, work: float, seconds: float | None) -> ld.Run:
    """An instance that has had this budget is read back. Any other carries on from its checkpoint."""
    sdp = ld.load(path)
    max_iters = max(1, int(min(max_iters, work / sdp.layout.work)))
    marker, budget = folder / "budget.json", json.dumps({"max_iters": max_iters, "seconds": seconds})
    if marker.exists() and marker.read_text() == budget:
        return ld.load_run(folder)
    options: dict = {"out": folder, "resume": True, "time_limit": seconds, "progress": sys.stderr.isatty()}
    options |= {"explain": False, "forecast": False, "bounds": False, "test_time": math.inf}
    options["ramp_iters"] = min(max(max_iters // 8, 50), 5000)  # the paper's ramp, which is never shortened
    run = ld.diagnose(sdp, name=path.name, max_iters=max_iters, **options)
    if run.report["status"] == "interrupted":
        sys.exit(INTERRUPTED)
    marker.write_text(budget)
    return run


def with_way_out(run: ld.Run, path: Path, folder: Path, seconds: float | None) -> ld.Run:
    """`diagnose` tries "auto" only on a stall. This tries it on any other run that has not finished."""
    if run.report["escape"] or classify(run) in ("easy", "infeasible"):
        return run
    earlier = ld.load_run(folder).report if (folder / "report.json").exists() else {}
    if earlier.get("problem") != (name := f"{path.name} from iteration {run.report['iterations']}"):
        options: dict = {"out": folder, "overwrite": True, "time_limit": seconds and seconds / 3}
        earlier = ld.run(
            path, method="auto", tol=run.report["tol"], init=run.solution, name=name, **options
        ).report
    if earlier["status"] == "interrupted":
        (folder / "report.json").unlink()
        sys.exit(INTERRUPTED)
    return dataclasses.replace(run, report={**run.report, "escape": earlier})


def table(runs: dict[str, ld.Run]) -> str:
    rows = [
        [
            "Instance",
            "n",
            "Iterations",
            "Minutes",
            "r_max",
            "Angle",
            "Slopes ΔX, ΔS, r_p, r_d",
            "Cause",
            "r_max by auto",
            "Here",
            "Paper",
        ],
        ["---"] * 11,
    ]
    for name, run in runs.items():
        report, slopes = run.report, run.report["slopes"]
        rows.append(
            [
                re.sub(r"([\\`*_|<>\[\]&~$])", r"\\\1", printable(name)),
                *(str(report[key]) for key in ("n", "iterations")),
                f"{report['seconds'] / 60:.1f}",
                *(number(report[key], ".0e") for key in ("r_max", "angle")),
                ", ".join(number(slopes[key], "+.2f") for key in LAW) if slopes else "",
                report["cause"]["kind"] if report.get("cause") else "",
                number(report["escape"]["r_max"], ".0e") if report["escape"] else "",
                classify(run),
                GROUPS.get(paper_name(name) or "", ""),
            ]
        )
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def grid(runs: dict[str, ld.Run], *painters: Callable[[Axes, ld.Run], None]) -> Figure:
    """One cell for each run, with one panel in it for each painter."""
    columns = min(len(runs), 4)
    rows = math.ceil(len(runs) / columns)
    figure = Figure(figsize=(3.8 * columns, 3 * rows * len(painters) + 0.4), layout="constrained")
    for cell, (name, run) in enumerate(runs.items()):
        for level, paint in enumerate(painters):
            row = cell // columns * len(painters) + level
            ax = figure.add_subplot(rows * len(painters), columns, row * columns + cell % columns + 1)
            paint(ax, run)
            ax.grid(alpha=0.25)
            if level == 0:
                ax.set_title(f"{printable(name)}\n{classify(run)}", parse_math=False, fontweight="bold")
            if cell == 0 or len(painters) == 1:
                legend(ax, 7)
    return figure


def _draw_ramp(ax: Axes, run: ld.Run) -> None:
    if run.ramp is not None:
        draw_ramp(ax, run.ramp, run.report["slopes"])


def write_results(runs: dict[str, ld.Run], out: Path) -> None:
    (out / "table.md").write_text(table(runs), encoding="utf-8")
    first = grid(
        runs,
        lambda ax, run: draw_angle(ax, run.solution.history),
        lambda ax, run: draw_progress(ax, run.solution.history),
    )
    save_figure(first, out / "experiment-1.png")
    if hard := {name: run for name, run in runs.items() if run.ramp is not None}:
        second = grid(hard, _draw_ramp)
        save_figure(second, out / "experiment-2.png")


def instances(folder: Path, wanted: list[str] | None) -> tuple[dict[str, Path], list[str]]:
    """The files to run by name, and the wanted names that have no file."""
    files = {ENDING.sub("", path.name): path for path in problem_files(folder)}
    if wanted is None:
        return files, []
    keys = {name: paper_name(name) or name for name in [*files, *wanted]}
    chosen = {name: path for name, path in files.items() if keys[name] in map(keys.get, wanted)}
    return chosen, [name for name in wanted if keys[name] not in map(keys.get, chosen)]


@click.command(epilog=WHERE)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--all-files", is_flag=True, help="Take every problem in FOLDER.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="out/campaign", show_default=True
)
@click.option(
    "--max-iters", type=click.IntRange(1), default=40_000, show_default=True, help="For each instance."
)
@click.option("--work", type=float, default=math.inf, help="A limit on iterations × Σn³ for each instance.")
@click.option("--seconds", type=float, help="A time limit for each instance.")
def main(
    folder: Path,
    names: tuple[str, ...],
    all_files: bool,
    out: Path,
    max_iters: int,
    work: float,
    seconds: float | None,
) -> None:
    """Run the instances NAMES, by default the paper's 25, in and below FOLDER. A second call resumes."""
    jax.config.update("jax_enable_x64", True)
    with plain_messages():
        files, missing = instances(folder, None if all_files else list(names or GROUPS))
        if missing:
            click.echo(f"Not in the folder: {printable(', '.join(missing))}. {WHERE}", err=True)
        runs = {}
        for name, path in files.items():
            try:
                run = run_instance(path, out / path.name, max_iters, work, seconds)
                runs[name] = with_way_out(run, path, out / f"{path.name}-auto", seconds)
            except ld.InputError as error:  # one bad file must not cost the others their turn
                click.echo(f"skipped: {printable(str(error))}", err=True)
        if not runs:
            raise ld.InputError(f"{folder} holds none of the instances in a readable form")
        write_results(runs, out)
        click.echo(table(runs))


if __name__ == "__main__":
    main()
