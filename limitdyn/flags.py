"""The command line's options, and what they mean in Python."""

import contextlib
import shlex
from collections.abc import Callable, Iterable
from typing import Any

import click

from .admm.splitting import ADMM, PDHG, SGS, Splitting
from .base.errors import InputError
from .psd.projectors import PROJECTIONS
from .solving.options import METHODS

_SPLITTINGS: dict[str, Callable[[float], Splitting]] = {"admm": ADMM, "sgs": SGS, "pdhg": PDHG}


class Count(click.ParamType):
    name = "N"

    def convert(self, value: Any, param: Any, context: Any) -> int:
        """A whole number, also when it is written 1e6."""
        with contextlib.suppress(ValueError, OverflowError):
            if float(value) == int(float(value)):
                return int(float(value))
        raise click.BadParameter(f"{value!r} is not a whole number", context, param)


def _together(*options: Callable) -> Callable:
    """One decorator that applies several of click's options, which the help lists in this order."""

    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
progress = click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]"
)
method = click.option(
    "--method",
    type=click.Choice(METHODS),
    default="admm",
    show_default=True,
    help="auto equilibrates, accelerates, and finishes with Newton's method where that is cheaper.",
)
reading = _together(
    click.option("--field", help="Which problem of a MATLAB file, as in SDP.sdpt3."),
    click.option("--ignore", multiple=True, metavar="NAME", help="Leave out a MATLAB file's variable."),
)
_iteration = _together(
    click.option("--accelerate", is_flag=True, help="Use safeguarded extrapolation and its σ rule."),
    click.option("--splitting", type=click.Choice(list(_SPLITTINGS)), default="admm", show_default=True),
    click.option("--step", type=float, default=1.0, show_default=True, help="The splitting's step length."),
    click.option("--relaxation", type=float, help="Over-relax ADMM by this factor."),
    click.option("--presolve/--no-presolve", default=True, help="Reduce the problem first.  [default: on]"),
    click.option("--sigma", type=float, help="Hold σ at this value instead of balancing it."),
    click.option("--projection", type=click.Choice(PROJECTIONS), default="auto", show_default=True),
)


def limits(max_iters: int, tol: str) -> Callable:
    """The options that end a run."""
    return _together(
        click.option("--tol", type=float, help=f"Stop once r_max is below this.  [default: {tol}]"),
        click.option("--max-iters", type=Count(), help=f"Most iterations.  [default: {max_iters}]"),
        click.option(
            "--time-limit", type=float, metavar="SECONDS", help="Stop a run cleanly after this long."
        ),
    )


def of_run(max_iters: int, tol: str) -> Callable:
    """The options that `solve` and `diagnose` share."""
    return _together(
        limits(max_iters, tol),
        _iteration,
        click.option("--out", metavar="DIR", help="Keep checkpoints and results in this folder."),
        click.option("--resume", is_flag=True, help="Carry on from the checkpoint in --out."),
        click.option("--overwrite", is_flag=True, help="Replace an earlier run in --out."),
        click.option("--stride", type=Count(), help="Iterations between records.  [default: as needed]"),
        click.option(
            "--float32", is_flag=True, help="Compute in single precision, which cannot resolve a stall."
        ),
        reading,
        progress,
        as_json,
    )


def with_splitting(splitting: str, step: float, relaxation: float | None, **options: Any) -> dict[str, Any]:
    """The options, with `splitting`, `step` and `relaxation` made into one `Splitting`."""
    if relaxation is not None and splitting != "admm":
        raise InputError("--relaxation is for --splitting admm")
    return options | {
        "splitting": _SPLITTINGS[splitting](step) if relaxation is None else ADMM(step, relaxation)
    }


@click.command(add_help_option=False)
@method
@_iteration
def _one_method(**options: Any) -> dict[str, Any]:
    return with_splitting(**options)


def named_methods(texts: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The options of each method, which is written as one of `METHODS` or as "NAME: flags of solve"."""
    methods = {}
    for text in texts:
        name, colon, words = (part.strip() for part in text.partition(":"))
        if not name or (not colon and name not in METHODS):
            raise InputError(
                f'a method is one of {", ".join(METHODS)}, or as in "fast: --accelerate"; not {text!r}'
            )
        if name in methods:
            raise InputError(f"two methods are called {name!r}")
        try:
            flags = (["--method", name] if name in METHODS else []) + shlex.split(words)
            methods[name] = _one_method.invoke(_one_method.make_context(name, flags))
        except (click.UsageError, ValueError) as error:
            message = error.format_message() if isinstance(error, click.UsageError) else error
            raise InputError(f"the method {name!r}: {message}") from None
    return methods
