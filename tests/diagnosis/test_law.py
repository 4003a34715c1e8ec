import pytest
from releases import Release

import limitdyn as ld
from limitdyn.diagnosis.evidence import sides_of_law
from limitdyn.diagnosis.words import describe

ONLY_THE_RAMP = {"cause": False, "explain": False, "forecast": False, "escape": False, "bounds": False}


@pytest.mark.parametrize(
    ("dX", "dS", "law"),
    [
        (0.9, -1.1, "both"),
        (1.0, 0.6, "X"),
        (-1.3, -1.0, "S"),
        (0.5, -0.5, "neither"),
        (float("nan"), -1, "S"),
    ],
)
def test_each_side_is_judged_by_its_own_slope(dX, dS, law):
    assert sides_of_law({"dX": dX, "dS": dS}) == law


def test_a_shorter_ramp_finds_the_side_that_drifts():
    long = ld.diagnose("chain-2", max_iters=8000, ramp_iters=1000, **ONLY_THE_RAMP)
    assert long.law == "neither" and "no advice on σ" in " ".join(str(long).split())
    fitted = ld.diagnose("chain-2", max_iters=8000, **ONLY_THE_RAMP)
    assert fitted.law == fitted.report["law"] == "X" and fitted.report["ramp_iters"] < 1000
    assert "A larger σ speeds up X's drift" in " ".join(str(fitted).split())


def test_a_run_without_a_ramp_has_no_law():
    assert ld.diagnose("chain-2", max_iters=20).law is None


def test_a_stored_diagnosis_without_a_law_is_still_told(tmp_path):
    report = ld.load_run(Release("third-release").unpacked("diagnosis", tmp_path)).report
    assert "law" not in report and "slopes" in describe(report) and "that law" not in describe(report)
