"""The bank's own forecasts are read, scored, judged and set against a challenger."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from zoctn_gpb import backtest, load_backtest, write_report
from zoctn_gpb.backtesting.gains import gains, groups_of
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs.incumbent import read_forecasts

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")


def book_with_truth(n_loans=2000, seed=0):
    """Return loans that lose all or nothing, with their true chance of the former as `in_use`."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n_loans)
    mean = 0.4 + 0.25 * x
    lgd = np.where(rng.random(n_loans) < 0.5, mean, rng.random(n_loans) < mean)
    columns = {"year": 2000 + np.arange(n_loans) % 10, "region": rng.choice(["north", "=south"], n_loans)}
    return pd.DataFrame({"x": x, "ead": rng.lognormal(0, 0.7, n_loans), "in_use": mean, "lgd": lgd} | columns)


def alone(book, **options):
    return backtest([], book, target="lgd", incumbent="in_use", **options)


def test_the_incumbent_is_scored_as_it_stands_and_is_no_default_feature():
    book = book_with_truth()
    result = backtest({"ols": LinearRegression()}, book, target="lgd", time="year", first_test=2007, incumbent="in_use")
    tested = book[book["year"] >= 2007]
    assert result.models == ["ols", "incumbent", "climatology"] and "in_use" not in result.features
    assert result.summary().loc["incumbent", "mse"] == pytest.approx(np.mean((tested["lgd"] - tested["in_use"]) ** 2))
    assert result.verdict("incumbent").loc["level", "figure"] == pytest.approx(
        np.mean(tested["lgd"] - tested["in_use"])
    )


@pytest.mark.parametrize("models", [[], None, ["incumbent"]])
def test_it_can_be_judged_alone_and_without_features(models, tmp_path):
    result = backtest(models, book_with_truth()[["lgd", "in_use"]], target="lgd", incumbent="in_use", out=tmp_path)
    assert result.verdict("incumbent").loc["ranking", "status"] == "pass"
    assert "incumbent fails no check" in (tmp_path / "report.html").read_text().replace(
        "has warnings", "fails no check"
    )
    pd.testing.assert_frame_equal(load_backtest(tmp_path).summary(), result.summary())


@pytest.mark.parametrize("write", [lambda share: 100 * share, lambda share: (100 * share).map("{:.8f} %".format)])
def test_percent_is_read_as_percent(write):
    book = book_with_truth()
    result = alone(book.assign(in_use=write(book["in_use"])))
    np.testing.assert_allclose(
        result.predictions.query("model == 'incumbent'").sort_values("row")["mean"], book["in_use"]
    )


def test_blanks_and_values_above_one_are_counted_and_comparisons_use_the_common_loans():
    book = book_with_truth()
    book.loc[book["x"] > 0.5, "in_use"] = np.nan
    book.loc[book["in_use"].dropna().index[:2], "in_use"] = [1.2, 999]
    n_blank = book["in_use"].isna().sum()
    with pytest.warns(DataWarning, match=f"blank in {n_blank} rows.*above 1 in 2 rows.*above 2 in 1 row"):
        result = backtest({"ols": LinearRegression()}, book, target="lgd", features=["x"], incumbent="in_use")
    row = result.summary().loc["incumbent"]
    assert row["n_loans"] == 2000 - n_blank and f"blank for {n_blank} loans" in row["note"]
    common = book.assign(ols=result.predictions.query("model == 'ols'").set_index("row")["mean"]).dropna()
    gap = (common["ols"] - common["lgd"]) ** 2 - (common["in_use"].clip(upper=1) - common["lgd"]) ** 2
    assert result.compare("incumbent", "mse").loc["ols", "difference"] == pytest.approx(gap.mean())
    assert result.validation("incumbent")["ecb_backtest"]["loans"].max() == len(common)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (-1.0, {}, "negative or infinite"),
        (np.resize([0.4, 40.0], 50), {}, "below 1 in many rows, and above 2 in 25 rows"),
        (np.nan, {}, "blank in every row"),
        (50_000.0, {}, "amounts of money"),
        ("high", {}, "not a number"),
        (0.4, {"incumbent": "lgd"}, "is the target"),
        (0.4, {"incumbent": "inuse"}, "Did you mean 'in_use'"),
        (0.4, {"incumbent": None, "conservative": True}, "conservative says"),
        (0.4, {"models": {"incumbent": "linear"}}, "Choose another"),
    ],
)
def test_a_faulty_incumbent_is_refused(values, options, message):
    arguments = {"models": ["linear"], "frame": book_with_truth(50).assign(in_use=values), "incumbent": "in_use"}
    with pytest.raises(InputError, match=message):
        backtest(**arguments | options, target="lgd")


def test_a_forecast_that_was_overwritten_by_the_loss_is_pointed_out():
    book = book_with_truth()
    with pytest.warns(DataWarning, match="all but equals the target"):
        alone(book.assign(in_use=book["lgd"].round(1)))


def test_changed_forecasts_are_not_taken_from_the_folder(tmp_path):
    book = book_with_truth(200)
    alone(book, out=tmp_path, report=False)
    result = alone(book.assign(in_use=0.9), out=tmp_path, report=False)
    assert (result.predictions.query("model == 'incumbent'")["mean"] == 0.9).all()


def failed_checks(book, **options):
    verdict = alone(book, exposure="ead", segments=["region"], **options).verdict("incumbent")
    return set(verdict.index[verdict["status"] == "fail"])


@pytest.mark.parametrize("n_loans", [100, 2000])
def test_a_true_incumbent_seldom_fails_a_cross_validation(n_loans):
    assert np.mean([bool(failed_checks(book_with_truth(n_loans, seed))) for seed in range(40)]) <= 0.1


def test_a_bias_of_five_points_in_2000_loans_is_caught():
    books = (book_with_truth(seed=seed) for seed in range(10))
    assert all("level" in failed_checks(book.assign(in_use=book["in_use"] - 0.05)) for book in books)


@pytest.mark.parametrize("timing", [{}, {"time": "year", "first_test": 2002}])
def test_a_conservative_incumbent_fails_only_where_it_is_too_low(timing):
    book = book_with_truth(4000)
    is_north = book["region"] == "north"

    def failed(addition, conservative=True):
        return failed_checks(book.assign(in_use=book["in_use"] + addition), conservative=conservative, **timing)

    assert failed(0.1 + 0.2 * is_north, conservative=False) >= {"level", "money", "segments"}
    assert failed(0.1 + 0.2 * is_north) == set()
    assert failed(-0.08) == {"level", "money"}
    assert "segments" in failed(0.3 * is_north - 0.1)


def test_gains_agree_with_a_hand_calculation():
    pairs = pd.DataFrame({"y": [0.2, 0.6, 1.0], "incumbent": [0.5, 0.7, 0.9], "challenger": [0.3, 0.4, 0.5]})
    table = gains(pairs.assign(exposure=[100, 200, 10]), np.array(["a", "a", "b"]))
    assert list(table["points"]) == pytest.approx([20 - 5, 10 - 50])
    assert list(table["money"]) == pytest.approx([(30 + 20) - (40 - 10), 1 - 5])
    assert table.loc["a", "rmse_points"] == pytest.approx(np.sqrt(500) - np.sqrt(250))


def test_numbers_are_grouped_by_quartile_and_small_groups_are_merged():
    numbers = groups_of(pd.Series([*range(1, 201), np.nan]))
    assert numbers.value_counts(sort=False).to_dict() == {
        "Q1: 1 to 50": 50,
        "Q2: 51 to 100": 50,
        "Q3: 101 to 150": 50,
        "Q4: 151 to 200": 50,
        "(all others)": 1,
    }
    assert set(groups_of(pd.Series(["a"] * 30 + ["b"] * 29))) == {"a", "(all others)"}


def test_the_report_says_where_the_challenger_gains_also_as_a_workbook(tmp_path):
    book = book_with_truth().set_axis(np.arange(2000) + 7000)
    book["in_use"] -= 0.15 * (book["region"] == "=south")
    models = {"ols": LinearRegression(), "tobit": "linear_tobit"}
    options = {"features": ["x", "region"], "segments": ["region"], "exposure": "ead", "incumbent": "in_use"}
    result = backtest(models, book, target="lgd", **options, out=tmp_path, excel=True)
    page = (tmp_path / "report.html").read_text()
    assert "Against the incumbent" in page and "incumbent FAILS on level" in page and "more than noise" in page
    assert pd.read_csv(tmp_path / "against_incumbent.csv", index_col="model").loc["ols", "ci_upper"] < 0

    challenger = result.summary()["mse"].idxmin()
    assert f"against the incumbent&#39;s {np.mean((book['in_use'].clip(0, 1) - book['lgd']) ** 2):.4f}" in page
    book["challenger"] = result.predictions.query(f"model == {challenger!r}").set_index("row")["mean"]
    sheets = pd.read_excel(tmp_path / "report.xlsx", sheet_name=None, header=2)
    south = book[book["region"] == "=south"]
    row = sheets["Against the incumbent 2"].set_index("Group").loc["=south"]
    error_in_money = (south[["in_use", "challenger"]].sub(south["lgd"], axis=0).T @ south["ead"]).abs()
    assert row["Gain (money)"] == pytest.approx(error_in_money["in_use"] - error_in_money["challenger"])
    assert row["Realised"] == pytest.approx(south["lgd"].mean(), rel=1e-12)
    assert sheets["Against the incumbent 3"]["Column"][0] == "x"
    most_different = ((book["challenger"] - book["in_use"]) * book["ead"]).abs().nlargest(15).index
    assert list(sheets["Against the incumbent 4"]["Index in the data"]) == list(most_different)
    gaps = 100 * (book["challenger"] - book["in_use"])[most_different]
    np.testing.assert_allclose(sheets["Against the incumbent 4"]["Difference (points)"], gaps)

    assert len(sheets) == 1 + page.count("<table")
    workbook = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert not any(cell.data_type == "f" for sheet in workbook for row in sheet.rows for cell in row)
    assert [workbook["Against the incumbent 2"][name].number_format for name in ("C4", "D4", "G4")] == [
        "#,##0",
        "0.0%",
        "0.0",
    ]
    assert [workbook["Verdict 1"].column_dimensions[name].width for name in "BC"] == [10, 90]
    write_report(result.model("tobit"), tmp_path / "model.XLSX", book[["x", "region"]][:50])
    assert len(openpyxl.load_workbook(tmp_path / "model.XLSX").sheetnames) > 1


def test_dates_are_grouped_as_dates():
    assert groups_of(pd.Series(pd.date_range("2020-01-01", periods=200)))[0] == "Q1: 2020-01-01 to 2020-02-19"


def test_a_value_with_a_percent_sign_is_not_divided_twice():
    assert list(read_forecasts(pd.Series(["45%", "45", "30", None]))[0][:3]) == [0.45, 0.45, 0.3]


def test_the_challenge_leaves_out_immature_periods(tmp_path):
    book = book_with_truth()
    is_open = (book["year"] == 2009) & (book["lgd"] > 0.3)
    book = book.assign(lgd=book["lgd"].mask(is_open), end=book["year"].mask(is_open))
    options = {"time": "year", "first_test": 2007, "resolved": "end", "incumbent": "in_use", "features": ["x"]}
    backtest({"ols": LinearRegression()}, book, target="lgd", **options, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "On the 400 loans that both forecast" in page and "immature periods are left out: 2009" in page


def test_an_incumbent_that_is_blank_for_every_tested_loan_fails():
    book = book_with_truth()
    result = alone(book.assign(in_use=book["in_use"].mask(book["year"] > 2006)), time="year", first_test=2007)
    assert result.verdict("incumbent").loc["fits", "status"] == "fail"


def test_a_few_placeholders_are_no_mix_of_units():
    forecasts, changes = read_forecasts(pd.Series([0.4] * 96 + [999.0] * 4))
    assert forecasts.max() == 1 and "above 2 in 4 rows" in changes[-1]


def test_zeros_and_signed_values_say_nothing_of_the_other_values_units():
    column = pd.Series(["0"] * 50 + ["0.5%"] * 50 + ["45"] * 20)
    assert list(read_forecasts(column)[0][[0, 50, 100]]) == [0, 0.005, 0.45]
