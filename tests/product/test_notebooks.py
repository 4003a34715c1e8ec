"""Each notebook runs from the top, reaches its conclusion, and is stored as a reader should see it."""

import json
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "experiments" / "notebooks").glob("*.ipynb"))

# Run as a last cell, on the notebook's own variables.
CONCLUSIONS = {
    "bench": """
assert diagnosis.cause["variables"] == ["covariance"] and diagnosis.cause["model_constraints"] == ["hedge"]
assert run.report["status"] == "converged" and bounds["lower"] - 1e-6 < mended.value < bounds["upper"] + 1e-6
assert bounds["upper"] - bounds["lower"] < 1e-4 < abs(diagnosis.report["model_objective"] - mended.value)
assert [row["status"] for row in table.rows] == ["converged"] * 9
""",
    "stall": """
assert stalled.status == "max_iters" and stalled.r_max > 1e-4
assert diagnosis.cause["kind"] == "unattained" and diagnosis.cause["constraints"] == [len(A)]
assert abs(predicted / real.r_max - 1) < 0.01
assert forecast.trusted_until == 1e12 and forecast.iterations_to(1e-9) == np.inf
assert answer.status == on_face.status == "converged" and answer.r_max < 1e-5 * stalled.r_max
assert abs(answer.objective - on_face.objective) < 1e-7 and abs(answer.objective - stalled.objective) > 1e-3
assert np.abs(np.tensordot(A, answer.X) - sdp.b).max() < 1e-8 and np.linalg.eigvalsh(answer.X)[0] > -1e-8
""",
    "theory": """
assert in_cone and not in_tangent_cone and phi_error < 0.01
slopes = [np.polyfit(np.log(t[:5]), np.log(size(series[:5])), 1)[0] for series in (fast, slow)]
np.testing.assert_allclose(slopes, [1, 2], atol=0.02)
assert abs(forecast - spike) <= 2 and history.angle.max() > 30 * np.median(history.angle)
assert errors.max() < 1e-8
assert drift.order == 3 and size(drift.Z + H / 4) < 1e-3 and cubic_errors.max() < 0.05
""",
    "learning": """
assert losses[-1] < losses[0] / 30 and unseen_losses[-1] < unseen_losses[0] / 10
assert solved.all() and least > -1e-7 and least_raw < -0.05
np.testing.assert_allclose(np.diagonal(predicted, 0, 1, 2), 1, atol=1e-7)
""",
    "sweep": """
np.testing.assert_array_equal(runs.iterations, grid.iterations[0])
assert 0 < converged[0].sum() < len(sigmas)
failed = np.argwhere(~converged)
np.testing.assert_array_equal(heat_map.collections[0].get_offsets(), failed[:, ::-1])
np.testing.assert_allclose(curve.collections[0].get_offsets()[:, 0], sigmas[~converged[0]])
assert converged[:, best].all() and unseen[best].status == "converged"
assert min(unseen.iterations[best - 4], unseen.iterations[best + 4]) > 10 * unseen.iterations[best]
""",
}


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def check_outputs(notebook):
    outputs = outputs_of(notebook)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"] == []


@pytest.mark.parametrize("name", [path.stem for path in NOTEBOOKS])
def test_notebook_reaches_its_conclusion(name, tmp_path):
    notebook = nbformat.read(NOTEBOOKS[0].with_stem(name), as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CONCLUSIONS[name]))
    NotebookClient(notebook, timeout=180, resources={"metadata": {"path": tmp_path}}).execute()
    check_outputs(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_small_and_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    check_outputs(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)) and path.stat().st_size < 200_000
    texts = [out.get("text") or out.data.get("text/plain") for out in outputs_of(notebook)]
    assert not re.search(r"/(tmp|home|usr|Users)/|site-packages", json.dumps(texts))
