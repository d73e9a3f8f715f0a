"""Boosted trees under a fractional likelihood, with or without a GP."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.boosting.ensemble import EarlyStopping
from zoctn_gpb.engines.task import Task, TaskData, TreeOptions
from zoctn_gpb.errors import FitWarning, InputError, warn
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.encoder import InputEncoder
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.boosted import misfit, tree_options
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.hurdle.model import HurdleModel
from zoctn_gpb.models.hurdle.stages import Stage, stage_rows, stages
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.latent_estimator import HURDLE, LatentEstimator, core
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.training.loss_sample import LossSample
from zoctn_gpb.trees.text import count_trees

_FULL_PROGRESS = 5.0  # trees times their learning rate. With less, a poor fit may only be an unfinished one


class FractionalBoost(LatentEstimator):
    """Boosted trees, and optionally a Gaussian process, for the latent mean of a share in [0, 1].

    Parameters
    ----------
    likelihood : {"zoctn", "tobit", "beinf", "censored_gamma", "censored_beta", "quasi_bernoulli", "hurdle"}
        "hurdle" fits the chance of 0, the chance of 1 and the interior apart, each with all the other options.
    n_estimators : int, optional
        The number of trees. By default held-out rows choose it and correct the in-sample sigma, and then all
        rows are fitted. With `eval_set`, it is the most that are tried.
    learning_rate : float
        The share of a Newton step that each tree takes, in both engines.
    num_leaves, min_data_in_leaf : int, optional
        By default they grow with the data, up to 32 and 100.
    max_depth, lambda_l2, feature_fraction
        As in LightGBM.
    line_search : bool
        Scale each tree by its best step length, before the learning rate.
    monotone_constraints : dict, optional
        By feature name, 1 where the forecast must rise with it and -1 where it must fall.
    tree_params : dict, optional
        LightGBM's other tree parameters, such as ``{"max_bin": 63}``. They need the custom engine.
    early_stopping_rounds : int
        How many rounds without a better held-out score end the search for the number of trees.
    gp : {"auto", None, "spatial", "spatiotemporal"}
        "auto" follows the width of `coords`.
    smoothness : {0.5, 1.5, 2.5, "auto"}
        Of the Matern kernel. "auto" chooses by likelihood.
    n_neighbors : int
        Of the Vecchia approximation.
    kernel_params : dict, optional
        Any of `variance`, `space_range` and `time_range`, to be held fixed.
    projection : {None, "km"}
        "km" projects (longitude, latitude) to kilometres. None uses coordinates as they are, as the paper does.
    coord_columns : list, optional
        Columns of X to use as `coords`, so that they travel through cross-validation. They stay features too.
    time_column : str or int, optional
        The column of X to use as `time`, so that it travels through cross-validation. It is no feature. In a forecast,
        `time=` overrides it, and a table with names may then lack it. A backtest gives it the backtest's own time.
    scale : {"constant", "covariates"}
        "covariates" lets log sigma depend on `scale_features`, by default all, through a second set of trees.
    interior : {"affine", "spline"}
        "spline" replaces ``a + b x`` by a monotone spline.
    weight_type : {"auto", "amounts", "counts"}
        Whether `sample_weight` says how much a loan matters, as an exposure does, or how many equal loans a row
        stands for. "auto" takes whole numbers that average at most 50 for counts, and all others for amounts.
    period_effect : bool or {"year", "quarter", "month"}
        Give each period a level of its own, and forecast the next ones with their uncertainty. With True, the
        periods are those in which time is given, and days are pooled into years. It needs the custom engine.
    period_features : list, optional
        The series, such as unemployment, that act linearly through the period effect and not through the trees. By
        default, the features that move mostly between periods.
    engine : {"auto", "native", "custom"}
        "auto" is GPBoost where it can do the job quickly, and otherwise the custom engine.
    n_jobs : int, optional
        The most threads to use. By default every core, within `OMP_NUM_THREADS` and threadpoolctl's limits.
    random_state : int
    verbose : bool
        Show a progress bar.

    Attributes
    ----------
    engine_, gp_ : str
        The engine and the GP that were used.
    likelihood_params_, gp_params_ : dict
    n_estimators_ : int
        The number of trees.
    sigma_correction_ : float
        The factor by which held-out rows widened the in-sample spread.
    validation_scores_ : list of float
        The held-out log score after 0, 1, ... rounds, where rows were held out.
    converged_ : bool
        Whether the likelihood's and the kernel's parameters reached a finite optimum.
    """

    fitted_type = LatentModel
    likelihoods = (*LatentEstimator.likelihoods, HURDLE)

    def __init__(
        self,
        likelihood: str = "zoctn",
        *,
        n_estimators: int | None = None,
        learning_rate: float = 0.1,
        num_leaves: int | None = None,
        min_data_in_leaf: int | None = None,
        max_depth: int | None = None,
        lambda_l2: float = 1.0,
        feature_fraction: float = 1.0,
        line_search: bool = False,
        monotone_constraints: Mapping[Any, int] | None = None,
        tree_params: Mapping[str, Any] | None = None,
        early_stopping_rounds: int = 20,
        gp: str | None = "auto",
        smoothness: float | str = 1.5,
        n_neighbors: int = 30,
        kernel_params: Mapping[str, float] | None = None,
        projection: str | None = None,
        coord_columns: Sequence[Any] | None = None,
        time_column: str | int | None = None,
        scale: str = "constant",
        scale_features: Sequence[Any] | None = None,
        interior: str = "affine",
        weight_type: str = "auto",
        period_effect: bool | str = False,
        period_features: Sequence[Any] | None = None,
        engine: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        self.likelihood = likelihood
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.num_leaves = num_leaves
        self.min_data_in_leaf = min_data_in_leaf
        self.max_depth = max_depth
        self.lambda_l2 = lambda_l2
        self.feature_fraction = feature_fraction
        self.line_search = line_search
        self.monotone_constraints = monotone_constraints
        self.tree_params = tree_params
        self.early_stopping_rounds = early_stopping_rounds
        self.gp = gp
        self.smoothness = smoothness
        self.n_neighbors = n_neighbors
        self.kernel_params = kernel_params
        self.projection = projection
        self.coord_columns = coord_columns
        self.time_column = time_column
        self.scale = scale
        self.scale_features = scale_features
        self.interior = interior
        self.weight_type = weight_type
        self.period_effect = period_effect
        self.period_features = period_features
        self.engine = engine
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any,
        coords: Any = None,
        sample_weight: Any = None,
        *,
        eval_set: Any = None,
        time: Any = None,
        workout: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array
            Numbers, dates, text or categories, with or without missing values.
        y : array_like
            Shares in [0, 1]. Those within 1e-7 of 0 or 1 count as 0 or 1.
        coords : DataFrame, array or tuple of columns, optional
            (x, y), or (time, x, y). Time is a number or a date.
        sample_weight : array_like, optional
            Each row's weight: an amount such as its exposure, or a count of equal loans. The two fit differently, and
            by default the weights' size decides which they are. See `weight_type`.
        eval_set : tuple, optional
            (X, y), (X, y, coords) or (X, y, coords, sample_weight). The model is that of its best round.
        time : array_like, optional
            Each row's time, where `coords` has none: for a period effect, and so that the latest rows are held out.
        workout : array_like, optional
            Each loan's months in default. Where `y` is missing the loan is open, and they are those so far. The model
            then forecasts the final loss without the bias of the loans that happen to have ended.
        """
        if eval_set is not None and workout is not None:
            raise InputError(
                "eval_set cannot go with workout: its closed loans would be a biased sample. Leave it out."
            )
        prepared = self.prepare(Loans(X, y, coords, sample_weight, time, workout=workout))
        return self.fit_prepared(prepared, prepared.within_reach(), held_out=self._held_out(prepared, eval_set))

    def check_options(self) -> None:
        super().check_options()
        tree_options.check(self)

    def signs(self, schema: Schema) -> tuple[int, ...]:
        return tuple(tree_options.signs(self, schema))

    def prepare(self, loans: Loans, sample: LossSample | None = None) -> TrainingData:
        prepared = super().prepare(loans, sample)
        data = replace(prepared.task.data, weight=prepared.task.data.weight / prepared.task.data.weight.mean())
        return replace(prepared, task=replace(prepared.task, data=data))

    def _held_out(self, prepared: TrainingData, eval_set: Any) -> TaskData | None:
        if eval_set is None:
            return None
        parts = eval_set[0] if isinstance(eval_set, list) and len(eval_set) == 1 else eval_set
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3, 4) or isinstance(parts[0], tuple):
            raise InputError("eval_set must be one tuple: (X, y), (X, y, coords) or (X, y, coords, sample_weight).")
        X, y, coords, weight = (*parts, None, None)[:4]
        _columns.check_aligned(**{"eval_set's X": X, "eval_set's y": y, "eval_set's weights": weight})
        shares = target.unsqueezed(_columns.shares(y, "eval_set's y"), "eval_set's y")
        if not len(shares):
            raise InputError("eval_set has no rows. Give it some, or leave it out.")
        weight = np.ones(len(shares)) if weight is None else _columns.amounts(weight, "eval_set's weights")
        encoder = InputEncoder(prepared.schema, prepared.geometry, prepared.task.data.points)
        batch = encoder.read(X, coords)
        data = TaskData(prepared.schema.filled(batch.matrix), shares, weight, batch.points)
        if prepared.clock is not None and prepared.series is not None:
            when = prepared.schema.time_in(X)
            if when is None:
                when = prepared.geometry.time_in(encoder.coordinates(X, coords))
            period = np.full(len(shares), prepared.clock.last) if when is None else prepared.clock.read(when)
            data = replace(data, period=period, series=prepared.series.of(batch.matrix))
        return data.take(weight > 0)

    def fit_prepared(
        self, prepared: TrainingData, prefer_native: bool, *, held_out: TaskData | None = None, widening: float = 1.0
    ) -> Self:
        if self.likelihood == HURDLE:
            held = [None] * 3 if held_out is None else [own if len(own.y) else None for _, own in stage_rows(held_out)]
            return self._finish(prepared, HurdleModel([self._stage(*own) for own in zip(stages(prepared), held)]))
        fit, record = self._grown(prepared, prefer_native, held_out, widening)
        has_run_its_course = self.n_estimators is None or self.n_estimators * self.learning_rate >= _FULL_PROGRESS
        if self.likelihood == "zoctn" and prepared.workouts is None and has_run_its_course:
            with limit_threads(self.n_jobs):
                misfit.point_out(prepared, fit)
        return self._finish(prepared, self._model(prepared, self.likelihood, fit, record))

    def _stage(self, stage: Stage, held_out: TaskData | None) -> LatentModel:
        if stage.is_trivial():
            return stage.constant()
        return self._model(stage.prepared, stage.name, *self._grown(stage.prepared, False, held_out, 1.0))

    def _model(self, prepared: TrainingData, likelihood: str, fit: Fit, record: BoostRecord) -> LatentModel:
        with limit_threads(self.n_jobs):
            return assemble(prepared, likelihood, fit, record, has_varying_sigma=self.scale == "covariates")

    def _record(self, task: Task, options: TreeOptions, size: EarlyStopping, scores: list[float]) -> BoostRecord:
        used = vars(self) | options.params
        return BoostRecord(
            len(task.data.y), size.widening, scores, {name: used[name] for name in tree_options.RECORDED}
        )

    def cross_fit(self, prepared: TrainingData, folds: Sequence[Array]) -> CrossFit:
        if self.likelihood != HURDLE:
            return self._rehearsed(prepared, self.likelihood, folds)
        models: list[Any] = []
        finishes: list[Any] = []
        for stage in stages(prepared):
            own = [held[stage.rows] for held in folds]
            part = (
                None
                if any(stage.is_trivial(~held) for held in own)
                else self._rehearsed(stage.prepared, stage.name, own)
            )
            models.append(part.models if part else [stage.constant()] * len(folds))
            finishes.append(part.finish if part else None)

        def finish(whole: TrainingData) -> HurdleModel:
            pairs = zip(finishes, stages(whole))
            return HurdleModel([own(stage.prepared) if own else self._stage(stage, None) for own, stage in pairs])

        return CrossFit([HurdleModel(list(own)) for own in zip(*models)], finish)

    def _rehearsed(self, prepared: TrainingData, likelihood: str, folds: Sequence[Array]) -> CrossFit:
        options = tree_options.build(self, prepared)
        size, fits = ensemble.cross_fit(prepared.task, options, self.early_stopping_rounds, folds)
        record = self._record(prepared.task, options, size, [])

        def finish(whole: TrainingData) -> LatentModel:
            return self._model(
                whole, likelihood, ensemble.fit_rounds(whole.task, options, "custom", size, False), record
            )

        models = [self._model(prepared.take(~held), likelihood, fit, record) for held, fit in zip(folds, fits)]
        return CrossFit(models, finish)

    def _grown(
        self, prepared: TrainingData, prefer_native: bool, held_out: TaskData | None, widening: float
    ) -> tuple[Fit, BoostRecord]:
        task, patience, options = prepared.task, self.early_stopping_rounds, tree_options.build(self, prepared)

        def with_eval_set(engine: str) -> tuple[Fit, list[float]]:
            assert held_out is not None
            most = ensemble.MOST_ROUNDS if self.n_estimators is None else self.n_estimators
            return ensemble.fit_with_eval_set(task, options, engine, held_out, most, patience, self.verbose)

        def of_size(engine: str) -> Fit:
            return ensemble.fit_rounds(task, options, engine, size, self.verbose)

        engine_choice.check(self.engine, task, options)
        with limit_threads(self.n_jobs):
            if held_out is not None:
                fit, scores = engine_choice.run(self.engine, task, options, prefer_native, with_eval_set)
                size = EarlyStopping(int(np.argmin(scores)))
            else:
                if self.n_estimators is None:
                    size, scores = ensemble.choose_rounds(task, options, patience, self.verbose)
                else:
                    size, scores = EarlyStopping(self.n_estimators, widening), []
                fit = engine_choice.run(self.engine, task, options, prefer_native, of_size)
        if self.n_estimators is None and size.rounds > ensemble.MOST_ROUNDS - patience:
            warn(f"The held-out score was still improving after {size.rounds} trees. Raise learning_rate.", FitWarning)
        if (grown := count_trees(fit.trees)) < size.rounds:
            warn(
                f"Only {grown} of {size.rounds} trees found a split. Lower min_data_in_leaf "
                f"(it is {options.params['min_data_in_leaf']}, for {len(task.data.y):,} rows), or check the features.",
                FitWarning,
            )
        return fit, self._record(task, options, size, scores)

    def adopt(self, fitted: FittedModel) -> Self:
        super().adopt(fitted)
        record = core(fitted).record
        assert isinstance(record, BoostRecord)
        self.n_estimators_ = fitted.describe().parameters["n_estimators"]
        self.sigma_correction_, self.validation_scores_ = record.widening, record.validation_scores
        return self


class ZOCTNGPBoost(FractionalBoost):
    """The paper's model: the ZOC-TN likelihood under boosted trees and a Gaussian process.

    Its options and attributes are those of `FractionalBoost`.

    Examples
    --------
    >>> from zoctn_gpb.data import FEATURES, simulate_book
    >>> book = simulate_book(3000)
    >>> coords = book[["default_year", "lon", "lat"]]
    >>> model = ZOCTNGPBoost(n_estimators=20).fit(book[FEATURES], book["lgd"], coords)
    >>> model.gp_, sorted(model.likelihood_params_)
    ('spatiotemporal', ['a', 'b', 'sigma'])
    >>> model.predict_distribution(book[FEATURES], coords).ppf(0.99).shape
    (3000,)
    """

    fitted_type = LatentModel

    def check_options(self) -> None:
        if self.likelihood != "zoctn":
            raise InputError(f"ZOCTNGPBoost is the ZOC-TN model. Use FractionalBoost(likelihood={self.likelihood!r}).")
        super().check_options()
