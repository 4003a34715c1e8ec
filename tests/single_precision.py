"""Checks that need a process in which x64 was never turned on. `test_platforms.py` runs this."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import phi_sdp3, precise_derivatives, symmetric

settings = dict(jax.config.values)
import limitdyn as ld  # noqa: E402

assert (
    all(jax.config.values[name] == value for name, value in settings.items())
    and not jax.config.jax_enable_x64
)

for refused in (lambda: ld.load("sdp1"), lambda: ld.project_psd(np.eye(2)), ld.sdp3):
    with pytest.raises(ld.InputError, match="jax_enable_x64.*float32"):
        refused()

for projection in ("auto", "polynomial"):
    solution = ld.solve(ld.load("hamming-6-1", dtype=np.float32), projection=projection)
    assert solution.status == "converged" and solution.X.dtype == np.float32
    assert_allclose(solution.objective, -32, rtol=1e-3)

solution = ld.solve(ld.load("hamming-6-1", dtype=np.float32), method="newton")
assert solution.status == "converged" and solution.X.dtype == np.float32
assert_allclose(solution.objective, -32, rtol=1e-3)

example = ld.sdp3(1, 0.5, dtype=np.float32)
drift = ld.limit_map(ld.KKTPoint(example.sdp, example.X, example.S), example.H)
assert drift.status == "ok"
assert_allclose(drift.Z, phi_sdp3(1, 0.5, 1.0), atol=1e-4)

runs = ld.sweep(example.sdp, {"sigma": np.logspace(-0.5, 0.5, 40)}, accelerate=True)
assert np.all(runs.status == "converged")
assert_allclose(runs.objective, 0, atol=1e-3)

rng = np.random.default_rng(0)
case = [A.astype(np.float32) for A in (np.diag([2.0, 1, 0, 0, -1]), symmetric(rng, 5), symmetric(rng, 5))]
assert_allclose(ld.psd_second_derivative(*case), precise_derivatives(*case)[1], atol=1e-4)
