import dataclasses
import os
import socket
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
import sweep_worker
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from problems import mixed_sdp, random_sdp

import limitdyn as ld


@pytest.fixture(scope="module")
def reference():
    return sweep_worker.shared_sweep()


def test_cells_are_labelled_and_equal_single_runs(reference):
    example = ld.sdp2()
    assert reference.shape == reference.r_max.shape == (3, 5, 3) and reference.history.angle.shape == (
        3,
        5,
        3,
        3,
    )
    for sigma, t in [(0.1, 1e-3), (1.0, 1.0)]:
        cell = reference.sel(sigma=sigma, t=t, H=example.H)
        single = ld.solve(example.sdp, sigma, None, 300, example.start(t, sigma), False)
        assert (cell.status.name, cell.iterations) == (single.status.name, single.iterations)
        assert_allclose(cell.Z, single.Z, atol=1e-11)
    assert len(np.unique(reference.iterations)) > 5
    assert np.all((reference.status == "invalid_sigma") == (np.arange(3) == 2)[:, None, None])


def test_problem_data_axes_and_a_failing_cell():
    problems = [random_sdp(seed=seed) for seed in range(2)]
    result = ld.sweep(
        None, {"problem": problems, "C": [np.eye(5), np.full((5, 5), np.nan)], "tol": [1e-3, 1e-8]}
    )
    assert np.all(result.isel(C=1).status == "not_finite") and np.all(result.isel(C=0).status == "converged")
    assert_allclose(
        result.objective[1, 0, 1], ld.solve(problems[1].replace(C=np.eye(5))).objective, rtol=1e-9
    )


@pytest.mark.parametrize("rule", [ld.Geometric([1.0, 2.0], 10), ld.Balanced(2.0)])
def test_a_sigma_rule_applies_to_every_cell(rule):
    problems = [random_sdp(seed=seed) for seed in range(2)]
    cell = ld.sweep(None, {"problem": problems}, sigma=rule, max_iters=60).sel(problem=problems[1])
    assert_allclose(cell.Z, ld.solve(problems[1], rule, max_iters=60).Z, atol=1e-10)


def test_many_runs_stay_within_the_budget_and_compile_once(monkeypatch):
    compiled, original = [], ld.runs.sweep._solve_cells

    class Counting:
        def lower(self, *arguments, **options):
            compiled.append(original.lower(*arguments, **options))
            return compiled[-1]

    monkeypatch.setattr(ld.runs.sweep, "_solve_cells", Counting())
    example, budget = ld.sdp1(), 2 * 10**6
    axes = {"sigma": np.logspace(-1, 1, 100), "t": np.logspace(-5, -1, 1000)}
    result = ld.sweep(
        example.sdp, axes, around=(example.X, example.S), H=example.H, max_iters=5, memory=budget
    )
    assert len(compiled) == 1 and result.chunk < 10**4 and result.working_bytes <= budget
    last = ld.solve(example.sdp, 10.0, None, 5, example.start(0.1, 10.0))
    assert_allclose(result.Z[-1, -1], last.Z, atol=1e-12)


@pytest.mark.parametrize("processes", [1, 2])
def test_same_results_on_four_devices_and_across_processes(reference, tmp_path, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                sweep_worker.__file__,
                tmp_path / f"{rank}.npz",
                *map(str, [4] if processes == 1 else [2, port, rank]),
            ],
            env=environment,
        )
        for rank in range(processes)
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    for rank in range(processes):
        with np.load(tmp_path / f"{rank}.npz") as result:
            assert result["devices"] == 4
            assert_array_equal(result["status"], reference.status.code)
            assert_array_equal(result["iterations"], reference.iterations)
            assert_allclose(result["Z"], reference.Z, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({"gamma": [1]}, {}, "cannot be swept"),
        ({"sigma": []}, {}, "at least one value"),
        ({"t": [1.0]}, {}, "around="),
        ({"b": [np.ones(2)]}, {}, "each value of b"),
        ({"sigma": [1.0]}, {"sigma": 2.0}, "both"),
    ],
)
def test_bad_grids_are_refused(axes, options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.sweep(random_sdp(), axes, **options)


def test_a_sweep_takes_a_method():
    sdp = ld.load("sdp1")
    both = ld.sweep(sdp, {"tol": [1e-3, 1e-9], "method": ["admm", "newton"]})
    grid = both.sel(method="newton")
    assert not both.sel(method="admm").newton_steps.any()
    assert np.all(grid.status == "converged") and grid.r_max[1] < 1e-9 < grid.r_max[0]
    assert 0 < grid.newton_steps[0] < grid.newton_steps[1]


def test_axes_of_rules_and_methods_are_labelled_saved_and_drawn(tmp_path):
    sdp, rules = ld.load("sdp1"), [ld.Balanced(0.5), ld.Balanced(2.0), ld.Balanced(8.0)]
    grid = ld.sweep(sdp, {"sigma": rules, "accelerate": [False, True]}, tol=0, max_iters=12)
    assert_allclose(grid.Z[1, 0], ld.solve(sdp, rules[1], 0, 12).Z, atol=1e-13)
    assert "3 sigma × 2 accelerate" in repr(grid)
    grid.save(tmp_path)
    stored = ld.load_sweep(tmp_path)
    assert_array_equal(stored.sel(sigma=rules[1], accelerate=True).Z, grid.Z[1, 1])
    assert_array_equal(stored.plot("sigma", Figure().subplots()).images[0].get_array(), grid.sigma)
    assert len(stored.plot(ax=Figure().subplots(), curves=True).lines) == 2
    with pytest.raises(ld.InputError, match="overwrite"):
        grid.save(tmp_path)


def test_a_killed_sweep_resumes(tmp_path, monkeypatch):
    sdp, axes, calls = mixed_sdp(), {"sigma": np.logspace(-1, 1, 40)}, []
    options, to_host = {"max_iters": 9, "memory": 400_000}, ld.runs.sweep._to_host
    whole = ld.sweep(sdp, axes, **options)

    def dying(solution):
        calls.append(1)
        return to_host(solution) if len(calls) != 2 else sys.exit()

    monkeypatch.setattr(ld.runs.sweep, "_to_host", dying)
    with pytest.raises(SystemExit):
        ld.sweep(sdp, axes, out=tmp_path, **options)
    with pytest.raises(ld.StorageError, match="unfinished"):
        ld.load_sweep(tmp_path)
    with pytest.raises(ld.InputError, match="other axes"):
        ld.sweep(sdp, {"sigma": 2 * axes["sigma"]}, out=tmp_path, resume=True, **options)
    with pytest.raises(ld.InputError, match="other axes"):
        ld.sweep(sdp.replace(b=2 * sdp.b), axes, out=tmp_path, resume=True, **options)
    ld.sweep(sdp, axes, out=tmp_path, resume=True, **options)
    elsewhere = eqx.tree_at(lambda sdp: sdp.gram.weights, sdp, np.nextafter(sdp.gram.weights, 0))
    assert_array_equal(ld.sweep(elsewhere, axes, out=tmp_path, resume=True, **options).y, whole.y)
    assert len(calls) == 1 + -(-40 // whole.chunk) and [path.name for path in tmp_path.iterdir()] == [
        "sweep.npz"
    ]
    assert_array_equal(ld.load_sweep(tmp_path).X.flat, whole.X.flat)


def test_plots_mark_the_runs_that_did_not_converge():
    sigmas = np.array([1e-4, 1.0, 1e8])
    grid = ld.sweep(ld.load("maxcut-6"), {"sigma": sigmas, "tol": [1e-3, 1e-5]}, max_iters=500)
    assert_array_equal(grid.status == "converged", [[False, False], [True, True], [False, False]])

    def marks(sweep, **options):
        ax = sweep.plot(ax=Figure().subplots(), **options)
        ax.figure.canvas.draw()
        named = "not converged" in ax.get_legend_handles_labels()[1]
        assert named == bool(ax.collections)
        return [tuple(point) for crosses in ax.collections for point in crosses.get_offsets()]

    assert marks(grid) == [(0, 0), (1, 0), (0, 2), (1, 2)]
    assert marks(grid, field="iterations", curves=True) == [(1e-4, 500)] * 2 + [(1e8, 500)] * 2
    assert marks(grid.isel(tol=0)) == [(sigmas[i], grid.r_max[i, 0]) for i in (0, 2)]
    assert marks(grid.isel(sigma=1)) == []
    # A run that overflowed has no height.
    lost = eqx.tree_at(lambda solution: solution.r_d, grid.solution, grid.r_d * [[np.nan], [1], [1]])
    assert (1e-4, 1) in marks(dataclasses.replace(grid, solution=lost).isel(tol=0), field="r_d")
