"""What does not change a program does not compile one."""

import contextlib

import jax
import numpy as np
import optax
import pytest
from jax._src import compiler
from problems import random_sdp

import limitdyn as ld


@pytest.fixture
def counting(monkeypatch):
    @contextlib.contextmanager
    def count():
        programs, build = [], compiler.compile_or_get_cached
        with monkeypatch.context() as patch:
            patch.setattr(
                compiler, "compile_or_get_cached", lambda *a, **k: programs.append(1) or build(*a, **k)
            )
            yield programs

    return count


def test_lengths_starts_and_numbers_share_a_program(counting):
    sdp = random_sdp()
    with counting() as programs:
        first = ld.solve(sdp, max_iters=10)
    assert programs
    with counting() as programs:
        ld.solve(sdp, max_iters=10**6)
        ld.solve(sdp, init=first)
        ld.solve(sdp, init=np.eye(5), tol=1e-3)
        ld.solve(sdp, ld.Balanced(2.0, until=500))
        ld.run(sdp)
    assert not programs


def test_equal_schedules_share_a_program_and_others_do_not(counting):
    sdp = random_sdp()
    ld.solve(sdp, optax.exponential_decay(1.0, 10, 2.0), 0, 11)
    with counting() as programs:
        same = ld.solve(sdp, optax.exponential_decay(1.0, 10, 2.0), 0, 11)
    other = ld.solve(sdp, optax.exponential_decay(1.0, 10, 3.0), 0, 11)
    assert not programs and jax.device_get((same.sigma, other.sigma)) == pytest.approx((2, 3))
