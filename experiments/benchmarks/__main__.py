"""`python -m experiments.benchmarks DATA`: every measured figure in the docs, as Markdown tables."""

import os
import platform
from pathlib import Path

import click
import jax
import numpy as np
import scs

from limitdyn.cli import plain_messages

from . import escape, finish, forward, gradients, iteration, processes, release

CASES = {
    case.__name__: case
    for case in (
        *(iteration.warm, iteration.cold, iteration.blocks, iteration.batch),
        *(processes.startup, processes.memory, processes.everything, processes.reading, processes.theory),
        *(escape.stalls, escape.unseen, escape.scs),
        *(finish.sdplib, finish.hard),
        *(forward.forward, forward.million, gradients.gradients, escape.splittings),
        *(release.first, release.steady),
    )
}


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="out/benchmarks", show_default=True
)
def main(data: Path, cases: tuple[str, ...], out: Path) -> None:
    """Run CASES, by default all. DATA holds the public instances in the folders svec, sdpa and sedumi."""
    jax.config.update("jax_enable_x64", True)
    click.echo(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"JAX {jax.__version__}, NumPy {np.__version__}, SCS {scs.__version__}"
    )
    with plain_messages():
        for name in cases or CASES:
            CASES[name](data, out)


if __name__ == "__main__":
    main()
