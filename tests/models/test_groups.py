"""Loans that share a fate stay together in every split, count as one, and are drawn together."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from zoctn_gpb import (
    FractionalBoost,
    FractionalLinear,
    LGDBlend,
    backtest,
    load,
    load_backtest,
    scores,
    simulate_portfolio,
    tobit_tests,
)
from zoctn_gpb.distributions import Tobit
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs.groups import _MIN_PAIRS, _looks_like_borrowers, read_groups
from zoctn_gpb.models.group_correlation import _censored, _intraclass_correlation, _normal_scores, copula_correlation
from zoctn_gpb.regulatory import calibrate, monitor

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")

FEATURES = ["x", "z"]


def borrowers(n_borrowers=400, correlation=0.8, seed=0):
    """Return loans of borrowers with 1 to 10 each, which share their features and most of their noise."""
    rng = np.random.default_rng(seed)
    borrower = np.repeat(np.arange(n_borrowers), rng.integers(1, 11, n_borrowers))
    x, z, shared = rng.normal(size=(3, n_borrowers))[:, borrower]
    noise = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=len(borrower))
    columns = {"x": x, "z": z, "year": 2005 + borrower % 8, "lgd": np.clip(0.45 + 0.12 * x + 0.35 * noise, 0, 1)}
    return pd.DataFrame({"borrower": [f"SECRET-{number}" for number in borrower]} | columns)


@pytest.fixture(scope="module")
def book():
    return borrowers()


@pytest.fixture(scope="module")
def model(book):
    return FractionalLinear("tobit").fit(book[FEATURES], book["lgd"], groups=book["borrower"])


@pytest.mark.parametrize("has_time", [False, True])
def test_no_split_parts_a_group(has_time):
    rng = np.random.default_rng(0)
    group = rng.integers(200, size=1000)
    time = (group % 10 + (rng.random(1000) < 0.05)).astype(float) if has_time else None
    data = TaskData(np.zeros((1000, 1)), rng.random(1000), np.ones(1000), time=time, group=group)
    masks = [holdout.choose(data, 0), holdout.for_tuning(data, 0), holdout.random_sample(1000, 300, 0, group)]
    masks += [*holdout.folds(data, 0), *holdout.random_folds(1000, 4, 0, group)]
    for mask in masks:
        assert 0 < mask.mean() < 0.5
        assert not set(group[mask]) & set(group[~mask])
    assert holdout.effective_rows(data) < 200 < holdout.effective_rows(replace(data, group=None))


@pytest.mark.parametrize("sizes", [(360, 40), (360, 10, 10, 10, 10), (280, 120), (40,) * 10])
@pytest.mark.parametrize("seed", range(4))
def test_a_large_group_is_not_held_out_and_no_fold_is_empty(sizes, seed):
    group = np.repeat(np.arange(len(sizes)), sizes)
    data = TaskData(np.zeros((400, 1)), np.linspace(0, 1, 400), np.ones(400), group=group)
    assert all(0 < mask.mean() <= 0.3 for mask in holdout.folds(data, seed))
    assert len(set(holdout.random_folds_of_loans(group, 5, seed))) == min(len(sizes), 5)


@pytest.mark.parametrize("correlation", [0.0, 0.4, 0.8])
def test_the_correlation_is_recovered_although_zeros_and_ones_hide_much(correlation):
    rng = np.random.default_rng(0)
    group = np.arange(12_000) // 3
    period = group % 4
    true_scores = np.sqrt(correlation) * rng.normal(size=4000)[group] + np.sqrt(1 - correlation) * rng.normal(
        size=12_000
    )
    limits = np.full(12_000, -0.1), np.full(12_000, 0.5)
    assert copula_correlation(true_scores, *limits, group, period) == pytest.approx(correlation, abs=0.03)
    unlimited = np.full(12_000, -4.7), np.full(12_000, 4.7)
    assert copula_correlation(true_scores + 0.4 * period, *unlimited, group, period) == pytest.approx(
        correlation, abs=0.03
    )


@pytest.mark.parametrize("estimator", [FractionalBoost(engine="custom"), LGDBlend()], ids=["boosted", "blend"])
def test_intervals_hold_for_new_borrowers(estimator, book):
    estimator.fit(book[FEATURES], book["lgd"], groups=book["borrower"])
    new = borrowers(1500, seed=1)
    pit = scores.pit(new["lgd"], estimator.predict_distribution(new[FEATURES]), random_state=0)
    assert 0.86 < np.mean(np.abs(pit - 0.5) < 0.45) < 0.94
    assert estimator.group_correlation_ == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("likelihood", ["zoctn", "beinf", "hurdle"])
@pytest.mark.parametrize("has_workouts", [False, True])
def test_a_portfolio_has_the_spread_of_true_books(likelihood, has_workouts, book, one_fold):
    workout = np.random.default_rng(0).uniform(1, 40, len(book)) if has_workouts else None
    model = FractionalBoost(likelihood, n_estimators=5, engine="custom")
    model.fit(book[["x"]], book["lgd"], groups=book["borrower"], workout=workout)
    loans = pd.DataFrame({"x": np.zeros(60)})
    together = simulate_portfolio(model, loans, np.ones(60), n_sims=3000, groups=np.arange(60) // 6).losses
    with pytest.warns(DataWarning, match="fitted with groups, and these loans have none"):
        apart = simulate_portfolio(model, loans, np.ones(60), n_sims=3000).losses
    assert together.mean() == pytest.approx(apart.mean(), rel=0.02)
    assert together.std() / apart.std() == pytest.approx(np.sqrt(1 + 5 * 0.78), rel=0.12)


def test_the_file_has_the_correlation_and_no_id(model, tmp_path):
    import zipfile

    model.save(tmp_path / "model.zoctn")
    with zipfile.ZipFile(tmp_path / "model.zoctn") as archive:
        assert not any(b"SECRET" in archive.read(name) for name in archive.namelist())
    assert load(tmp_path / "model.zoctn").group_correlation_ == model.group_correlation_ == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("has_gp", [False, True])
def test_standard_errors_count_groups(book, has_gp):
    places = np.random.default_rng(0).random((15, 2))[pd.factorize(book["borrower"])[0] % 15] if has_gp else None
    model = FractionalLinear("tobit").fit(book[FEATURES], book["lgd"], places, groups=book["borrower"])
    ratio = model.summary()["std_error"] / model.summary("observed")["std_error"]
    assert list(ratio[FEATURES]) == pytest.approx([np.sqrt(1 + 6 * 0.8)] * 2, rel=0.2)


def test_copies_of_each_loan_add_no_evidence_against_tobit():
    loans = borrowers(correlation=0.0)

    def statistics(rows, **groups):
        models = (FractionalLinear(name).fit(rows[FEATURES], rows["lgd"], **groups) for name in ("zoctn", "tobit"))
        return list(tobit_tests(*models)["statistic"])

    copies = loans.loc[loans.index.repeat(5)]
    assert statistics(copies, groups=copies.index) == pytest.approx(statistics(loans), rel=0.15)


def test_groups_that_are_a_random_effect_are_not_tied_twice(book):
    model = FractionalLinear("tobit", random_effects=["borrower"])
    assert model.fit(book[["x", "borrower"]], book["lgd"], groups=book["borrower"]).group_correlation_ == 0
    model = FractionalLinear("tobit", random_effects=["year"])
    assert model.fit(book[["x", "year"]], book["lgd"], groups=book["borrower"]).group_correlation_ > 0.7


def test_a_cross_validation_keeps_groups_together_and_counts_them(book):
    result = backtest({"ols": LinearRegression()}, book, target="lgd", groups="borrower")
    assert "borrower" not in result.features
    rows = result.predictions.assign(error=lambda rows: (rows["y"] - rows["mean"]) ** 2).join(
        book["borrower"], on="row"
    )
    assert (rows.groupby("borrower")["period"].nunique() == 1).all()
    errors = rows.pivot(index="row", columns="model", values="error")
    gap = errors["ols"] - errors["climatology"]
    by_group = (gap - gap.mean()).groupby(book["borrower"]).sum()
    std_error = result.compare(score="mse").loc["ols", "std_error"]
    assert std_error == pytest.approx(np.sqrt(by_group @ by_group) / len(gap), rel=0.01)
    assert std_error > 2 * stats.sem(gap)


def test_a_true_forecast_of_grouped_loans_seldom_fails():
    def fails(seed, **options):
        loans = borrowers(150, seed=seed).assign(true=0.46)
        by_verdict = backtest([], loans, target="lgd", incumbent="true", features=[], **options).verdict("incumbent")
        return by_verdict.loc["level", "status"] == "fail"

    assert (
        np.mean([fails(seed, groups="borrower") for seed in range(30)])
        <= 0.1
        < np.mean([fails(seed) for seed in range(30)])
    )


def test_no_period_trains_on_a_group_that_it_tests_and_its_band_is_wider(book, tmp_path):
    book = book.assign(ead=1.0)
    earlier = book.index[(book["year"] == 2012) & book.duplicated("borrower")][:7]
    book.loc[earlier, "year"] = 2006
    options = {"target": "lgd", "time": "year", "first_test": 2012, "features": FEATURES, "exposure": "ead"}
    options |= {"portfolio": "joint", "n_sims": 1000}
    plain = backtest(["linear_tobit"], book, **options)
    backtest(["linear_tobit"], book, **options, groups="borrower", out=tmp_path, report=False)
    grouped = load_backtest(tmp_path)
    assert list(plain.folds["n_train"] - grouped.folds["n_train"]) == [7, 7]
    assert grouped.portfolio["sd"][0] > 2 * plain.portfolio["sd"][0]


def test_a_calibration_and_a_monitoring_count_groups(book, model):
    options = {"time": "year", "pools": 1, "downturn_years": [2008]}
    with pytest.warns(DataWarning, match="calibrated without"):
        plain = calibrate(model, book, **options, seen=False)
    grouped = calibrate(model, book, **options, groups="borrower")
    in_downturn = book[book["year"] == 2008]
    std_error = np.sqrt(
        np.sum((in_downturn["lgd"] - in_downturn["lgd"].mean()).groupby(in_downturn["borrower"]).sum() ** 2)
    )
    assert grouped.table.loc["book", "margin_c"] == pytest.approx(1.285 * std_error / len(in_downturn), rel=0.01)
    assert grouped.table.loc["book", "margin_c"] > plain.table.loc["book", "margin_c"]

    one_firm = pd.DataFrame({"x": np.zeros(60), "z": 0.0, "lgd": np.linspace(0.85, 0.9, 60)})
    statuses = [
        monitor(model, one_firm, one_firm["lgd"], groups=groups).table.loc["level", "status"]
        for groups in (None, np.arange(60) // 30)
    ]
    assert statuses == ["fail", "warn"]


def test_rows_that_look_like_one_borrowers_are_pointed_out(book):
    with pytest.warns(DataWarning, match="exactly the same 'x'.*groups="):
        FractionalLinear("tobit").fit(book[FEATURES], book["lgd"])
    independent = borrowers(correlation=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FractionalLinear("tobit").fit(book[FEATURES], book["lgd"], groups=book["borrower"])
        FractionalLinear("tobit").fit(independent[FEATURES], independent["lgd"])
        in_order_of_loss = independent.sort_values("lgd")
        FractionalLinear("tobit").fit(in_order_of_loss[FEATURES], in_order_of_loss["lgd"])


@pytest.mark.usefixtures("no_data_warning")
def test_a_price_that_many_loans_share_is_no_borrower():
    rng = np.random.default_rng(0)
    price = rng.integers(100, size=3000)
    lgd = np.clip(0.5 + rng.normal(0, 0.3, 100)[price] + rng.normal(0, 0.1, 3000), 0, 1)
    FractionalLinear("tobit").fit(pd.DataFrame({"rate": 5 + price / 10}), lgd)


def test_only_a_random_effect_with_small_levels_stands_for_the_borrowers(book):
    with pytest.warns(DataWarning, match="exactly the same 'x'"):
        FractionalLinear("tobit", random_effects=["year"]).fit(book[["x", "year"]], book["lgd"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FractionalLinear("tobit", random_effects=["borrower"]).fit(book[["x", "borrower"]], book["lgd"])


@pytest.mark.usefixtures("no_data_warning")
def test_ties_in_a_feature_with_a_common_value_are_no_sign_of_borrowers(book):
    FractionalLinear("tobit").fit(book[["x"]].clip(lower=-0.5), book["lgd"])


def test_tied_rows_must_lose_clearly_more_alike_than_their_neighbours():
    def looks_so(n_pairs, correlation):
        rng = np.random.default_rng(0)
        values = np.repeat(np.arange(n_pairs), 2)
        shared, own = rng.normal(size=n_pairs)[values], rng.normal(size=len(values))
        return _looks_like_borrowers(values, 0.05 * (np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own))

    assert looks_so(3000, 0.45) and not looks_so(3000, 0.25)  # Here the size of the correlation decides.
    assert looks_so(300, 0.6) and not looks_so(40, 0.6)  # Here its noise does.


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_of_groups_ends_with_the_group_that_fills_it(seed):
    assert holdout.random_sample(100, 25, seed, np.arange(100) // 10).sum() == 30
    group = np.r_[np.arange(60) // 10, np.full(40, 6)]
    sizes = [holdout.random_sample(100, size, seed, group).sum() for size in (1, 60, 99, 100)]
    assert sizes == [10, 60, 60, 100]  # A very large group is taken only if all of it fits.


def test_a_loss_of_0_or_1_gets_the_mean_of_the_scores_that_it_hides():
    scores, lower, upper = _normal_scores(np.array([0, 0.7, 1]), Tobit(np.full(3, 0.4), 0.5))
    np.testing.assert_allclose([lower, upper], [[-0.8] * 3, [1.2] * 3])
    expected = [stats.truncnorm(-np.inf, -0.8).mean(), 0.6, stats.truncnorm(1.2, np.inf).mean()]
    np.testing.assert_allclose(_censored(scores, lower, upper), expected)
    impossible = _normal_scores(np.array([0.0, 1.0]), Tobit(np.full(2, 0.5), 0.01))
    np.testing.assert_allclose(_censored(*impossible), [-4.95, 4.95], atol=0.01)


def test_rows_are_one_borrowers_only_if_many_are_tied_in_small_sets():
    rng = np.random.default_rng(0)
    for n_pairs, looks_so in ((700, True), (200, False)):
        values = np.r_[np.repeat(np.arange(n_pairs), 2), n_pairs + np.arange(2000 - 2 * n_pairs)]
        assert _looks_like_borrowers(values, rng.random(2000)[values]) is looks_so


def test_what_a_calendar_years_loans_share_is_not_taken_for_their_groups():
    rng = np.random.default_rng(0)
    group = np.arange(2400) // 4
    time = 2005 + group % 8 + 0.5 * (group % 16 < 8)
    y = 0.5 + 0.15 * (-1) ** (group % 8) + rng.normal(0, 0.05, 2400)
    model = FractionalLinear("tobit").fit(pd.DataFrame({"x": rng.normal(size=2400)}), y, time=time, groups=group)
    assert model.group_correlation_ < 0.1


def test_a_number_and_its_text_are_one_group():
    assert list(read_groups(pd.Series([7, "7", 7.0, "8"], dtype=object))) == [0, 0, 0, 1]


def test_the_intraclass_correlation_agrees_with_a_hand_calculation():
    values, group = np.array([1.0, 3, -1, -2, 0]), np.array([0, 0, 1, 1, 1])
    assert _intraclass_correlation(values, group) == pytest.approx((3 + 3 + 1 + 1 + 0) / 15)


def test_a_small_book_holds_out_disjoint_fifths_until_it_has_enough_rows():
    def folds(n_rows):
        return holdout.folds(TaskData(np.zeros((n_rows, 1)), np.linspace(0.1, 0.9, n_rows), np.ones(n_rows)), 0)

    assert [len(folds(n_rows)) for n_rows in (300, 800, 1500, 2500)] == [5, 3, 2, 1]
    assert (np.sum(folds(300), axis=0) == 1).all()
    data = TaskData(np.zeros((100, 1)), np.r_[np.zeros(90), np.full(10, 0.5)], np.ones(100))
    assert holdout.chance_gain(data) == pytest.approx(0.5 / np.sqrt(100 * 20))


def test_faulty_groups_are_refused(book):
    plain = FractionalLinear("tobit").fit(book[FEATURES], book["lgd"])
    with pytest.raises(InputError, match="Fit it with groups= too"):
        simulate_portfolio(plain, book[FEATURES], np.ones(len(book)), groups=book["borrower"])
    for groups, message in (
        ("borrower", "not a column's name"),
        (book["borrower"].mask(book.index == 3), "missing in 1 row"),
        (book["borrower"].mask(book.index < 2, " "), "missing in 2 rows"),
    ):
        with pytest.raises(InputError, match=message):
            LGDBlend().fit(book[FEATURES], book["lgd"], groups=groups)


@pytest.mark.parametrize(("n_values", "is_judged"), [(_MIN_PAIRS, False), (_MIN_PAIRS + 1, True)])
def test_a_feature_is_judged_only_with_enough_steps_between_its_values(n_values, is_judged):
    values = np.repeat(np.arange(n_values, dtype=float), 3)
    assert _looks_like_borrowers(values, y=values % 2) is is_judged
