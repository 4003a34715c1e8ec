"""Borchers's CSDP on an SDPA file. Its X is ours, its Z is our S, and its y is our −y."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import limitdyn as ld

from .audit import Audit, audit


def run_csdp(path: Path, *, solution: Path | None = None, **parameters: float) -> float:
    """The seconds of the whole process. CSDP reads its parameters from the folder that it runs in."""
    if not shutil.which("csdp"):
        raise ld.InputError("this case needs CSDP; on Debian, install coinor-csdp and libopenblas0-pthread")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "param.csdp").write_text(
            "".join(f"{key}={value}\n" for key, value in parameters.items())
        )
        began = time.perf_counter()
        subprocess.run(["csdp", path.resolve(), *filter(None, [solution])], cwd=folder, capture_output=True)
        return time.perf_counter() - began


def audit_csdp(sdp: ld.SDP, path: Path, **parameters: float) -> Audit:
    with tempfile.TemporaryDirectory() as folder:
        run_csdp(path, solution=Path(folder, "solution"), **parameters)
        first, *lines = Path(folder, "solution").read_text().splitlines()
    entries = np.loadtxt(lines, ndmin=2)
    matrix, block, row, column = (entries[:, :4].astype(int) - 1).T
    S, X = pair = np.zeros((2, sdp.layout.size))
    pair[matrix, sdp.layout.position(block, row, column)] = entries[:, 4]
    pair[matrix, sdp.layout.position(block, column, row)] = entries[:, 4]
    return audit(sdp, X, -np.array(first.split(), float), S)
