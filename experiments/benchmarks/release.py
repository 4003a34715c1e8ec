"""First and later calls, beside the last release."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from .audit import reached
from .common import header, row
from .escape import RACES
from .fresh import RELEASE, ROOT, Plan, launch, released

_UNCHANGED = "SDP_demo_1", "rabmo", "quasar_50_1", *RACES
_LONG_RUNS = {"theta1": 4000, "mcp100": 4000, "truss5": 6000, "control5": 2000}
_LONG_RUNS |= {"ros_2000": 400, "cnhil10": 400, "batch": 1000}
_CALLS = "r_max", "ADMM + Newton", "MB", "Load, s", "First, s", "Second, s"
_BEFORE = f"{RELEASE}, r_max", "First, s", "Ratio", "Second, s", "Ratio"


def _beside(now: dict, before: dict) -> list:
    cells = [reached(now), *(now[key] for key in ("steps", "peak", "load", "first", "second"))]
    times = [[before[key], before[key] / now[key]] for key in ("first", "second")]
    return [*cells, reached(before), *times[0], *times[1]]


def unchanged(plan: Plan) -> None:
    """Print the calls of `auto` on problems that the release already solved well, or on those given."""
    header("auto", *_CALLS, *_BEFORE)
    with released() as old:
        for name in plan.only or _UNCHANGED:
            pair = (plan.trial("calls", 160, tree, source=plan.source(name)) for tree in (ROOT, old))
            row(name, *_beside(*pair))


def orders(plan: Plan) -> None:
    header("First plain ADMM call: largest order", "Every order up to it, s", "It alone, s", "Times as long")
    for largest in map(int, plan.only or [16]):
        sizes = [*range(2, largest + 1)], [largest]
        many, one = (plan.trial("orders", 120, sizes=chosen)["seconds"] for chosen in sizes)
        row(largest, many, one, many / one)


def readme(plan: Plan) -> None:
    """The whole command, with its imports. It takes a problem only if one is named."""
    header("`limitdyn diagnose`", f"{RELEASE}, s", "Now, s", "Ratio")

    def seconds(tree: Path, *problem: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "limitdyn", "diagnose", *problem, "--out", f"{folder}/demo"]
            process = launch(command, plan.limit or 300, tree)
        return process.seconds if process.succeeded else np.nan

    with released() as old:
        for name in plan.only or [""]:
            problem = [plan.source(name)] if name else []
            times = [[seconds(tree, *problem) for tree in (old, ROOT)] for _ in range(plan.rounds)]
            before, now = np.median(times, axis=0)
            row(name or "As in the README", before, now, before / now)


def steady(plan: Plan) -> None:
    """The name `batch` stands for 1024 runs of SDP-III under `vmap`. The versions take turns."""
    header("Plain ADMM, compiled", "Iterations", f"{RELEASE}, s", "Now, s", "Ratio", "Difference of Z")
    with released() as old:
        for name in plan.only or _LONG_RUNS:
            stores = {old: old / f"{name}-before.npy", ROOT: old / f"{name}-now.npy"}
            task: dict = {"source": plan.source(name), "iterations": _LONG_RUNS.get(name, 400)}
            once, turns = plan._replace(rounds=1), list(stores.items()) * plan.rounds
            times = [once.trial("plain", 120, tree, store=str(to), **task)["seconds"] for tree, to in turns]
            before, now = np.reshape(times, (-1, 2)).min(axis=0)
            Z, new = (np.load(store) if store.exists() else np.nan for store in stores.values())
            difference = np.linalg.norm(new - Z) / np.linalg.norm(Z)
            row(name, task["iterations"], before, now, before / now, difference)
