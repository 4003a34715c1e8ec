"""Acceleration: how much further it gets than plain ADMM, and the time to an answer beside SCS's."""

import functools
from pathlib import Path

import numpy as np

import limitdyn as ld
from limitdyn.admm.splitting import name_of

from .audit import TARGET, audit_solution
from .common import geometric_mean, header, instance, race, row, seconds
from .scs_peer import SCSPeer

STALLS = "cnhil8", "cnhil10", "gpp100", "hinf1", "control1", "arch0"
UNSEEN = "sos-4-3", "sos-5-3-1", "sos-6-2", "trap-16", "trap-20-90-1", "maxcut-120"
RACES = "hamming-8-3-4", "theta-102", "theta1", "mcp100", "qap5", "BQP-r1_10-1"


def gains(problems: dict[str, ld.SDP]) -> None:
    header("r_max after 15,000 projections", "Plain", "Accelerated", "Ratio")
    ratios = []
    for name, sdp in problems.items():
        plain, fast = (
            audit_solution(sdp, ld.solve(sdp, tol=1e-12, max_iters=15_000, accelerate=on)).r_max
            for on in (False, True)
        )
        ratios.append(plain / fast)
        row(name, f"{plain:.1e}", f"{fast:.1e}", f"{ratios[-1]:.3g}")
    row("geometric mean", "", "", f"{geometric_mean(ratios):.3g}")


def stalls(data: Path, out: Path) -> None:
    gains({name: ld.load(instance(data, name)) for name in STALLS})


def unseen(data: Path, out: Path) -> None:
    """Print the gain of acceleration on problems that played no part in choosing its defaults."""
    gains({name: ld.load(name) for name in UNSEEN})


def scs_time(peer: SCSPeer) -> tuple[float, int]:
    """Seconds and iterations at the loosest of SCS's tolerances, in half decades, that meets the target."""
    for eps in np.logspace(-6, -11, 11):
        result = peer.solve(eps, 100_000)
        if peer.audit(result).r_max <= TARGET:
            times = [
                result["info"]["solve_time"],
                *(peer.solve(eps, 100_000)["info"]["solve_time"] for _ in range(2)),
            ]
            return float(np.median(times)) / 1e3, result["info"]["iter"]
    raise RuntimeError("SCS did not reach the target")


def scs(data: Path, out: Path) -> None:
    header("Time to r_max = 1e-7", "SCS, s", "Iterations", "auto, s", "ADMM + Newton", "Ratio", "Compile, s")
    ratios = []
    for name in RACES:
        sdp = ld.load(instance(data, name))
        ours = functools.partial(ld.solve, sdp, tol=TARGET, method="auto")
        first = seconds(ours)
        solution = ours()
        time = race({"ours": ours})["ours"]
        if audit_solution(sdp, solution).r_max > TARGET:
            raise RuntimeError(f"{name} did not reach the target")
        peer, peer_iterations = scs_time(SCSPeer(sdp))
        ratios.append(peer / time)
        steps = f"{solution.iterations - solution.newton_steps} + {solution.newton_steps}"
        row(
            name,
            f"{peer:.3g}",
            peer_iterations,
            f"{time:.3g}",
            steps,
            f"{ratios[-1]:.2f}",
            f"{first - time:.0f}",
        )
    row("geometric mean", "", "", "", "", f"{geometric_mean(ratios):.2f}", "")


def splittings(data: Path, out: Path) -> None:
    """Print each splitting's result, accelerated as in "auto" and after at most 4000 iterations."""
    others = ld.ADMM(step=1.618), ld.ADMM(relaxation=1.6), ld.SGS(1.9), ld.PDHG()
    methods: dict = {"plain": {}} | {name_of(choice): {"splitting": choice} for choice in others}
    files = {name: instance(data, name) for name in RACES if name != "theta-102"}  # whose runs are far longer
    print(ld.compare(files, methods, tol=TARGET, max_iters=4000, accelerate=True))
