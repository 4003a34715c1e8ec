"""Caps on the equations that a caller's `jit` has to compile. Nothing here is compiled."""

import jax
import pytest
from jax.extend.core import jaxprs_in_params

from experiments.benchmarks.programs import PROGRAMS

# Each is about a tenth above its count, since versions of JAX trace a little differently.
CAPS = {"sweep": 1900, "sweep_auto": 2950, "gradients": 6200, "gradients_newton": 5500, "layer": 5700}


def equations(jaxpr):
    """The number of equations, with those of an inner program counted at each call, as XLA inlines them."""
    return sum(1 + sum(map(equations, jaxprs_in_params(equation.params))) for equation in jaxpr.eqns)


@pytest.mark.parametrize("name", CAPS)
def test_a_program_stays_within_its_cap(name):
    assert equations(jax.make_jaxpr(PROGRAMS[name]())().jaxpr) <= CAPS[name]
