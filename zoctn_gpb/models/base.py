"""What every estimator does, whatever its fitted model: options, predicting, scoring, saving and loading."""

import inspect
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, SupportsIndex

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _archive, _columns, _unpickle
from zoctn_gpb._runtime import blocks, limit_threads
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError, InputTypeError, suggest
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.geometry import coordinate_table
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.contract import FittedModel, Forecast, restored
from zoctn_gpb.models.file_columns import FileColumns
from zoctn_gpb.models.latent.forecast import GPForecast
from zoctn_gpb.models.period_effect import PeriodEffect
from zoctn_gpb.models.storage import ModelFile, with_positions
from zoctn_gpb.models.training.data import TrainingData

_AT_ONCE = 100_000  # loans. A model of workouts holds a copy of each for every span
_REMEMBERED = 600  # loans, whose noise adds 0.015 to a PSI
_STORED_AS: dict[str, type["Estimator"]] = {}  # the classes that a model file can name


def _is_one_column(values: Any, n: int) -> bool:
    """Whether `values` is a number for each of `n` rows, and so cannot be coordinates."""
    if values is None or not hasattr(values, "__len__") or len(values) != n:
        return False
    if isinstance(values, list | tuple):
        return all(isinstance(value, numbers.Real) for value in values)
    return np.shape(values)[1:] in ((), (1,))


class Estimator(RegressorMixin, BaseEstimator):
    """A subclass names its `fitted_type`, and writes `learn`, which ends by calling `adopt`.

    A class that sets `fitted_type` is stored under its own name. A user's subclass of it is stored as that class.
    """

    fitted_type: ClassVar[type[FittedModel]]
    takes_workouts: ClassVar[bool] = False  # whether it learns from open loans too
    n_jobs: int | None = None
    coord_columns: Any = None
    time_column: Any = None
    fitted_: FittedModel
    file_columns_: FileColumns | None
    latest_forecasts_: Column | None  # their distribution over the latest training loans, to monitor new ones by

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "fitted_type" in vars(cls):
            _STORED_AS[cls.__name__] = cls

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(cls.__init__).parameters.values()):
            cls._check_names(options)
        return super().__new__(cls)

    @classmethod
    def _check_names(cls, options: Mapping[str, Any]) -> None:
        known = cls._get_param_names()
        for name in options:
            if name not in known:
                more = " LightGBM's other parameters go in tree_params." if "tree_params" in known else ""
                raise InputTypeError(f"{cls.__name__} has no option {name!r}. {suggest(name, known)}{more}")

    def set_params(self, **params: Any) -> Self:
        self._check_names(params)
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fitted_")

    # Fitting. A backtest calls these, and not `fit`.

    @property
    def has_distribution(self) -> bool:
        """Whether its forecasts will be whole distributions, and not only means."""
        return True

    @property
    def follows_periods(self) -> bool:
        """Whether, given time, its forecasts will include the period's uncertainty, and so need no shock."""
        return False

    def offered(self, loans: Loans) -> Loans:
        """Take a backtest's loans in the form that `coord_columns` and `time_column` ask for.

        The backtest's time becomes the time column, whether or not the features had a column of that name.
        """
        if self.coord_columns is not None:
            loans = replace(loans, coords=None)
        if self.time_column is None or loans.time is None:
            return loans
        if not isinstance(self.time_column, str):
            raise InputError(f"time_column={self.time_column} is a position, but a backtest needs the column's name.")
        X = table(loans.X).rename(columns=str).assign(**{self.time_column: loans.time})
        return replace(loans, X=X, time=None)

    def check(self, loans: Loans) -> None:
        """Raise the errors that fitting these loans would, without the work."""

    def prefers_native(self, loans: Loans) -> bool:
        """Whether GPBoost would fit these loans in reasonable time. A backtest asks once, so that its folds agree."""
        return False

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        """Fit the model. The loans' time and coordinates are on offer, and it takes what it has a use for."""
        raise NotImplementedError

    def for_refitting(self) -> Self:
        """Return an unfitted copy that will be the same kind of model, whatever time and coordinates it is offered.

        The copy has a GP and a period effect only if this model has, and its periods are as long. So this
        model must be fitted.
        """
        check_is_fitted(self)
        copy = clone(self)
        if (time_column := self.fitted_.encoder.schema.time_column) is not None:
            copy.set_params(time_column=time_column.name)
        return copy

    def adopt(self, fitted: FittedModel) -> Self:
        """Become a fitted estimator, after a fit or on loading."""
        schema = fitted.encoder.schema
        self.fitted_, self.file_columns_, self.n_features_in_ = fitted, None, len(schema.input_names)
        self.latest_forecasts_ = None
        self.__dict__.pop("feature_names_in_", None)
        if schema.named:
            self.feature_names_in_ = np.array(schema.input_names, dtype=object)
        return self

    def remember_forecasts(self, prepared: TrainingData) -> None:
        loans = prepared if prepared.workouts is None else prepared.workouts.loans
        time, order = loans.task.data.time, np.random.default_rng(0).permutation(len(loans.matrix))
        latest = order if time is None else order[np.argsort(-time[order], kind="stable")]
        means = self.means(loans.batch().take(latest[:_REMEMBERED]))
        self.latest_forecasts_ = Column("forecast", "number").summarised(means)

    # Prediction.

    def means(self, batch: Batch) -> Array:
        parts = blocks(len(batch), _AT_ONCE) if self.fitted_.encoder.duration_bins and len(batch) else [slice(None)]
        return np.concatenate([self.fitted_.forecast(batch.take(part)).distribution().mean() for part in parts])

    def _read(self, X: Any, coords: Any, time: Any, open_for: Any) -> Batch:
        check_is_fitted(self)
        return self.fitted_.encoder.read(X, coords, owner=type(self).__name__, time=time, open_for=open_for)

    def forecast(self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None) -> Forecast:
        with limit_threads(self.n_jobs):
            batch = self._read(X, coords, time, open_for)
            return self.fitted_.forecast(batch)

    def predict(self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None) -> Array:
        """E[Y] for each row. Columns match by name, and a batch that looks unlike the training data warns.

        Parameters
        ----------
        time : optional
            For a period effect, where `coords` has none: the time of each default, or one for all.
        open_for : optional
            For a model that was fitted with `workout`: the months for which each loan has been open. 0 is a new
            default.
        """
        with limit_threads(self.n_jobs):
            return self.means(self._read(X, coords, time, open_for))

    def predict_distribution(
        self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None
    ) -> Distribution:
        """Each row's predictive distribution, which includes the uncertainty of any GP and period effect."""
        with limit_threads(self.n_jobs):
            return self.forecast(X, coords, time=time, open_for=open_for).distribution()

    def predict_workout(self, X: Any, coords: Any = None, *, time: Any = None, open_for: Any = None) -> pd.DataFrame:
        """The distribution of each workout's whole length: its chance of ending in each span of months."""
        with limit_threads(self.n_jobs):
            batch = self._read(X, coords, time, open_for)
            if (spans := self.fitted_.encoder.duration_bins) is None:
                raise InputError("The model knows nothing of the workouts' length. Fit it with workout=.")
            return pd.DataFrame(self.fitted_.lengths(batch), table(X).index, spans.intervals)

    def score(self, X: Any, y: Any, coords: Any = None, sample_weight: Any = None, *, time: Any = None) -> float:
        """R squared of the predicted mean. One column in the third place is the weights, as in scikit-learn."""
        if _is_one_column(coords, len(table(X))):
            if sample_weight is not None:
                raise InputError("coords must have the columns (x, y) or (time, x, y), but is one column.")
            coords, sample_weight = None, coords
        _columns.check_aligned(X=X, y=y, sample_weight=sample_weight)
        column = series(y, "y")
        observed = _columns.complete(column, _columns.numbers(column, "y"), "y")
        weight = None if sample_weight is None else _columns.amounts(sample_weight, "sample_weight")
        when = {} if time is None else {"time": time}  # a user's subclass may not take it
        return float(r2_score(observed, self.predict(X, coords, **when), sample_weight=weight))

    def predict_gp(self, coords: Any) -> pd.DataFrame:
        """The GP's posterior `mean` and `sd` on the latent scale, at any coordinates. Of several, the main one's."""
        check_is_fitted(self)
        posterior = self.fitted_.describe().gp
        rows = np.empty((len(coords[0] if isinstance(coords, tuple) else coords), 0))
        frame = coordinate_table(coords, coords if isinstance(coords, pd.DataFrame) else rows)
        points = self.fitted_.encoder.geometry.points(frame)
        if posterior is None or frame is None or points is None:
            raise InputError("The model has no GP. Fit it with coords.")
        with limit_threads(self.n_jobs):
            found = GPForecast.at(posterior, points)
        return pd.DataFrame({"mean": found.mean, "sd": np.sqrt(found.variance)}, index=frame.index)

    def _periods(self) -> PeriodEffect:
        check_is_fitted(self)
        if (periods := self.fitted_.describe().periods) is None:
            raise InputError("The model has no period effect. Fit it with period_effect=True, and with time.")
        return periods

    def period_levels(self, ahead: int = 0, level: float = 0.95) -> pd.DataFrame:
        """By period: its `loans`, and its `level` on the latent scale, with an interval from `lower` to `upper`.

        The level is the sum of what each series explains (`from_...`), the `rest`, and the mean of any `gp`. `ahead`
        adds forecasts of that many periods, with the series and the GP held as they were in the last one.
        """
        with limit_threads(self.n_jobs):
            return self._periods().levels(ahead, level)

    def series_effects(self) -> pd.DataFrame:
        """By series of the period effect: the `effect` of one unit on the latent mean, and its `std_error`.

        Both allow for the `probability` that the series matters at all. `effect_of_one_sd` compares series.
        """
        with limit_threads(self.n_jobs):
            return self._periods().effects()

    # Keeping and showing.

    @classmethod
    def _stored_class(cls) -> type["Estimator"] | None:
        """Return the class that a model file names for this one: itself, or the one that a user's subclass extends."""
        return next((kind for kind in cls.__mro__ if "fitted_type" in vars(kind)), None)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the fitted model as its versioned file, and name no module of ours that a later release may move."""
        if (kind := self._stored_class()) is None:
            return super().__reduce_ex__(protocol)
        state = dict(vars(self))
        model_file = None
        if self.__sklearn_is_fitted__():
            model_file = self.to_bytes()
            # Loading the file sets the attributes that `adopt` does. A blank estimator shows which those are.
            blank = object.__new__(kind)
            set_on_loading = vars(blank.adopt(self.fitted_))
            state = {name: value for name, value in state.items() if name not in set_on_loading}
        is_ours = type(self).__module__.startswith("zoctn_gpb.")
        return _unpickle, (kind.__name__, None if is_ours else type(self), model_file), state

    def to_bytes(self) -> bytes:
        check_is_fitted(self)
        kind = self._stored_class()
        assert kind is not None
        known = inspect.signature(kind.__init__).parameters
        options = {name: value for name, value in self.get_params(deep=False).items() if name in known}
        if not isinstance(options.get("random_state", 0), int | np.integer):
            options["random_state"] = None
        return ModelFile(
            kind.__name__, options, self.fitted_.store(), self.file_columns_, self.latest_forecasts_
        ).to_bytes()

    def save(self, path: PathArg) -> None:
        """Write the model to one file, atomically. `zoctn_gpb.load` reads it."""
        _archive.write(path, self.to_bytes())

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return dict(super()._repr_mimebundle_(**options))
        facts = pd.DataFrame({type(self).__name__: self.fitted_.describe().facts})
        with pd.option_context("display.max_colwidth", None):
            return {"text/plain": repr(self), "text/html": facts.to_html()}


def from_bytes(data: bytes, what: str) -> Estimator:
    """The estimator in a model file. Its class must have been imported: nothing is imported on a file's word."""
    try:
        file = ModelFile.from_bytes(data, what)
        if file.estimator not in _STORED_AS:
            raise InputError(f"{what} holds a {file.estimator}. Import the module that defines it, or upgrade.")
        kind = _STORED_AS[file.estimator]
        fitted = restored(file.model, kind.fitted_type)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what} is not a valid model file ({error}). Save the model again.") from error
    model = kind(**with_positions(file.options, fitted.encoder.schema.input_names)).adopt(fitted)
    model.file_columns_, model.latest_forecasts_ = file.columns, file.forecasts
    return model


def unpickled(name: str, subclass: type[Estimator] | None, model_file: bytes | None) -> Estimator:
    """Rebuild a pickled estimator. Its options get their defaults here, and pickle then sets those that it holds.

    `name` is the estimator's class as a model file names it, and `subclass` is the user's own class, if it has one.
    """
    kind = subclass or _STORED_AS[name]
    model = object.__new__(kind)
    parameters = inspect.signature(_STORED_AS[name].__init__).parameters.values()
    model.__dict__.update({option.name: option.default for option in parameters if option.default is not option.empty})
    if model_file is not None:
        model.__dict__.update(vars(from_bytes(model_file, "The pickled model")))
    return model


def fitted_model(model: Any, *, distribution: bool = False) -> FittedModel:
    """An estimator's fitted model. Anything else is refused, and if asked so is one without a distribution."""
    if not isinstance(model, Estimator):
        raise InputError(
            f"Pass a fitted LGDBlend, ZOCTNGPBoost, FractionalBoost or FractionalLinear, not {type(model).__name__}."
        )
    check_is_fitted(model)
    if distribution and not model.fitted_.describe().has_distribution:
        raise InputError("A quasi-likelihood models the mean alone, and has no distribution. Use another likelihood.")
    return model.fitted_
