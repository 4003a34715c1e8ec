"""Duality gaps and weak infeasibility, against values known by hand."""

import ill_posed as cases
import numpy as np
import pytest
from numpy.testing import assert_allclose

from limitdyn.base.errors import OutOfTime
from limitdyn.diagnosis.ill_posed import ill_posed
from limitdyn.geometry import duality, rounds
from limitdyn.geometry.exactly import with_proof
from limitdyn.geometry.survey import Survey
from limitdyn.problem.sdp import on_host

CONDITIONS = 3, 1000


def reduced(sdp, stop=bool):
    survey = Survey(sdp)
    return duality.duality_of(survey.sdp, survey.scale, stop)


def decided(data, condition):
    """What two disguises show."""
    return [reduced(cases.hidden(data, seed, condition, mixing=3).sdp) for seed in range(2)]


def shifted(data, shift):
    """The first row fixes a diagonal entry. Above zero X has an interior, and below it a ray exists."""
    return data._replace(b=data.b + shift * np.eye(len(data.b))[0])


def cause_of(data):
    survey = Survey(data.sdp)
    cause = ill_posed(survey.original, survey.duality)
    return cause, " ".join([cause["summary"], *cause["evidence"]])


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize(
    ("data", "values", "rounds"),
    [
        (cases.ramana(), (1, 0), (1, 1)),
        (cases.deep_gap(), (1, 0), (2, 2)),
        (cases.with_harmless_blocks(cases.ramana()), (3, 2), (1, 1)),
    ],
)
def test_a_gap_has_both_values(data, values, rounds, condition):
    for found in decided(data, condition):
        assert (found.weak, found.rounds) == ((), rounds) and found.error < 1e-10 * condition**2
        assert_allclose(found.values, values, rtol=0, atol=found.error)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize(
    ("data", "side"),
    [
        (cases.weak_primal(), 0),
        (cases.weak_primal(2), 0),
        (cases.with_harmless_blocks(cases.weak_dual()), 1),
    ],
)
def test_weak_infeasibility_has_its_side(data, side, condition):
    assert {(found.weak, found.values) for found in decided(data, condition)} == {((side,), None)}


@pytest.mark.parametrize("data", [cases.ramana(), cases.weak_primal()])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("shift", "condition"), [(1e-3, 3), (1e-6, 3), (1e-9, 3), (1e-6, 1000)])
def test_a_well_posed_neighbour_is_not_accused(data, sign, shift, condition):
    assert not any(found.fails for found in decided(shifted(data, sign * shift), condition))


def test_two_sides_without_an_interior_need_not_have_a_gap():
    closed = cases.ramana()._replace(C=[np.diag([0.0, 1, 0])])
    assert all(found.holds and all(found.rounds) for found in decided(closed, 3))
    assert not any(found.fails for found in decided(closed, 1000))


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (cases.ramana(), "duality_gap"),
        (cases.with_harmless_blocks(cases.deep_gap()), "duality_gap"),
        (cases.weak_primal(2), "weakly_infeasible"),
        (cases.weak_dual(), "weakly_infeasible"),
    ],
)
def test_a_finding_is_proved_only_where_no_rounding_hides_it(data, kind):
    cause, words = cause_of(data)
    assert (cause["kind"], cause["proved"]) == (kind, True) and "is proved" in words
    assert "within rounding" not in words
    cause, words = cause_of(cases.hidden(data, 0))
    assert (cause["kind"], cause["proved"]) == (kind, False) and "not proved" in words
    assert cause["summary"].startswith("For data within rounding") and "e-16" in words


@pytest.mark.parametrize(
    ("data", "claim"),
    [
        (shifted(cases.ramana(), 1e-30), {"values": (1.0, 0.0)}),
        (cases.ramana(), {"values": (3.0, 2.0)}),
        (cases.ramana()._replace(C=[np.diag([0.0, 1, 0])]), {"values": (1e-9, -1e-9)}),
        (shifted(cases.weak_primal(), -1e-3), {"weak": (0,), "by_signs": True}),
        (cases.single(2, {"12": 1, "22": -1e-3}, [{"11": 1}], [1]), {"weak": (1,), "by_signs": True}),
    ],
)
def test_a_false_claim_is_not_proved(data, claim):
    assert not with_proof(on_host(data.sdp), duality.Duality(**claim), bool).proved


def test_the_reduction_keeps_its_limits(monkeypatch):
    with pytest.raises(OutOfTime):
        reduced(cases.ramana().sdp, stop=lambda: True)
    monkeypatch.setattr(rounds, "MOST_SECONDS", 1e-6)
    assert "would take over" in reduced(cases.ramana().sdp).doubt
    monkeypatch.setattr(duality, "MOST_ENTRIES", 5)
    assert "only up to 5" in reduced(cases.ramana().sdp).doubt
