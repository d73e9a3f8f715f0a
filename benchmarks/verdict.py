"""How often the verdict fails a true model and catches a biased one; the size of `compare`; and margin C's coverage.

python benchmarks/verdict.py [true_models biased_models comparisons margin_c cross_validation small_batches]
"""

import warnings

import numpy as np
import pandas as pd
from common import on_all_cores, run_parts, show
from sklearn.linear_model import LinearRegression

from zoctn_gpb import ZOCTN, backtest, make_model
from zoctn_gpb.regulatory import calibrate, monitor
from zoctn_gpb.validation import noise

N_BOOKS = 100
LOANS_PER_YEAR = 300
N_YEARS = 16
N_TEST_YEARS = 8
_FIRST_YEAR = 2000
_PERSISTENCE = 0.7  # The correlation of the cycle from one year to the next.
_N_SERIES = 2000  # Of score differences, on which the size of `compare` is measured.

# The true model of the simulated books: a linear latent mean in one feature, and the ZOC-TN's parameters.
_INTERCEPT = 0.45
_SLOPE = 0.12
_SIGMA = 0.23
_A = -0.37
_B = 1.2


class TooLow(LinearRegression):
    """A linear regression whose forecasts are five points too low."""

    def predict(self, X):
        return super().predict(X) - 0.05


def draw_cycles(rng, times, n_cycles=1):
    """Draw AR(1) cycles with unit variance at these times, in years. The shape is (n_cycles, times)."""
    correlation = _PERSISTENCE ** np.abs(times[:, None] - times)
    return rng.standard_normal((n_cycles, len(times))) @ np.linalg.cholesky(correlation).T


def simulate_loans(seed, cycle_sd, n_years=N_YEARS):
    """Simulate a book with one feature, exposures, three segments that do not differ, and a hidden cycle."""
    rng = np.random.default_rng([seed, n_years])
    year = np.repeat(np.arange(n_years), LOANS_PER_YEAR)
    n_loans = len(year)
    loans = pd.DataFrame(
        {"year": _FIRST_YEAR + year, "x": rng.standard_normal(n_loans), "ead": rng.lognormal(0, 0.6, n_loans)}
    )
    cycle = draw_cycles(rng, np.arange(n_years))[0]
    mu = _INTERCEPT + _SLOPE * loans["x"] + cycle_sd * cycle[year]
    lgd = ZOCTN(mu, _SIGMA, _A, _B).sample(1, rng)[0]
    return loans.assign(lgd=lgd, kind=rng.choice(list("abc"), n_loans))


def _failed_checks(model_label, cycle_sd, seed):
    """Backtest a model on one simulated book, and return for each of the verdict's checks whether it failed."""
    warnings.simplefilter("ignore")
    if model_label == "too low":
        model = TooLow()
    else:
        model = make_model("linear", period_effect=model_label == "period effect", n_jobs=1)
    result = backtest(
        {"model": model},
        simulate_loans(seed, cycle_sd),
        target="lgd",
        time="year",
        features=["x"],
        exposure="ead",
        segments=["kind"],
        first_test=_FIRST_YEAR + N_YEARS - N_TEST_YEARS,
        n_sims=1000,
    )
    return result.verdict("model")["status"] == "fail"


def _show_failure_rates(model_label, cycle_sd, n_books):
    """Print the share of books on which the model fails any check, and the share for each check that ever fails."""
    failed = pd.DataFrame(on_all_cores(_failed_checks, [(model_label, cycle_sd, seed) for seed in range(n_books)]))
    by_check = ", ".join(f"{check} {share:.0%}" for check, share in failed.mean().items() if share)
    show(
        f"{model_label}, a cycle of {cycle_sd}: fails any check",
        f"{failed.any(axis=1).mean():.1%} of {n_books} ({by_check})",
    )


def true_models():
    """Print how often the verdict fails a model of the right form."""
    for model_label, cycle_sd in (("no period effect", 0.06), ("no period effect", 0.03), ("period effect", 0.06)):
        _show_failure_rates(model_label, cycle_sd, N_BOOKS)


def biased_models():
    """Print how often the verdict fails a model whose forecasts are five points too low."""
    for cycle_sd in (0.02, 0.03):
        _show_failure_rates("too low", cycle_sd, 2 * N_BOOKS)


def _rejection_rate(differences, times):
    """Return the share of series of score differences, of shape (series, periods), that are significant at 5%."""
    return np.mean([noise.pretested(series, np.ones(len(times)), times).p_value < 0.05 for series in differences])


def comparisons():
    """Print how often two equally good models are found to differ, for several kinds of noise over the periods."""
    rng = np.random.default_rng(0)
    for n_periods, periods_per_year in ((4, 1), (6, 1), (8, 1), (15, 1), (12, 4), (32, 4), (24, 12), (72, 12)):
        times = np.arange(n_periods) / periods_per_year
        persistent = draw_cycles(rng, times, _N_SERIES)
        independent = rng.standard_normal((_N_SERIES, n_periods))
        both = persistent + 0.7 * independent
        rates = ", ".join(f"{_rejection_rate(series, times):.1%}" for series in (independent, persistent, both))
        show(f"{n_periods} periods, {periods_per_year} a year: independent, persistent, both", rates)


def _margin_covers(n_years, cycle_sd, seed):
    """Return whether one book's long-run average LGD, plus margin C, reaches the true long-run mean."""
    warnings.simplefilter("ignore")
    loans = simulate_loans(seed, cycle_sd, n_years)
    model = make_model("linear_tobit", n_jobs=1).fit(loans[["x"]], loans["lgd"])
    calibrated = calibrate(model, loans, time="year", pools=1, seen=False).table.loc["book"]
    total_sd = np.sqrt(_SIGMA**2 + _SLOPE**2 + cycle_sd**2)
    true_mean = ZOCTN(_INTERCEPT, total_sd, _A, _B).mean()
    return calibrated["long_run"] + calibrated["margin_c"] >= true_mean


def margin_c():
    """Print how often margin C, the margin of conservatism for estimation error, is large enough."""
    for n_years, cycle_sd in ((5, 0.06), (10, 0.06), (20, 0.06), (10, 0.02)):
        covered = on_all_cores(_margin_covers, [(n_years, cycle_sd, seed) for seed in range(5 * N_BOOKS)])
        show(f"{n_years} years, a cycle of {cycle_sd}: the 90% margin covers", f"{np.mean(covered):.1%}")


def _independent_loans(n_loans, seed):
    """Return loans without a cycle, with their true mean LGD as `true`."""
    rng = np.random.default_rng([seed, n_loans])
    x = rng.standard_normal(n_loans)
    truth = ZOCTN(_INTERCEPT + _SLOPE * x, _SIGMA, _A, _B)
    columns = {"x": x, "ead": rng.lognormal(0, 1, n_loans), "kind": rng.choice(list("abc"), n_loans)}
    return pd.DataFrame(columns | {"lgd": truth.sample(1, rng)[0], "true": truth.mean()})


def _cross_validated_failures(n_loans, seed):
    """Return whether the true model fails, whether a true incumbent does, and whether one 5 points too low does."""
    warnings.simplefilter("ignore")
    loans = _independent_loans(n_loans, seed)
    options = {"target": "lgd", "features": ["x"], "exposure": "ead", "segments": ["kind"], "incumbent": "true"}
    result = backtest({"linear": make_model("linear", n_jobs=1)}, loans, **options)
    too_low = backtest([], loans.assign(true=(loans["true"] - 0.05).clip(0)), **options)
    verdicts = result.verdict("linear"), result.verdict("incumbent"), too_low.verdict("incumbent")
    return [(verdict["status"] == "fail").any() for verdict in verdicts]


def cross_validation():
    """Print how often the verdict of a cross-validation fails."""
    for n_loans in (200, 2000):
        rates = np.mean(on_all_cores(_cross_validated_failures, [(n_loans, seed) for seed in range(N_BOOKS)]), axis=0)
        show(
            f"{n_loans} loans: true model, true incumbent, 5 points too low", ", ".join(f"{rate:.0%}" for rate in rates)
        )


def small_batches():
    """Print how often `monitor` fails a true model, and a true incumbent, on a small batch."""
    training = _independent_loans(20_000, 0)
    model = make_model("linear").fit(training[["x", "kind"]], training["lgd"])
    for n_loans in (1, 3, 10, 25, 50):
        batches = [_independent_loans(n_loans, seed) for seed in range(2 * N_BOOKS)]
        rates = [
            np.mean(
                [monitor(subject, loans, loans["lgd"], exposure=loans["ead"], **options).failed for loans in batches]
            )
            for subject, options in ((model, {}), (None, {"incumbent": "true"}))
        ]
        show(f"{n_loans} loans: a true model fails, a true incumbent", ", ".join(f"{rate:.1%}" for rate in rates))


if __name__ == "__main__":
    run_parts(true_models, biased_models, comparisons, margin_c, cross_validation, small_batches)
