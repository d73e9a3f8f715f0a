"""Measure groups of loans that share a fate, and random effects, on simulated books."""

import warnings

import numpy as np
import pandas as pd
from common import COORDS, compare_times, on_all_cores, run_parts, show, timed, warm_up

from zoctn_gpb import ZOCTN, FractionalLinear, LGDBlend, ZOCTNGPBoost, scores, simulate_portfolio
from zoctn_gpb.data import FEATURES, simulate_book

_CORRELATION = 0.8
_FEATURES = ["leverage", "size", "sector", "seniority"]
_NEW_BOOKS_PER_FIT = 25


def borrowers_book(n_borrowers, rng):
    """Return loans of borrowers with 1 to 10 each.

    Their noise has a correlation of 0.8, and a Student's t distribution.
    """
    borrower = np.repeat(np.arange(n_borrowers), rng.integers(1, 11, n_borrowers))
    leverage, size = rng.normal(size=(2, n_borrowers))[:, borrower]
    sector = rng.integers(6, size=n_borrowers)[borrower]
    seniority = rng.integers(3, size=len(borrower))
    shared, own = rng.standard_t(8, n_borrowers)[borrower], rng.standard_t(8, len(borrower))
    noise = np.sqrt(_CORRELATION) * shared + np.sqrt(1 - _CORRELATION) * own
    latent = 0.45 + 0.12 * np.tanh(2 * leverage) + 0.05 * (sector == 2) - 0.08 * (seniority - 1) + 0.24 * noise
    columns = {"leverage": leverage, "size": size, "sector": sector.astype(str), "seniority": seniority}
    return pd.DataFrame(columns | {"borrower": borrower, "ead": np.exp(0.5 * size), "lgd": np.clip(latent, 0, 1)})


def _coverage(model, with_groups, seed):
    """Return a fit's coverage of new borrowers, CRPS and correlation, and the share of books outside their band."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)

    def groups_of(book):
        return book["borrower"] if with_groups else None

    training = borrowers_book(600, rng)
    model.fit(training[_FEATURES], training["lgd"], groups=groups_of(training))
    new = borrowers_book(1000, rng)
    forecast = model.predict_distribution(new[_FEATURES])
    is_outside = []
    for _ in range(_NEW_BOOKS_PER_FIT):
        book = borrowers_book(100, rng)
        losses = simulate_portfolio(model, book[_FEATURES], book["ead"], n_sims=1000, groups=groups_of(book)).losses
        is_outside.append(not 0.01 < np.mean(losses < book["ead"] @ book["lgd"]) < 0.99)
    inside = np.mean(np.abs(scores.pit(new["lgd"], forecast, random_state=0) - 0.5) < 0.45)
    return inside, scores.crps(new["lgd"], forecast).mean(), model.group_correlation_ or np.nan, np.mean(is_outside)


def borrowers():
    """Print how each model does on new borrowers, without groups and with them, over eight fits."""
    for model in (FractionalLinear(n_jobs=1), ZOCTNGPBoost(engine="custom", n_jobs=1), LGDBlend(n_jobs=1)):
        for with_groups in (False, True):
            figures = np.mean(on_all_cores(_coverage, [(model, with_groups, seed) for seed in range(8)]), axis=0)
            text = "90% intervals hold {:.1%}; CRPS {:.4f}; correlation {:.2f}; books outside {:.1%}".format(*figures)
            show(f"{type(model).__name__}, {'with' if with_groups else 'without'} groups", text)


def branches_book(n_loans, seed):
    """Return loans in 400 branches of uneven size, with their true mean LGD as `true`. Half are for testing."""
    rng = np.random.default_rng(seed)
    branch = rng.choice(400, n_loans, p=rng.dirichlet(np.full(400, 2.0)))
    X = rng.normal(size=(n_loans, 4))
    truth = ZOCTN(0.4 + X @ [0.12, -0.08, 0.04, 0] + rng.normal(0, 0.12, 400)[branch], 0.28, -0.3, 1.2)
    book = pd.DataFrame(X, columns=list("abcd")).assign(branch=branch, lgd=truth.sample(1, rng)[0], true=truth.mean())
    return book[: n_loans // 2], book[n_loans // 2 :]


def _gpboost_means(training, test, n_trees):
    """Fit GPBoost's grouped ZOC-TN model, linear or with so many trees, and return its mean forecasts."""
    import gpboost

    X, new_X = (book[list("abcd")].to_numpy() for book in (training, test))
    effects = gpboost.GPModel(group_data=training["branch"].to_numpy(), likelihood="zoctn")
    new_groups = {"group_data_pred": test["branch"].to_numpy()}
    if n_trees is None:
        effects.fit(training["lgd"].to_numpy(), np.c_[np.ones(len(X)), X])
        return effects.predict(X_pred=np.c_[np.ones(len(new_X)), new_X], **new_groups, predict_response=True)["mu"]
    params = {"learning_rate": 0.01, "num_leaves": 4, "min_data_in_leaf": 100, "verbose": 0}
    booster = gpboost.train(params, gpboost.Dataset(X, training["lgd"].to_numpy()), n_trees, gp_model=effects)
    return booster.predict(new_X, **new_groups, pred_latent=False)["response_mean"]


def branches():
    """Print the MSE and the time with 8,000 loans in 400 branches, over those of GPBoost's grouped model."""
    warm_up()
    models = {
        "linear": (FractionalLinear(random_effects=["branch"]), None),
        "boosted": (ZOCTNGPBoost(random_effects=["branch"]), 100),
    }
    for name, (model, n_trees) in models.items():
        ratios = []
        for seed in range(3):
            training, test = branches_book(16_000, seed)
            features = [*"abcd", "branch"]
            seconds, _ = timed(model.fit, training[features], training["lgd"])
            peer_seconds, peer_means = timed(_gpboost_means, training, test, n_trees)
            mse, peer_mse, true_mse = (
                np.mean((test["lgd"] - m) ** 2) for m in (model.predict(test[features]), peer_means, test["true"])
            )
            ratios.append([mse / peer_mse, mse / true_mse, seconds / peer_seconds])
        show(
            f"{name}: MSE / GPBoost's, / the true mean's; time / GPBoost's",
            "{:.4f}, {:.3f}; {:.2f}".format(*np.mean(ratios, axis=0)),
        )


def speed():
    """Time a default fit of 300,000 loans under a spatio-temporal GP, with 5,000 levels and without."""
    warm_up()
    rng = np.random.default_rng(0)
    book = simulate_book(300_000).assign(branch=rng.integers(5000, size=300_000))
    interior = book["lgd"].between(0, 1, inclusive="neither")
    book["lgd"] = np.clip(book["lgd"] + interior * rng.normal(0, 0.06, 5000)[book["branch"]], 0, 1)

    def fit(features, **options):
        return lambda: ZOCTNGPBoost(**options).fit(book[features], book["lgd"], book[COORDS])

    show(
        "with 5,000 levels / without",
        compare_times(fit([*FEATURES, "branch"], random_effects=["branch"]), fit(FEATURES), 3),
    )


if __name__ == "__main__":
    run_parts(borrowers, branches, speed)
