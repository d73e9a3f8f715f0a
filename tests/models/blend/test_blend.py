"""The blend: the rows and parts that it takes, what it warns of, and the copies that are refitted for it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.helpers import workout_book
from zoctn_gpb import FractionalBoost, FractionalLinear, LGDBlend, _runtime, estimate_shock, make_model
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.errors import DataWarning, EngineError, FitWarning, InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.blend import fitting, parts, stacking
from zoctn_gpb.models.histogram.fitting import fit_histograms
from zoctn_gpb.regulatory import calibrate

BOOK = workout_book(600)
X = BOOK[["ltv", "kind"]]
PLACES = BOOK[["lon", "lat"]]


@pytest.fixture(autouse=True)
def few_trees(one_fold, monkeypatch):
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 25)


@pytest.fixture
def prepared_parts(monkeypatch):
    """Give a function that stops a fit before any part is fitted, and returns the parts' jobs and the loans."""

    class StopError(Exception):
        pass

    def stop(training, folds):
        raise StopError(parts.parts_for(training, folds), training)

    def prepare(fit, *arguments, **options):
        with monkeypatch.context() as patch, pytest.raises(StopError) as stopped:
            patch.setattr(fitting, "parts_for", stop)
            fit(*arguments, **options)
        return stopped.value.args

    return prepare


@pytest.mark.parametrize("options", [{}, {"monotone_constraints": {"ltv": 1}}])
def test_each_part_is_fitted_without_the_fold_and_then_to_all_of_the_same_rows(prepared_parts, options):
    arguments = {"coords": PLACES, "time": BOOK["year"], "workout": BOOK["months"]}
    _, training = prepared_parts(LGDBlend(**options).fit, X, BOOK["lgd"], **arguments)
    n_rows = training.kept.sum()
    assert n_rows < BOOK["lgd"].count()  # Immature cures are left out.
    first, second = stacking.fit_parts(parts.parts_for(training, [np.arange(n_rows) < 100]), False).values()
    assert first[-1].describe().gp is not None and second[-1].describe().gp is None
    assert first[-1].describe().facts["Data"] == second[-1].describe().facts["Data"] == f"{n_rows} rows, 3 features"
    assert first[0].fit.intercept != first[1].fit.intercept
    if not options:
        assert second[0].describe().facts["Data"] == f"{n_rows - 100} rows, 3 features"


@pytest.mark.parametrize("options", [{}, {"monotone_constraints": {"ltv": 1}}])
def test_two_threads_give_what_one_gives(options, monkeypatch):
    monkeypatch.setattr(_runtime, "_default_threads", lambda: 2)
    coords = BOOK[["year", "lon", "lat"]]
    one, two = (LGDBlend(n_jobs=n_jobs, **options).fit(X, BOOK["final"], coords) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.predict(X, coords), two.predict(X, coords))


def test_a_small_segment_that_always_cures_is_found(monkeypatch):
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 200)
    rng = np.random.default_rng(0)
    loans = pd.DataFrame({"ltv": rng.standard_normal(1500), "insured": np.arange(1500) < 40})
    y = np.where(loans["insured"], 0, np.clip(rng.normal(0.4 + 0.15 * loans["ltv"], 0.15), 0, 1))
    assert LGDBlend().fit(loans, y).predict(loans[:40]).mean() < 0.06


def test_progress_is_shown_only_if_asked_for(capsys):
    LGDBlend().fit(X[:60], BOOK["final"][:60])
    assert capsys.readouterr().err == ""
    LGDBlend(verbose=True).fit(X[:60], BOOK["final"][:60])
    assert "Blending: 100%" in capsys.readouterr().err


def test_it_forecasts_new_and_open_loans_of_a_book_with_cures():
    model = LGDBlend().fit(X, BOOK["lgd"], time=BOOK["year"], workout=BOOK["months"])
    assert BOOK["lgd"].mean() < BOOK["final"].mean() - 0.025
    assert model.predict(X, time=2008).mean() == pytest.approx(BOOK["final"].mean(), abs=0.025)
    loans = BOOK[BOOK["lgd"].isna()]
    forecast = model.predict(loans, time=loans["year"], open_for=loans["months"])
    assert forecast.mean() == pytest.approx(loans["final"].mean(), abs=0.04)
    weights = model.parts_["weight"]
    assert weights.sum() == pytest.approx(1) and weights.min() >= 0.05


@pytest.mark.parametrize(
    ("options", "time_and_place", "n_loans", "names"),
    [
        ({}, {}, 600, ["boost", "histogram"]),
        ({}, {"coords": PLACES}, 600, ["boost_spatial", "histogram"]),
        ({}, {"coords": PLACES, "time": BOOK["year"]}, 600, ["boost_spatiotemporal", "histogram"]),
        ({"monotone_constraints": {"ltv": 1}}, {}, 600, ["boost", "boost_hurdle"]),
        ({}, {}, 50, ["boost", "histogram"]),
        ({}, {}, 49, ["boost"]),
    ],
)
def test_what_is_passed_decides_the_parts(prepared_parts, options, time_and_place, n_loans, names):
    jobs, training = prepared_parts(LGDBlend(**options).fit, X[:n_loans], BOOK["final"][:n_loans], **time_and_place)
    assert list(jobs) == names
    assert (training.clock is not None) == ("time" in time_and_place)


def test_one_period_gives_no_period_effect(prepared_parts):
    assert prepared_parts(LGDBlend().fit, X, BOOK["final"], time=2005)[1].clock is None
    with pytest.raises(InputError, match="period_features needs loans from several periods"):
        LGDBlend(period_features=["ltv"]).fit(X, BOOK["final"], time=2005)


def test_a_warning_about_the_loans_is_given_once_and_none_about_hidden_parameters():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LGDBlend().fit(X[:200], BOOK["final"][:200].clip(upper=0.99), time=2000 + BOOK["year"][:200] % 2)
    messages = [str(warning.message) for warning in caught if warning.category is DataWarning]
    assert messages == ["With only 2 period(s), the uncertainty of the next is mostly our prior assumption."]


def test_a_part_that_has_not_converged_is_named(monkeypatch):
    def unconverged(training):
        model = fit_histograms(training)
        errors = model.error_model
        return replace(model, error_model=replace(errors, fit=replace(errors.fit, converged=False)))

    monkeypatch.setattr(parts, "fit_histograms", unconverged)
    with pytest.warns(FitWarning, match="The blend's part 'histogram' has not converged"):
        assert not LGDBlend().fit(X[:150], BOOK["final"][:150]).converged_


def test_a_part_that_fails_is_left_out_with_a_warning(monkeypatch):
    def fail(*_):
        raise EngineError("No memory.")

    monkeypatch.setattr(FractionalBoost, "cross_fit", fail)
    with pytest.warns(FitWarning, match="goes without its part 'boost_spatial', which failed. No memory."):
        model = LGDBlend().fit(X[:150], BOOK["final"][:150], PLACES[:150])
    assert model.parts_["weight"].to_dict() == {"histogram": 1}
    assert model.predict(X[:150], PLACES[:150]).mean() == pytest.approx(BOOK["final"][:150].mean(), abs=0.02)
    monkeypatch.setattr(parts, "fit_histograms", fail)
    with pytest.raises(EngineError, match="No memory"):
        LGDBlend().fit(X[:150], BOOK["final"][:150])


MONTHLY = Loans(X, BOOK["final"], time=BOOK["default"].dt.to_period("M").dt.start_time)


@pytest.mark.parametrize("model", [LGDBlend(), FractionalLinear(period_effect=True)], ids=["blend", "linear"])
def test_a_copy_for_refitting_keeps_the_length_of_the_periods(model):
    copy = clone(model.fit(X, BOOK["final"], time=BOOK["year"]).for_refitting())
    assert copy.learn(MONTHLY).fitted_.encoder.clock.freq == "year"
    assert clone(model).learn(MONTHLY).fitted_.encoder.clock.freq == "month"


def test_a_copy_of_a_blend_without_time_gets_none(prepared_parts):
    copy = clone(LGDBlend().fit(X, BOOK["final"]).for_refitting())
    _, shared = prepared_parts(copy.learn, replace(MONTHLY, coords=pd.concat([BOOK["year"], PLACES], axis=1)))
    assert (shared.clock, shared.geometry.kind, copy.follows_periods) == (None, "spatial", False)


def test_a_calibration_refits_a_yearly_gp_on_years(monkeypatch):
    model = make_model("linear_spatiotemporal", engine="custom").fit(X, BOOK["final"], BOOK[["year", "lon", "lat"]])
    times = []

    def keep_the_model(copy, loans):
        times.append(loans.coords.iloc[:, 0])
        return model

    monkeypatch.setattr(FractionalLinear, "learn", keep_the_model)
    calibrate(model, BOOK, target="final", time="default", pools=1)
    assert set(pd.concat(times)) == set(range(2000, 2008))


def test_a_shock_is_sized_on_a_book_with_open_workouts():
    model = make_model("linear").fit(X, BOOK["lgd"], workout=BOOK["months"])
    with pytest.raises(InputError, match="y is missing .* give every workout's end as resolved="):
        estimate_shock(model, X, BOOK["lgd"], time=BOOK["default"])
    shock = estimate_shock(model, X, BOOK["lgd"], time=BOOK["default"], resolved=BOOK["end"], n_periods=4)
    closed = BOOK[BOOK["lgd"].notna()]
    naive = estimate_shock(model, closed, closed["lgd"], time=closed["default"], n_periods=4)
    assert shock.n_errors == 4 and shock.quantile(0.9) < naive.quantile(0.9) / 2  # The book has no cycle.
