"""`python -m experiments.benchmarks DATA`: every measured figure in the docs, as Markdown tables."""

import os
import platform
from pathlib import Path

import click
import jax
import numpy as np
import scs

from limitdyn.cli import plain_messages

from . import (
    chordal,
    escape,
    forward,
    gradients,
    iteration,
    mittelmann,
    processes,
    proofs,
    reductions,
    release,
    scale,
    small,
    waiting,
)
from .fresh import Plan

CASES = {
    case.__name__: case
    for case in (
        *(iteration.warm, iteration.cold, iteration.blocks, iteration.batch),
        *(processes.startup, processes.memory, processes.everything, processes.reading, processes.theory),
        *(escape.stalls, escape.unseen, escape.scs),
        *(forward.forward, forward.million, gradients.gradients, escape.splittings),
    )
}
# These give each run a process of its own.
PLANNED = {
    case.__name__: case
    for case in (
        *(release.unchanged, release.orders, release.readme, release.steady),
        *(scale.sparse, scale.cones, scale.moments, scale.robots, scale.growth, scale.hard, scale.causes),
        *(reductions.reductions, reductions.overhead, chordal.chordal, waiting.first_calls, proofs.proofs),
        *(small.sdplib, small.models, mittelmann.mittelmann, scale.setup),
    )
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("cases", nargs=-1, type=click.Choice([*CASES, *PLANNED]))
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="out/benchmarks", show_default=True
)
@click.option("--only", metavar="NAME,...", help="Files or built-ins to run in place of a case's own.")
@click.option("--limit", type=click.FloatRange(0, min_open=True), help="Seconds for each run.")
@click.option("--rounds", type=click.IntRange(1), default=1, show_default=True, help="Of each run of ours.")
def main(
    data: Path, cases: tuple[str, ...], out: Path, only: str | None, limit: float | None, rounds: int
) -> None:
    """Run CASES, by default all. DATA holds the public instances, each in a folder such as sdpa or large."""
    if (only or limit or rounds > 1) and not (cases and set(cases) <= set(PLANNED)):
        raise click.UsageError(f"--only, --limit and --rounds are for the cases {', '.join(PLANNED)}")
    plan = Plan(data, tuple(only.split(",")) if only else (), limit, rounds)
    jax.config.update("jax_enable_x64", True)
    click.echo(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"JAX {jax.__version__}, NumPy {np.__version__}, SCS {scs.__version__}"
    )
    with plain_messages():
        for name in cases or [*CASES, *PLANNED]:
            if name in PLANNED:
                PLANNED[name](plan)
            else:
                CASES[name](data, out)


if __name__ == "__main__":
    main()
