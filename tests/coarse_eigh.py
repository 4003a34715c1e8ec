"""The library on the `eigh` of a TPU, with that lowering registered for the CPU. A child process runs it."""

import jax
import numpy as np
from jax._src.lax.linalg import eigh_p
from jax._src.tpu.linalg import eigh as tpu
from jax.interpreters import mlir
from numpy.testing import assert_allclose
from oracles import phi_sdp3, precise_derivatives, rotate, rotation, symmetric

import limitdyn as ld

jax.config.update("jax_enable_x64", True)
mlir.register_lowering(eigh_p, tpu._eigh_tpu_lowering, platform="cpu")

rng = np.random.default_rng(0)
Q, values = rotation(rng, 7), np.array([-1, -1e-9, -1e-12, 1e-10, 2e-10, 1, 1])
Z, exact = rotate(Q, np.diag(values)), rotate(Q, np.diag(np.maximum(values, 0)))
coarse, vectors = jax.numpy.linalg.eigh(Z)
assert np.abs(Z @ vectors - vectors * coarse).max() > 1e-12, "the lowering is not the coarse one"
assert_allclose(ld.project_psd(Z), exact, atol=1e-14)

Z, H, W = np.diag([2.0, 1, 0, 0, -1]), symmetric(rng, 5), symmetric(rng, 5)
Q = rotation(rng, 5)
second = ld.psd_second_derivative(*(rotate(Q, M) for M in (Z, H, W)))
assert_allclose(second, rotate(Q, precise_derivatives(Z, H, W)[1]), atol=1e-11)

solution = ld.solve(ld.load("degenerate-12"), tol=1e-11)
assert solution.status == "converged" and np.linalg.norm(solution.X @ solution.S) < 1e-12

example = ld.sdp3(1.6, 1e-3)
strict = example.X_strict, example.S_strict
drift = jax.jit(lambda H: ld.limit_map(ld.KKTPoint(example.sdp, example.X, example.S, 1.0, strict), H))(
    example.H
)
assert_allclose(drift.Z, phi_sdp3(1.6, 1e-3, 1.0), atol=1e-9)
