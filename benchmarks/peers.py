"""What a modeller might use instead. Each takes numeric training rows and test rows, and gives draws or means."""

import lightgbm
import numpy as np
from sklearn.model_selection import KFold, cross_val_predict

LEVELS = (np.arange(200) + 0.5) / 200
_TREES = {"learning_rate": 0.05, "num_leaves": 15, "colsample_bytree": 0.8, "n_jobs": 1, "verbose": -1}


def crps(y, quantiles):
    """Of the distribution that has these equally likely values, of shape (loans, values)."""
    quantiles, count = np.sort(quantiles, axis=1), quantiles.shape[1]
    return np.abs(quantiles - y[:, None]).mean(axis=1) - quantiles @ (2 * np.arange(count) - count + 1) / count**2


def _stopped(kind, X, y):
    """LightGBM, with the number of trees that five-fold cross-validation chooses."""
    params = _TREES | {"min_child_samples": int(np.clip(len(y) // 50, 5, 20))}
    objective = "binary" if kind is lightgbm.LGBMClassifier else "regression"
    folds = KFold(5, shuffle=True, random_state=0).split(X)
    stop = [lightgbm.early_stopping(30, verbose=False)]
    history = lightgbm.cv(params | {"objective": objective}, lightgbm.Dataset(X, y), 2000, folds, callbacks=stop)
    return kind(n_estimators=len(next(iter(history.values()))), **params)


def past_distribution(X, y, new):
    return np.tile(np.quantile(y, LEVELS), (len(new), 1))


def squared_error(X, y, new):
    return np.clip(_stopped(lightgbm.LGBMRegressor, X, y).fit(X, y).predict(new), 0, 1)


def _chance(X, event, new):
    if min(event.sum(), (~event).sum()) < 10:
        return np.full(len(new), event.mean())
    return _stopped(lightgbm.LGBMClassifier, X, event).fit(X, event).predict_proba(new)[:, 1]


def three_stages(X, y, new):
    """Classifiers for 0 and for 1, and a regression in between with its held-out residuals."""
    zero, inside = _chance(X, y == 0, new)[:, None], (y > 0) & (y < 1)
    one = (1 - zero) * _chance(X[y > 0], y[y > 0] == 1, new)[:, None]
    model = _stopped(lightgbm.LGBMRegressor, X[inside], y[inside])
    residuals = np.sort(
        y[inside] - cross_val_predict(model, X[inside], y[inside], cv=KFold(5, shuffle=True, random_state=0))
    )
    within = np.clip((LEVELS - zero) / np.maximum(1 - zero - one, 1e-9), 0, 1)
    values = (
        model.fit(X[inside], y[inside]).predict(new)[:, None] + residuals[(within * (len(residuals) - 1)).astype(int)]
    )
    return np.select([zero >= LEVELS, 1 - one < LEVELS], [0.0, 1.0], np.clip(values, 0, 1))


def _filled(X, new):
    middle = np.nan_to_num(np.nanmedian(X, axis=0))
    return (np.where(np.isnan(part), middle, part) for part in (X, new))


def quantile_forest(X, y, new):
    from quantile_forest import RandomForestQuantileRegressor

    X, new = _filled(X, new)
    forest = RandomForestQuantileRegressor(
        100, min_samples_leaf=10, max_features=1 / 3, max_samples_leaf=None, random_state=0
    )
    return forest.fit(X, y).predict(new, quantiles=list(LEVELS), weighted_leaves=True)


def ngboost(X, y, new):
    """A normal distribution, clipped to [0, 1]. A random fifth of the rows stops it."""
    from ngboost import NGBRegressor

    X, new = _filled(X, new)
    held = np.random.default_rng(0).random(len(y)) < 0.2
    model = NGBRegressor(n_estimators=600, learning_rate=0.05, minibatch_frac=0.5, verbose=False, random_state=0)
    model.fit(X[~held], y[~held], X[held], y[held], early_stopping_rounds=20)
    return np.clip(model.pred_dist(new, max_iter=model.best_val_loss_itr + 1).dist.ppf(LEVELS[:, None]).T, 0, 1)
