"""Boosted trees under a fractional likelihood, with or without a GP."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.boosted.options import BoostOptions
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.latent_estimator import LatentEstimator, main_latent_model

if TYPE_CHECKING:
    from zoctn_gpb.engines.task import TaskData
    from zoctn_gpb.models.training.data import TrainingData

_HURDLE = "hurdle"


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
        How many rounds without a better held-out score end the search for the number of trees, unless the score is
        recovering from a jump.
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
    random_effects : list of str, optional
        Categorical features that get a shrunk intercept for each level, in place of being split on. A new level gets
        the mean and the whole variance.
    engine : {"auto", "native", "custom"}
        "auto" is GPBoost where it can do the job quickly, and otherwise the custom engine.
    n_jobs : int, optional
        The most threads to use. By default every core, within `OMP_NUM_THREADS` and threadpoolctl's limits.
    random_state : int, optional
        The seed of the held-out rows, the trees' samples and the GP's order of cells.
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
    uses_trees = True
    composites = (_HURDLE,)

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
        random_effects: Sequence[Any] | None = None,
        engine: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        """Store the boosted model's options unchanged, as scikit-learn requires. They are checked when it is fitted."""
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
        self.random_effects = random_effects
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
        groups: Any = None,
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
        groups : array_like, optional
            What loans that share a fate have in common, such as their borrower's id. No held-out set splits a group,
            and the model learns `group_correlation_` for portfolios. That takes about as long again as the fit.
        """
        from zoctn_gpb.models.boosted.fitting import read_eval_set

        if eval_set is not None and workout is not None:
            raise InputError(
                "eval_set cannot go with workout: its closed loans would be a biased sample. Leave it out."
            )
        training = self.prepare(Loans(X, y, coords, sample_weight, time, workout=workout, groups=groups))
        held_out = None if eval_set is None else read_eval_set(eval_set, training)
        return self.fit_prepared(training, training.is_small_enough_for_native(), held_out=held_out)

    @classmethod
    def of_variant(cls, likelihood: str | None, gp: str | None, **options: Any) -> Estimator:
        """Return a `ZOCTNGPBoost` for the paper's likelihood, and otherwise a `FractionalBoost`."""
        if likelihood in (None, "zoctn"):
            return ZOCTNGPBoost(gp=gp, **options)
        return super().of_variant(likelihood, gp, **options)

    @property
    def is_tunable(self) -> bool:
        """Whether `RandomSearch` can tune it, which holds for all but the hurdle."""
        return self.likelihood != _HURDLE

    def check_options(self) -> None:
        """Refuse wrong options of the likelihood, the GP or the trees, before any data are read."""
        super().check_options()
        BoostOptions.of(self)

    def fit_prepared(
        self,
        training: "TrainingData",
        prefer_native: bool,
        *,
        held_out: "TaskData | None" = None,
        widening: float = 1.0,
    ) -> Self:
        """Boost on the loans that `prepare` has encoded, as one model or a hurdle's three, and return the estimator.

        Any `held_out` rows choose the number of trees. `widening` multiplies the spread where a search has fixed that
        number. `prefer_native` lets the engine "auto" choose GPBoost.
        """
        return self.complete_fit(self.fit_loss(training, prefer_native, held_out, widening), training)

    def fit_loss(
        self,
        training: "TrainingData",
        prefer_native: bool = False,
        held_out: "TaskData | None" = None,
        widening: float = 1.0,
    ) -> FittedModel:
        """Return a model of the loss for encoded loans. The other arguments are those of `fit_prepared`."""
        from zoctn_gpb.models.boosted.fitting import BoostFitter
        from zoctn_gpb.models.hurdle.fitting import fit_hurdle

        fitter = BoostFitter(BoostOptions.of(self))
        if self.likelihood == _HURDLE:
            return fit_hurdle(training, fitter, held_out)
        return fitter.fit(self.problem_for(training), held_out=held_out, prefer_native=prefer_native, widening=widening)

    def cross_fit(self, training: "TrainingData", folds: Sequence[Array]) -> Sequence[FittedModel]:
        """Boost once without each fold's rows, so that a blend can score this model on loans that it has not seen.

        `folds` are masks of the rows to hold out. A model of all the loans follows those of the folds.
        """
        from zoctn_gpb.models.boosted.fitting import BoostFitter
        from zoctn_gpb.models.hurdle.fitting import cross_fit_hurdle

        fitter = BoostFitter(BoostOptions.of(self))
        if self.likelihood == _HURDLE:
            return cross_fit_hurdle(training, fitter, folds)
        return fitter.cross_fit(self.problem_for(training), folds)

    def adopt(self, fitted: FittedModel) -> Self:
        """Hold the `fitted` model, after a fit or on loading, and set the attributes that describe its boosting.

        Those are the number of trees, the factor that widened sigma, and each round's held-out score.
        """
        super().adopt(fitted)
        record = main_latent_model(fitted).record
        assert isinstance(record, BoostRecord)
        self.n_estimators_ = fitted.describe().parameters["n_estimators"]
        self.sigma_correction_ = record.widening
        self.validation_scores_ = record.validation_scores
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
        """Refuse any likelihood but ZOC-TN, and then check the options as `FractionalBoost` does."""
        if self.likelihood != "zoctn":
            raise InputError(f"ZOCTNGPBoost is the ZOC-TN model. Use FractionalBoost(likelihood={self.likelihood!r}).")
        super().check_options()
