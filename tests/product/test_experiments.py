import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import limitdyn as ld
from experiments.campaign import __main__ as campaign
from experiments.campaign import instances, protocol, tables
from experiments.figures import (
    cones,
    field,
    horizon,
    leakage,
    ramps,
    rules,
    sides,
    spikes,
    splittings,
    stalls,
    switch,
    tracking,
)


def claims_of(script):
    figure, claims = script.make()
    assert any(ax.get_xlabel() for ax in figure.axes)
    return claims


def matching(claims, words):
    values = [value for claim, value in claims.items() if words in claim]
    assert values
    return values


@pytest.mark.slow
def test_tracking():
    claims = claims_of(tracking)
    assert_allclose(matching(claims, "slope of ‖ΔZ‖"), 2, atol=0.02)
    del claims["SDP-III: slope of the tracking error in t"]  # the paper's H is at a discontinuity of φ
    assert_allclose(matching(claims, "tracking error"), 1, atol=0.02)


def test_field():
    assert np.all(np.array(list(claims_of(field).values())) < 5 * np.array(field.T))


def test_spikes():
    claims = {claim: value for claim, value in claims_of(spikes).items() if "1e-05" not in claim}
    measured, forecast = np.array(matching(claims, "in ADMM")), np.array(matching(claims, "forecast"))
    assert len(measured) == 5 and np.all(np.abs(forecast - measured) <= np.maximum(2, 0.05 * measured))


@pytest.mark.slow
def test_ramps():
    claims = claims_of(ramps)
    for name, slope in (("dX", 1), ("dS", -1), ("r_p", 0), ("r_d", 0)):
        assert_allclose(matching(claims, f"slope of {name}"), slope, atol=0.1)


def test_switch():
    assert_allclose(matching(claims_of(switch), "SDP-I:"), [-7.7, -10.8], atol=0.06)


@pytest.mark.slow
def test_horizon():
    slope, error = horizon.make({"SDP-I": ld.sdp1()})[1].values()
    assert abs(slope - 1) < 0.15 and error < 0.003


def test_leakage():
    cases = {"boundary": ld.sdp3(), "spike": leakage.spiking()}
    claims = leakage.make(cases, [], np.array([1e-3, 1e-4]))[1]
    assert_allclose(matching(claims, "slope of the peak in t"), [0.5, 1], atol=0.02)
    assert_allclose(matching(claims, "peak's iteration"), [-0.5], atol=0.05)
    assert_allclose(matching(claims, "at kt = 1"), [1, 1], atol=0.02)
    assert_allclose(matching(claims, "rise"), [1], atol=0.1)
    assert 1.1 < claims["spike: factor across the spike"] < 1.4


@pytest.mark.slow
def test_leakage_on_every_case():
    claims = claims_of(leakage)
    assert_allclose(matching(claims, "slope of the peak in t"), [1, 1, 0.5, 1, 1, 1, 0.5, 0.5], atol=0.02)
    assert_allclose(matching(claims, "rise"), [1, 1, 1], atol=0.05)
    assert_allclose(matching(claims, "median slope"), [1, 0.5], atol=0.02)
    assert np.all(np.array(matching(claims, "min slope")) > [0.8, 0.49])


@pytest.mark.slow
def test_splittings():
    assert max(claims_of(splittings).values()) < 0.02


def test_cones():
    on_tangent, off_tangent = claims_of(cones).values()
    assert on_tangent < 1e-12 and off_tangent > 0.1


@pytest.mark.parametrize(("side", "leader", "other"), [("X", "dX", "dS"), ("S", "dS", "dX")])
def test_a_planted_stall_keeps_the_law_only_on_the_side_that_drifts(side, leader, other):
    slopes, law = stalls.ramp_slopes(stalls.planted(side), (5000,)), {"dX": 1, "dS": -1}
    assert abs(slopes[leader] - law[leader]) < 0.01 and abs(slopes[other] - law[other]) > 0.25


@pytest.mark.slow
def test_a_side_that_follows_takes_the_leaders_pace():
    found = stalls.study(stalls.reached("chain-2"))
    assert found.held.leader == "dX" and found.early["dS"].min() > -0.75
    for side in stalls.SIDES:
        assert_allclose(found.early[side][-2:], found.following[side][-2:], atol=0.03)
    claims = sides.draw({"chain": found})[1]
    assert_allclose(matching(claims, "power of k"), [-1.5, -2], atol=0.02)


@pytest.mark.slow
def test_rules():
    claims = rules.make({"I": ld.sdp1(), "II": ld.sdp2()}, rules.T[[0, 6]])[1]
    assert claims["I: largest ratio of Adaptive to Balanced"] < 0.5
    assert (
        claims["II: least ratio of Adaptive to Balanced"]
        < 1
        < claims["II: largest ratio of Adaptive to Balanced"]
    )


def invoked(out, *arguments):
    return CliRunner().invoke(
        campaign.main, [*map(str, arguments), "--out", str(out)], catch_exceptions=False
    )


def rows_of(result, table=0):
    lines = [line.strip("| ").split(" | ") for line in result.stdout.split("\n\n")[table].splitlines()]
    return {cells[0]: dict(zip(lines[0], cells, strict=False)) for cells in lines[2:]}


def test_campaign_classifies_skips_and_resumes(tmp_path, monkeypatch):
    ld.write_sdpa(ld.degenerate(8).sdp, tmp_path / "hamming_8_3_4.dat-s")
    ld.write_sdpa(ld.degenerate(8, trap=1e-3).sdp, tmp_path / "foot.dat-s.gz")
    (tmp_path / "hand.dat-s").write_text("broken")
    arguments = tmp_path / "out", tmp_path, "hamming8", "foot", "hand", "texture", "--max-iters", 2000
    first = invoked(*arguments)
    assert "| easy | easy |" in first.stdout and "| hard, I | hard, I |" in first.stdout
    short = ld.load_run(tmp_path / "out/foot.dat-s.gz")
    assert rows_of(first)["foot"]["r_max by auto"] == f"{short.report['escape']['r_max']:.0e}"
    assert rows_of(first, 1)["foot"]["Law"] == "both"
    short.report["verdict"] = "other_stall"
    assert "too short" in tables.classify(protocol.Outcome(short, 10**6, short.ramp))
    assert "skipped" in first.stderr and "texture" in first.stderr
    assert (tmp_path / "out/experiment-1.png").exists() and (tmp_path / "out/experiment-2.png").exists()

    for name in ("diagnose", "run"):
        monkeypatch.setattr(ld, name, lambda *_, **__: pytest.fail("it ran again"))
    again = invoked(*arguments)
    assert again.stdout == first.stdout, again.stderr


def test_campaign_tries_auto_on_a_run_too_short_to_judge(tmp_path):
    ld.write_sdpa(ld.degenerate(8, trap=1e-3).sdp, tmp_path / "foot.dat-s")
    row = rows_of(invoked(tmp_path / "out", tmp_path, "--all-files", "--work", 20 * 8**3))["foot"]
    assert row["Iterations"] == "20" and row["Here"] == "undecided" and float(row["r_max by auto"]) < 1e-9


def test_built_ins_stand_in_for_missing_files_only(tmp_path):
    (tmp_path / "1dc.1024.dat-s").touch()
    sources, missing = instances.chosen(instances.files_in(tmp_path), list(instances.GROUPS))
    assert sources["1dc.1024"] == tmp_path / "1dc.1024.dat-s" and "1dc-1024" not in sources
    assert sources["cphil-12"] == "cphil-12" and "foot" in missing and len(sources) + len(missing) == 25
    assert [instances.paper_name(name) for name in instances.BUILT_IN.values()] == list(instances.BUILT_IN)
    assert list(campaign.sources_for((), False).values()) == list(instances.SMALL)
    assert invoked(tmp_path, tmp_path / "absent").exit_code == invoked(tmp_path, "--all-files").exit_code == 2


@pytest.mark.slow
def test_campaign_goes_to_the_horizon_by_a_run_or_by_a_forecast(tmp_path):
    arguments = tmp_path, "chain-2", "--no-causes", "--full", 600, "--horizon"
    both = invoked(*arguments, 60_000)
    assert rows_of(both)["chain-2"]["Iterations"] == "60,000"
    assert rows_of(both, 1)["chain-2"]["Trusted to"] == "60,000"
    assert float(rows_of(both, 1)["chain-2"]["Largest error"].rstrip("%")) < 3
    foreseen = invoked(*arguments, 10**9)
    assert rows_of(foreseen)["chain-2"]["Iterations"] == "40,000"
    assert rows_of(foreseen)["chain-2"]["Here"] == "easy, by forecast"
