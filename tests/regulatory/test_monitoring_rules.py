"""`monitor` judges a batch as one period, against losses whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoctn_gpb import FractionalLinear
from zoctn_gpb.errors import InputError
from zoctn_gpb.evaluation import validation
from zoctn_gpb.regulatory import monitor

CHECKS_OF_LOSSES = ["level", "money", "deciles", "spread", "boundaries", "ranking"]


def simulate(seed, n_loans=1000, slope=0.12):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"ltv": rng.standard_normal(n_loans)})
    return X, np.clip(0.4 + slope * X["ltv"].to_numpy() + 0.2 * rng.standard_normal(n_loans), 0, 1)


@pytest.fixture(scope="module")
def model():
    return FractionalLinear("tobit").fit(*simulate(0, 4000))


@pytest.fixture(scope="module")
def model_with_periods():
    """Return a model of twelve years whose level hardly moved, though unemployment rose in each of them."""
    X, y = simulate(0, 4800)
    years = np.repeat(np.arange(2001, 2013), 400)
    X["unemployment"] = 0.5 * (years - 1995)
    return FractionalLinear("tobit", period_effect=True).fit(X, y, time=years)


@pytest.mark.parametrize(("slope", "status"), [(0.12, "pass"), (0.0, "warn"), (-0.12, "fail")])
def test_ranking_passes_the_right_order_warns_of_none_and_fails_a_reversed_one(model, slope, status):
    X, y = simulate(1, slope=slope)
    result = monitor(model, X, y)
    counts = validation.ecb_counts(y, model.predict(X))
    check = result.table.loc["ranking"]
    assert check["status"] == status
    assert check["figure"] == pytest.approx((stats.somersd(counts.to_numpy()).statistic + 1) / 2)
    assert check["limit"] == 0.5


@pytest.mark.parametrize(("n_concordant", "status"), [(62, "pass"), (61, "warn"), (39, "warn"), (38, "fail")])
def test_ranking_needs_a_one_sided_p_value_of_one_percent_either_way(model, n_concordant, status):
    """Two groups of 50 loans have two losses, so that the generalised AUC is the share of loans on the diagonal.

    Its standard error is close to the binomial one. So 62 loans give a z of 2.47 and 61 give 2.26, around 2.33.
    """
    is_high = np.resize([True, False], 100)
    is_concordant = np.arange(100) < n_concordant
    X = pd.DataFrame({"ltv": np.where(is_high, 1.0, -1.0)})
    check = monitor(model, X, np.where(is_high == is_concordant, 0.55, 0.25)).table.loc["ranking"]
    assert check["figure"] == pytest.approx(n_concordant / 100)
    assert check["status"] == status


def test_ranking_is_unknown_if_all_forecasts_fall_in_one_segment(model):
    X, y = simulate(1)
    assert monitor(model, 0.5 + X / 100, y).table.loc["ranking", "status"] == "unknown"


@pytest.mark.parametrize("likelihood", ["tobit", "quasi_bernoulli"])
@pytest.mark.parametrize(("error", "status"), [(0.019, "pass"), (0.07, "warn"), (0.076, "fail"), (-0.076, "fail")])
def test_a_model_without_a_period_effect_is_allowed_a_cycle_of_four_points(likelihood, error, status):
    """One period can fail the level here. The critical value is 1.81 standard errors, which is 7.3 points."""
    model = FractionalLinear(likelihood).fit(*simulate(0))
    X = simulate(1)[0].clip(-2, 2)
    table = monitor(model, X, model.predict(X) + error, exposure=np.linspace(1, 9, 1000)).table
    assert list(table.loc[["level", "money"], "status"]) == [status, status]
    assert list(table.loc[["level", "money"], "figure"]) == pytest.approx([error, error])


@pytest.mark.parametrize(("error", "status"), [(0.015, "pass"), (0.06, "fail")])
def test_a_model_with_a_period_effect_is_held_to_its_own_band(model_with_periods, error, status):
    X = simulate(1)[0].assign(unemployment=8.5)
    losses = model_with_periods.predict(X, time=2013) + error
    assert monitor(model_with_periods, X, losses, time=2013).table.loc["level", "status"] == status


def test_a_feature_that_moved_from_period_to_period_in_training_never_fails(model_with_periods):
    X = simulate(1)[0] + 1
    table = monitor(model_with_periods, X.assign(unemployment=9.0), time=2013).table
    assert table.loc["feature unemployment", "figure"] > 0.25
    assert list(table.loc[["feature unemployment", "feature ltv"], "status"]) == ["unknown", "fail"]


def test_forecasts_are_compared_with_those_of_the_latest_600_training_loans():
    X, y = simulate(0, 2400)
    years = np.repeat(np.arange(2001, 2013), 200)
    is_latest = years >= 2010
    X.loc[is_latest, "ltv"] += 2
    y[is_latest] = np.minimum(y[is_latest] + 0.24, 1)
    model = FractionalLinear("tobit", period_effect=True, period_features=[]).fit(X, y, time=years)
    latest = monitor(model, X[is_latest], time=years[is_latest]).table.loc["forecasts"]
    earlier = monitor(model, X[~is_latest], time=years[~is_latest]).table.loc["forecasts"]
    assert latest["figure"] == pytest.approx(0, abs=1e-3)
    assert earlier["status"] == "fail"


def test_the_checks_cap_the_losses_and_the_validators_tables_do_not(model):
    X, y = simulate(1)
    y[:50] = 1.5
    result = monitor(model, X, y)
    assert result.table.loc["level", "figure"] == pytest.approx(np.mean(y.clip(0, 1) - model.predict(X)))
    assert result.tables["ecb_backtest"].loc["portfolio", "realised"] == pytest.approx(y.mean())


@pytest.mark.parametrize(("n_open", "is_judged"), [(100, True), (101, False)])
def test_losses_are_judged_unless_over_a_tenth_of_the_loans_are_open(model, n_open, is_judged):
    X, y = simulate(1)
    exposure = np.linspace(1, 9, 1000)
    y = np.minimum(y + 0.2, 1)
    y[:n_open] = np.nan
    result = monitor(model, X, y, exposure=exposure)
    table = result.table
    errors = (y - model.predict(X))[n_open:]
    assert table.loc["money", "figure"] == pytest.approx(np.average(errors, weights=exposure[n_open:]))
    assert table.loc["open_workouts", "figure"] == pytest.approx(n_open / 1000)
    assert table.loc["open_workouts", "status"] == ("pass" if is_judged else "warn")
    assert (table.loc[CHECKS_OF_LOSSES, "status"] == "unknown").all() != is_judged
    assert result.failed == is_judged


def test_a_batch_of_open_loans_warns_and_has_no_validators_tables(model):
    result = monitor(model, simulate(1)[0], np.full(1000, np.nan))
    assert list(result.table.loc["open_workouts", ["status", "figure"]]) == ["warn", 1]
    assert not result.tables
    assert not result.failed


def test_a_batch_without_losses_gets_the_checks_of_stability_alone(model):
    result = monitor(model, simulate(1)[0])
    assert result.table["status"].to_dict() == {"inputs": "pass", "forecasts": "pass", "feature ltv": "pass"}
    assert result.n_loans == 1000
    assert repr(result).startswith("The batch passes every check.")


def test_a_column_in_other_units_is_pointed_out(model):
    check = monitor(model, 100 * simulate(1)[0]).table.loc["inputs"]
    assert check["status"] == "warn"
    assert "'ltv' seems to be in other units" in check["sentence"]


def test_an_empty_batch_is_refused(model):
    with pytest.raises(InputError, match="no loans"):
        monitor(model, simulate(1)[0][:0])
