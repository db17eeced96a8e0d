"""`full.separation` at its limits, which are lowered here."""

import pytest
from support import cases
from support.event_cases import bar, setting
from support.reference import true_error

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.full.inputs import separation


@pytest.mark.parallel
@pytest.mark.slow
def test_what_is_left_out_counts_in_the_bound(monkeypatch):
    monkeypatch.setattr(separation, "MAX_TERMS", 1)
    monkeypatch.setattr(separation, "_BATCH", 2)
    case = cases.moving_spot()
    with pytest.warns(ltmor.AccuracyWarning, match="update function is too rough"):
        model = ltmor.reduce(case.problem, 1.0)
    with pytest.warns(ltmor.AccuracyWarning):
        error, bound = true_error(model, case.exact, case.V)
    assert 1e-4 < error <= bound


@pytest.mark.parametrize("options", [{}, {"rank": 1}])
def test_a_fixed_rank_does_not_hide_data_that_were_lost(options, monkeypatch, tmp_path):
    monkeypatch.setattr(separation, "_MAX_PIECES", 8)
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        model = ltmor.reduce(bar(update=setting(lambda t: t % 1 < 0.5)), 500.0, **options)
    assert "limit of 128 polynomial pieces" in str(caught[-1].message)
    model.save(tmp_path / "m.npz")
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        ltmor.load(tmp_path / "m.npz").solve([500.0])
    assert "The error bound inf" in str(caught[-1].message)
