"""A database gives the forecasts of `predict`."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlglot
from scipy.special import ndtr
from sqlglot import exp

from tests.export.databases import DATABASES, run
from zoctn_gpb import ZOCTN, FractionalBoost, FractionalLinear, LGDBlend, LGDScorecard, ZOCTNGPBoost, load, to_sql
from zoctn_gpb.cli import main
from zoctn_gpb.data import simulate_book
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.export.dialects import DIALECTS
from zoctn_gpb.export.made_up import made_up_loans
from zoctn_gpb.export.normal import normal_cdf
from zoctn_gpb.export.query import Query
from zoctn_gpb.export.subject import Export
from zoctn_gpb.regulatory import calibrate

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning", "ignore::zoctn_gpb.errors.FitWarning")

RESULTS = ["expected_lgd", "prob_zero", "prob_one"]
HOSTILE_NAME = 'kind"; DROP TABLE loans; --'
LABELS = ["House", "O'Brien; --", "/* flat */", "Maison élevée", "back\\slash\nbelow", "100% {x} :y"]
FEATURES = ["ltv", "Term", "score", "granted", "insured", "branch", "region", HOSTILE_NAME, "unemployment", "jobs"]
WHERE = ["year", "lon", "lat"]


@cache
def loans_of_every_type(n_loans=2500):
    rng = np.random.default_rng(0)
    year = rng.integers(2005, 2013, n_loans)
    branch = rng.integers(1, 13, n_loans)
    loans = pd.DataFrame(
        {
            "ltv": rng.uniform(0.4, 1.4, n_loans).round(2),
            "Term": rng.integers(12, 61, n_loans),
            "score": np.where(rng.random(n_loans) < 0.15, np.nan, rng.normal(size=n_loans)),
            "granted": pd.Timestamp("1999-01-01") + pd.to_timedelta(rng.integers(2200, size=n_loans), unit="D"),
            "insured": rng.random(n_loans) < 0.3,
            "branch": [f"{number:02}" for number in branch],
            "region": np.array(["north", "south", "South"])[branch % 3],
            HOSTILE_NAME: pd.Series(rng.choice(LABELS, n_loans)).mask(rng.random(n_loans) < 0.05),
            "unemployment": rng.normal(6, 2, 8)[year - 2005],
            "jobs": rng.normal(size=8)[year - 2005],
            "year": year,
        }
    )
    loans[["lon", "lat"]] = rng.random((25, 2)).round(4)[rng.integers(25, size=n_loans)]
    kind = loans[HOSTILE_NAME].map(dict(zip(LABELS, np.linspace(-0.2, 0.2, 6)))).fillna(0.3)
    mu = 0.45 + 0.4 * (loans["ltv"] - 0.9) + 0.1 * loans["score"].fillna(2) - 0.15 * loans["insured"] + kind
    mu += 0.004 * (loans["Term"] - 36) + 0.05 * (loans["granted"].dt.year - 2002) + 0.04 * (loans["unemployment"] - 6)
    mu += rng.normal(0, 0.1, 13)[branch] + 0.15 * (branch % 3 - 1) + 0.3 * (loans["lon"] - 0.5)
    mu += 0.4 * ((loans["ltv"] > 1) == (loans["Term"] < 36)) - 0.2
    loans["lgd"] = ZOCTN(mu.to_numpy(), 0.2 * np.exp(loans["ltv"].to_numpy() - 0.9), -0.3, 1.2).sample(1, rng)[0]
    loans["months"] = rng.uniform(1, 30, n_loans) + 20 * loans["lgd"] + 10 * loans["ltv"]
    return loans


def awkward_loans():
    """Return loans with blanks in any column, new labels, other spellings, round values and leap days."""
    loans = loans_of_every_type()[:150].drop(columns=["lgd", "months"]).astype({"Term": "Int64", "insured": "boolean"})
    loans.loc[:5, HOSTILE_NAME] = [label.upper() for label in LABELS]
    loans.loc[6:9, HOSTILE_NAME] = [" house\t", "maison  élevée", "castle", " N/A"]
    loans.loc[10:14, "branch"] = ["7", "7.0", "10.000", "1.10", "x"]
    loans.loc[15:17, "region"] = ["NORTH", "SOUTH", "South"]
    loans.loc[20:40, "ltv"] = np.arange(40, 141, 5) / 100
    loans.loc[41:44, "ltv"] = [-5, 0, 30, 1e6]
    dates = [*(f"{year}-01-01" for year in range(2000, 2005)), "2000-02-29", "2100-12-31", "2001-12-31 23:59"]
    loans.loc[45:52, "granted"] = pd.to_datetime(dates, format="ISO8601")
    for position, name in enumerate(FEATURES):
        loans.loc[[60 + position, 80, 81 + position % 3], name] = None
    return loans


MODELS = {
    "scorecard": lambda: LGDScorecard(),
    "linear": lambda: FractionalLinear(gp=None),
    "tobit with a period effect": lambda: FractionalLinear("tobit", gp=None, period_effect=True),
    "flexible linear": lambda: FractionalLinear(gp="spatial", scale="covariates", interior="spline", engine="custom"),
    "nested": lambda: FractionalLinear(gp=None, random_effects=["region", "branch"]),
    "boosted": lambda: ZOCTNGPBoost(n_estimators=45, gp=None),
    "zero as missing": lambda: ZOCTNGPBoost(n_estimators=9, gp=None, tree_params={"zero_as_missing": True}),
    "boosted with all": lambda: ZOCTNGPBoost(n_estimators=8, period_effect=True, scale="covariates", projection="km"),
    "hurdle": lambda: FractionalBoost("hurdle", n_estimators=6, gp="spatial", period_effect=True),
    "linear workouts": lambda: FractionalLinear(gp=None, period_effect=True),
    "boosted workouts": lambda: ZOCTNGPBoost(n_estimators=8, gp=None),
    "scorecard workouts": lambda: LGDScorecard(),
}


@cache
def fitted(name):
    loans = loans_of_every_type()
    model = MODELS[name]()
    if isinstance(model, FractionalBoost):
        model.set_params(engine="custom")
    return model.fit(
        loans[FEATURES], loans["lgd"], loans[WHERE], workout=loans["months"] if "workouts" in name else None
    )


def query_of(subject, dialect, **options):
    return to_sql(subject, dialect=dialect, **{"period": 2013, "places": loans_of_every_type()} | options)


def assert_same_forecasts(result, forecast, tolerance=1e-8):
    expected = np.column_stack([forecast.mean(), forecast.prob_zero(), forecast.prob_one()])
    np.testing.assert_allclose(result[RESULTS].astype(float), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("database", DATABASES)
@pytest.mark.parametrize("name", MODELS)
def test_the_database_forecasts_awkward_loans_as_the_model_does(name, database):
    model = fitted(name)
    loans = awkward_loans().assign(year=2013)
    result = run(database, query_of(model, database), loans)
    assert list(result) == [*loans, *RESULTS]
    assert_same_forecasts(result, model.predict_distribution(loans[FEATURES], loans[WHERE]))


def test_the_scorecard_of_those_tests_has_every_kind_of_row():
    table = fitted("scorecard").table()
    assert {"ltv and Term", "granted", "insured", "branch", "lon", HOSTILE_NAME} <= set(table["feature"])
    assert table.query("bin == 'blank'").set_index("feature").loc[["score", HOSTILE_NAME], "severity"].all()


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("name", ["scorecard", "linear workouts", "boosted with all"])
def test_each_dialect_is_one_select_in_which_the_users_text_stays_text(name, dialect):
    table = "my`schema].a 'table\"; --"
    (statement,) = sqlglot.parse(query_of(fitted(name), dialect, table=table), dialect)
    assert isinstance(statement, exp.Select)
    assert statement.named_selects[-3:] == RESULTS
    names = {identifier.name for identifier in statement.find_all(exp.Identifier)}
    assert {*table.split("."), HOSTILE_NAME, "Term", "LTV" if dialect in ("oracle", "snowflake") else "ltv"} <= names
    assert set(LABELS) <= {literal.name for literal in statement.find_all(exp.Literal, exp.National)}


@pytest.mark.parametrize("dialect", ["tsql", "oracle", "snowflake", "bigquery", "spark"])
@pytest.mark.parametrize("name", ["scorecard", "hurdle"])
def test_the_dialects_that_we_cannot_run_are_right_when_translated_back(name, dialect):
    loans = awkward_loans().assign(year=2013, position=range(150))
    (query,) = sqlglot.transpile(query_of(fitted(name), dialect), read=dialect, write="duckdb")
    query = query.replace(" FROM dual", "").replace(" AS REAL)", " AS DOUBLE)")  # SQL Server's FLOAT is a double.
    result = run("duckdb", query, loans).sort_values("position")
    assert_same_forecasts(result, fitted(name).predict_distribution(loans[FEATURES], loans[WHERE]))


@pytest.mark.parametrize("database", DATABASES)
@pytest.mark.parametrize(("name", "pools"), [("scorecard", 5), ("tobit with a period effect", 5), ("linear", "region")])
def test_a_calibration_gives_the_pool_and_the_final_lgd(name, pools, database):
    calibration = calibrated(name, pools)
    loans = awkward_loans().assign(region=loans_of_every_type()["region"], year=2013)
    result = run(database, query_of(calibration, database), loans)
    expected = calibration.predict(loans[FEATURES], loans[WHERE])
    assert list(result["pool"]) == list(expected["pool"]) and result["pool"].nunique() > 2
    np.testing.assert_allclose(result["calibrated_lgd"], expected["calibrated_lgd"], atol=1e-12)
    assert_same_forecasts(result, calibration.model.predict_distribution(loans[FEATURES], loans[WHERE]))


@cache
def calibrated(name, pools):
    return calibrate(fitted(name), loans_of_every_type(), time="year", coords=["lon", "lat"], pools=pools)


@pytest.mark.parametrize("database", DATABASES)
@pytest.mark.parametrize("model", [LGDScorecard(), FractionalLinear()], ids=["scorecard", "linear"])
def test_loans_that_lie_exactly_on_a_cut_are_in_the_pool_above(model, database):
    loans = loans_of_every_type()[["region", "insured", "year", "lgd"]]
    calibration = calibrate(model.fit(loans[["region", "insured"]], loans["lgd"]), loans, time="year", pools=6)
    assert np.isclose(model.predict(loans)[:, None], calibration.cuts, rtol=0, atol=1e-12).any()
    result = run(database, to_sql(calibration, dialect=database), loans[:200])
    assert list(result["pool"]) == list(calibration.predict(loans[:200])["pool"])


@pytest.mark.parametrize("database", DATABASES)
@pytest.mark.parametrize("name", ["scorecard", "flexible linear"])
def test_a_loan_finds_its_place_by_a_key_and_an_unlisted_one_gets_no_forecast(name, database):
    loans = loans_of_every_type()[:80]
    loans = loans.assign(zip=[f"{number:03}" for number in pd.factorize(loans["lon"])[0]])
    query = query_of(fitted(name), database, places=loans[loans["zip"] != "002"], place_key="zip")
    result = run(database, query, loans.drop(columns=["lon", "lat"]).astype({"zip": int}))
    is_listed = loans["zip"] != "002"
    assert result.loc[~is_listed, RESULTS].isna().all(axis=None)
    listed = loans[is_listed]
    assert_same_forecasts(result[is_listed], fitted(name).predict_distribution(listed[FEATURES], listed[WHERE]))


@pytest.mark.parametrize("database", DATABASES)
def test_a_pair_of_a_label_and_a_number_takes_blanks_and_codes_with_decimals(database):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"code": pd.Categorical(rng.choice([0, 0.5, 1, 10], 2000)), "x": rng.random(2000)})
    X.loc[:4, "code"] = None
    card = LGDScorecard().fit(X, 0.2 + 0.4 * (X["code"].isin([0, 1]) == (X["x"] < 0.3)) + 0.2 * rng.random(2000))
    assert card.table()["bin"].str.contains("or any other label; .*, or blank").any()
    loans = pd.DataFrame({"code": ["0.00", "0.500", ".5", "1.0000", "10.00", "10", "2.00", None] * 3})
    loans["x"] = np.repeat([0.1, 0.9, np.nan], 8)
    assert_same_forecasts(run(database, to_sql(card, dialect=database), loans), card.predict_distribution(loans))


def test_a_model_of_the_first_release_takes_a_blank_as_zero_in_sql_too():
    stored = Path(__file__).parents[1] / "stored" / "v1"
    model, loans = load(stored / "flexible.zoctn"), pd.read_csv(stored / "loans.csv").assign(default_year=2010)
    loans.loc[:5, "original_upb"] = None
    query = to_sql(model, dialect="duckdb", period=2010, places=loans)
    assert_same_forecasts(
        run("duckdb", query, loans), model.predict_distribution(loans, loans[["default_year", "lon", "lat"]])
    )


def test_test_loans_leave_out_labels_that_a_csv_file_would_change():
    X = pd.DataFrame({"kind": ["=x", "NA", "b"] * 40})
    card = LGDScorecard().fit(X, np.tile([0.2, 0.5, 0.8], 40) + np.linspace(0, 0.1, 120))
    assert set(made_up_loans(Export.of(card, None, None, None))["kind"].dropna()) == {"b", "B", "?"}


def test_a_scorecard_reads_both_coordinates_from_the_table():
    places = pd.DataFrame(np.random.default_rng(0).random((600, 2)), columns=["east", "north"])
    X = pd.DataFrame({"x": np.zeros(600)})
    card = LGDScorecard().fit(X, 0.1 + 0.3 * places["east"] + 0.5 * places["north"], places)
    assert_same_forecasts(run("duckdb", to_sql(card, dialect="duckdb"), places), card.predict_distribution(X, places))


def test_no_result_has_the_name_of_a_column_that_the_table_is_known_to_have():
    loans = loans_of_every_type().rename(columns={"region": "pool"})
    by_name = calibrate(LGDScorecard().fit(loans[["ltv"]], loans["lgd"]), loans, time="year", pools="pool")
    assert list(run("duckdb", to_sql(by_name, dialect="duckdb"), loans[:5])) == [*loans, *RESULTS, "calibrated_lgd"]
    with pytest.raises(InputError, match="'pool' has the name of one of the query's results"):
        to_sql(calibrate(LGDScorecard().fit(loans[["pool"]], loans["lgd"]), loans, time="year", pools=2))


@pytest.mark.parametrize("option", ["period", "places"])
def test_an_option_that_is_not_needed_is_pointed_out(option):
    with pytest.warns(DataWarning, match=f"the {option} (is|are) not used"):
        assert query_of(fitted("linear"), "duckdb") == to_sql(fitted("linear"), dialect="duckdb")


def test_a_models_training_period_can_be_named_and_is_in_the_heading():
    loans = loans_of_every_type().query("year == 2008")
    query = query_of(fitted("boosted with all"), "duckdb", period=2008)
    assert query.startswith("-- The LGD of a new default in the period '2008'.")
    assert_same_forecasts(
        run("duckdb", query, loans), fitted("boosted with all").predict_distribution(loans[FEATURES], loans[WHERE])
    )


@pytest.mark.parametrize("database", DATABASES)
def test_the_normal_distribution_function_is_exact(database):
    query = Query(DIALECTS[database], "loans")
    (probability,) = normal_cdf(query, "Test.", {"p": query.table_column("z")})
    z = np.r_[-1e9, np.linspace(-10, 10, 81), 1e9]
    result = run(database, query.sql([], {"p": probability}), pd.DataFrame({"z": z}))
    np.testing.assert_allclose(result["p"], ndtr(z), atol=1e-14, rtol=0)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hurdle", {"period": None}, "Name the period.*was 2012"),
        ("hurdle", {"places": None}, "table of places.*'lon'"),
        ("hurdle", {"places": pd.DataFrame({"lon": [1.0]})}, "'lat'"),
        ("hurdle", {"places": pd.DataFrame({"lon": [1.0, None], "lat": 1.0})}, "'lon' is missing"),
        ("hurdle", {"places": pd.DataFrame({"lon": [], "lat": []})}, "no rows"),
        ("hurdle", {"place_key": "region"}, "two different positions"),
        ("scorecard", {"places": None, "place_key": "region"}, "Give those too"),
        ("scorecard", {"table": "risk."}, "table must be a name"),
        ("scorecard", {"table": "a\0"}, "NUL"),
    ],
)
def test_what_is_missing_is_named(name, options, message):
    with pytest.raises(InputError, match=message):
        query_of(fitted(name), "postgres", **options)


def test_what_cannot_be_exported_is_refused_with_what_can(one_fold):
    loans = loans_of_every_type()[:200]
    for model, name in (
        (LGDBlend(), "LGDBlend"),
        (FractionalLinear("beinf"), "FractionalLinear with the likelihood 'beinf'"),
    ):
        with pytest.raises(InputError, match=f"{name} cannot be written in SQL. These can: LGDScorecard"):
            to_sql(model.fit(loans[["ltv"]], loans["lgd"]))
    with pytest.raises(InputError, match="Did you mean 'oracle'"):
        to_sql(fitted("scorecard"), dialect="orcale")
    assert to_sql(fitted("scorecard"), dialect="SQL Server") == to_sql(fitted("scorecard"), dialect="tsql")


def assert_the_test_loans_pass(database, folder, **read_options):
    loans = pd.read_csv(folder / "lgd_test_loans.csv", **read_options)
    result = run(database, (folder / "lgd.sql").read_text(), loans)
    answers = [name for name in loans if name.startswith("right_")]
    assert len(answers) >= 3 and loans["right_expected_lgd"].nunique() > 30
    for name in answers:
        computed = result[name.removeprefix("right_")]
        np.testing.assert_allclose(computed.astype(float), result[name].astype(float), atol=1e-7)
    return loans


@pytest.mark.parametrize("name", ["scorecard", "boosted with all", "calibration"])
def test_the_command_writes_made_up_loans_by_which_to_check_the_query(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (calibrated("scorecard", 5) if name == "calibration" else fitted(name)).save("model.zoctn")
    real = loans_of_every_type()
    real[["lon", "lat"]].to_csv("places.csv", index=False)
    assert main("export model.zoctn --dialect duckdb --period 2013 --places places.csv".split()) == 0
    loans = assert_the_test_loans_pass("duckdb", tmp_path, parse_dates=["granted"], dtype={"branch": str})
    assert loans[FEATURES].isna().any().all() and {"HOUSE", "?"} <= set(loans[HOSTILE_NAME])
    assert loans["ltv"].equals(loans["ltv"].round(2)) and loans["branch"].str.len().max() == 2
    assert loans.merge(real, on=["ltv", "Term", "granted"]).empty
    if name == "scorecard":
        assert set(fitted(name).fitted_.terms[0].term.binnings[0].edges) <= set(loans["ltv"])


@pytest.mark.parametrize("model", ["scorecard", "linear_spatial"])
def test_a_model_of_zip_codes_is_exported_by_zip_code(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = simulate_book(1500)
    book["lgd"] = book["lgd"] * np.where(book["lon"] < -100, 0.3, 1)
    book.to_csv("loans.csv", index=False)
    book[["zip3"]].to_csv("zips.csv", index=False)
    options = "--target lgd --features ltv_at_default,occupancy,n_months --zip zip3 --out model.zoctn --quiet"
    engine = "" if model == "scorecard" else "--set engine=custom"
    assert main(f"fit loans.csv --model {model} {options} {engine}".split()) == 0
    assert main("export model.zoctn --dialect sqlite --places zips.csv".split()) == 0
    loans = assert_the_test_loans_pass("sqlite", tmp_path)
    assert (
        run("sqlite", (tmp_path / "lgd.sql").read_text(), loans.drop(columns=["lon", "lat"]))["expected_lgd"]
        .notna()
        .all()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [LGDScorecard(), FractionalLinear(), ZOCTNGPBoost(), FractionalBoost("hurdle")], ids=repr
)
@pytest.mark.parametrize(
    "book",
    "brazil_housing fannie_nc sba504_chargeoffs fdic_failures rmbs_workouts european_mortgages sba7a_chargeoffs "
    "lending_club corn_drought".split(),
)
def test_every_database_agrees_on_the_real_books(book, model, real_data, monkeypatch):
    loans = pd.read_csv(real_data / f"{book}.csv").dropna(subset="lgd").sample(frac=1, random_state=0)[:4000]
    X = loans.drop(
        columns=["lgd", "resolved_date", "charge_off_date", "charge_off_amount", "workout_months"], errors="ignore"
    )
    X = X.assign(**{name: pd.to_datetime(X[name]) for name in X if name.endswith("_date")})
    model.fit(X[200:], loans["lgd"][200:])
    results = [run(database, to_sql(model, dialect=database), X[:200]) for database in DATABASES]
    predicted = model.predict(X[:200])

    # The quadrature of `predict` errs by up to 2e-8, which is more than the query may. So the reference is a finer one.
    nodes, weights = np.polynomial.legendre.leggauss(20)
    for name, value in {"_NODES_PER_PANEL": len(nodes), "_NODES": nodes, "_WEIGHTS": weights}.items():
        monkeypatch.setattr(quadrature, name, value)
    for result in results:
        assert_same_forecasts(result, model.predict_distribution(X[:200]))
        np.testing.assert_allclose(result["expected_lgd"].astype(float), predicted, atol=1e-7, rtol=0)
