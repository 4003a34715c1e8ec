"""`python -m experiments`: the figures on built-in problems, with the numbers they claim."""

import importlib
from pathlib import Path

import click
import jax

from limitdyn.base.figure import save_figure

FIGURES = (
    "tracking",
    "field",
    "spikes",
    "ramps",
    "switch",
    "cones",
    "horizon",
    "splittings",
    "leakage",
    "sides",
    "rules",
)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(FIGURES))
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="out/figures", show_default=True
)
def main(names: tuple[str, ...], out: Path) -> None:
    """Make the figures NAMES, by default all."""
    jax.config.update("jax_enable_x64", True)
    out.mkdir(parents=True, exist_ok=True)
    for name in names or FIGURES:
        figure, claims = importlib.import_module(f"experiments.figures.{name}").make()
        save_figure(figure, out / f"{name}.png")
        click.echo(out / f"{name}.png")
        for claim, value in claims.items():
            click.echo(f"  {claim}: {value:.3g}")


if __name__ == "__main__":
    main()
