"""New processes, each with an empty compile cache and a time limit."""

import collections
import contextlib
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

RELEASE = "fe1fab0"
ROOT = Path(__file__).parents[2]

# A child starts out with its parent's peak memory, so a small process in between does the measuring.
# A wait with a timeout polls, up to 50 ms apart, so a timer keeps the limit instead.
_LAUNCH = """
import resource, subprocess, sys, threading, time
began, child = time.perf_counter(), subprocess.Popen(sys.argv[2:])
timer = threading.Timer(float(sys.argv[1]), child.kill)
timer.daemon = True
timer.start()
status = child.wait()
print("\\n", time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, status)
"""
PER_MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3  # of ru_maxrss


class Process(NamedTuple):
    seconds: float
    megabytes: float
    output: str
    succeeded: bool


def launch(command: list[Any], limit: float, folder: Path | str = ".", cache: str | None = None) -> Process:
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as empty:
        environment |= {"XDG_CACHE_HOME": cache or empty, "PYTHONPATH": str(ROOT)}
        arguments = [sys.executable, "-S", "-c", _LAUNCH, *map(str, [limit, *command])]
        printed = subprocess.check_output(arguments, text=True, cwd=folder, env=environment)
    output, _, figures = printed.rstrip().rpartition("\n")
    seconds, peak, status = map(float, figures.split())
    return Process(seconds, peak / PER_MEGABYTE, output.strip(), status == 0)


@contextlib.contextmanager
def released() -> Iterator[Path]:
    """A folder in which Python imports the release, taken from this clone's history."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "limitdyn"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


class Plan(NamedTuple):
    """What the command line asks of a case."""

    data: Path
    only: tuple[str, ...]
    limit: float | None
    rounds: int

    def trial(self, name: str, limit: float, tree: Path = ROOT, **arguments: Any) -> dict[str, Any]:
        """The figures of `trials.name`, and the `peak` in MB. One that it did not get to is NaN.

        With several rounds they come from that with the median time.
        """
        limit = self.limit or limit
        command = [sys.executable, "-m", "experiments.benchmarks.trials", name, limit, json.dumps(arguments)]
        runs = [launch(command, 1.25 * limit + 30, tree) for _ in range(self.rounds)]
        run = runs[np.argsort([run.seconds for run in runs])[len(runs) // 2]]
        figures = collections.defaultdict(lambda: math.nan, peak=run.megabytes)
        for line in run.output.splitlines():
            figures.update(json.loads(line))
        return figures

    def source(self, name: str) -> str:
        """The file of this name, or else the name, as that of a built-in."""
        return next((str(path.resolve()) for path in self.data.glob(f"*/{name}.*")), name)
