"""The blend: the rows and parts that it takes, what it warns of, and the copies that are refitted for it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.helpers import workout_book
from zoctn_gpb import FractionalLinear, LGDBlend, estimate_shock, make_model
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.errors import DataWarning, EngineError, FitWarning, InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.blend import candidates, stacking
from zoctn_gpb.regulatory import calibrate

BOOK = workout_book(600)
X = BOOK[["ltv", "kind"]]
PLACES = BOOK[["lon", "lat"]]
EVERY_KIND = ["boost", "boost_hurdle", "forest", "linear"]


@pytest.fixture(autouse=True)
def few_trees(one_fold, monkeypatch):
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 25)


@pytest.fixture
def prepared_parts(monkeypatch):
    """Give a function that stops a fit before any part is fitted, and returns each part's and the shared loans."""

    class StopError(Exception):
        pass

    def stop(parts, shared, tick):
        raise StopError({name: part.prepare() for name, part in parts.items()}, shared)

    def prepare(fit, *arguments, **options):
        with monkeypatch.context() as patch, pytest.raises(StopError) as stopped:
            patch.setattr(stacking, "stack", stop)
            fit(*arguments, **options)
        return stopped.value.args

    return prepare


@pytest.fixture
def linear_only(monkeypatch):
    candidate_parts = candidates.candidate_parts

    def only_linear(*arguments):
        return {name: part for name, part in candidate_parts(*arguments).items() if name == "linear"}

    monkeypatch.setattr(candidates, "candidate_parts", only_linear)


@pytest.mark.parametrize(
    "time_and_place", [{"time": BOOK["year"]}, {"coords": PLACES, "time": BOOK["year"]}, {"coords": PLACES}]
)
def test_every_part_trains_on_the_same_rows(prepared_parts, time_and_place):
    parts, shared = prepared_parts(LGDBlend().fit, X, BOOK["lgd"], workout=BOOK["months"], **time_and_place)
    assert (shared.kept.sum() < BOOK["lgd"].count()) == ("time" in time_and_place)  # Immature cures are left out.
    for part in parts.values():
        np.testing.assert_array_equal(part.kept, shared.kept)


def test_it_forecasts_new_and_open_loans_of_a_book_with_cures():
    model = LGDBlend().fit(X, BOOK["lgd"], time=BOOK["year"], workout=BOOK["months"])
    assert BOOK["lgd"].mean() < BOOK["final"].mean() - 0.025
    assert model.predict(X, time=2008).mean() == pytest.approx(BOOK["final"].mean(), abs=0.025)
    loans = BOOK[BOOK["lgd"].isna()]
    forecast = model.predict(loans, time=loans["year"], open_for=loans["months"])
    assert forecast.mean() == pytest.approx(loans["final"].mean(), abs=0.04)
    weights = model.parts_["weight"]
    assert weights.sum() == pytest.approx(1) and weights[weights > 0].min() >= 0.05


@pytest.mark.parametrize(
    ("options", "time_and_place", "n_loans", "names"),
    [
        ({}, {}, 600, EVERY_KIND),
        ({}, {"coords": PLACES}, 600, EVERY_KIND + [f"{kind}_spatial" for kind in EVERY_KIND]),
        ({}, {"coords": PLACES, "time": BOOK["year"]}, 600, EVERY_KIND + [f"{k}_spatiotemporal" for k in EVERY_KIND]),
        ({"monotone_constraints": {"ltv": 1}}, {}, 600, ["boost", "boost_hurdle"]),
        ({}, {}, 100, EVERY_KIND),
        ({}, {}, 99, ["boost", "linear"]),
        ({}, {}, 19, ["boost"]),
    ],
)
def test_what_is_passed_decides_the_parts(prepared_parts, options, time_and_place, n_loans, names):
    parts, _ = prepared_parts(LGDBlend(**options).fit, X[:n_loans], BOOK["final"][:n_loans], **time_and_place)
    assert list(parts) == names
    assert all((part.clock is not None) == ("time" in time_and_place) for part in parts.values())
    assert bool(parts["boost"].scale_columns) == (n_loans >= 100)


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


def test_the_warnings_of_a_kept_parts_fit_are_passed_on(linear_only):
    is_cure = (BOOK["final"] == 0) & (BOOK.index < 100)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LGDBlend().fit(X.assign(same=1.0, kind=X["kind"].mask(is_cure, "boat")), BOOK["final"])
    assert [(warning.category, str(warning.message)[:35]) for warning in caught] == [
        (DataWarning, "Dropped from the linear model, with"),
        (FitWarning, "The blend's part 'linear' has not c"),
    ]
    assert not model.converged_


def test_a_part_that_fails_is_left_out_with_a_warning(monkeypatch):
    def fail(*_):
        raise EngineError("No memory.")

    monkeypatch.setattr(candidates, "cross_fit_forest", fail)
    with pytest.warns(FitWarning, match="goes without its part 'forest', which failed. No memory."):
        assert "forest" not in LGDBlend().fit(X[:150], BOOK["final"][:150]).parts_.index
    candidate_parts = candidates.candidate_parts
    monkeypatch.setattr(
        candidates, "candidate_parts", lambda *arguments: {"forest": candidate_parts(*arguments)["forest"]}
    )
    with pytest.raises(EngineError, match="No memory"):
        LGDBlend().fit(X[:150], BOOK["final"][:150])


MONTHLY = Loans(X, BOOK["final"], time=BOOK["default"].dt.to_period("M").dt.start_time)


@pytest.mark.parametrize("model", [LGDBlend(), FractionalLinear(period_effect=True)], ids=["blend", "linear"])
def test_a_copy_for_refitting_keeps_the_length_of_the_periods(model, linear_only):
    copy = clone(model.fit(X, BOOK["final"], time=BOOK["year"]).for_refitting())
    assert copy.learn(MONTHLY).fitted_.encoder.clock.freq == "year"
    assert clone(model).learn(MONTHLY).fitted_.encoder.clock.freq == "month"


def test_a_copy_of_a_blend_without_time_gets_none(prepared_parts, linear_only):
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
