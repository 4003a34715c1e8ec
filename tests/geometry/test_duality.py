"""Duality gaps and weak infeasibility, against values known by hand."""

import ill_posed as cases
import numpy as np
import pytest
from numpy.testing import assert_allclose

from limitdyn.base.errors import OutOfTime
from limitdyn.geometry import duality


def reduced(sdp, stop=bool):
    return duality.duality_of(sdp.factored(), 1.0, stop)


def decided(data):
    """What ten disguises show, less the one that may stay in doubt."""
    found = [reduced(cases.hidden(data, seed).sdp) for seed in range(10)]
    found = [own for own in found if not own.doubt]
    assert len(found) >= 9
    return found


@pytest.mark.parametrize(
    ("data", "values", "rounds"),
    [
        (cases.ramana(), (1, 0), (1, 1)),
        (cases.deep_gap(), (1, 0), (2, 2)),
        (cases.with_harmless_blocks(cases.ramana()), (3, 2), (1, 1)),
    ],
)
def test_a_gap_has_both_values(data, values, rounds):
    for found in decided(data):
        assert (found.weak, found.rounds) == ((), rounds) and found.error < 1e-7
        assert_allclose(found.values, values, rtol=0, atol=found.error)


@pytest.mark.parametrize(
    ("data", "side"),
    [
        (cases.weak_primal(), 0),
        (cases.weak_primal(2), 0),
        (cases.with_harmless_blocks(cases.weak_dual()), 1),
    ],
)
def test_weak_infeasibility_has_its_side(data, side):
    assert {(found.weak, found.values) for found in decided(data)} == {((side,), None)}


@pytest.mark.parametrize("data", [cases.ramana(), cases.weak_primal()])
@pytest.mark.parametrize("shift", [1e-3, 1e-6, 1e-9, -1e-3, -1e-6, -1e-9])
def test_a_well_posed_neighbour_is_not_accused(data, shift):
    """The first row fixes a diagonal entry. Above zero X has an interior, and below it a ray exists."""
    moved = data._replace(b=data.b + shift * np.eye(len(data.b))[0])
    assert not any(reduced(cases.hidden(moved, seed).sdp).fails for seed in range(3))


def test_two_sides_without_an_interior_need_not_have_a_gap():
    closed = cases.ramana()._replace(C=[np.diag([0.0, 1, 0])])
    assert all(found.holds and all(found.rounds) for found in decided(closed))


def test_the_reduction_keeps_its_limits(monkeypatch):
    with pytest.raises(OutOfTime):
        reduced(cases.ramana().sdp, stop=lambda: True)
    monkeypatch.setattr(duality, "MOST_ENTRIES", 5)
    assert "only up to 5" in reduced(cases.ramana().sdp).doubt
