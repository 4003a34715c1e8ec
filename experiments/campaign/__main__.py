"""`python -m experiments.campaign`: the paper's Experiments I and II, as tables and two figures."""

import math
from pathlib import Path
from typing import Any

import click
import jax

import limitdyn as ld
from limitdyn.base.figure import save_figure
from limitdyn.base.text import printable
from limitdyn.cli import plain_messages
from limitdyn.diagnosis.diagnose import DEFAULT_MAX_ITERS

from .drawing import first_figure, second_figure
from .instances import GROUPS, SMALL, WHERE, Source, built_in, chosen, files_in
from .protocol import Budget, Outcome, outcome_of
from .tables import tables


def sources_for(arguments: tuple[str, ...], all_files: bool) -> dict[str, Source]:
    """The instances that the command's arguments ask for. Those that have no source are named on stderr."""
    if arguments and Path(arguments[0]).is_dir():
        files = files_in(Path(arguments[0]))
        sources, missing = (files, []) if all_files else chosen(files, list(arguments[1:] or GROUPS))
    elif all_files:
        raise click.UsageError("--all-files needs a FOLDER")
    elif arguments and not built_in(arguments[0]):
        raise click.UsageError(f"{printable(arguments[0])} is neither a folder nor a built-in problem")
    else:
        sources, missing = chosen({}, list(arguments or SMALL))
    if missing:
        click.echo(f"Neither in the folder nor built in: {printable(', '.join(missing))}. {WHERE}", err=True)
    return sources


def write_results(outcomes: dict[str, Outcome], out: Path) -> None:
    (out / "table.md").write_text(tables(outcomes), encoding="utf-8")
    save_figure(first_figure(outcomes), out / "experiment-1.png")
    if ramped := {name: outcome for name, outcome in outcomes.items() if outcome.ramp is not None}:
        save_figure(second_figure(ramped), out / "experiment-2.png")


@click.command(epilog=WHERE, context_settings={"show_default": True})
@click.argument("arguments", nargs=-1, metavar="[FOLDER] [NAMES]...")
@click.option("--all-files", is_flag=True, help="Take every problem in FOLDER.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="out/campaign")
@click.option("--max-iters", type=click.IntRange(1), default=DEFAULT_MAX_ITERS, help="Where the ramp starts.")
@click.option("--work", type=float, default=math.inf, help="A limit on iterations × Σn³ up to the ramp.")
@click.option("--seconds", type=float, help="A time limit for each instance's diagnosis.")
@click.option("--horizon", type=click.IntRange(1), default=10**6, help="Where Experiment I ends.")
@click.option(
    "--full",
    type=click.FloatRange(0),
    default=20.0,
    metavar="SECONDS",
    help="Run an instance to the horizon if that takes less than this. Its forecast gets as long.",
)
@click.option("--causes/--no-causes", default=True, help="Also seek each stall's cause, and try auto.")
def main(arguments: tuple[str, ...], all_files: bool, out: Path, **limits: Any) -> None:
    """Run the instances NAMES, by default the paper's 25, from the files in and below FOLDER.

    Built-in problems stand in for missing files. With no arguments, small members of their families are run.
    Every limit is for one instance. A second call resumes.
    """
    jax.config.update("jax_enable_x64", True)
    with plain_messages():
        outcomes = {}
        for name, source in sources_for(arguments, all_files).items():
            try:
                outcomes[name] = outcome_of(source, out, Budget(**limits))
            except ld.InputError as error:  # one bad file must not cost the others their turn
                click.echo(f"skipped: {printable(str(error))}", err=True)
        if not outcomes:
            raise ld.InputError("none of the instances was found in a readable form")
        write_results(outcomes, out)
        click.echo(tables(outcomes))


if __name__ == "__main__":
    main()
