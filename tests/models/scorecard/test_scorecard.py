"""A scorecard's table is its forecast, finds a known truth, and is unbiased by time, groups and open loans."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.base import clone

from zoctn_gpb import (
    FractionalLinear,
    LGDScorecard,
    backtest,
    downturn_lgd,
    estimate_shock,
    explain,
    load,
    regimes,
    scores,
    simulate_portfolio,
    write_report,
)
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.errors import InputError
from zoctn_gpb.models.scorecard import fitting
from zoctn_gpb.report import plots

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")

STAGES = ["cure", "total_loss", "severity"]
COLUMNS = ["ltv", "kind", "age", "size", "noise", "noisy_label"]


def draw_losses(rng, cure, total_loss, severity):
    """Draw from a hurdle with these logits, whose partial losses have a beta distribution."""
    n_loans = len(severity)
    partial = rng.beta(5 * expit(severity), 5 * expit(-severity)).clip(1e-3, 1 - 1e-3)
    return np.select([rng.random(n_loans) < expit(cure), rng.random(n_loans) < expit(total_loss)], [0, 1], partial)


def stepped_book(n_loans=8000, seed=0):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "ltv": np.where(rng.random(n_loans) < 0.1, np.nan, rng.uniform(0.4, 1.4, n_loans)),
            "kind": pd.Series(rng.choice(list("abcd"), n_loans)).mask(rng.random(n_loans) < 0.1),
            "age": rng.integers(120, size=n_loans),
            "size": rng.uniform(0, 1000, n_loans),
            "noise": rng.normal(size=n_loans),
            "noisy_label": rng.choice(list("uvwxyz"), n_loans),
        }
    )
    cure = -1.0 - 1.2 * (book["ltv"] >= 0.8) + 0.8 * book["ltv"].isna()
    total_loss = -2.0 + 1.5 * book["kind"].isin(["a", "c"]) - 1.0 * book["kind"].isna()
    severity = -0.8 + 0.6 * (book["ltv"] >= 0.8) + 1.0 * ((book["age"] < 60) == (book["size"] < 500))
    true = expit(-cure) * (expit(total_loss) + expit(-total_loss) * expit(severity))
    return book.assign(lgd=draw_losses(rng, cure, total_loss, severity), true=true)


@pytest.fixture(scope="module")
def book():
    return stepped_book()


@pytest.fixture(scope="module")
def card(book):
    return LGDScorecard().fit(book[COLUMNS], book["lgd"])


def is_in(words, value):
    """Read one condition of the printed table, as a person would."""
    if ", or " in words:
        return any(is_in(part, value) for part in words.split(", or "))
    if words in ("blank", "anything") or pd.isna(value):
        return words == "anything" or (words == "blank" and pd.isna(value))
    if words.startswith(("'", "any ")):
        return words.startswith("any ") or repr(value) in words.split(", ")
    start, end = re.fullmatch(r"(?:(\S+) (?:to |or more))?(?:under (\S+))?", words.replace(",", "")).groups()
    return float(start or "-inf") <= value < float(end or "inf")


def rows_by_hand(table, loan):
    """Return the first row of each feature that fits the loan."""
    rows = [table.iloc[0]]
    for feature, of_feature in table[1:].groupby("feature", sort=False):
        values = [loan[name] for name in feature.split(" and ")]
        fits = (row for _, row in of_feature.iterrows() if all(map(is_in, row["bin"].split("; "), values)))
        rows.append(next(fits))
    return pd.DataFrame(rows).set_index("feature")


@pytest.fixture(scope="module")
def new_loans():
    loans = stepped_book(60, seed=1)[COLUMNS]
    loans.loc[:5, "ltv"] = [0.8, 0.7999999, -3, 50, np.nan, 1]
    loans.loc[6:7, "kind"] = ["new", None]
    loans.loc[8:9, "size"] = [500, np.nan]
    return loans


def test_a_reader_gets_the_forecast_from_the_table_with_a_calculator(card, new_loans):
    forecast = card.predict_distribution(new_loans)
    for position, loan in new_loans.iterrows():
        cure, total_loss, severity = (
            1 / (1 + math.exp(-points / 100)) for points in rows_by_hand(card.table(), loan)[STAGES].sum()
        )
        lgd = (1 - cure) * (total_loss + (1 - total_loss) * severity)
        by_model = [forecast.mean()[position], forecast.prob_zero()[position], forecast.prob_one()[position]]
        assert by_model == pytest.approx([lgd, cure, (1 - cure) * total_loss], abs=1e-10)
    np.testing.assert_allclose(card.predict(new_loans), forecast.mean(), atol=1e-10)


def test_the_table_has_the_true_steps_and_little_else(card, book):
    table = card.table()
    assert list(table[STAGES].dtypes) == [int] * 3 and len(table) < 30
    assert {"ltv", "kind", "age and size"} <= set(table["feature"]) and "noise, noisy_label" in card.fit_summary()
    assert (table.groupby("feature")["loans"].sum() == len(book)).all()
    kind = table[table["feature"] == "kind"].set_index("bin")["total_loss"]
    assert list(kind.index) == ["'b', 'd'", "'a', 'c'", "blank", "any other label"]
    assert [kind["'a', 'c'"], kind["blank"]] - kind["'b', 'd'"] == pytest.approx([150, -100], abs=35)
    assert kind["'b', 'd'"] < kind["any other label"] < kind["'a', 'c'"]
    pair = table[table["feature"] == "age and size"]
    assert list(pair["bin"].str.replace(", or blank", "").iloc[[0, 3]]) == [
        "under 60; under 500",
        "60 or more; 500 or more",
    ]
    assert np.mean((card.predict(book[COLUMNS]) - book["true"]) ** 2) < 0.02 * book["true"].var()
    singles = table[1:]
    assert (
        np.abs(singles[STAGES].mul(singles["loans"], axis=0).groupby(singles["feature"]).sum() / len(book)).max(
            axis=None
        )
        <= 0.5
    )


def test_its_distributions_are_calibrated_and_near_the_truth(card):
    new = stepped_book(4000, seed=2)
    forecast = card.predict_distribution(new[COLUMNS])
    shares = np.histogram(scores.pit(new["lgd"], forecast, random_state=0), np.linspace(0, 1, 11))[0] / 4000
    assert list(shares) == pytest.approx([0.1] * 10, abs=0.015)
    linear = FractionalLinear().fit(*(stepped_book()[columns] for columns in (COLUMNS, "lgd")))
    assert (
        scores.log_score(new["lgd"], forecast).mean()
        < scores.log_score(new["lgd"], linear.predict_distribution(new[COLUMNS])).mean() - 0.1
    )


def test_explanations_are_the_tables_own_points(card, new_loans):
    for stage in STAGES:
        explanation = explain(card, new_loans, units=stage)
        for position in (0, 6, 7, 9):
            points = rows_by_hand(card.table(), new_loans.loc[position])[stage]
            assert explanation.base_values[position] == points["(base)"]
            assert list(explanation.values[position]) == list(points.reindex(explanation.feature_names, fill_value=0))
    assert plots.shap_summary(explanation).get_xlabel() == "SHAP value (scorecard points for the severity)"
    in_lgd = explain(card, new_loans)
    np.testing.assert_allclose(in_lgd.values.sum(axis=1) + in_lgd.base_values, card.predict(new_loans), atol=1e-5)
    assert not in_lgd[:, "noise"].values.any() and in_lgd[0, "ltv"].values > 0.03 > -0.03 > in_lgd[1, "ltv"].values


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_gives_hardly_any_rows(seed):
    book = stepped_book(1500, seed)
    assert len(LGDScorecard().fit(book[COLUMNS], np.random.default_rng(seed).permutation(book["lgd"])).table()) <= 5


def test_the_options_limit_the_table(book):
    assert not LGDScorecard(pairs=False).fit(book[COLUMNS], book["lgd"]).table()["feature"].str.contains(" and ").any()
    smooth = simulate_book(6000)
    assert len(LGDScorecard(max_rows=20).fit(smooth[FEATURES], smooth["lgd"]).table()) in range(11, 21)
    for options in (
        {"max_rows": 3},
        {"pairs": "yes"},
        {"period_effect": "week"},
        {"monotone_constraints": {"kind": 1}},
    ):
        with pytest.raises(InputError, match="|".join([*options, "categorical"])):
            LGDScorecard(**options).fit(book[COLUMNS], book["lgd"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_constraint_holds_in_every_stage_against_the_data(sign):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (4000, 2)), columns=["x", "z"])
    wave = sign * (X["x"] + np.sin(6 * X["x"]))
    y = draw_losses(rng, -1 - wave, -1 - wave, wave + X["x"] * X["z"])
    points = LGDScorecard(monotone_constraints={"x": sign}).fit(X, y).table().query("feature == 'x'")[:-1]
    assert (sign * points[STAGES].diff().dropna() * [-1, 1, 1] >= 0).all(axis=None)
    assert sign * (points["severity"].iloc[-1] - points["severity"].iloc[0]) == pytest.approx(
        95, abs=15
    )  # The wave's isotonic regression.
    assert not LGDScorecard(monotone_constraints={"x": sign}).fit(X, y).table()["feature"].str.contains("and").any()


def book_with_levels(levels, seed=0):
    """Return loans whose `fashion` grows over the years and does nothing."""
    rng = np.random.default_rng(seed)
    year = rng.integers(len(levels), size=6000)
    X = pd.DataFrame({"x": rng.normal(size=6000), "fashion": rng.random(6000) < 0.3 + 0.4 * year / len(levels)})
    return X, draw_losses(rng, -30, -30, 0.5 * X["x"] + np.array(levels)[year]), 2000 + year


def test_with_time_the_base_is_for_the_next_period_and_the_cycle_is_no_features():
    X, y, year = book_with_levels(np.linspace(-1, 1, 12))
    card = LGDScorecard().fit(X, y, time=year)
    assert card.table()["severity"][0] == pytest.approx(95, abs=15) and "forecast for 2012" in card.fit_summary()
    assert "fashion" not in set(card.table()["feature"])
    np.testing.assert_array_equal(card.predict(X), card.predict(X, time=2003))
    average = LGDScorecard(period_effect=False).fit(X, y, time=year)
    assert average.predict(X).mean() == pytest.approx(y.mean(), abs=0.003) and "fashion" in set(
        average.table()["feature"]
    )
    assert [model.for_refitting().period_effect for model in (card, average)] == ["year", False]


def test_a_level_that_does_not_persist_is_not_carried_forward():
    X, y, year = book_with_levels([0.6, -0.6, -0.6, 0.6, -0.6, 0.6, 0.6, -0.6, 0.6, -0.6, -0.6, 0.6, -0.6, 0.6])
    assert abs(LGDScorecard().fit(X, y, time=year).table()["severity"][0]) < 25


def test_an_economic_series_needs_the_evidence_of_periods_and_not_of_loans():
    def has_the_series(slope, seed):
        rng = np.random.default_rng(seed)
        series = rng.normal(size=12)
        X, y, year = book_with_levels(slope * series + rng.normal(0, 0.2, 12), seed)
        card = LGDScorecard().fit(X.assign(series=series[year - 2000])[:3000], y[:3000], time=year[:3000])
        return "series" in set(card.table()["feature"])

    assert sum(has_the_series(0, seed) for seed in range(8)) <= 1
    assert sum(has_the_series(0.4, seed) for seed in range(4)) == 4


def test_a_new_label_is_like_the_known_ones_and_a_word_for_a_blank_like_the_blanks():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"kind": pd.Series(rng.choice(["a", "b"], 1500)).mask(rng.random(1500) < 0.2)})
    card = LGDScorecard().fit(X, draw_losses(rng, -2, -3 + 4 * X["kind"].isna(), np.zeros(1500)))
    known, new, blank, *words = card.predict(pd.DataFrame({"kind": ["a", "new", None, "", "N/A"]}))
    assert new == pytest.approx(known, abs=0.01) and blank > known + 0.2 and words == [blank, blank]


def test_a_blank_in_a_pair_keeps_the_other_features_effect():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": rng.random(4000), "kind": rng.choice(["a", "b"], 4000)})
    y = draw_losses(rng, -30, -30, np.where(X["kind"] == "a", 1.5 * (X["z"] > 0.2), 0) - 0.8)
    card = LGDScorecard().fit(X, y)
    assert "z and kind" in set(card.table()["feature"])
    forecasts = card.predict(pd.DataFrame({"z": np.nan, "kind": ["a", "b"]}))
    at_median = card.predict(pd.DataFrame({"z": 0.5, "kind": ["a", "b"]}))
    assert list(forecasts) == pytest.approx(list(at_median), abs=0.03) and forecasts[0] > forecasts[1] + 0.25


def test_recent_years_count_for_more():
    rng = np.random.default_rng(0)
    year = rng.choice([1990, 2010], 8000)
    X = pd.DataFrame({"flag": rng.integers(2, size=8000)})
    y = draw_losses(rng, -30, -30, (X["flag"] - 0.5) * (year == 2010))
    severity = LGDScorecard().fit(X, y, time=year).table()["severity"]
    assert severity[2] - severity[1] == pytest.approx(80, abs=6)


def test_counts_are_copies_and_only_the_ratios_of_amounts_matter(book):
    def table(rows, **options):
        return LGDScorecard(pairs=False).fit(rows[["ltv", "kind"]], rows["lgd"], **options).table()

    few = book[:900]
    count = np.arange(900) % 3 + 1
    pd.testing.assert_frame_equal(table(few, sample_weight=count), table(few.loc[few.index.repeat(count)]), atol=1)
    amount = np.where(few["lgd"] == 0, 0.5, 2.5)
    pd.testing.assert_frame_equal(
        table(few, sample_weight=amount), table(few, sample_weight=amount * 1e6 + 1e-3), atol=1
    )
    card = LGDScorecard().fit(few[COLUMNS], few["lgd"], sample_weight=amount)
    assert np.average(card.predict(few[COLUMNS]) - few["lgd"], weights=amount) == pytest.approx(0, abs=0.003)


def test_copies_within_groups_add_no_rows():
    firms = stepped_book(500)
    loans = firms.loc[firms.index.repeat(8)]
    grouped = LGDScorecard().fit(loans[COLUMNS], loans["lgd"], groups=loans.index)
    assert len(grouped.table()) < 25 < 60 < len(LGDScorecard().fit(loans[COLUMNS], loans["lgd"]).table())
    assert grouped.group_correlation_ > 0.95
    with_groups = simulate_portfolio(grouped, loans[COLUMNS][:400], np.ones(400), groups=loans.index[:400], n_sims=300)
    assert with_groups.losses.std() == pytest.approx(
        8 * np.sqrt(grouped.predict_distribution(firms[COLUMNS][:50]).var().sum()), rel=0.15
    )


def test_open_loans_do_not_bias_it_and_months_in_default_get_rows(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=6000)})
    length = rng.exponential(14 * np.exp(0.3 * X["x"]))
    final = draw_losses(rng, 1 - length / 6, -2, 0.4 * X["x"] + np.minimum(length, 30) / 20 - 1)
    age = rng.uniform(1, 60, 6000)
    is_open = length > age
    card = LGDScorecard().fit(X, np.where(is_open, np.nan, final), workout=np.minimum(length, age))
    assert final.mean() - final[~is_open].mean() > 0.05
    assert card.predict(X).mean() == pytest.approx(final.mean(), abs=0.012)
    assert card.predict(X[is_open], open_for=age[is_open]).mean() == pytest.approx(final[is_open].mean(), abs=0.025)
    np.testing.assert_array_equal(card.predict(X, open_for=0), card.predict(X))
    given_length = card.means(replace(card.fitted_.encoder.read(X), length=length))
    assert given_length[length < 4].mean() == pytest.approx(final[length < 4].mean(), abs=0.025)

    months = card.table().query("feature == '(months in default)'")
    assert months["cure"].iloc[0] == 0 > months["cure"].iloc[1] > months["cure"].iloc[-1]
    largest_of_x = card.table().query("feature == 'x'")[["cure", "total_loss", "severity"]].abs().max(axis=None)
    left, right = plots.scorecard_points(card, "x").get_xlim()
    assert largest_of_x < right == -left < 1.1 * largest_of_x < -months["cure"].min()
    assert re.fullmatch(r"open over 0 and up to [\d.]+ months", months["bin"].iloc[1])
    edges = np.array(card.fitted_.in_default.bins.edges)
    np.testing.assert_allclose(months["loans"][2:] / 6000, (length[:, None] > edges).mean(axis=0), atol=0.03)
    chances = card.predict_workout(X[:2], open_for=[0, edges[1]]).to_numpy()
    np.testing.assert_allclose(chances[1], np.r_[0, 0, chances[0, 2:] / chances[0, 2:].sum()])
    explanation = explain(card, X[:1], open_for=100, units="cure")
    assert explanation[0, "(months in default)"].values == months["cure"].iloc[-1]
    card.save(tmp_path / "card")
    np.testing.assert_array_equal(load(tmp_path / "card").predict(X, open_for=age), card.predict(X, open_for=age))


def test_a_place_is_binned_and_is_needed_only_if_it_matters(book):
    places = np.random.default_rng(0).random((len(book), 2))
    assert LGDScorecard().fit(book[["ltv"]], book["lgd"], places).predict(book[["ltv"]]).shape == (len(book),)
    card = LGDScorecard().fit(book[["ltv"]], book["lgd"] * np.where(places[:, 1] < 0.5, 0.4, 1), places)
    assert card.table().query("feature == 'y'")["bin"].iloc[0] == "under 0.5"
    explanation = explain(card, book[["ltv"]][:5], places[:5])
    assert list(explanation.data[:, explanation.feature_names.index("y")]) == list(places[:5, 1])
    with pytest.raises(InputError, match="needs coords"):
        card.predict(book[["ltv"]])


def test_a_large_book_chooses_rows_on_a_sample_and_a_wide_one_drops_its_worst_features(book, card, monkeypatch):
    monkeypatch.setattr(regimes, "MAX_LOANS_TO_CHOOSE_SCORECARD_ROWS", 3000)
    monkeypatch.setattr(fitting, "_MAX_FINE_BINS", 32)
    table = LGDScorecard().fit(book[COLUMNS], book["lgd"]).table()
    assert set(table["feature"]) == {"(base)", "ltv", "kind"} and table["loans"][0] == len(book)


@pytest.mark.parametrize(
    "y", [[0, 1] * 30, np.linspace(0.2, 0.7, 60), [0, 0.45, 0.45] * 20, [0.0] * 59 + [0.3], [0.1, 0.5, 0, 1, 0.3]]
)
def test_odd_books_get_their_mean(y):
    X = pd.DataFrame({"constant": np.ones(len(y)), "empty": np.nan, "label": "a"})
    card = LGDScorecard().fit(X, y)
    forecast = card.predict_distribution(X)
    assert len(card.table()) == 1 and forecast.mean()[0] == pytest.approx(np.mean(y), abs=0.01)
    assert np.isfinite(scores.log_score(y, forecast)).all()


def test_a_feature_that_gives_the_loss_away_gets_finite_points(book):
    card = LGDScorecard().fit(pd.DataFrame({"leak": book["lgd"]}), book["lgd"])
    assert card.converged_ and card.table()[STAGES].abs().max(axis=None) < 2500
    assert logit(card.predict_distribution(pd.DataFrame({"leak": [0.0]})).prob_zero()[0]) > 5


def test_it_is_stored_simulated_stressed_and_reported(card, book, new_loans, tmp_path):
    card.save(tmp_path / "card")
    loaded = load(tmp_path / "card")
    pd.testing.assert_frame_equal(loaded.table(), card.table())
    np.testing.assert_array_equal(
        loaded.predict_distribution(new_loans).ppf(0.7), card.predict_distribution(new_loans).ppf(0.7)
    )
    pd.testing.assert_frame_equal(clone(card).fit(book[COLUMNS], book["lgd"]).table(), card.table())
    losses = simulate_portfolio(card, new_loans, np.ones(60), n_sims=20_000).losses
    forecast = card.predict_distribution(new_loans)
    assert [losses.mean(), losses.var()] == pytest.approx([forecast.mean().sum(), forecast.var().sum()], rel=0.06)
    assert (downturn_lgd(card, new_loans, np.ones(60), shock=0.05).loans["downturn"] > forecast.mean()).all()
    X, y, year = book_with_levels([0, 0.5, -0.5, 0.5, -0.5, 0.5])
    assert estimate_shock(LGDScorecard().fit(X, y, time=year), X, y, time=year, n_periods=3).quantile(0.84) > 0.05
    write_report(card, tmp_path / "card.html", new_loans)
    page = (tmp_path / "card.html").read_text()
    assert all(f"Points for {feature}." in page for feature in card.table()["feature"][1:]) and "60 or more" in page
    drawn = {line.get_label(): line.get_xdata() for line in plots.scorecard_points(card, "kind").lines}
    assert list(drawn["Total loss"]) == list(card.table().query("feature == 'kind'")["total_loss"])


def test_a_backtests_report_says_what_it_costs(book, tmp_path):
    result = backtest(
        ["scorecard", "linear"], book[:2000], target="lgd", features=COLUMNS, folds=2, out=tmp_path, excel=True
    )
    sheets = pd.read_excel(tmp_path / "report.xlsx", sheet_name=None, header=2)
    summary = result.summary()[["crps", "mse"]]
    assert list(sheets["Scorecard 1"]["Cost"]) == pytest.approx(
        list(summary.loc["scorecard"] / summary.loc["linear"] - 1)
    )
    assert list(sheets["Scorecard 2"]["Cure"]) == list(result.model("scorecard").table()["cure"])
