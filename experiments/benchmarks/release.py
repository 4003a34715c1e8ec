"""Beside the first release, which is taken from this clone's history. Each call has a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import header, instance, row

_RELEASE = "81951dc"
_ROUNDS = 3
_PRELUDE = """
import sys, time, jax, numpy as np; jax.config.update("jax_enable_x64", True); import limitdyn as ld
sdp, example = ld.load(sys.argv[1]), ld.sdp3()
def seconds(task):
    began = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - began
"""
_STALLED = """
Z = np.asarray(ld.solve(example.sdp, 1.0, 0, 200, example.start(1e-4), scale=False).Z)
jax.clear_caches()
"""
_LONG_RUN = """
run = lambda: ld.solve(sdp, tol=0, max_iters={iterations})
np.save(sys.argv[2], jax.tree.leaves(run().Z)[0])
print(seconds(run))
"""
_FIRST_CALLS = {
    "`solve`, theta1": ("theta1", "", "ld.solve(sdp)"),
    "`solve`, mcp100": ("mcp100", "", "ld.solve(sdp)"),
    "`KKTPoint` and φ": (
        "truss1",
        "",
        "ld.limit_map(ld.KKTPoint(example.sdp, example.X, example.S), example.H)",
    ),
    "`explain`": ("truss1", _STALLED, "ld.explain(example.sdp, Z, 1.0)"),
    "`diagnose()`": ("truss1", "", "ld.diagnose()"),
}
_LONG_RUNS = {
    "theta1": 4000,
    "mcp100": 4000,
    "truss5": 6000,
    "control5": 2000,
    "ros_2000": 400,
    "cnhil10": 400,
}


@contextlib.contextmanager
def _trees() -> Iterator[tuple[Path, Path]]:
    """The folders from which Python imports the release, and the present code."""
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "archive", _RELEASE, "limitdyn"], cwd=root)
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        yield Path(old), root


def _printed(tree: Path, code: str, *arguments: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _PRELUDE + code, *arguments], cwd=tree))


def _readme_command(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "limitdyn", "diagnose", "--out", f"{folder}/demo"]
        began = time.perf_counter()
        subprocess.check_output(command, cwd=tree, env=os.environ | {"XDG_CACHE_HOME": folder})
        return time.perf_counter() - began


def _report(name: str, pairs: list[list[float]], *more: str) -> None:
    before, now = np.median(pairs, axis=0)
    row(name, f"{before:.3g}", f"{now:.3g}", f"{before / now:.2f}", *more)


def first(data: Path, out: Path) -> None:
    header("First call", "First release, s", "Now, s", "Ratio")
    with _trees() as trees:
        for name, (problem, setup, call) in _FIRST_CALLS.items():
            code, path = f"{setup}print(seconds(lambda: {call}))", instance(data, problem).resolve()
            _report(name, [[_printed(tree, code, path) for tree in trees] for _ in range(_ROUNDS)])
        _report("`limitdyn diagnose`", [list(map(_readme_command, trees)) for _ in range(_ROUNDS)])


def steady(data: Path, out: Path) -> None:
    header("Plain ADMM, compiled", "First release, s", "Now, s", "Ratio", "Difference of Z")
    with _trees() as trees:
        files = trees[0] / "before.npy", trees[0] / "now.npy"
        for name, iterations in _LONG_RUNS.items():
            code, path = _LONG_RUN.format(iterations=iterations), instance(data, name).resolve()
            sides = list(zip(trees, files, strict=True))
            times = [[_printed(tree, code, path, file) for tree, file in sides] for _ in range(_ROUNDS)]
            before, now = map(np.load, files)
            difference = np.linalg.norm(now - before) / np.linalg.norm(before)
            _report(f"{name}, {iterations} iterations", times, f"{difference:.0e}")
