"""What users of JAX and of Python's pools do: other devices, forks, pickles and Ctrl-C."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import limitdyn as ld
from limitdyn.newton import memory

FORKED = """
import multiprocessing, jax, limitdyn as ld
jax.config.update("jax_enable_x64", True)
def solved(method):
    return ld.solve(ld.load("maxcut-6"), method=method).status.name
solved("newton")
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(solved, ["newton"]).get(60))
    pool.apply_async(solved, ["admm"]).get(60)
"""


def test_work_stays_beside_its_data_and_under_shard_map():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    script = Path(__file__).parents[1] / "two_devices.py"
    subprocess.run([sys.executable, script], env=os.environ | {"XLA_FLAGS": flags}, check=True, timeout=600)


def test_a_small_accelerator_does_not_limit_the_host(monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 1000}

    monkeypatch.setattr(memory, "present_device", Small)
    sdp = ld.load("maxcut-6")
    assert ld.solve(sdp, method="newton").status == "converged"
    with pytest.raises(ld.InputError, match="GiB of memory"):
        jax.eval_shape(lambda b: ld.solve(sdp.replace(b=b), method="newton"), sdp.b)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_admm_in_a_forked_worker_says_to_spawn():
    child = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, timeout=300)
    assert child.stdout.strip() == "converged" and "RuntimeError" in child.stderr and "spawn" in child.stderr


def results():
    sdp = ld.load("partition-5")
    example = ld.sdp1()
    run = ld.run(sdp, method="newton")
    yield from (sdp, run, run.solution, ld.regularity(sdp), ld.reduce_face(sdp), ld.verify(sdp, run))
    yield ld.fast_forward(sdp, run.solution.Z, 1.0, 10)
    yield (point := ld.KKTPoint(example.sdp, example.X, example.S))
    yield ld.limit_map(point, example.H)
    yield ld.diagnose("sdp1")
    yield ld.sweep(example.sdp, {"sigma": [1.0, 2.0]}, max_iters=5)


def test_every_result_can_be_pickled():
    for result in results():
        copy = pickle.loads(pickle.dumps(result))
        assert type(copy) is type(result) and repr(copy) == repr(result)


def subclasses(cls):
    return [each for child in cls.__subclasses__() for each in (child, *subclasses(child))]


def test_every_error_can_be_pickled():
    pytest.importorskip("limitdyn.cvxpy")
    solution = ld.solve(ld.load("maxcut-4"), method="newton")
    errors = [cls for cls in subclasses(Exception) if cls.__module__.startswith("limitdyn")]
    assert len(errors) > 5
    for cls in errors:
        error = cls(solution if cls.__name__ == "_Unsolved" else "why")
        assert str(pickle.loads(pickle.dumps(error))) == str(error)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
def test_ctrl_c_during_the_imports_prints_no_traceback():
    command = [sys.executable, "-X", "importtime", "-m", "limitdyn", "solve", "maxcut-6"]
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        pytest.skip("a child would inherit that SIGINT is ignored")
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
        next(line for line in child.stderr if "numpy" in line)
        child.send_signal(signal.SIGINT)
        rest = child.stderr.read()
    assert child.returncode == 130 and "interrupted" in rest and "Traceback" not in rest
