"""The gradient of a loop, against JAX's own reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from limitdyn.base.reversal import gradient_of_loop

COUNTS = np.array([0, 1, 3, 4, 5, 16, 63, 64, 65, 283], np.int32)  # around the carries of base four
X = {"start": np.array([0.3, -1.2]), "rate": np.array(0.05)}


def start(x):
    return {"point": jnp.sin(x["start"]), "k": jnp.int32(0), "unread": jnp.zeros(2)}


def step(x, old):
    point = old["point"] + x["rate"] * jnp.cos(old["point"][::-1] + old["k"])
    return {"point": point, "k": old["k"] + 1, "unread": jnp.arctan(old["unread"] + point)}


def finish(x, end):
    return x["rate"] * end["point"].prod()


def gradient(count):
    return gradient_of_loop(start, step, finish, jax.device_put(X), count)


def test_each_lane_has_the_gradient_of_its_own_number_of_steps():
    def values(x):
        def scanned(old, _):
            return step(x, old), finish(x, old)

        return jax.lax.scan(scanned, start(x), length=COUNTS.max() + 1)[1][COUNTS]

    expected, alone = jax.jit(jax.jacrev(values))(X), jax.jit(gradient)
    together = jax.jit(jax.vmap(gradient))(COUNTS)
    for name in X:
        assert_allclose(together[name], expected[name], rtol=1e-11)
        assert_allclose([alone(count)[name] for count in COUNTS], expected[name], rtol=1e-11)


def test_what_the_result_never_reads_is_left_out():
    program = str(jax.make_jaxpr(gradient)(COUNTS[1]))
    assert "cos" in program and "atan" not in program
