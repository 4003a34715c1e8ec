"""The cost of one iteration, beside the NumPy loop and SCS."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

import limitdyn as ld

from .baseline import NumpyADMM
from .common import header, instance, race, row, seconds, with_threads
from .scs_peer import SCSPeer

THREADS = sorted({1, os.cpu_count() or 1})
_COLUMNS = (
    "Iterations",
    "Peer, ms",
    "limitdyn, ms",
    "Ratio",
    "Compile, s",
    "Z against eigh",
    "Angles against eigh",
)
_COLD_SECONDS = 2.5


def agreement(fast: ld.Solution, plain: ld.Solution) -> tuple[str, str]:
    """The relative difference of the last Z, and the largest of the angles 10⁴ times above their floor."""
    a, b = (np.ravel(jax.tree.leaves(solution.Z)[0]) for solution in (fast, plain))
    resolved = plain.history.angle > 1e4 * plain.history.angle_floor
    angles = np.abs(fast.history.angle[resolved] / plain.history.angle[resolved] - 1)
    return f"{np.linalg.norm(a - b) / np.linalg.norm(b):.0e}", f"{np.max(angles, initial=0):.0e}"


def report(name: str, iterations: int, peer: float, ours: float, first: float, *agreed: str) -> None:
    """`peer` is seconds for each iteration; `ours` and `first`, with compilation, are for the whole run."""
    each = ours / iterations
    row(
        name,
        iterations,
        f"{1e3 * peer:.3g}",
        f"{1e3 * each:.3g}",
        f"{peer / each:.2f}",
        f"{first - ours:.1f}",
        *agreed,
    )


def against_numpy(
    name: str, sdp: ld.SDP, start: ld.Solution | None, iterations: int, peer_iterations: int
) -> None:
    sigma = 1.0 if start is None else float(start.sigma)
    X, S = np.zeros((2, sdp.layout.size)) if start is None else (np.ravel(start.X), np.ravel(start.S))
    ours = functools.partial(ld.solve, sdp, sigma, 0, iterations, start)
    peer = functools.partial(NumpyADMM(sdp).run, X, S, sigma)
    trial = functools.partial(peer, max(1, peer_iterations // 16))
    trials = race({count: with_threads(count, trial) for count in THREADS})
    best = with_threads(min(trials, key=trials.__getitem__), functools.partial(peer, peer_iterations))
    results: list[ld.Solution] = []
    first = seconds(lambda: results.append(ours()))
    times = race({"ours": ours, "peer": best})
    agreed = agreement(results[0], ours(projection="eigh"))
    report(name, iterations, times["peer"] / peer_iterations, times["ours"], first, *agreed)


def warm(data: Path, out: Path) -> None:
    """Deep in a run. Getting there takes minutes the first time; the state is then kept in `out`."""
    header("Against NumPy, warm", *_COLUMNS)
    for name, depth, iterations, peer_iterations in (
        ("cnhil10", 40_000, 2000, 500),
        ("maxcut_G14", 3000, 200, 20),
    ):
        sdp = ld.load(instance(data, name))
        start = ld.run(sdp, tol=0, max_iters=depth, out=out / name, resume=True).solution
        against_numpy(f"{name} from {depth}", sdp, start, iterations, peer_iterations)


def cold(data: Path, out: Path) -> None:
    """From zero, for as many iterations as take a few seconds."""
    header("Against NumPy, cold", *_COLUMNS)
    for path in sorted((data / "svec").glob("*.mat")):
        sdp = ld.load(path)
        zero = np.zeros(sdp.layout.size)
        pace = seconds(functools.partial(NumpyADMM(sdp).run, zero, zero, 1.0, 3)) / 3
        iterations = int(np.clip(round(_COLD_SECONDS / pace), 16, 500))
        against_numpy(path.stem, sdp, None, iterations, iterations)


def blocks(data: Path, out: Path) -> None:
    header("Against SCS", *_COLUMNS)
    for name, iterations in (("ros_2000", 500), ("truss5", 4000)):
        sdp = ld.load(instance(data, name))
        ours, peer = functools.partial(ld.solve, sdp, None, 0, iterations), SCSPeer(sdp)
        first = seconds(ours)
        paces: list[float] = []

        def run_peer(peer: SCSPeer = peer, iterations: int = iterations, paces: list = paces) -> None:
            info = peer.solve(0, iterations)["info"]
            paces.append(info["solve_time"] / info["iter"] / 1e3)

        time = race({"ours": ours, "peer": run_peer}, rounds=5)["ours"]
        report(
            name,
            iterations,
            float(np.median(paces)),
            time,
            first,
            *agreement(ours(), ours(projection="eigh")),
        )


def batch(data: Path, out: Path) -> None:
    """1024 runs of SDP-III through plain `jax.vmap`."""
    example, iterations = ld.sdp3(), 1000
    starts = np.stack([example.start(t) for t in np.logspace(-5, -1, 1024)])

    def vmapped(projection: str) -> Any:
        solve = jax.jit(
            jax.vmap(lambda Z: ld.solve(example.sdp, 1.0, 0, iterations, Z, projection=projection))
        )
        return lambda: solve(starts)

    baseline, few = NumpyADMM(example.sdp), starts[::64]
    pairs = [(np.ravel(ld.project_psd(Z)), np.ravel(ld.project_psd(-Z))) for Z in few]
    tasks = {"ours": vmapped("auto"), "eigh": vmapped("eigh")}
    first, agreed = seconds(tasks["ours"]), agreement(tasks["ours"](), tasks["eigh"]())
    times = race(tasks | {"numpy": lambda: [baseline.run(*pair, 1.0, iterations) for pair in pairs]})
    header("1024 runs of SDP-III", *_COLUMNS)
    for name, time in (
        ("NumPy loop", times["numpy"] * len(starts) / len(few)),
        ("vmapped eigh", times["eigh"]),
    ):
        report(f"against a {name}", iterations, time / iterations, times["ours"], first, *agreed)
