"""Every type and every spelling means what it says, or is refused by name."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zoctn_gpb import FractionalLinear, ZOCTNGPBoost, backtest, explain, load
from zoctn_gpb.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::zoctn_gpb.errors.DataWarning")
N = 600
rng = np.random.default_rng(0)
site = rng.integers(25, size=N)
X = pd.DataFrame(
    {
        "ltv": rng.integers(40, 140, N) / 100,
        "insured": rng.random(N) < 0.4,
        "sector": rng.choice(["01", "07", "11"], N),
        "kind": rng.choice(["Café flat", "house"], N),
        "zip": rng.choice(["00725", "02139", "94105"], N),
        "granted": pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(0, 3000, N), "D"),
        "age": pd.to_timedelta(30 * rng.integers(1, 60, N), "D"),
    }
)
coords = pd.DataFrame(rng.uniform([-110, 30], [-80, 45], (25, 2))[site], columns=["lon", "lat"])
coords.insert(
    0, "month", pd.to_datetime({"year": rng.integers(2010, 2012, N), "month": rng.integers(1, 13, N), "day": 1})
)
effects = [X["ltv"] * 2, X["insured"], X["sector"] == "01", X["kind"] == "house", X["zip"] == "00725", np.sin(site)]
effects += [X["granted"].dt.year / 4, X["age"].dt.days / 900]
y = np.clip(0.5 + 0.2 * sum(effect - effect.mean() for effect in effects) + rng.normal(0, 0.15, N), 0, 1)


@pytest.fixture(scope="module", params=["boost", "linear"])
def model(request, tmp_path_factory):
    """Return a fitted model that has been saved and loaded, so that the tests rest on what its file holds."""
    estimator = ZOCTNGPBoost(n_estimators=60) if request.param == "boost" else FractionalLinear()
    estimator.set_params(engine="custom", n_neighbors=8).fit(X, y, coords)
    path = tmp_path_factory.mktemp("types") / "model"
    estimator.save(path)
    return load(path)


@pytest.fixture(scope="module")
def expected(model):
    return model.predict(X, coords)


def in_mixed_zones(dates):
    """Return the same local times as Python objects in three time zones, in turn."""
    offsets = np.resize([-11, 0, 13], len(dates)).tolist()
    zones = [datetime.timezone(datetime.timedelta(hours=hours)) for hours in offsets]
    return pd.Series([date.to_pydatetime().replace(tzinfo=zone) for date, zone in zip(dates, zones)], dtype=object)


def text(form):
    """Return a function that writes dates in this `strftime` format."""
    return lambda dates: dates.dt.strftime(form)


def arrow(arrow_type):
    """Return a function that casts a column to this Arrow type."""
    return lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values).cast(arrow_type)))


# Each respelling is a function of a column. These suit any column, dates, and codes of digits.
ANY_TYPE = [
    lambda column: column.astype(object),
    lambda column: column.astype("category"),
    lambda column: column.convert_dtypes(dtype_backend="pyarrow"),
]
DATES = [
    in_mixed_zones,
    text("%Y-%m-%d"),
    text("%Y/%m/%d"),
    text("%Y-%m-%dT09:30:00+02:00"),
    lambda column: column.dt.date,
]
DATES += [
    lambda column: text("%Y%m%d")(column).astype(int),
    lambda column: column.dt.tz_localize("Asia/Tokyo"),
    arrow(pa.date32()),
]
CODES = [
    lambda column: column.astype(int),
    lambda column: column.astype(float),
    lambda column: column.astype(float).astype(str),
    lambda column: " " + column,
]
# Faithful spellings, which must give the same forecasts.
FAITHFUL = {
    "ltv": [
        *ANY_TYPE,
        lambda column: column.astype(str),
        lambda column: column.map(lambda x: decimal.Decimal(str(x))),
        lambda column: column.astype("Sparse"),
    ],
    "insured": [
        *ANY_TYPE,
        lambda column: column.astype("uint8"),
        lambda column: column.astype(str).str.upper(),
        lambda column: column.astype("boolean"),
    ],
    "sector": [*ANY_TYPE, *CODES],
    "kind": [
        *ANY_TYPE,
        lambda column: column.str.upper(),
        lambda column: column.str.normalize("NFD"),
        lambda column: column.str.encode("utf-8"),
        arrow(pa.dictionary(pa.int8(), pa.string())),
    ],
    "zip": [*ANY_TYPE, *CODES, lambda column: column + "-1234"],
    "granted": [*ANY_TYPE, *DATES, lambda column: column.dt.to_period("D")],
    "age": [
        *ANY_TYPE,
        lambda column: column.astype(str),
        lambda column: column.astype("timedelta64[s]"),
        arrow(pa.duration("ms")),
    ],
    "month": [
        *DATES,
        lambda column: text("%Y%m")(column).astype(int),
        text("%Y-%m"),
        lambda column: column + pd.Timedelta(days=14),
    ],
    "lon": [lambda column: column.astype(object), lambda column: column.astype("Float64")],
}
# Spellings whose meaning is in doubt, which must be named.
DOUBTFUL = {
    "ltv": [
        lambda column: 100 * column,
        lambda column: (100 * column).map("{:.0f}%".format),
        lambda column: column.astype(str).str.replace(".", ","),
    ],
    "insured": [lambda column: column.map({True: "ja", False: "nein"})],
    "kind": [
        lambda column: column.str[:1],
        lambda column: column.replace("house", "detached"),
        lambda column: column.map(lambda label: [label]),
    ],
    "granted": [
        text("%d/%m/%Y"),
        lambda column: (column - pd.Timestamp("1899-12-30")).dt.days,
        lambda column: column.dt.time,
    ],
    "age": [lambda column: column.dt.days],
    "month": [
        lambda column: column.dt.year,
        lambda column: column.dt.year % 100,
        lambda column: (column - pd.Timestamp("1960")).dt.days,
    ],
    "lon": [lambda column: -column, lambda column: column + 360, lambda column: column * 1000],
}


def predict(model, changes):
    """Return the forecasts after each function in `changes` has respelt the column under whose name it stands."""
    table = X.join(coords)
    table = table.assign(**{name: change(table[name]) for name, change in changes.items()})
    return model.predict(table[X.columns], table[coords.columns])


def cases(spellings):
    """Return a test case for each column and each of its respellings."""
    return [
        pytest.param(name, change, id=f"{name}{k}")
        for name, changes in spellings.items()
        for k, change in enumerate(changes)
    ]


@pytest.mark.parametrize(("name", "change"), cases(FAITHFUL))
def test_a_faithful_spelling_gives_the_same_forecasts(model, expected, name, change):
    np.testing.assert_allclose(predict(model, {name: change}), expected, atol=1e-12)


@settings(derandomize=True, max_examples=60, database=None, deadline=None)
@given(
    st.fixed_dictionaries({}, optional={name: st.sampled_from(changes) for name, changes in FAITHFUL.items()}),
    st.none() | st.sampled_from([(name, change) for name in DOUBTFUL for change in DOUBTFUL[name]]),
)
def test_any_respelling_gives_the_same_forecasts_or_names_the_column(model, expected, faithful, doubtful):
    if doubtful is None:
        np.testing.assert_allclose(predict(model, faithful), expected, atol=1e-12)
    else:
        name, change = doubtful
        with pytest.raises((InputError, DataWarning), match=f"'{name}'"):
            predict(model, faithful | {name: change})


@pytest.mark.parametrize(("name", "change"), cases(DOUBTFUL))
def test_a_doubtful_spelling_is_named(model, name, change):
    with pytest.raises((InputError, DataWarning), match=f"'{name}'"):
        predict(model, {name: change})


def records(frame):
    """Return a table as a NumPy record array, with its text as Python objects."""
    text_columns = frame.select_dtypes(exclude=["number", "bool", "datetime", "timedelta"]).columns
    return frame.astype(dict.fromkeys(text_columns, object)).to_records(index=False)


@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas, records])
def test_other_libraries_tables(form):
    expected = FractionalLinear(engine="custom").fit(X, y, coords).predict(X, coords)
    model = FractionalLinear(engine="custom").fit(form(X), form(y.to_frame("y"))["y"], form(coords))
    np.testing.assert_allclose(model.predict(form(X), form(coords)), expected, atol=1e-12)
    table = X.join(coords).assign(y=y)
    setup = {"target": "y", "time": "month", "first_test": 2011, "features": list(X)}
    from_other_library = backtest(["linear"], form(table), **setup)
    from_pandas = backtest(["linear"], table, **setup)
    pd.testing.assert_frame_equal(from_other_library.predictions, from_pandas.predictions)
    with pytest.raises(InputError, match="collect"):
        model.predict(pl.from_pandas(X).lazy(), coords)


def test_the_model_remembers_each_columns_kind(model):
    columns = model.fitted_.schema.columns
    kinds = [column.kind for column in columns]
    assert kinds == ["number"] * 2 + ["category"] * 2 + ["postal code", "date", "duration"]
    assert columns[4].width == 5
    assert columns[0].quantiles[20] == pytest.approx(X["ltv"].median(), abs=0.03)


def test_a_duration_is_a_length_and_never_a_label(model):
    loans = X.iloc[[0, 0, 0]].assign(age=pd.to_timedelta([1200, 1201, 60], "D"))
    old, a_day_older, young = model.predict(loans, coords.iloc[[0, 0, 0]])
    assert abs(old - a_day_older) < 0.001
    assert old - young > 0.1
    with pytest.raises(InputError, match="'ltv' holds durations"):
        model.predict(X.assign(ltv=X["age"]), coords)


def test_what_a_mask_hides_is_missing():
    values = X[["ltv"]].assign(other=rng.normal(size=N)).to_numpy()
    is_masked = np.zeros((N, 2), bool)
    is_masked[::4, 0] = True
    masked = np.ma.array(np.where(is_masked, -999, values), mask=is_masked)
    blank = np.where(is_masked, np.nan, values)
    np.testing.assert_array_equal(
        FractionalLinear().fit(masked, y).predict(masked), FractionalLinear().fit(blank, y).predict(blank)
    )
    with pytest.raises(InputError, match="y is missing.*row 0"):
        FractionalLinear().fit(values, np.ma.array(y, mask=is_masked[:, 0]))


@pytest.mark.parametrize(
    "values",
    [
        X["granted"].dt.time,
        pd.arrays.IntervalArray.from_breaks(range(N + 1)),
        [[1, 2]] * N,
        [pd.DateOffset(months=1)] * N,
    ],
)
def test_what_no_model_can_take_is_refused_by_name(values):
    with pytest.raises(InputError, match="'odd' holds"):
        FractionalLinear().fit(X.assign(odd=values), y)


def test_labels_that_differ_only_in_spelling_are_pointed_out_and_kept_apart():
    mixed = X.assign(kind=X["kind"].mask(X.index < 100, "House "))
    with pytest.warns(DataWarning, match="'kind' has labels.*'House ' and 'house'"):
        model = FractionalLinear().fit(mixed, y)
    with pytest.warns(DataWarning, match="'kind' that training did not see.*'HOUSE'"):
        model.predict(X.assign(kind="HOUSE"))


@pytest.mark.parametrize("engine", ["native", "custom"])
@pytest.mark.parametrize("name", ["ltv", "insured", "sector"])
def test_a_blank_that_training_never_had_gets_the_average_forecast(engine, name):
    model = ZOCTNGPBoost(n_estimators=60, engine=engine).fit(X, y)
    loans = X[:40]
    with warnings.catch_warnings(action="ignore"):
        repeated = loans.loc[loans.index.repeat(N)].assign(**{name: np.tile(X[name], 40)})
        average = model.predict_distribution(repeated).mu.reshape(40, N).mean(axis=1)
    with pytest.warns(DataWarning, match=f"'{name}' is missing in all 40 rows, and never was"):
        mu = model.predict_distribution(loans.assign(**{name: None})).mu
        explanation = explain(model, loans.assign(**{name: None}))
    np.testing.assert_allclose(mu, average, atol=0.01)
    np.testing.assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, mu, atol=1e-9)


def test_a_single_blank_in_training_teaches_the_trees_nothing():
    ltv = X["ltv"].mask(X.index == y.argmin())  # The one blank is at the smallest loss.
    model = ZOCTNGPBoost(n_estimators=40, engine="custom").fit(ltv.to_frame(), y)
    assert model.predict(pd.DataFrame({"ltv": [np.nan]}))[0] == pytest.approx(y.mean(), abs=0.02)
