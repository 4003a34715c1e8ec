"""What is timed inside a new process, with whichever limitdyn its folder holds.

Each trial yields its figures as it gets them, so that they outlive a time limit.
"""

import functools
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import limitdyn as ld

from .audit import TARGET, audit_solution
from .fresh import PER_MEGABYTE
from .programs import PROGRAMS

Figures = Iterator[dict[str, Any]]

_REPEATED_BELOW = 0.25  # of the time limit: a longer first call gets no second
_STALL_WORK = 3e11  # iterations × Σn³


def _timed(task: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(task()), time.perf_counter() - began


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / PER_MEGABYTE


def _judged(sdp: ld.SDP, solution: ld.Solution) -> dict[str, Any]:
    steps = f"{solution.iterations - solution.newton_steps} + {solution.newton_steps}"
    return audit_solution(sdp, solution)._asdict() | {"steps": steps}


def calls(limit: float, source: str, again: bool = True) -> Figures:
    sdp, load = _timed(lambda: ld.load(source))
    task = functools.partial(ld.solve, sdp, tol=TARGET, method="auto")
    solution, first = _timed(task)
    yield {"load": load, "first": first} | _judged(sdp, solution)
    if again and first < _REPEATED_BELOW * limit:
        yield {"second": _timed(task)[1]}


def run(limit: float, source: str, tol: float = TARGET, max_iters: int = 10**9, **options: Any) -> Figures:
    """The figures of a run, timed from the file to the answer."""
    yield {"imports": _peak()}
    sdp, load = _timed(lambda: ld.load(source))
    yield {"load": load}
    left = max(limit - load, 1.0)
    result, seconds = _timed(lambda: ld.run(sdp, tol=tol, max_iters=max_iters, time_limit=left, **options))
    yield {"run": seconds, "seconds": load + seconds} | _judged(sdp, result.solution)


def diagnosis(limit: float, source: str, forecast: bool) -> Figures:
    """The figures of a diagnosis after a short run of ADMM, so that most of the time is the tests'."""
    sdp = ld.load(source)
    iterations = int(np.clip(_STALL_WORK / sdp.layout.work, 250, 8000))
    options: dict = {"time_limit": limit, "test_time": np.inf, "forecast": forecast, "escape": False}
    result, seconds = _timed(lambda: ld.diagnose(sdp, max_iters=iterations, **options))
    cause, outlook = (result.report[key] or {} for key in ("cause", "forecast"))
    yield {
        "seconds": seconds,
        "iterations": int(result.solution.iterations),
        "verdict": result.verdict,
        **cause,
        "forecast": outlook,
    }


def plain(limit: float, source: str, iterations: int, store: str) -> Figures:
    """Compiled ADMM: the best of three, since a few per cent are at stake."""
    if source == "batch":
        example = ld.sdp3()
        starts = np.stack([example.start(t) for t in np.logspace(-5, -1, 1024)])
        batched = jax.jit(jax.vmap(lambda Z: ld.solve(example.sdp, 1.0, 0, iterations, Z)))
        task = functools.partial(batched, starts)
    else:
        task = functools.partial(ld.solve, ld.load(source), tol=0, max_iters=iterations)
    solution = task()
    np.save(store, jax.tree.leaves(solution.Z)[0])
    yield {"r_max": float(np.max(solution.r_max)), "seconds": min(_timed(task)[1] for _ in range(3))}


def search(limit: float, source: str) -> Figures:
    """The search for steps of presolve, and a solve without it. Each is the best of three on fresh data."""
    from limitdyn.solving.options import prepare
    from limitdyn.solving.presolved import Presolved

    searches, solves = [], []
    for _ in range(3):
        sdp = ld.load(source)
        solves.append(_timed(functools.partial(ld.solve, sdp, tol=TARGET, method="auto", presolve=False))[1])
        searches.append(_timed(functools.partial(Presolved.of, *prepare(sdp, method="auto")))[1])
    yield {"search": min(searches), "solve": min(solves)}


def modelled(limit: float, model: str) -> Figures:
    """Each solve through CVXPY, and then by Clarabel on a model of its own."""
    from limitdyn.cvxpy import Solver

    from .models import MODELS, inequalities

    inequalities([2]).solve(solver="CLARABEL")  # for what CVXPY imports on its first use
    solves = []
    for ours, theirs in zip(MODELS[model](), MODELS[model](), strict=True):
        value, seconds = _timed(functools.partial(ours.solve, solver=Solver()))
        peak = _peak()
        right, peer = _timed(functools.partial(theirs.solve, solver="CLARABEL"))
        violation = max((float(np.max(rule.violation())) for rule in ours.constraints), default=0.0)
        solves.append([seconds, peer, abs(value - right) / (1 + abs(right)), violation, peak])
        yield {"solves": solves}


def orders(limit: float, sizes: list[int]) -> Figures:
    from .models import inequalities

    sdp = ld.from_cvxpy(inequalities(sizes))
    yield {"seconds": _timed(lambda: ld.solve(sdp, tol=0, max_iters=100))[1]}


def program(limit: float, called: str) -> Figures:
    """One of the small programs. Later calls go on for a second, since a few per cent are at stake."""
    call = PROGRAMS[called]()
    began = time.process_time()
    first = _timed(call)[1]
    yield {"first": first, "processor": time.process_time() - began}
    later: list[float] = []
    while sum(later) < 1:
        later.append(_timed(call)[1])
    yield {"second": min(later)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ld.InputWarning)
    for figures in globals()[sys.argv[1]](float(sys.argv[2]), **json.loads(sys.argv[3])):
        print(json.dumps(figures), flush=True)
