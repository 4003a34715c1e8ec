"""The runs that a release stored in `tests/stored`, and the checks that they share."""

import json
import shutil
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import limitdyn as ld


class Release:
    """A folder of archives, each of which is a run's folder, byte for byte.

    `results` has the release's own figures, at the checkpoint and at the end of an unbroken run. The problems
    are stored too, since a checkpoint is tied to their bits.
    """

    def __init__(self, name):
        self.folder = Path(__file__).parent / "stored" / name
        self.results = json.loads((self.folder / "results.json").read_text())

    def problem(self, name):
        with np.load(self.folder / f"{name}.npz") as data:
            kinds = data["kinds"].tolist()
            C, A = ([data[f"{symbol}{i}"] * 1.0 for i in range(len(kinds))] for symbol in "CA")
            return ld.SDP.from_blocks(C, A, data["b"] * 1.0, kinds)

    def unpacked(self, case, folder):
        shutil.unpack_archive(self.folder / f"{case}.zip", folder)
        return folder

    def resumed(self, case, sdp, folder, **options):
        """The stored run must open whole, and its records must begin those of the resumed one."""
        stored = ld.load_run(self.unpacked(case, folder))
        before, report = stored.solution, stored.report
        assert_figures(before, self.results[case]["stored"], 1e-14)
        assert (report["status"], report["iterations"]) == ("max_iters", before.history.iteration[-1])
        assert_allclose(ld.kkt_residuals(sdp, before.X, before.y, before.S).r_d, report["r_d"], atol=1e-9)
        ld.run(sdp, out=folder, resume=True, **options)
        after = ld.load_run(folder).solution
        for name in ("iteration", "r_max", "dZ", "sigma", "newton"):
            earlier = getattr(before.history, name)
            assert_array_equal(getattr(after.history, name)[: len(earlier)], earlier)
        return after


def assert_figures(solution, figures, rtol):
    Z = solution.Z.to_dense() if isinstance(solution.Z, ld.BlockMatrix) else solution.Z
    assert (solution.status.name, solution.iterations) == (figures["status"], figures["iterations"])
    assert_allclose(np.linalg.norm(Z), figures["norm_Z"], rtol=rtol)
    assert_allclose(solution.y[:3], figures["y"], rtol=rtol)
    for name in ("objective", "sigma"):
        assert_allclose(getattr(solution, name), figures[name], rtol=rtol)
    assert_allclose(solution.r_max, figures["r_max"], atol=rtol)
