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


def learn_encoder(X, coords=None):
    """Return the encoder that a model would have after a fit on these features and coordinates."""
    geometry, points, _ = Geometry.learn(coords, gp="auto", projection=None)
    schema, _ = Schema.learn(X)
    return InputEncoder(schema, geometry, points)


def warnings_on_reading(past, new, features, coord_names=None):
    """Return the warnings from reading the loans `new` with an encoder that was learnt on the loans `past`."""
    with collect_warnings():
        encoder = learn_encoder(past[features], None if coord_names is None else past[coord_names])
    with collect_warnings() as messages:
        encoder.read(new, None if coord_names is None else new[coord_names])
    return messages


def test_inspecting_a_file_keeps_a_sample_of_each_piece_and_not_the_piece():
    rng = np.random.default_rng(0)
    piece = pd.DataFrame(rng.random((200_000, 3)), columns=["u", "lon", "lat"])
    encoder = learn_encoder(piece[["u"]], piece[["lon", "lat"]][:100])
    inspection = encoder.inspection()
    encoder.read(piece[:10], piece[["lon", "lat"]][:10], inspection)
    tracemalloc.start()
    encoder.read(piece, piece[["lon", "lat"]].copy(), inspection)
    kept_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept_bytes < piece["u"].nbytes / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"ltv_at_default": lambda new: new.ltv_at_default / 100},
            "'ltv_at_default'.*100 times smaller, like a fraction",
        ),
        ({"original_upb": lambda new: new.original_upb / 1000}, "'original_upb'.*1,000 times smaller"),
        ({"n_months": lambda new: new.n_months / 12}, "'n_months'.*12 times smaller, like years for months"),
        (
            {"credit_score": lambda new: new.credit_score.mask(new.index % 90 == 0, 9999)},
            r"'credit_score' is 9999 in \d+ rows",
        ),
        ({"original_debt_to_income": lambda new: new.original_debt_to_income.fillna(0)}, "income' is 0 in"),
        ({"original_debt_to_income": np.nan}, "income' is missing in all"),
        ({"n_months": lambda new: -new.n_months}, "'n_months' lies outside"),
        ({"occupancy": lambda new: new.occupancy.replace("I", "investor")}, "'occupancy'.*'I' may have been renamed"),
        ({"lon": lambda new: -new.lon}, "'lon', 'lat'.*sign"),
        ({"lon": lambda new: np.radians(new.lon), "lat": lambda new: np.radians(new.lat)}, "in radians"),
        (
            {"lon": lambda new: new.lon.mask(new.index % 99 == 0, 0), "lat": lambda new: new.lat.mask(new.lon == 0, 0)},
            r"\(0, 0\)",
        ),
        ({"default_year": 2112}, "time 'default_year' is far from"),
        ({"n_months": np.nan, "original_upb": lambda new: new.original_upb * 100}, "'original_upb'.*'n_months'"),
    ],
)
def test_one_warning_names_each_column_and_the_cause(book, changes, message):
    past = book[book["default_year"] < 2012]
    new = book[book["default_year"] == 2012]
    (warning,) = warnings_on_reading(past, new.assign(**changes), [*SOME, "credit_score"], WHERE)
    assert pd.Series([warning]).str.contains(message).all(), warning


def test_a_time_varying_feature_may_fall_to_nearly_zero_if_it_came_close_in_training():
    past = pd.DataFrame({"inflation": np.repeat([0.2, 1.5, 2.4, 3.8], 50), "jobless": np.repeat([4, 5, 7, 10.0], 50)})
    (warning,) = warnings_on_reading(past, past.assign(inflation=0.02, jobless=0.06), list(past))
    assert "'jobless' seems to be in other units" in warning
    assert "inflation" not in warning


def test_swapped_coordinates_are_noticed_even_within_the_training_area():
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (60, 2))
    past = pd.DataFrame(sites[rng.integers(60, size=500)], columns=["a", "b"]).assign(x=1.0)
    assert "swapped" in warnings_on_reading(past, past.assign(a=past["b"], b=past["a"]), ["x"], ["a", "b"])[0]


@pytest.mark.parametrize(
    ("name", "first_year"),
    [("sba504_chargeoffs", 2008), ("fannie_nc", 2003), ("fdic_failures", 1987), ("simulated", 2002)],
)
def test_an_ordinary_next_year_is_quiet(request, name, first_year):
    if name == "simulated":
        book = simulate_book(15_000).rename(columns={"default_year": "year"})[[*FEATURES, "year"]]
    else:
        book = pd.read_csv(request.getfixturevalue("real_data") / f"{name}.csv").drop(columns="lgd")
    features = [*SBA, "state", "year"] if name.startswith("sba") else list(book.columns)
    coord_names = ["year", "lon", "lat"] if "lon" in book else None
    alarms = {}
    for year in sorted(set(book["year"][book["year"] >= first_year])):
        for message in warnings_on_reading(
            book[book["year"] < year], book[book["year"] == year], features, coord_names
        ):
            alarms[year] = message
    # The true changes: the first blanks in one column, and the insurance funds that were founded in those years.
    true_changes = {
        "sba504_chargeoffs": {2010: "'business_type' is missing"},
        "fdic_failures": {1989: "'RTC'", 2007: "'DIF'"},
    }
    assert alarms.keys() == true_changes.get(name, {}).keys(), alarms
    for year, message in alarms.items():
        assert true_changes[name][year] in message
        assert message.count(" rows") == 1  # The warning holds no other finding.


@pytest.mark.parametrize("size", [1, 12, 100])
def test_small_batches_of_a_real_book_are_quiet(real_data, size):
    book = pd.read_csv(real_data / "brazil_housing.csv").drop(columns="lgd")
    encoder = learn_encoder(book[::2])
    with collect_warnings() as messages:
        for seed in range(60):
            encoder.read(book[1::2].sample(size, random_state=seed))
    assert not messages


def test_serial_numbers_are_never_default_features(sba):
    rng = np.random.default_rng(0)
    n = len(sba)
    ids = {
        "LoanID": rng.integers(10**5, size=n),
        "Vertrag": rng.permutation(n) + 5000.0,
        "sampled": rng.choice(40 * n, n, replace=False),
        "in order": np.cumsum(rng.integers(1, 10**6, n)),
        "account": rng.integers(10**11, 10**12, n),
        "by tens": 10 * rng.permutation(n),
        "defaults again": np.r_[np.arange(n - 300), np.arange(300)],
    }
    measures = {
        "cents": rng.lognormal(17, 1, n).round(),
        "sorted": np.sort(rng.lognormal(17, 1, n)).round(),
        "unit_no": rng.integers(1, 5, n),
        "balance": rng.integers(20_000, 900_000, n),
        "amount": sba["charge_off_amount"],
    }
    assert usable_features(sba[SBA].assign(**ids, **measures), taken=[]) == [*SBA, *measures]


def test_a_target_in_percent_or_money_is_named_even_if_most_loans_cured(book):
    y = book["lgd"].mask(book.index % 5 < 3, 0)
    cases = [(100, "like percent: divide by 100"), (book["upb_at_default"], "like amounts"), (1.1, "clip")]
    for factor, message in cases:
        with pytest.raises(InputError, match=message):
            FractionalLinear().fit(book[SOME], y * factor)


def test_squeezed_zeros_and_ones_are_put_back_or_named(book):
    X = book[SOME]
    y = book["lgd"].where(book["lgd"].between(0.002, 0.998), book["lgd"].round())
    with pytest.warns(DataWarning, match="1e-05: zeros that were squeezed|0.99999: ones"):
        model = FractionalLinear().fit(X, y.clip(1e-5, 1 - 1e-5))
        result = backtest(
            ["linear"],
            book.assign(lgd=y.clip(1e-5, 1)),
            target="lgd",
            time="default_year",
            features=SOME,
            first_test=2012,
        )
    assert model.log_likelihood_ == FractionalLinear().fit(X, y).log_likelihood_
    assert result.predictions["y"].min() == 0
    with pytest.warns(DataWarning) as caught:
        FractionalLinear().fit(X, y.clip(0.001, 1))
    assert "squeezed, it seems" in str(caught[0].message)
    assert "little affected" not in str([warning.message for warning in caught])


def test_score_uses_weights_in_any_form_and_refuses_another_index(book):
    X, y = book[SOME], book["lgd"]
    weight = book["upb_at_default"]
    model = ZOCTNGPBoost(n_estimators=5, engine="custom").fit(X, y)
    expected = 1 - np.average((y - model.predict(X)) ** 2, weights=weight) / np.cov(y, aweights=weight, ddof=0)
    for weights in (weight, list(weight), weight.to_frame()):
        assert model.score(X, y, weights) == model.score(X, y, sample_weight=weights) == pytest.approx(expected)
    for arguments in ((y[::-1],), (y, weight[::-1])):
        with pytest.raises(InputError, match="index of"):
            model.score(X, *arguments)
