"""What a modeller might use instead of this package.

Each peer takes numeric training features `X`, their losses `y`, and test features `X_test`. It returns the test loans'
quantiles at PROBABILITIES, of shape (test loans, 200). Only `squared_error` and `catboost` return means.
"""

import lightgbm
import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import OneHotEncoder, normalize

PROBABILITIES = (np.arange(200) + 0.5) / 200
_TREE_PARAMS = {"learning_rate": 0.05, "num_leaves": 15, "colsample_bytree": 0.8, "n_jobs": 1, "verbose": -1}
_MAX_TREES = 2000
_PATIENCE = 30  # Early stopping waits this many rounds for a better score.
_MIN_LOANS_PER_CLASS = 10  # With fewer, no classifier is fitted.


def crps(y, quantiles):
    """Return each loan's CRPS, under the distribution whose equally likely values are its row of `quantiles`."""
    quantiles = np.sort(quantiles, axis=1)
    n_values = quantiles.shape[1]
    mean_error = np.abs(quantiles - y[:, None]).mean(axis=1)
    half_mean_difference = quantiles @ (2 * np.arange(n_values) - n_values + 1) / n_values**2
    return mean_error - half_mean_difference


def _five_folds():
    return KFold(5, shuffle=True, random_state=0)


def _early_stopped(estimator_class, X, y):
    """Return an unfitted LightGBM estimator, with the number of trees that five-fold cross-validation chooses."""
    params = _TREE_PARAMS | {"min_child_samples": int(np.clip(len(y) // 50, 5, 20))}
    objective = "binary" if estimator_class is lightgbm.LGBMClassifier else "regression"
    history = lightgbm.cv(
        params | {"objective": objective},
        lightgbm.Dataset(X, y),
        num_boost_round=_MAX_TREES,
        folds=_five_folds().split(X),
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
    )
    scores_up_to_best_round = next(iter(history.values()))
    return estimator_class(n_estimators=len(scores_up_to_best_round), **params)


def climatology(X, y, X_test):
    """Forecast every loan by the distribution of the training losses."""
    return np.tile(np.quantile(y, PROBABILITIES), (len(X_test), 1))


def squared_error(X, y, X_test):
    """Forecast the mean loss by LightGBM under squared error, clipped to [0, 1]."""
    model = _early_stopped(lightgbm.LGBMRegressor, X, y).fit(X, y)
    return np.clip(model.predict(X_test), 0, 1)


def _event_probability(X, event, X_test):
    """Return each test loan's probability of an event: by LightGBM, or the overall rate if either class is rare."""
    if min(event.sum(), (~event).sum()) < _MIN_LOANS_PER_CLASS:
        return np.full(len(X_test), event.mean())
    model = _early_stopped(lightgbm.LGBMClassifier, X, event).fit(X, event)
    return model.predict_proba(X_test)[:, 1]


def three_stages(X, y, X_test):
    """Forecast by a hurdle model: classifiers for 0 and for 1, and a regression for the losses in between.

    The distribution around the regression is that of its out-of-fold residuals.
    """
    p_zero = _event_probability(X, y == 0, X_test)[:, None]
    p_one = (1 - p_zero) * _event_probability(X[y > 0], y[y > 0] == 1, X_test)[:, None]

    is_interior = (y > 0) & (y < 1)
    X_interior = X[is_interior]
    y_interior = y[is_interior]
    model = _early_stopped(lightgbm.LGBMRegressor, X_interior, y_interior)
    residuals = np.sort(y_interior - cross_val_predict(model, X_interior, y_interior, cv=_five_folds()))
    interior_mean = model.fit(X_interior, y_interior).predict(X_test)[:, None]

    probability_in_interior = np.clip((PROBABILITIES - p_zero) / np.maximum(1 - p_zero - p_one, 1e-9), 0, 1)
    residual_rank = (probability_in_interior * (len(residuals) - 1)).astype(int)
    interior_quantiles = np.clip(interior_mean + residuals[residual_rank], 0, 1)
    return np.select([p_zero >= PROBABILITIES, 1 - p_one < PROBABILITIES], [0.0, 1.0], interior_quantiles)


def impute_medians(X, X_test):
    """Return both tables with their missing values replaced by the training medians."""
    medians = np.nan_to_num(np.nanmedian(X, axis=0))
    return np.where(np.isnan(X), medians, X), np.where(np.isnan(X_test), medians, X_test)


def new_quantile_forest():
    """Return an unfitted quantile regression forest (Meinshausen, 2006)."""
    from quantile_forest import RandomForestQuantileRegressor

    return RandomForestQuantileRegressor(
        n_estimators=100, min_samples_leaf=10, max_features=1 / 3, max_samples_leaf=None, random_state=0
    )


def quantile_forest(X, y, X_test):
    """Forecast by a quantile regression forest."""
    X, X_test = impute_medians(X, X_test)
    return new_quantile_forest().fit(X, y).predict(X_test, quantiles=list(PROBABILITIES), weighted_leaves=True)


def extra_trees(X, y, X_test):
    """Forecast by a quantile forest of extremely randomised trees (Geurts, Ernst and Wehenkel, 2006).

    The package `quantile_forest` has one too, but needs over 24 GB for the large leaves of the Brazilian book.
    """
    X, X_test = impute_medians(X, X_test)
    order = np.argsort(y)
    forest = ExtraTreesRegressor(200, min_samples_leaf=5, max_features=0.5, random_state=0).fit(X, y)
    encoder = OneHotEncoder()
    training_leaves = normalize(encoder.fit_transform(forest.apply(X[order])), "l1", axis=0).T.tocsr()
    quantiles = []
    for leaves in encoder.transform(forest.apply(X_test)):
        cdf = np.cumsum((leaves @ training_leaves).toarray())
        quantiles.append(y[order[np.searchsorted(cdf, PROBABILITIES * cdf[-1])]])
    return np.array(quantiles)


def catboost(X, y, X_test):
    """Forecast the mean loss by CatBoost (Prokhorenkova and others, 2018), clipped to [0, 1].

    Its learning rate is 0.05, and its other settings are the defaults. Its number of trees is the one that scores best
    on a random fifth of the training rows, and it is then fitted again to all of them.
    """
    from catboost import CatBoostRegressor

    options = {"learning_rate": 0.05, "thread_count": 1, "verbose": False, "allow_writing_files": False}
    held_out = np.random.default_rng(0).random(len(y)) < 0.2
    trial = CatBoostRegressor(iterations=_MAX_TREES, early_stopping_rounds=2 * _PATIENCE, **options)
    trial.fit(X[~held_out], y[~held_out], eval_set=(X[held_out], y[held_out]))
    model = CatBoostRegressor(iterations=trial.tree_count_, **options).fit(X, y)
    return np.clip(model.predict(X_test), 0, 1)


def ngboost(X, y, X_test):
    """Forecast by NGBoost's normal distribution (Duan et al., 2020), clipped to [0, 1].

    A random fifth of the training rows is held out for early stopping.
    """
    from ngboost import NGBRegressor

    X, X_test = impute_medians(X, X_test)
    held_out = np.random.default_rng(0).random(len(y)) < 0.2
    model = NGBRegressor(n_estimators=600, learning_rate=0.05, minibatch_frac=0.5, verbose=False, random_state=0)
    model.fit(X[~held_out], y[~held_out], X[held_out], y[held_out], early_stopping_rounds=20)
    normal = model.pred_dist(X_test, max_iter=model.best_val_loss_itr + 1).dist
    return np.clip(normal.ppf(PROBABILITIES[:, None]).T, 0, 1)
