"""Set-up is reused for the same data, never for other data, and does not outlive them."""

import gc
import weakref

import jax
import numpy as np
from problems import random_sdp

from limitdyn.base.memo import remembered
from limitdyn.presolve.equilibration import equilibrate


def test_units_are_found_once_and_follow_the_data():
    sdp = random_sdp()
    units = equilibrate(sdp)
    assert equilibrate(sdp) is units
    for power in range(20, 30):  # each b may take the address of the last
        assert (
            2 ** (power - 5)
            < equilibrate(sdp.replace(b=2.0**power * np.asarray(sdp.b))).primal
            < 2 ** (power + 5)
        )


def test_results_go_with_their_problem():
    sdp = random_sdp()
    result, data = weakref.ref(equilibrate(sdp).rows), weakref.ref(sdp.b)
    assert result() is not None
    del sdp
    gc.collect()
    assert result() is None and data() is None


def test_arrays_that_can_change_and_tracers_are_not_remembered():
    total = remembered(lambda array: array.sum())
    mutable, fixed = np.ones(2), jax.device_put(np.ones(3))
    assert total(mutable) == 2
    mutable[0] = 5
    assert total(mutable) == 6
    assert jax.jit(lambda: total(fixed))() == 3 == total(fixed)
