"""The methods by which a user gets forecasts from any fitted estimator."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _columns
from zoctn_gpb._runtime import blocks, limit_threads, thread_map
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.geometry import coordinate_table
from zoctn_gpb.models.contract import FittedModel, Forecast
from zoctn_gpb.models.latent.forecast import GPForecast
from zoctn_gpb.models.period_effect import PeriodEffect

# A model of workouts holds a copy of each loan for every duration bin. So a thread takes only this many loans at once.
_LOANS_PER_BLOCK_WITH_WORKOUTS = 5120


def _is_one_column(values: Any, n_rows: int) -> bool:
    """Tell whether `values` is one number for each row, and so cannot be coordinates."""
    if values is None or not hasattr(values, "__len__") or len(values) != n_rows:
        return False
    if isinstance(values, list | tuple):
        return all(isinstance(value, numbers.Real) for value in values)
    return np.shape(values)[1:] in ((), (1,))


class Predictor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that forecasts with the fitted model in `fitted_`."""

    n_jobs: int | None = None
    fitted_: FittedModel

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that the features may have missing values and categories."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fitted_")

    def _encode(self, X: Any, coords: Any, time: Any, open_for: Any) -> Batch:
        """Check and encode new loans, with one warning if they look unlike the training loans."""
        check_is_fitted(self)
        return self.fitted_.encoder.read(X, coords, owner=type(self).__name__, time=time, open_for=open_for)

    def means(self, batch: Batch) -> Array:
        """Return the mean forecast of each loan of an encoded batch."""
        if self.fitted_.encoder.duration_bins is None or not len(batch):
            return self.fitted_.forecast(batch).mean()
        pieces = blocks(len(batch), _LOANS_PER_BLOCK_WITH_WORKOUTS)
        return np.concatenate(thread_map(lambda rows: self.fitted_.forecast(batch.take(rows)).mean(), pieces))

    def forecast(self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None) -> Forecast:
        """Return the fitted model's whole forecast, which can also draw the loans jointly."""
        with limit_threads(self.n_jobs):
            batch = self._encode(X, coords, time, open_for)
            return self.fitted_.forecast(batch)

    def predict(self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None) -> Array:
        """Return E[Y] for each row. A batch that looks unlike the training data warns.

        Parameters
        ----------
        X : DataFrame or array
            The features. Columns match by name, if both X and the training data have names.
        coords : DataFrame, array or tuple of columns, optional
            For a GP: (x, y) or (time, x, y), as in training.
        time : optional
            For a period effect, where `coords` has none: the time of each default, or one for all.
        open_for : optional
            For a model that was fitted with `workout`: the months for which each loan has been open. 0 is a new
            default.
        """
        with limit_threads(self.n_jobs):
            return self.means(self._encode(X, coords, time, open_for))

    def predict_distribution(
        self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None
    ) -> Distribution:
        """Return each row's predictive distribution, which includes the uncertainty of any GP and period effect.

        Parameters
        ----------
        X, coords, time, open_for
            As in `predict`.
        """
        with limit_threads(self.n_jobs):
            return self.forecast(X, coords, time=time, open_for=open_for).distribution()

    def predict_workout(self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None) -> pd.DataFrame:
        """Return the distribution of each workout's whole length: its chance of ending in each span of months.

        Parameters
        ----------
        X, coords, time, open_for
            As in `predict`.
        """
        with limit_threads(self.n_jobs):
            batch = self._encode(X, coords, time, open_for)
            duration_bins = self.fitted_.encoder.duration_bins
            if duration_bins is None:
                raise InputError("The model knows nothing of the workouts' length. Fit it with workout=.")
            return pd.DataFrame(self.fitted_.duration_probabilities(batch), table(X).index, duration_bins.intervals)

    def score(self, X: Any, y: Any, coords: Any = None, sample_weight: Any = None, *, time: Any = None) -> float:
        """Return the R squared of the predicted mean.

        Parameters
        ----------
        X, coords, time
            As in `predict`. One column in the place of `coords` is taken for the weights, as in scikit-learn.
        y : array_like
            The realised shares.
        sample_weight : array_like, optional
            Each row's weight in the score.
        """
        if _is_one_column(coords, len(table(X))):
            if sample_weight is not None:
                raise InputError("coords must have the columns (x, y) or (time, x, y), but is one column.")
            coords, sample_weight = None, coords
        _columns.check_aligned(X=X, y=y, sample_weight=sample_weight)
        column = series(y, "y")
        observed = _columns.complete(column, _columns.numbers(column, "y"), "y")
        weight = None if sample_weight is None else _columns.amounts(sample_weight, "sample_weight")
        time_argument = {} if time is None else {"time": time}  # The `predict` of a user's subclass may not take it.
        return float(r2_score(observed, self.predict(X, coords, **time_argument), sample_weight=weight))

    def predict_gp(self, coords: Any) -> pd.DataFrame:
        """Return the GP's posterior `mean` and `sd` on the latent scale. A model with several GPs gives its main one.

        Parameters
        ----------
        coords : DataFrame, array or tuple of columns
            Any points, in the form of the training coordinates.
        """
        check_is_fitted(self)
        posterior = self.fitted_.describe().gp
        n_points = len(coords[0] if isinstance(coords, tuple) else coords)
        with_index = coords if isinstance(coords, pd.DataFrame) else np.empty((n_points, 0))
        frame = coordinate_table(coords, with_index)
        points = self.fitted_.encoder.geometry.points(frame)
        if posterior is None or frame is None or points is None:
            raise InputError("The model has no GP. Fit it with coords.")
        with limit_threads(self.n_jobs):
            gp = GPForecast.at(posterior, points)
        return pd.DataFrame({"mean": gp.mean, "sd": np.sqrt(gp.variance)}, index=frame.index)

    def _fitted_period_effect(self) -> PeriodEffect:
        """Return the fitted model's period effect, or raise an error that says how to get one."""
        check_is_fitted(self)
        period_effect = self.fitted_.describe().periods
        if period_effect is None:
            raise InputError("The model has no period effect. Fit it with period_effect=True, and with time.")
        return period_effect

    def period_levels(self, ahead: int = 0, level: float = 0.95) -> pd.DataFrame:
        """Return for each period its `loans`, and its `level` on the latent scale, from `lower` to `upper`.

        The level is the sum of what each series explains (`from_...`), the `rest`, and the mean of any `gp`.

        Parameters
        ----------
        ahead : int
            How many further periods to forecast, with the series and the GP held as they were in the last one.
        level : float
            The probability of the interval.
        """
        with limit_threads(self.n_jobs):
            return self._fitted_period_effect().levels(ahead, level)

    def series_effects(self) -> pd.DataFrame:
        """Return for each series of the period effect the `effect` of one unit on the latent mean, and its `std_error`.

        Both allow for the `probability` that the series matters at all. `effect_of_one_sd` compares series.
        """
        with limit_threads(self.n_jobs):
            return self._fitted_period_effect().effects()
