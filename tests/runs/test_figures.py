"""Sweeps and histories as figures for a paper."""

import dataclasses
import io
import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import limitdyn as ld

SIGMAS = [0.25, 1.0, 4.0]
STEPS = ["dX", "dS", "dZ"]


def around_sdp2(**options):
    example = ld.sdp2()
    axes = {"sigma": SIGMAS, "t": [1e-5, 5e-5], "tol": [0, 1e-30]}
    start = {"around": (example.X, example.S), "H": example.H}
    return ld.sweep(example.sdp, axes, max_iters=60, records=20, **start, **options)


@pytest.fixture(scope="module")
def held():
    return around_sdp2(name="SDP-II, $5")


@pytest.fixture(scope="module")
def transported():
    return around_sdp2(transport=True)


def names_in(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_the_limit_map_predicts_the_steps_of_a_scaled_sweep(held, transported):
    for grid in (held, transported):
        for field in (*STEPS, "r_p", "r_d"):
            assert_allclose(getattr(grid, field), grid.predicted(field), rtol=0.05)
    # At the smaller t the steps are so short that rounding bends them too.
    assert_allclose(transported.angle[:, 1], transported.predicted("angle")[:, 1], rtol=0.05)
    part = pickle.loads(pickle.dumps(held.sel(t=5e-5).isel(tol=1)))
    assert_array_equal(part.predicted("dX"), held.predicted("dX")[:, 1, 1])


def test_a_transported_direction_follows_the_sigma_law_and_a_held_one_does_not(held, transported):
    def slope(values):
        return np.polyfit(np.log(SIGMAS), np.log(values[:, 0, 0]), 1)[0]

    assert_allclose([slope(transported.dX), slope(transported.dS)], [1, -1], atol=0.01)
    assert abs(slope(held.dX) - 1) > 0.2 or abs(slope(held.dS) + 1) > 0.2
    assert_allclose(held.sel(sigma=1.0).Z, transported.sel(sigma=1.0).Z, atol=1e-13)


def test_the_sigma_law_is_one_plot(held):
    grid = held.sel(t=5e-5, tol=0)
    ax = grid.plot(STEPS, Figure().subplots())
    assert names_in(ax) == ["‖ΔX‖", "‖ΔS‖", "‖ΔZ‖", "predicted by φ"]
    assert (ax.get_xlabel(), ax.get_title()) == ("σ", "SDP-II, $5")
    drawn = [line.get_ydata() for line in ax.lines]
    assert_array_equal(drawn, [*(getattr(grid, name) for name in STEPS), *map(grid.predicted, STEPS)])
    assert_array_equal(
        grid.plot("angle", Figure().subplots()).lines[0].get_ydata(), grid.history.angle[:, -1]
    )
    with pytest.raises(ld.InputError, match="not one number"):
        grid.plot(["dX", "X"])


def test_a_point_that_is_no_solution_leaves_the_curves_without_a_prediction(held):
    example = ld.sdp2()
    wrong = dataclasses.replace(held._prediction, around=(2 * example.X, example.S), _points={}, _drifts={})
    grid = dataclasses.replace(held, _prediction=wrong).sel(t=5e-5, tol=0)
    with pytest.warns(ld.InputWarning, match="nothing for 3 of 3 runs.*KKT"):
        assert names_in(grid.plot("dZ", Figure().subplots())) == ["‖ΔZ‖"]
    with pytest.raises(ld.InputError, match="around="):
        ld.sweep(example.sdp, {"sigma": SIGMAS}, transport=True)


def test_only_a_run_with_a_tolerance_is_crossed_out_also_when_stored(held, tmp_path):
    held.save(tmp_path)
    stored = ld.load_sweep(tmp_path)
    assert np.all(stored.status == "max_iters") and stored.name == held.name
    for grid in (held, stored):
        (crosses,) = grid.sel(t=5e-5).plot("r_max", Figure().subplots()).collections
        assert_array_equal(crosses.get_offsets(), [(1, 0), (1, 1), (1, 2)])
    with pytest.raises(ld.InputError, match="resume"):
        stored.predicted("dX")


def test_each_run_of_a_batch_has_a_colour_and_a_name(held):
    grid = held.sel(t=5e-5, tol=0)
    ax = grid.plot_history("dX", "dS", ax=Figure().subplots())
    assert names_in(ax) == ["σ = 0.25", "σ = 1", "σ = 4", "‖ΔX‖", "‖ΔS‖"]
    colours = [line.get_color() for line in ax.lines]
    assert len(set(colours[:3])) == 3 and colours[:3] == colours[3:6]
    labels = ["_first", r"$\notacommand$", "third"]
    ax = grid.history.plot("dZ", ax=Figure().subplots(), labels=labels)
    ax.figure.savefig(io.BytesIO())
    assert names_in(ax) == labels
    with pytest.raises(ld.InputError, match="each of the 3 runs"):
        grid.history.plot(labels=labels[:2])


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_lies_on_the_page_and_off_every_plot(held, layout):
    figure = Figure(figsize=(6, 8), layout=layout)
    for ax in figure.subplots(2):
        held.sel(tol=0).plot_history(ax=ax)
    figure.savefig(io.BytesIO())
    for box in (ax.get_legend().get_window_extent() for ax in figure.axes):
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        assert not any(box.overlaps(ax.get_window_extent()) for ax in figure.axes)


def test_problems_have_their_names():
    grid = ld.sweep(
        None, {"problem": ["stiff-4-0", "stiff-4-1"], "sigma": {"low": 0.1, "high": 9}}, max_iters=3
    )
    ax = grid.plot(ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_yticklabels()] == ["stiff-4-0", "stiff-4-1"]
    part = grid.sel(problem="stiff-4-1")
    assert part.name == "stiff-4-1" and part.sel(sigma="high").sigma == 9


def test_pdfs_embed_truetype_and_leave_the_settings_alone(held, tmp_path):
    before = matplotlib.rcParams["pdf.fonttype"]
    figure = held.isel(t=0, tol=0).plot("angle").figure
    figure.savefig(tmp_path / "sweep.pdf")
    pyplot.close(figure)
    ld.run("sdp1", method="newton").plot(tmp_path / "run.pdf")
    for content in map(type(tmp_path).read_bytes, (tmp_path / "sweep.pdf", tmp_path / "run.pdf")):
        assert b"/FontFile2" in content and b"/Type3" not in content
    assert matplotlib.rcParams["pdf.fonttype"] == before
