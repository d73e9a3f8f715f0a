"""What every estimator does, whatever its fitted model: checking options, fitting, and storing the result."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, SupportsIndex

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _archive
from zoctn_gpb._release import _unpickle
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import table
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.errors import InputError, InputTypeError, suggest
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.file_columns import FileColumns
from zoctn_gpb.models.prediction import Predictor
from zoctn_gpb.models.storage import ModelFile

if TYPE_CHECKING:
    from zoctn_gpb.models.training.data import TrainingData

STORED_CLASSES: dict[str, type["Estimator"]] = {}  # A model file can name these classes.
STEADY_FORECAST = "steady forecast"  # In older files the remembered forecasts have another name, and their own times.
_DECIMALS_OF_STEADY_MEANS = 9
_N_REMEMBERED_FORECASTS = 600  # The noise of so many adds 0.015 to a population stability index.
_FACT_WIDTH = 18


def facts_as_lines(facts: Mapping[str, str]) -> list[str]:
    """Return a model's facts as lines of text, with their values in one column."""
    return [f"{name + ':':<{_FACT_WIDTH}}{value}" for name, value in facts.items()]


class Estimator(Predictor):
    """The base of all estimators.

    A subclass names its `fitted_type`, and writes `learn`, which ends by calling `adopt`. For users and the
    command line it writes ``fit(X, y, coords, sample_weight, *, time, workout)``. A class that sets
    `fitted_type` is stored under its own name. A user's subclass of it is stored as that class.
    """

    fitted_type: ClassVar[type[FittedModel]]
    takes_workouts: ClassVar[bool] = False  # This says whether it learns from open loans too.
    coord_columns: Any = None
    time_column: Any = None
    file_columns_: FileColumns | None
    group_correlation_: float | None  # That of one group's errors. It is None unless the fit was given groups.
    latest_forecasts_: Column | None  # `monitor` sets new loans' forecasts against these, of the latest training loans.

    # Options.

    def __init_subclass__(cls, **options: Any) -> None:
        """Register a subclass that sets `fitted_type` under its name, so that a model file can name it on loading."""
        super().__init_subclass__(**options)
        if "fitted_type" in vars(cls):
            STORED_CLASSES[cls.__name__] = cls

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """Refuse an unknown option before Python does, so that the error can suggest the right one."""
        parameters = inspect.signature(cls.__init__).parameters.values()
        takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        if not takes_any_keyword:
            cls._refuse_unknown_options(options)
        return super().__new__(cls)

    @classmethod
    def _refuse_unknown_options(cls, options: Mapping[str, Any]) -> None:
        """Raise an error that suggests the nearest name, if any of the `options` is no argument of the constructor."""
        known = cls._get_param_names()
        for name in options:
            if name not in known:
                hint = " LightGBM's other parameters go in tree_params." if "tree_params" in known else ""
                raise InputTypeError(f"{cls.__name__} has no option {name!r}. {suggest(name, known)}{hint}")

    def set_params(self, **params: Any) -> Self:
        """Change options by name, and return the estimator."""
        self._refuse_unknown_options(params)
        return super().set_params(**params)

    def check_options(self) -> None:
        """Refuse options that are wrong whatever the data."""

    @classmethod
    def named_variants(cls) -> list[tuple[str | None, str | None]]:
        """Return the pairs of a likelihood and a GP that can follow the family's name. None stands for no word."""
        return [(None, None)]

    @classmethod
    def of_variant(cls, likelihood: str | None, gp: str | None, **options: Any) -> "Estimator":
        """Return the estimator of one of the `named_variants`, with any further options."""
        return cls(**options)

    # What a backtest asks before any fit.

    @property
    def has_distribution(self) -> bool:
        """Whether its forecasts will be whole distributions, and not only means."""
        return True

    @property
    def follows_periods(self) -> bool:
        """Whether, given time, its forecasts will include the period's uncertainty, and so need no shock."""
        return False

    @property
    def is_tunable(self) -> bool:
        """Whether `RandomSearch` can tune it."""
        return False

    def check(self, loans: Loans) -> None:
        """Raise the errors that fitting these loans would, without the work of fitting."""

    def prefers_native(self, loans: Loans) -> bool:
        """Tell whether GPBoost would fit these loans in reasonable time. A backtest asks once, so its folds agree."""
        return False

    # Fitting. Backtests and calibrations call `learn`, and not `fit`.

    def offered(self, loans: Loans) -> Loans:
        """Return a backtest's loans in the form that this estimator's `coord_columns` and `time_column` ask for.

        A backtest passes coordinates and time to every model, but a fit refuses to get them twice. So with
        `coord_columns` the separate coordinates are dropped. With `time_column` the time is moved into X under that
        name, whether or not X had such a column.
        """
        if self.coord_columns is not None:
            loans = replace(loans, coords=None)
        if self.time_column is None or loans.time is None:
            return loans
        if not isinstance(self.time_column, str):
            raise InputError(f"time_column={self.time_column} is a position, but a backtest needs the column's name.")
        X = table(loans.X).rename(columns=str).assign(**{self.time_column: loans.time})
        return replace(loans, X=X, time=None)

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        """Fit the model to a backtest's or a calibration's loans, and return the estimator.

        Unlike `fit`, it may be given time and coordinates that the model has no use for. `prefer_native` lets the
        engine "auto" choose GPBoost.
        """
        raise NotImplementedError

    def fit_loss(self, training: "TrainingData") -> FittedModel:
        """Return a model of the loss for encoded loans, and leave the estimator as it is."""
        raise NotImplementedError

    def for_refitting(self) -> Self:
        """Return an unfitted copy of this fitted estimator, for a hindcast or a calibration to fit to other loans.

        The copy keeps the time column by its name. Subclasses pin more of what the fit chose: a period effect only if
        this model has one, with periods as long. A boosted or linear copy also has this model's kind of GP, whereas a
        blend's copy weights its parts afresh.
        """
        check_is_fitted(self)
        copy = clone(self)
        time_column = self.fitted_.encoder.schema.time_column
        if time_column is not None:
            copy.set_params(time_column=time_column.name)
        return copy

    def adopt(self, fitted: FittedModel) -> Self:
        """Make this estimator hold the `fitted` model, after a fit or on loading, and return the estimator.

        It sets the attributes that end in "_", and clears what an earlier fit left in them.
        """
        schema = fitted.encoder.schema
        self.fitted_ = fitted
        self.file_columns_ = None
        self.latest_forecasts_ = None
        self.group_correlation_ = None
        self.n_features_in_ = len(schema.input_names)
        self.__dict__.pop("feature_names_in_", None)
        if schema.named:
            self.feature_names_in_ = np.array(schema.input_names, dtype=object)
        return self

    def complete_fit(self, loss_model: FittedModel, training: "TrainingData") -> Self:
        """End a fit: store the newly fitted `loss_model` in this estimator, and return the estimator.

        With workouts, the hazard of their ending is fitted first, and joined to the loss model. The forecasts of the
        latest training loans are summarised too, for `monitor` to compare new loans with.
        """
        from zoctn_gpb.models.group_correlation import learn_group_correlation
        from zoctn_gpb.models.workouts.fitting import with_hazard

        with limit_threads(self.n_jobs):
            self.adopt(with_hazard(training, loss_model))
            self.remember_forecasts(training)
            if training.task_data.group is not None and self.has_distribution:
                self.group_correlation_ = learn_group_correlation(self.fitted_, training, self.fit_loss)
        return self

    def remember_forecasts(self, training: "TrainingData") -> None:
        """Keep the quantiles of the `steady_means` of the latest training loans, for `monitor`."""
        means = self.steady_means(training.latest(_N_REMEMBERED_FORECASTS))
        self.latest_forecasts_ = Column(STEADY_FORECAST, "number").summarised(means)

    def steady_means(self, batch: Batch) -> Array:
        """Return each loan's mean forecast as of the last training period, so that the cycle does not move it.

        The forecasts are rounded, so that equal loans get equal ones in any batch.
        """
        at_last_period = self.fitted_.encoder.at_last_period(batch, self.fitted_.describe().time_varying_features)
        return np.round(self.means(at_last_period), _DECIMALS_OF_STEADY_MEANS)

    # Storing and showing.

    @classmethod
    def _stored_class(cls) -> type["Estimator"] | None:
        """Return the class that a model file names for this one: itself, or the one that a user's subclass extends."""
        return next((ancestor for ancestor in cls.__mro__ if "fitted_type" in vars(ancestor)), None)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the fitted model as its versioned file, and name no module of ours that a later release may move."""
        stored_class = self._stored_class()
        if stored_class is None:
            return super().__reduce_ex__(protocol)
        state = dict(vars(self))
        model_file = None
        if self.__sklearn_is_fitted__():
            model_file = self.to_bytes()
            # Loading the file sets the attributes that `adopt` does. A blank estimator shows which those are.
            blank = object.__new__(stored_class)
            set_on_loading = vars(blank.adopt(self.fitted_))
            state = {name: value for name, value in state.items() if name not in set_on_loading}
        is_ours = type(self).__module__.startswith("zoctn_gpb.")
        return _unpickle, (stored_class.__name__, None if is_ours else type(self), model_file), state

    def to_bytes(self) -> bytes:
        """Return the bytes of the model's file. A `random_state` that is no integer is stored as None."""
        check_is_fitted(self)
        stored_class = self._stored_class()
        assert stored_class is not None
        stored_options = inspect.signature(stored_class.__init__).parameters
        options = {name: value for name, value in self.get_params(deep=False).items() if name in stored_options}
        if not isinstance(options.get("random_state", 0), int | np.integer):
            options["random_state"] = None
        file = ModelFile(
            stored_class.__name__,
            options,
            self.fitted_.store(),
            self.file_columns_,
            self.latest_forecasts_,
            self.group_correlation_,
        )
        return file.to_bytes()

    def save(self, path: PathArg) -> None:
        """Write the model to one file, atomically. `zoctn_gpb.load` reads it.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        _archive.write(path, self.to_bytes())

    def fit_summary(self) -> str:
        """Return the text that the command line prints after a fit."""
        return "\n".join(facts_as_lines(self.fitted_.describe().facts))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """Show a fitted model's facts as a table in a notebook."""
        if not self.__sklearn_is_fitted__():
            return dict(super()._repr_mimebundle_(**options))
        facts = pd.DataFrame({type(self).__name__: self.fitted_.describe().facts})
        with pd.option_context("display.max_colwidth", None):
            return {"text/plain": repr(self), "text/html": facts.to_html()}


def fitted_model(model: Any, *, distribution: bool = False) -> FittedModel:
    """Return the fitted model of one of our estimators, and refuse anything else.

    With `distribution`, a model that forecasts only means is refused too.
    """
    if not isinstance(model, Estimator):
        raise InputError(
            "Pass a fitted LGDBlend, LGDScorecard, ZOCTNGPBoost, FractionalBoost or FractionalLinear, not "
            f"{type(model).__name__}."
        )
    check_is_fitted(model)
    if distribution and not model.fitted_.describe().has_distribution:
        raise InputError("A quasi-likelihood models the mean alone, and has no distribution. Use another likelihood.")
    return model.fitted_
