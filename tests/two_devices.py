"""The second of two CPU devices stands in for an accelerator. A child process runs this."""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import limitdyn as ld
from limitdyn.admm import loop
from limitdyn.solving import phases

jax.config.update("jax_enable_x64", True)
second = jax.devices()[1]
looped = []
paced = phases.paced


def devices_of(tree):
    return {
        device for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array) for device in leaf.devices()
    }


def watched(inputs, carry):
    result = paced(inputs, carry)
    assert isinstance(result[0], loop.LoopState)
    looped.append(devices_of(result))
    return result


phases.paced = watched

banded = jax.device_put(ld.load("banded-200"), second)
solution = ld.solve(banded, method="newton")
assert solution.status == "converged" and devices_of(solution) == {second}
assert (solution.y + 1).device == second
assert "sparse" in ld.run(banded, method="newton").report["form"]

# Presolve makes a problem of its own here, which must follow the user's.
split = ld.SDP.from_dense(np.diag([1.0, 2, 3]), np.eye(3)[None], np.ones(1))
solution = ld.solve(jax.device_put(split, second))
assert solution.status == "converged" and devices_of(solution) == {second}
assert looped and all(devices == {second} for devices in looped)

example = jax.device_put(ld.sdp3(), second)
point = ld.KKTPoint(example.sdp, example.X, example.S)
assert devices_of((point.X, point.split, point.Z, ld.limit_map(point, example.H))) == {second}

cut = ld.load("maxcut-4")
mesh = Mesh(np.array(jax.devices()), ("runs",))
spread = PartitionSpec("runs")
values = jax.shard_map(
    lambda b: ld.solve(cut.replace(b=b[0]), method="newton").objective[None],
    mesh=mesh,
    in_specs=spread,
    out_specs=spread,
    check_vma=False,
)
first, doubled = jax.jit(values)(np.ones((2, 4)) * [[1], [2]])
np.testing.assert_allclose([first, doubled / 2], ld.solve(cut, method="newton").objective, rtol=1e-6)
