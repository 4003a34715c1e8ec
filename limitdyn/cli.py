"""The command line."""

import contextlib
import functools
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from . import __version__, autodiff, flags
from ._command import INTERRUPTED, imports_are_done
from .base.errors import InputError, InputWarning, StorageError
from .base.files import to_json
from .base.text import printable
from .base.waiting import clock_shown
from .closed_forms import check_adjoints
from .diagnosis import diagnose as diagnosis
from .diagnosis.words import describe
from .formats.load import load
from .problem.catalogue import BUILTINS
from .problem.sdp import SDP
from .proof import verify as proof
from .proof.bounds import DEFAULT_TOL
from .proof.stored import problem_of
from .runs.compare import compare as compare_methods
from .runs.comparison import SHIFTS
from .runs.job import Options, run_job
from .runs.process import configure, mend_cache, show_every_cache_warning
from .runs.process import keep_a_spare_worker as keep_a_spare_worker
from .runs.signals import can_handle
from .runs.store import FIGURE, Run, load_run
from .solving.options import DEFAULT_MAX_ITERS, METHODS

BAD_INPUT = 2
CHECK_TOLERANCE = 1e-6
_EPILOG = f"PROBLEM is an SDPA or MATLAB file, or a built-in: {', '.join(BUILTINS)}."


class _Program(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        """Run the command line. Output is first made safe for terminals that have no σ."""
        for stream in (sys.stdout, sys.stderr):
            getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
        return super().main(*arguments, **options)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="limitdyn")
@click.pass_context
def main(context: click.Context) -> None:
    """Run ADMM on a semidefinite program, and say why it stalls."""
    configure()
    if can_handle(signal.SIGTERM):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # outside the loop too, it acts as Ctrl-C
    context.with_resource(plain_messages())
    imports_are_done()


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings and foreseen errors as one line each on standard error, without a traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        show_every_cache_warning()
        warnings.showwarning = _show_warning
        try:
            yield
        except (InputError, StorageError, MemoryError) as error:
            click.echo(f"error: {printable(str(error)) or 'out of memory'}", err=True)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            sys.exit(INTERRUPTED)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if not mend_cache(message):
        click.echo(f"warning: {printable(str(message))}", err=True)


def _execute(
    job: Callable[[SDP, Options, Callable[[str], object] | None], Run],
    problem: str,
    field: str | None,
    ignore: tuple[str, ...],
    float32: bool,
    as_json: bool,
    progress: bool | None,
    **options: Any,
) -> None:
    progress = sys.stderr.isatty() if progress is None else progress
    jax.config.update("jax_enable_x64", not float32)
    options = flags.with_splitting(**options)
    began = time.monotonic()
    with clock_shown("Reading", progress):
        dtype = np.float32 if float32 else np.float64
        sdp = load(problem, field=field, ignore=ignore, dtype=dtype, factor=False)
    # No signal is passed on, since the report is still to be printed. The exit status tells of it.
    chosen = Options(name=Path(problem).name, progress=progress, passed_on=(), began=began, **options)
    report = job(sdp, chosen, None if as_json else click.echo).report
    if as_json:
        click.echo(to_json(report))
    if options["out"] and not as_json:
        click.echo(f"\nStored in {printable(options['out'])}")
    if report["status"] == "interrupted":
        sys.exit(INTERRUPTED)


def _solve(sdp: SDP, options: Options, say: Callable[[str], object] | None) -> Run:
    run = run_job(sdp, options)
    if say:
        say(describe(run.report))
    return run


@main.command(epilog=_EPILOG)
@click.argument("problem")
@flags.method
@flags.of_run(DEFAULT_MAX_ITERS, "1e-8")
def solve(max_iters: int | None, **options: Any) -> None:
    """Solve PROBLEM, by default with plain ADMM."""
    _execute(_solve, max_iters=DEFAULT_MAX_ITERS if max_iters is None else max_iters, **options)


@main.command(epilog=_EPILOG)
@click.argument("problem", required=False)
@flags.of_run(diagnosis.DEFAULT_MAX_ITERS, "1e-10")
@click.option(
    "--ramp-iters", type=flags.Count(), help="Length of the σ ramp.  [default: an eighth of the run]"
)
@click.option(
    "--test-time",
    type=float,
    metavar="SECONDS",
    help="Time for the tests on a stall; inf for no limit.  [default: twice the run, at least 60]",
)
def diagnose(
    problem: str | None,
    max_iters: int | None,
    ramp_iters: int | None,
    test_time: float | None,
    **options: Any,
) -> None:
    """Run ADMM on PROBLEM and say whether and why it stalls. The default is a built-in that does."""
    if problem is None and options["field"] is not None:
        raise InputError("--field needs a MATLAB file")
    usual = diagnosis.DEMONSTRATION_ITERS if problem is None else diagnosis.DEFAULT_MAX_ITERS
    job = functools.partial(diagnosis.diagnose_job, diagnosis.Experiments(ramp_iters, test_time=test_time))
    problem = diagnosis.DEMONSTRATION if problem is None else problem
    _execute(job, problem, max_iters=usual if max_iters is None else max_iters, **options)


@main.command(epilog=_EPILOG)
@click.argument("problem")
@click.option("--run", "folder", metavar="DIR", help="Start from the run in this folder, finished or not.")
@click.option(
    "--tol", type=float, default=DEFAULT_TOL, show_default=True, help="Stop once the bounds are this close."
)
@click.option("--time-limit", type=float, metavar="SECONDS", help="Give the best bounds after this long.")
@flags.reading
@flags.as_json
def verify(
    problem: str,
    folder: str | None,
    field: str | None,
    ignore: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Prove a lower and an upper bound on the optimal value of PROBLEM, or of a run's folder."""
    began = time.monotonic()
    if os.path.isdir(problem):
        sdp, name = problem_of(problem)
        folder = folder or problem
    else:
        sdp = load(problem, field=field, ignore=ignore, factor=False)
        name = Path(problem).name
    bounds = proof.verify(sdp, folder, **options)
    if as_json:
        facts = {"problem": name, "n": sdp.n, "m": sdp.m, "convention": sdp.convention, "tol": options["tol"]}
        seconds = time.monotonic() - began
        click.echo(to_json({**facts, "bounds": bounds.report(), "seconds": seconds, "version": __version__}))
    else:
        click.echo(f"{printable(name)}: n = {sdp.n}, m = {sdp.m}\n{bounds}")
    if (bounds.reason or "").startswith(proof.INTERRUPTED):
        sys.exit(INTERRUPTED)


@main.command(epilog=f"{_EPILOG} A folder stands for the problem files in and below it.")
@click.argument("problems", metavar="PROBLEM...", nargs=-1, required=True)
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="METHOD",
    help=f'Once for each: {", ".join(METHODS)}, or a name with flags of solve, as in "fast: --accelerate".  '
    f"[default: those three]",
)
@flags.limits(DEFAULT_MAX_ITERS, "1e-8")
@click.option("--out", metavar="DIR", help="Store each run in this folder as it ends.")
@click.option("--resume", is_flag=True, help="Make only the runs that --out lacks.")
@click.option("--overwrite", is_flag=True, help="Replace earlier runs in --out.")
@click.option("--csv", metavar="FILE", help="Write the rows to this file.")
@click.option("--plot", metavar="FILE", help="Draw the performance profile in this file.")
@click.option("--by", type=click.Choice(list(SHIFTS)), default="seconds", help="The cost in the profile.")
@flags.progress
@flags.as_json
def compare(
    problems: tuple[str, ...],
    methods: tuple[str, ...],
    csv: str | None,
    plot: str | None,
    by: str,
    progress: bool | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Run several methods on every PROBLEM, and print a table with its shifted geometric means."""
    from .base.figure import Figure, kind_of, save_figure  # matplotlib is slow to import

    kind_of(plot or "")
    for path in map(Path, filter(None, (csv, plot))):  # now, and not after hours of runs
        if path.is_dir() or not (path.parent.is_dir() or path.parent == Path(options["out"] or "")):
            raise InputError(f"cannot write {path}: it must name a file in a folder that exists")
    given = {name: value for name, value in options.items() if value is not None}
    progress = sys.stderr.isatty() if progress is None else progress
    table = compare_methods(problems, flags.named_methods(methods or METHODS), progress=progress, **given)
    means = {cost: table.means(cost) for cost in SHIFTS}
    click.echo(to_json({"rows": table.rows, "means": means, "version": __version__}) if as_json else table)
    if csv:
        table.to_csv(csv)
    if table.interrupted:
        sys.exit(INTERRUPTED)
    if plot:
        save_figure(table.plot(by, Figure(layout="constrained").subplots()).figure, plot)


@main.command()
@click.argument("folder")
@click.option("--out", metavar="FILE", help=f"Where to write the figure.  [default: FOLDER/{FIGURE}]")
def plot(folder: str, out: str | None) -> None:
    """Draw the figure of the run stored in FOLDER."""
    path = out or os.path.join(folder, FIGURE)
    load_run(folder).plot(path)
    click.echo(printable(path))


@main.command(epilog=_EPILOG)
@click.argument("problem", default="degenerate-8")
@click.option(
    "--cases", type=click.IntRange(1), default=4, show_default=True, help="Random singular points to try."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@flags.as_json
def check(problem: str, cases: int, seed: int, as_json: bool) -> None:
    """Check the analytic Π′, Π″, δ′ and δ″ against autodiff, with PROBLEM's blocks and constraints.

    The derivatives of a solution, of the central path and of φ are checked against closed forms too.
    """
    sdp = load(problem)
    rng = np.random.default_rng(seed)
    checks = [autodiff.cross_check(sdp, *autodiff.singular_case(sdp, rng)) for _ in range(cases)]
    worst = dict(zip(autodiff.CrossCheck._fields, np.max(checks, axis=0).tolist(), strict=True))
    worst |= check_adjoints(seed)
    passed = all(error <= CHECK_TOLERANCE for error in worst.values())
    if as_json:
        click.echo(to_json({"passed": passed, "tolerance": CHECK_TOLERANCE, "cases": cases, **worst}))
    else:
        for symbol, error in zip(("Π′", "Π″", "δ′", "δ″", "∂X", "∂X(μ)", "∂φ"), worst.values(), strict=True):
            click.echo(f"{symbol:5}  largest relative difference from autodiff: {error:.1e}")
        click.echo(
            f"{'passed' if passed else 'FAILED'}: {cases} singular points, tolerance {CHECK_TOLERANCE:g}"
        )
    sys.exit(0 if passed else 1)
