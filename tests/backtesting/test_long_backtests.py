"""The validators' tests of a long backtest need no further fits."""

from types import SimpleNamespace

import pytest

from zoctn_gpb import backtest, regimes
from zoctn_gpb.backtesting import result as results
from zoctn_gpb.backtesting.hindcast import fit_warm_up_folds
from zoctn_gpb.data import simulate_book


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")
def test_its_first_periods_share_their_errors_and_the_p_value_hardly_changes(monkeypatch):
    options = {"target": "lgd", "time": "default_year", "features": ["original_upb"], "first_test": 2008}
    result = backtest(["linear_tobit"], simulate_book(4000, first_year=2003, last_year=2019), **options)
    with monkeypatch.context() as patch:
        patch.setattr(results, "fit_warm_up_folds", lambda *_: pytest.fail("warm-up folds were fitted"))
        n_errors = [len(result._errors_for_shock("linear_tobit", period)) for period in result.manifest.periods]
        p_value = result.validation("linear_tobit")["ecb_backtest"]["p_simulated"].iloc[0]
    assert n_errors == [4, 4, 4, 4, *range(4, 12)]
    monkeypatch.setattr(regimes, "MIN_PERIODS_WITHOUT_WARM_UP", 13)
    assert p_value == pytest.approx(result.validation("linear_tobit")["ecb_backtest"]["p_simulated"].iloc[0], abs=0.06)


@pytest.mark.parametrize(("has_distribution", "follows_periods"), [(True, True), (False, False)])
def test_a_model_that_needs_no_shock_gets_no_warm_up_folds(has_distribution, follows_periods):
    fold = SimpleNamespace(has_distribution=has_distribution, follows_periods=follows_periods)
    assert fit_warm_up_folds(None, None, "model", {2010: fold}) == {}
