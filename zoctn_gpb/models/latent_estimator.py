"""What the boosted and the linear estimators share: a likelihood, and the options of a GP and a period effect."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from zoctn_gpb import _dates
from zoctn_gpb._tables import table
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, Distribution
from zoctn_gpb.distributions.spline import place_knots
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.errors import FitWarning, InputError, check_choice, check_integer, listing, warn
from zoctn_gpb.gp.kernel import SMOOTHNESSES
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.hurdle.model import HurdleModel
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.training_options import TrainingOptions
from zoctn_gpb.models.workouts.model import WorkoutModel

if TYPE_CHECKING:
    from zoctn_gpb.models.training.data import LatentProblem, TrainingData

GP_KINDS = (None, "spatial", "spatiotemporal")
_MAX_PARAMETERS_IN_A_WARNING = 6


def main_latent_model(fitted: FittedModel) -> LatentModel:
    """Return the latent model that an estimator's attributes describe: that of the loss, or a hurdle's leading one."""
    if isinstance(fitted, WorkoutModel):
        return main_latent_model(fitted.loss)
    if isinstance(fitted, HurdleModel):
        return fitted.lead
    assert isinstance(fitted, LatentModel)
    return fitted


def _warn_of_doubtful_estimates(loss_model: FittedModel) -> None:
    """Warn of the main model's parameters that diverged, and of any latent model that has not converged."""
    diverged = main_latent_model(loss_model).fit.diverged
    for reason in dict.fromkeys(diverged.values()):
        names = listing((name for name, cause in diverged.items() if cause == reason), _MAX_PARAMETERS_IN_A_WARNING)
        warn(f"The estimate of {names} ran off, and has no standard error: {reason}.", FitWarning)
    models = loss_model.stages if isinstance(loss_model, HurdleModel) else [main_latent_model(loss_model)]
    if not all(model.fit.converged for model in models):
        warn(
            "The fit has not converged, so its parameters are not to be trusted. Look for features that "
            "separate the zeros or ones from the rest, or try a simpler model.",
            FitWarning,
        )


class LatentEstimator(Estimator):
    """An estimator of a latent mean under a likelihood. A subclass writes `fit_prepared`.

    `FractionalBoost` describes the options.
    """

    takes_workouts = True
    uses_trees: ClassVar[bool]
    # `likelihood` may also name one of these. Each is made of several latent models, which have their own likelihoods.
    composites: ClassVar[tuple[str, ...]] = ()
    likelihood: str
    gp: str | None
    engine: str
    smoothness: float | str
    n_neighbors: int
    kernel_params: Mapping[str, float] | None
    projection: str | None
    scale: str
    scale_features: Any
    interior: str
    weight_type: str
    period_effect: bool | str
    period_features: Any
    random_effects: Any
    random_state: Any

    # Options.

    @classmethod
    def named_variants(cls) -> list[tuple[str | None, str | None]]:
        """Return every pair of a likelihood and a GP that a model's name can have. None stands for no word."""
        return list(product((None, *LIKELIHOODS, *cls.composites), GP_KINDS))

    @classmethod
    def of_variant(cls, likelihood: str | None, gp: str | None, **options: Any) -> Estimator:
        """Return the estimator that a model's name asks for. A name without a likelihood means ZOC-TN."""
        return cls(likelihood=likelihood or "zoctn", gp=gp, **options)

    @property
    def _is_composite(self) -> bool:
        """Whether `likelihood` names a model that is made of several latent ones, as the hurdle is."""
        return self.likelihood in self.composites

    @property
    def has_distribution(self) -> bool:
        """Whether its forecasts will be whole distributions. A quasi-likelihood gives only means."""
        return self.likelihood not in LIKELIHOODS or LIKELIHOODS[self.likelihood].is_density

    @property
    def follows_periods(self) -> bool:
        """Whether it has a period effect, so that its forecasts will include the period's uncertainty."""
        return bool(self.period_effect)

    def check_options(self) -> None:
        """Refuse wrong or conflicting options of the likelihood, the GP and the period effect, without data."""
        check_choice("likelihood", self.likelihood, (*LIKELIHOODS, *self.composites))
        check_choice("gp", self.gp, ("auto", *GP_KINDS))
        check_choice("engine", self.engine, ("auto", "native", "custom"))
        check_choice("smoothness", self.smoothness, (*SMOOTHNESSES, "auto"))
        check_choice("scale", self.scale, ("constant", "covariates"))
        check_choice("interior", self.interior, ("affine", "spline"))
        check_choice("period_effect", self.period_effect, (False, True, np.False_, np.True_, *_dates.PER_YEAR))
        if self.period_features is not None and not self.period_effect:
            raise InputError("period_features needs period_effect=True.")
        check_integer("n_neighbors", self.n_neighbors, 1, 1000)
        option_checks.check_common_options(self)
        option_checks.check_kernel_params(self.kernel_params)
        self._check_options_suit_the_likelihood()

    def _check_options_suit_the_likelihood(self) -> None:
        """Refuse a spline, a varying sigma or a GP that the likelihood cannot have."""
        if self.interior == "spline" and self.likelihood != "zoctn":
            raise InputError(f"interior='spline' needs likelihood='zoctn', not {self.likelihood!r}.")
        has_sigma = self.likelihood in ("zoctn", "tobit") or self._is_composite
        if self.scale == "covariates" and not has_sigma:
            raise InputError(
                f"scale='covariates' needs a sigma: likelihood 'zoctn' or 'tobit', not {self.likelihood!r}."
            )
        if self.scale_features is not None and (self.scale != "covariates" or not len(self.scale_features)):
            raise InputError("scale_features needs scale='covariates', and at least one feature.")
        if self.random_effects is not None and not self.has_distribution:
            raise InputError("random_effects needs a likelihood with a density, which the quasi-likelihood is not.")
        if self.gp not in ("auto", None):
            self._check_allows_gp()

    def _check_allows_gp(self) -> None:
        """Raise an error if the likelihood cannot have a GP. A hurdle's stages always can."""
        if not self._is_composite:
            option_checks.check_allows_gp(LIKELIHOODS[self.likelihood])

    # Fitting.

    def check(self, loans: Loans) -> None:
        """Check the options and read the loans without fitting, so that a backtest raises their errors at once."""
        self.prepare(self.offered(loans))

    def prefers_native(self, loans: Loans) -> bool:
        """Tell whether the loans, and the distinct points of any GP, are few enough for GPBoost to fit quickly.

        A backtest asks once, so that all its folds use the same engine.
        """
        from zoctn_gpb.engines import engine_choice

        n_cells = 0
        if self.gp is not None and loans.coords is not None:
            coordinates = table(loans.coords)
            points = coordinates.iloc[:, -2:] if self.gp == "spatial" else coordinates
            n_cells = len(points.drop_duplicates())
        return engine_choice.is_small_enough_for_native(len(loans.y), n_cells)

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        """Encode and fit a backtest's or a calibration's loans. `prefer_native` lets "auto" choose GPBoost."""
        return self.fit_prepared(self.prepare(self.offered(loans)), prefer_native)

    def for_refitting(self) -> Self:
        """Return an unfitted copy of this fitted model, for a hindcast or a calibration to fit to other loans.

        The copy has the kind of GP and the length of periods that this fit chose. Its `coord_columns` is None, so that
        it takes its coordinates from the `coords` that the caller passes, and not from columns of X.
        """
        copy = super().for_refitting()
        clock = self.fitted_.encoder.clock
        period_effect = self.period_effect if clock is None else clock.freq
        return copy.set_params(gp=self.gp_, coord_columns=None, period_effect=period_effect)

    def prepare(self, loans: Loans) -> "TrainingData":
        """Check the options and the loans, and encode those that train the loss."""
        from zoctn_gpb.models.training.reading import read_training_data

        self.check_options()
        training = read_training_data(loans, TrainingOptions.of(self, for_trees=self.uses_trees))
        if training.geometry.kind is not None:
            self._check_allows_gp()
        if self.has_distribution:
            target.warn_of_a_heap(training.known_losses)
        return training

    def problem_for(self, training: "TrainingData") -> "LatentProblem":
        """Join the loans to the estimator's likelihood. A spline's knots are placed by the losses of closed loans."""
        from zoctn_gpb.models.training.data import LatentProblem

        likelihood = LIKELIHOODS[self.likelihood]
        if self.interior == "spline":
            likelihood = SplineLikelihood(place_knots(training.known_losses))
        return LatentProblem(training, self.likelihood, likelihood)

    def fit_prepared(self, training: "TrainingData", prefer_native: bool) -> Self:
        """Fit the loans that `prepare` has encoded. `prefer_native` lets the engine "auto" choose GPBoost."""
        raise NotImplementedError

    def complete_fit(self, loss_model: FittedModel, training: "TrainingData") -> Self:
        """End a fit: store the new `loss_model` in this estimator, warn of its faults, and return the estimator.

        With workouts, the base class first fits the hazard of their ending, and joins it to the loss model. It also
        summarises the latest loans' forecasts for `monitor`. The warnings are of a boundary at which no loss lies, of
        estimates that diverged, and of a fit that has not converged.
        """
        super().complete_fit(loss_model, training)
        target.warn_of_an_empty_boundary(training.task_data.y, main_latent_model(loss_model).likelihood)
        _warn_of_doubtful_estimates(loss_model)
        return self

    def adopt(self, fitted: FittedModel) -> Self:
        """Hold the `fitted` model, after a fit or on loading, and copy its estimates to the attributes that end in "_".

        Those of a hurdle are its leading stage's, and those of a model of workouts are its loss model's.
        """
        model = main_latent_model(fitted)
        self.engine_ = model.fit.engine
        self.gp_ = model.geometry.kind
        self.likelihood_params_ = dict(model.fit.parameters)
        self.gp_params_ = model.kernel_params
        self.random_effects_ = model.describe().random_effects
        self.log_likelihood_ = model.fit.log_likelihood
        self.converged_ = fitted.describe().converged
        return super().adopt(fitted)

    # Prediction.

    def predict_conditional(self, X: Any, coords: Any = None, *, time: Any = None) -> tuple[Distribution, Array]:
        """Return the distributions with the GP and any period effect at their means, and the latent variance of those.

        Parameters
        ----------
        X, coords, time
            As in `predict`.
        """
        forecast = self.forecast(X, coords, time=time)
        if not isinstance(forecast, LatentForecast):
            raise InputError("A hurdle, or a model of workouts, has no single latent mean. Use predict_distribution.")
        return forecast.conditional(), forecast.variance
