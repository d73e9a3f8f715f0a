"""A batch that looks wrong gets one warning that says why, and an ordinary next year gets none."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from tests.helpers import SBA, SOME, WHERE
from zoctn_gpb import FractionalLinear, ZOCTNGPBoost, backtest
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.errors import DataWarning, InputError, collect_warnings
from zoctn_gpb.inputs.default_features import usable_features
from zoctn_gpb.inputs.encoder import InputEncoder
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema


def said(past, new, features, where=None):
    with collect_warnings():
        geometry, points, _ = Geometry.learn(None if where is None else past[where], "auto", None)
        encoder = InputEncoder(Schema.learn(past[features])[0], geometry, points)
    with collect_warnings() as messages:
        encoder.read(new, None if where is None else new[where])
    return messages


def test_inspecting_a_file_keeps_a_sample_of_each_piece_and_not_the_piece():
    rng = np.random.default_rng(0)
    piece = pd.DataFrame(rng.random((200_000, 3)), columns=["u", "lon", "lat"])
    geometry, points, _ = Geometry.learn(piece[["lon", "lat"]][:100], "auto", None)
    encoder = InputEncoder(Schema.learn(piece[["u"]])[0], geometry, points)
    inspection = encoder.inspection()
    encoder.read(piece[:10], piece[["lon", "lat"]][:10], inspection)
    tracemalloc.start()
    encoder.read(piece, piece[["lon", "lat"]].copy(), inspection)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < piece["u"].nbytes / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ltv_at_default": lambda d: d.ltv_at_default / 100}, "'ltv_at_default'.*100 times smaller, like a fraction"),
        ({"original_upb": lambda d: d.original_upb / 1000}, "'original_upb'.*1,000 times smaller"),
        ({"n_months": lambda d: d.n_months / 12}, "'n_months'.*12 times smaller, like years for months"),
        (
            {"credit_score": lambda d: d.credit_score.mask(d.index % 90 == 0, 9999)},
            r"'credit_score' is 9999 in \d+ rows",
        ),
        ({"original_debt_to_income": lambda d: d.original_debt_to_income.fillna(0)}, "income' is 0 in"),
        ({"original_debt_to_income": np.nan}, "income' is missing in all"),
        ({"n_months": lambda d: -d.n_months}, "'n_months' lies outside"),
        ({"occupancy": lambda d: d.occupancy.replace("I", "investor")}, "'occupancy'.*'I' may have been renamed"),
        ({"lon": lambda d: -d.lon}, "'lon', 'lat'.*sign"),
        ({"lon": lambda d: np.radians(d.lon), "lat": lambda d: np.radians(d.lat)}, "in radians"),
        ({"lon": lambda d: d.lon.mask(d.index % 99 == 0, 0), "lat": lambda d: d.lat.mask(d.lon == 0, 0)}, r"\(0, 0\)"),
        ({"default_year": 2112}, "time 'default_year' is far from"),
        ({"n_months": np.nan, "original_upb": lambda d: d.original_upb * 100}, "'original_upb'.*'n_months'"),
    ],
)
def test_one_warning_names_each_column_and_the_cause(book, changes, message):
    past, new = book[book["default_year"] < 2012], book[book["default_year"] == 2012]
    (found,) = said(past, new.assign(**changes), [*SOME, "credit_score"], WHERE)
    assert pd.Series([found]).str.contains(message).all(), found


def test_a_national_series_may_fall_to_nearly_zero_if_it_has_been_near():
    past = pd.DataFrame({"inflation": np.repeat([0.2, 1.5, 2.4, 3.8], 50), "jobless": np.repeat([4, 5, 7, 10.0], 50)})
    (found,) = said(past, past.assign(inflation=0.02, jobless=0.06), list(past))
    assert "'jobless' seems to be in other units" in found and "inflation" not in found


def test_swapped_coordinates_are_noticed_even_within_the_training_area():
    rng = np.random.default_rng(0)
    past = pd.DataFrame(rng.uniform(0, 10, (60, 2))[rng.integers(60, size=500)], columns=["a", "b"]).assign(x=1.0)
    assert "swapped" in said(past, past.assign(a=past["b"], b=past["a"]), ["x"], ["a", "b"])[0]


@pytest.mark.parametrize(
    ("name", "first"), [("sba504_chargeoffs", 2008), ("fannie_nc", 2003), ("fdic_failures", 1987), ("simulated", 2002)]
)
def test_an_ordinary_next_year_is_quiet(request, name, first):
    if name == "simulated":
        book = simulate_book(15_000).rename(columns={"default_year": "year"})[[*FEATURES, "year"]]
    else:
        book = pd.read_csv(request.getfixturevalue("real_data") / f"{name}.csv").drop(columns="lgd")
    features = [*SBA, "state", "year"] if name.startswith("sba") else list(book.columns)
    where, alarms = ["year", "lon", "lat"] if "lon" in book else None, {}
    for year in sorted(set(book["year"][book["year"] >= first])):
        for message in said(book[book["year"] < year], book[book["year"] == year], features, where):
            alarms[year] = message
    # The true changes: the first blanks in one column, and the insurance funds that were founded in those years.
    true = {"sba504_chargeoffs": {2010: "'business_type' is missing"}, "fdic_failures": {1989: "'RTC'", 2007: "'DIF'"}}
    assert alarms.keys() == true.get(name, {}).keys(), alarms
    assert all(true[name][year] in message and message.count(" rows") == 1 for year, message in alarms.items())


@pytest.mark.parametrize("size", [1, 12, 100])
def test_small_batches_of_a_real_book_are_quiet(real_data, size):
    book = pd.read_csv(real_data / "brazil_housing.csv").drop(columns="lgd")
    encoder = InputEncoder(Schema.learn(book[::2])[0], Geometry())
    with collect_warnings() as messages:
        for seed in range(60):
            encoder.read(book[1::2].sample(size, random_state=seed))
    assert not messages


def test_running_numbers_are_never_default_features(sba):
    rng, n = np.random.default_rng(0), len(sba)
    ids = {
        "LoanID": rng.integers(10**5, size=n),
        "Vertrag": rng.permutation(n) + 5000.0,
        "sampled": rng.choice(40 * n, n, replace=False),
        "in order": np.cumsum(rng.integers(1, 10**6, n)),
        "account": rng.integers(10**11, 10**12, n),
        "by tens": 10 * rng.permutation(n),
        "defaults again": np.r_[np.arange(n - 300), np.arange(300)],
    }
    measures = {"cents": (rng.lognormal(17, 1, n)).round(), "sorted": np.sort(rng.lognormal(17, 1, n)).round()}
    measures |= {
        "unit_no": rng.integers(1, 5, n),
        "balance": rng.integers(20_000, 900_000, n),
        "amount": sba["charge_off_amount"],
    }
    assert usable_features(sba[SBA].assign(**ids, **measures), []) == [*SBA, *measures]


def test_a_target_in_percent_or_money_is_named_even_if_most_loans_cured(book):
    y = book["lgd"].mask(book.index % 5 < 3, 0)
    for factor, word in ((100, "like percent: divide by 100"), (book["upb_at_default"], "like amounts"), (1.1, "clip")):
        with pytest.raises(InputError, match=word):
            FractionalLinear().fit(book[SOME], y * factor)


def test_squeezed_zeros_and_ones_are_put_back_or_named(book):
    X, y = book[SOME], book["lgd"].where(book["lgd"].between(0.002, 0.998), book["lgd"].round())
    with pytest.warns(DataWarning, match="1e-05: zeros that were squeezed|0.99999: ones"):
        found = FractionalLinear().fit(X, y.clip(1e-5, 1 - 1e-5))
        result = backtest(
            ["linear"],
            book.assign(lgd=y.clip(1e-5, 1)),
            target="lgd",
            time="default_year",
            features=SOME,
            first_test=2012,
        )
    assert found.log_likelihood_ == FractionalLinear().fit(X, y).log_likelihood_ and result.predictions["y"].min() == 0
    with pytest.warns(DataWarning) as caught:
        FractionalLinear().fit(X, y.clip(0.001, 1))
    assert "squeezed, it seems" in str(caught[0].message) and "little affected" not in str([w.message for w in caught])


def test_score_keeps_its_weights_and_its_index(book):
    X, y, weight = book[SOME], book["lgd"], book["upb_at_default"]
    model = ZOCTNGPBoost(n_estimators=5, engine="custom").fit(X, y)
    expected = 1 - np.average((y - model.predict(X)) ** 2, weights=weight) / np.cov(y, aweights=weight, ddof=0)
    for given in (weight, list(weight), weight.to_frame()):
        assert model.score(X, y, given) == model.score(X, y, sample_weight=given) == pytest.approx(expected)
    for arguments in ((y[::-1],), (y, weight[::-1])):
        with pytest.raises(InputError, match="index of"):
            model.score(X, *arguments)
