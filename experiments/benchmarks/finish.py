"""The method "auto": beside CSDP and SCS on SDPLIB, and beside our own ADMM on hard instances."""

import functools
from pathlib import Path

import jax

import limitdyn as ld

from .audit import Audit, audit_solution
from .common import geometric_mean, header, instance, race, row, seconds
from .csdp_peer import audit_csdp, run_csdp
from .escape import TARGET
from .scs_peer import SCSPeer

FINISHED = "cnhil8", "cnhil10"
HARD = "swissroll", "G40-mb", "cancer-100", "neosfbr25"
_HARD_SECONDS, _SCS_SECONDS = 900, 10
_LONGER = 0.5  # seconds, below which a ratio mostly compares overheads
_RESOLUTION = 1e-3  # seconds, of the difference between two processes


def _csdp(sdp: ld.SDP, path: Path) -> tuple[Audit, dict[str, float]]:
    """At the target if that is enough, and otherwise at CSDP's own, tighter, defaults."""
    loose = {"axtol": TARGET, "atytol": TARGET, "objtol": TARGET}
    result = audit_csdp(sdp, path, **loose)
    return (result, loose) if result.reaches(TARGET) else (audit_csdp(sdp, path), {})


def _scs(sdp: ld.SDP) -> tuple[Audit, float]:
    """Tightened until it meets the target or runs out of time."""
    peer = SCSPeer(sdp)
    for eps in (TARGET, TARGET / 10, TARGET / 100, TARGET / 1000):
        result = peer.solve(eps, 10**8, time_limit_secs=_SCS_SECONDS)
        if peer.audit(result).r_max < TARGET or result["info"]["status"] != "solved":
            break
    return peer.audit(result), result["info"]["solve_time"] / 1e3


def sdplib(data: Path, out: Path) -> None:
    header(
        "SDPLIB",
        "auto, r_max",
        "ADMM + Newton",
        "s",
        "Compile, s",
        "CSDP, r_max",
        "s",
        "Ratio",
        "SCS, r_max",
        "s",
    )
    ratios, audits, longer = [], [], []
    for path in sorted(path for path in (data / "sdpa").iterdir() if not path.name.startswith("inf")):
        sdp = ld.load(path)
        ours = functools.partial(ld.solve, sdp, tol=TARGET, method="auto")
        first, solution, (csdp, parameters) = seconds(ours), ours(), _csdp(sdp, path)
        peer, reading = (functools.partial(run_csdp, path, **given) for given in (parameters, {"maxiter": 0}))
        times = race({"ours": ours, "peer": peer, "reading": reading})
        csdp_time, (scs, scs_time) = max(times["peer"] - times["reading"], _RESOLUTION), _scs(sdp)
        ratios.append(csdp_time / times["ours"])
        audits.append((audit_solution(sdp, solution), csdp, scs))
        if csdp_time > _LONGER and all(result.reaches(TARGET) for result in audits[-1][:2]):
            longer.append(ratios[-1])
        row(
            path.name.partition(".")[0],
            f"{audits[-1][0].r_max:.0e}",
            f"{solution.iterations - solution.newton_steps} + {solution.newton_steps}",
            *(f"{times['ours']:.2g}", f"{first - times['ours']:.0f}"),
            *(f"{csdp.r_max:.0e}", f"{csdp_time:.2g}", f"{ratios[-1]:.2f}"),
            *(f"{scs.r_max:.0e}", f"{scs_time:.2g}"),
        )
        jax.clear_caches()  # a process may hold only so much compiled code
    reached = [
        f"{sum(result.reaches(TARGET) for result in column)} at 1e-7" for column in zip(*audits, strict=True)
    ]
    row("all", reached[0], "", "", "", reached[1], "", f"{geometric_mean(ratios):.2f}", reached[2], "")
    print(f"\nBoth solve {len(longer)} that take CSDP over {_LONGER} s: {geometric_mean(longer):.2f}.")
    print(f"Our X and S lie outside their cones by at most {max(ours.outside for ours, *_ in audits):.0e}.")


def hard(data: Path, out: Path) -> None:
    """Finished runs are kept in `out` and not repeated."""
    header(
        "15 minutes at most", "Plain, r_max", "Iterations", "auto, r_max", "ADMM + Newton", "Minutes", "Ratio"
    )
    for name in (*FINISHED, *HARD):
        sdp = ld.load(instance(data, name))
        auto = _timed_run(sdp, "auto", out / f"{name}-auto")
        result, steps = audit_solution(sdp, auto.solution), auto.report["newton_steps"]
        ours = (
            f"{result.r_max:.1e}",
            f"{auto.report['iterations'] - steps} + {steps}",
            f"{auto.report['seconds'] / 60:.1f}",
        )
        if result.outside > 1e-12:
            raise RuntimeError(f"the point for {name} is outside its cones")
        if name in FINISHED:
            row(name, "", "", *ours, "")
            continue
        plain = _timed_run(sdp, "admm", out / f"{name}-admm")
        before = audit_solution(sdp, plain.solution).r_max
        row(name, f"{before:.1e}", plain.report["iterations"], *ours, f"{before / result.r_max:.2g}")


def _timed_run(sdp: ld.SDP, method: str, folder: Path) -> ld.Run:
    if (folder / "report.json").exists():
        return ld.load_run(folder)
    return ld.run(
        sdp, method=method, tol=TARGET, max_iters=10**9, time_limit=_HARD_SECONDS, out=folder, overwrite=True
    )
