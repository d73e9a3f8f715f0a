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
N, rng = 600, np.random.default_rng(0)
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
y = np.clip(0.5 + 0.2 * sum(own - own.mean() for own in effects) + rng.normal(0, 0.15, N), 0, 1)


@pytest.fixture(scope="module", params=["boost", "linear"])
def model(request, tmp_path_factory):
    kind = ZOCTNGPBoost(n_estimators=60) if request.param == "boost" else FractionalLinear()
    kind.set_params(engine="custom", n_neighbors=8).fit(X, y, coords).save(
        path := tmp_path_factory.mktemp("types") / "model"
    )
    return load(path)


@pytest.fixture(scope="module")
def expected(model):
    return model.predict(X, coords)


def zones(dates):
    offsets = (
        datetime.timezone(datetime.timedelta(hours=hours)) for hours in np.resize([-11, 0, 13], len(dates)).tolist()
    )
    return pd.Series([date.to_pydatetime().replace(tzinfo=zone) for date, zone in zip(dates, offsets)], dtype=object)


def text(form):
    return lambda dates: dates.dt.strftime(form)


def arrow(kind):
    return lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values).cast(kind)))


ANY = [lambda v: v.astype(object), lambda v: v.astype("category"), lambda v: v.convert_dtypes(dtype_backend="pyarrow")]
DATES = [zones, text("%Y-%m-%d"), text("%Y/%m/%d"), text("%Y-%m-%dT09:30:00+02:00"), lambda v: v.dt.date]
DATES += [lambda v: text("%Y%m%d")(v).astype(int), lambda v: v.dt.tz_localize("Asia/Tokyo"), arrow(pa.date32())]
CODES = [lambda v: v.astype(int), lambda v: v.astype(float), lambda v: v.astype(float).astype(str), lambda v: " " + v]
# Faithful spellings, which must give the same forecasts.
SAME = {
    "ltv": [
        *ANY,
        lambda v: v.astype(str),
        lambda v: v.map(lambda x: decimal.Decimal(str(x))),
        lambda v: v.astype("Sparse"),
    ],
    "insured": [*ANY, lambda v: v.astype("uint8"), lambda v: v.astype(str).str.upper(), lambda v: v.astype("boolean")],
    "sector": [*ANY, *CODES],
    "kind": [
        *ANY,
        lambda v: v.str.upper(),
        lambda v: v.str.normalize("NFD"),
        lambda v: v.str.encode("utf-8"),
        arrow(pa.dictionary(pa.int8(), pa.string())),
    ],
    "zip": [*ANY, *CODES, lambda v: v + "-1234"],
    "granted": [*ANY, *DATES, lambda v: v.dt.to_period("D")],
    "age": [*ANY, lambda v: v.astype(str), lambda v: v.astype("timedelta64[s]"), arrow(pa.duration("ms"))],
    "month": [*DATES, lambda v: text("%Y%m")(v).astype(int), text("%Y-%m"), lambda v: v + pd.Timedelta(days=14)],
    "lon": [lambda v: v.astype(object), lambda v: v.astype("Float64")],
}
# Spellings whose meaning is in doubt, which must be named.
DOUBTFUL = {
    "ltv": [
        lambda v: 100 * v,
        lambda v: (100 * v).map("{:.0f}%".format),
        lambda v: v.astype(str).str.replace(".", ","),
    ],
    "insured": [lambda v: v.map({True: "ja", False: "nein"})],
    "kind": [lambda v: v.str[:1], lambda v: v.replace("house", "detached"), lambda v: v.map(lambda one: [one])],
    "granted": [text("%d/%m/%Y"), lambda v: (v - pd.Timestamp("1899-12-30")).dt.days, lambda v: v.dt.time],
    "age": [lambda v: v.dt.days],
    "month": [lambda v: v.dt.year, lambda v: v.dt.year % 100, lambda v: (v - pd.Timestamp("1960")).dt.days],
    "lon": [lambda v: -v, lambda v: v + 360, lambda v: v * 1000],
}


def predict(model, changes):
    table = X.join(coords)
    table = table.assign(**{name: change(table[name]) for name, change in changes.items()})
    return model.predict(table[X.columns], table[coords.columns])


def cases(spellings):
    return [pytest.param(name, own, id=f"{name}{k}") for name in spellings for k, own in enumerate(spellings[name])]


@pytest.mark.parametrize(("name", "change"), cases(SAME))
def test_a_faithful_spelling_gives_the_same_forecasts(model, expected, name, change):
    np.testing.assert_allclose(predict(model, {name: change}), expected, atol=1e-12)


@settings(derandomize=True, max_examples=60, database=None, deadline=None)
@given(
    st.fixed_dictionaries({}, optional={name: st.sampled_from(own) for name, own in SAME.items()}),
    st.none() | st.sampled_from([(name, own) for name in DOUBTFUL for own in DOUBTFUL[name]]),
)
def test_any_respelling_gives_the_same_forecasts_or_names_the_column(model, expected, faithful, doubtful):
    if doubtful is None:
        np.testing.assert_allclose(predict(model, faithful), expected, atol=1e-12)
    else:
        with pytest.raises((InputError, DataWarning), match=f"'{doubtful[0]}'"):
            predict(model, faithful | dict([doubtful]))


@pytest.mark.parametrize(("name", "change"), cases(DOUBTFUL))
def test_a_doubtful_spelling_is_named(model, name, change):
    with pytest.raises((InputError, DataWarning), match=f"'{name}'"):
        predict(model, {name: change})


def records(frame):
    return frame.astype(
        dict.fromkeys(frame.select_dtypes(exclude=["number", "bool", "datetime", "timedelta"]), object)
    ).to_records(index=False)


@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas, records])
def test_other_libraries_tables(form):
    expected = FractionalLinear(engine="custom").fit(X, y, coords).predict(X, coords)
    model = FractionalLinear(engine="custom").fit(form(X), form(y.to_frame("y"))["y"], form(coords))
    np.testing.assert_allclose(model.predict(form(X), form(coords)), expected, atol=1e-12)
    table, setup = X.join(coords).assign(y=y), {"target": "y", "time": "month", "first_test": 2011}
    found, wanted = (backtest(["linear"], own, **setup, features=list(X)) for own in (form(table), table))
    pd.testing.assert_frame_equal(found.predictions, wanted.predictions)
    with pytest.raises(InputError, match="collect"):
        model.predict(pl.from_pandas(X).lazy(), coords)


def test_the_model_remembers_each_columns_kind(model):
    columns = model.fitted_.schema.columns
    assert [own.kind for own in columns] == ["number"] * 2 + ["category"] * 2 + ["postal code", "date", "duration"]
    assert columns[4].width == 5 and columns[0].quantiles[20] == pytest.approx(X["ltv"].median(), abs=0.03)


def test_a_duration_is_a_length_and_never_a_label(model):
    two = X.iloc[[0, 0, 0]].assign(age=pd.to_timedelta([1200, 1201, 60], "D"))
    found = model.predict(two, coords.iloc[[0, 0, 0]])
    assert abs(found[0] - found[1]) < 0.001 < 0.1 < found[0] - found[2]
    with pytest.raises(InputError, match="'ltv' holds durations"):
        model.predict(X.assign(ltv=X["age"]), coords)


def test_what_a_mask_hides_is_missing():
    values = X[["ltv"]].assign(other=rng.normal(size=N)).to_numpy()
    hidden = np.zeros((N, 2), bool)
    hidden[::4, 0] = True
    masked, blank = np.ma.array(np.where(hidden, -999, values), mask=hidden), np.where(hidden, np.nan, values)
    np.testing.assert_array_equal(
        FractionalLinear().fit(masked, y).predict(masked), FractionalLinear().fit(blank, y).predict(blank)
    )
    with pytest.raises(InputError, match="y is missing.*row 0"):
        FractionalLinear().fit(values, np.ma.array(y, mask=hidden[:, 0]))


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
    model, loans = ZOCTNGPBoost(n_estimators=60, engine=engine).fit(X, y), X[:40]
    with warnings.catch_warnings(action="ignore"):
        repeated = loans.loc[loans.index.repeat(N)].assign(**{name: np.tile(X[name], 40)})
        average = model.predict_distribution(repeated).mu.reshape(40, N).mean(axis=1)
    with pytest.warns(DataWarning, match=f"'{name}' is missing in all 40 rows, and never was"):
        found = model.predict_distribution(loans.assign(**{name: None})).mu
        explanation = explain(model, loans.assign(**{name: None}))
    np.testing.assert_allclose(found, average, atol=0.01)
    np.testing.assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, found, atol=1e-9)


def test_a_single_blank_in_training_teaches_the_trees_nothing():
    model = ZOCTNGPBoost(n_estimators=40, engine="custom").fit(
        X[["ltv"]].mask(X[["ltv"]].index.to_frame().to_numpy() == y.argmin()), y
    )
    assert model.predict(pd.DataFrame({"ltv": [np.nan]}))[0] == pytest.approx(y.mean(), abs=0.02)
