import errno
import json
import os
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import mixed_sdp, partition

import limitdyn as ld
from limitdyn.runs.driver import Driver
from limitdyn.solving.engine import Progress

VERSION_1 = Path(__file__).parents[1] / "stored" / "version-1"


def assert_same_bits(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_array_equal(a, b)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("problem", "options"), [("maxcut-70", {"accelerate": True}), ("sdp3", {}), ("sdp3", {"stride": 7})]
)
def test_resumed_run_equals_an_unbroken_one(tmp_path, problem, options):
    length = 4500 if problem == "sdp3" else 300
    ld.run(problem, tol=0, max_iters=137, out=tmp_path, **options)
    resumed = ld.run(problem, tol=0, max_iters=length, out=tmp_path, resume=True, **options)
    assert_same_bits(resumed.solution, ld.run(problem, tol=0, max_iters=length, **options).solution)
    assert_same_bits(ld.load_run(tmp_path).solution, resumed.solution)


def test_converged_run_resumes_to_a_tighter_tolerance(tmp_path):
    sdp = mixed_sdp()
    ld.run(sdp, tol=1e-3, out=tmp_path)
    ld.run(sdp, out=tmp_path, resume=True)
    assert_same_bits(ld.load_run(tmp_path).solution, ld.run(sdp).solution)


@pytest.mark.parametrize(("method", "straight"), [("auto", False), ("auto", True), ("newton", True)])
def test_every_phase_resumes_to_the_same_bits(tmp_path, request, method, straight):
    straight or request.getfixturevalue("admm_first")
    options = {"problem": partition(), "method": method, "out": tmp_path, "resume": True}
    whole = ld.run(partition(), method=method, tol=0).solution
    assert ld.run(**options, tol=0.5).report["status"] == "converged"
    for max_iters in range(10, int(whole.iterations), 15):
        part = ld.run(**options, tol=0, max_iters=max_iters)
        assert (part.report["status"], part.report["iterations"]) == ("max_iters", max_iters)
    resumed = ld.run(**options, tol=0)
    assert_same_bits(ld.load_run(tmp_path).solution, whole)
    assert "Along the central path" in [ax.get_title() for ax in resumed.plot().axes]
    assert (
        resumed.report["status"] == "no_progress"
        and ld.run(**options, tol=1e-6).report["status"] == "converged"
    )
    with pytest.raises(ld.InputError, match="different method"):
        ld.run(**options | {"method": "admm"})


@pytest.fixture
def finished(tmp_path):
    ld.run("sdp3", max_iters=20, out=tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ("sdp3", {}, "already holds a run"),
        ("sdp2", {"resume": True}, "different problem"),
        ("sdp3", {"resume": True, "sigma": 2.0}, "different choice of σ"),
        ("sdp3", {"overwrite": True, "tol": -1}, "tol must be"),
        ("missing.mat", {"overwrite": True}, "no such file"),
    ],
)
def test_a_refused_job_touches_nothing(finished, problem, options, message):
    before = snapshot(finished)
    with pytest.raises(ld.InputError, match=message):
        ld.run(problem, out=finished, **options)
    assert snapshot(finished) == before


def test_another_schedule_is_refused(tmp_path):
    ld.run("sdp3", sigma=optax.piecewise_constant_schedule(1.0, {2000: 10.0}), max_iters=5, out=tmp_path)
    with pytest.raises(ld.InputError, match="different choice of σ"):
        ld.run("sdp3", sigma=optax.piecewise_constant_schedule(1.0, {3000: 10.0}), out=tmp_path, resume=True)


def test_overwrite_replaces_only_our_files(finished):
    (finished / "notes.txt").write_text("mine")
    ld.run("sdp3", max_iters=5, out=finished, overwrite=True)
    assert ld.load_run(finished).solution.iterations == 5 and (finished / "notes.txt").exists()


def test_full_disk_keeps_the_last_checkpoint(finished, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = snapshot(finished)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ld.StorageError, match="No space left.*untouched"):
        ld.run("sdp3", out=finished, resume=True)
    assert snapshot(finished) == before


@pytest.mark.parametrize("damage", [lambda data: data[:999], lambda data: data[:9000] + b"x" + data[9001:]])
def test_damaged_checkpoint_is_reported_and_kept(finished, damage):
    path = finished / "checkpoint.npz"
    path.write_bytes(damage(path.read_bytes()))
    before = snapshot(finished)
    with pytest.raises(ld.StorageError, match="is damaged"):
        ld.run("sdp3", out=finished, resume=True)
    assert snapshot(finished) == before


def test_time_limit(tmp_path):
    run = ld.run("sdp3", tol=0, max_iters=2 * 10**9, time_limit=0.5, out=tmp_path)
    assert run.solution.status == "time_limit" == ld.load_run(tmp_path).report["status"]


@pytest.mark.parametrize("phases", [["Newton"] * 3, ["ADMM", "ADMM", "Newton", "ADMM"]])
def test_a_step_or_a_compilation_that_would_pass_the_time_limit_is_not_begun(phases):
    driver = Driver(time_limit=100)
    for step, phase in enumerate(phases):
        assert driver.stop_reason is None
        driver.chunks.note(Progress(step, True, 1.0, phase), 200.0 * step)
    assert driver.stop_reason == "time_limit"


def test_ctrl_c_during_the_attempt_on_the_face_is_reported(monkeypatch, usual_handlers):
    def interrupted(leg, run, stop):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("limitdyn.solving.door.through_face", interrupted)
    assert ld.run(partition(), method="auto", tol=1e-20).report["status"] == "interrupted"


def test_the_report_names_the_version(finished):
    assert json.loads((finished / "report.json").read_text())["version"] == ld.__version__
    assert "version" not in ld.load_run(VERSION_1).report


def test_newer_format_is_refused(finished):
    (finished / "report.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ld.StorageError, match="newer limitdyn"):
        ld.load_run(finished)


def test_format_version_1_opens_plots_and_resumes(tmp_path):
    """The stored files are a promise: never regenerate them."""
    run = ld.load_run(VERSION_1)
    sdp = ld.load(VERSION_1 / "problem.dat-s")
    assert run.report["verdict"] == "second_order_stall" and run.solution.iterations == 256
    assert_allclose(
        ld.kkt_residuals(sdp, run.solution.X, run.solution.y, run.solution.S).r_max,
        run.report["r_max"],
        rtol=1e-5,
    )
    assert len(run.solution.history) == 256 and len(run.ramp) == 50 and len(run.escape) > 0
    assert np.isfinite(run.prediction["predicted"]).all() and len(run.plot().axes) == 4

    shutil.copytree(VERSION_1, tmp_path / "run")
    with pytest.raises(ld.InputError, match="holds a diagnosis"):
        ld.run(sdp, out=tmp_path / "run", resume=True)
    resumed = ld.diagnose(
        sdp, max_iters=300, explain=False, escape=False, out=tmp_path / "run", resume=True
    ).solution
    assert resumed.iterations == 300
    assert_array_equal(resumed.history.dZ[:256], run.solution.history.dZ)
    assert_allclose(resumed.history.dZ[-1], ld.solve(sdp, tol=0, max_iters=300).history.dZ[-1], rtol=1e-4)


def test_a_run_leaves_the_callers_arrays_alone():
    sdp, rule = ld.load("sdp3"), ld.Balanced(jax.numpy.array(2.0))
    first = ld.solve(sdp, rule, 0, 5)
    results = [ld.run(sdp, sigma=rule, init=first, tol=0, max_iters=20).solution.Z for _ in range(2)]
    assert np.array_equal(*results) and np.isfinite(first.X).all()


@pytest.mark.parametrize(
    ("kind", "problem", "options"),
    [("plain", "sdp3", {}), ("accelerated", "sos-3-3", {"accelerate": True}), ("tracked", "hamming-6-2", {})],
)
def test_checkpoints_of_format_version_1_resume(tmp_path, kind, problem, options):
    """Stored by the first release after 60 iterations. Never regenerate them."""
    folder = shutil.copytree(VERSION_1.with_name(f"version-1-{kind}"), tmp_path / "run")
    stored, options = ld.load_run(folder).solution, {"tol": 0, "max_iters": 75, "stride": 1, **options}
    resumed = ld.run(problem, out=folder, resume=True, **options).solution
    whole = ld.run(problem, **options).solution
    assert_array_equal(resumed.history.dZ[:60], stored.history.dZ)
    assert_allclose(whole.history.dZ[:60], stored.history.dZ, rtol=1e-5)
    assert_allclose(resumed.Z, whole.Z, atol=1e-8)
