"""Linear models of a share, with standard errors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb.errors import InputError, check_choice, check_number
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.base import facts_as_lines
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import LinearRecord
from zoctn_gpb.models.latent_estimator import LatentEstimator, main_latent_model

if TYPE_CHECKING:
    from zoctn_gpb.models.linear.fitting import LinearFitter
    from zoctn_gpb.models.training.data import TrainingData

_COVARIANCE_TITLES = {
    "observed": "observed information",
    "fisher": "Fisher information",
    "sandwich": "sandwich",
    "cluster": "clustered sandwich",
}
_NOTE_ON_GP_INTERVALS = (
    "With a GP, the intervals of the intercept and of the GP's parameters are approximate, and can be too narrow."
)


class FractionalLinear(LatentEstimator):
    """A linear predictor, and optionally a Gaussian process, for the latent mean of a share in [0, 1].

    A categorical column gets a term for each level but its reference: the first that is not all zeros or all ones.
    A missing value is replaced by the training mean, and gets an indicator. A constant or collinear term is dropped,
    with a warning.

    Parameters
    ----------
    likelihood : {"zoctn", "tobit", "beinf", "censored_gamma", "censored_beta", "quasi_bernoulli"}
        The distribution of the share, given its latent mean.
    scale : {"constant", "covariates"}
        "covariates" makes log sigma linear in `scale_features`; `sigma` is then that of the average row.
    engine : {"auto", "native", "custom"}
        Without a GP, "auto" is the custom engine.
    gp, smoothness, n_neighbors, kernel_params, projection, coord_columns, time_column
        As in `FractionalBoost`.
    scale_features, interior, weight_type, period_effect, period_features, random_effects, n_jobs, random_state
        As in `FractionalBoost`.

    Attributes
    ----------
    intercept_ : float
    coef_ : ndarray
        On the scale of the user's features, for the terms in `coef_names_`.
    log_likelihood_, aic_, bic_ : float
    likelihood_params_, gp_params_ : dict
    converged_ : bool
        False too where a parameter has run off.

    Examples
    --------
    >>> from zoctn_gpb.data import simulate_book
    >>> book = simulate_book(3000)
    >>> model = FractionalLinear().fit(book[["ltv_at_default", "occupancy"]], book["lgd"])
    >>> list(model.summary().index)
    ['intercept', 'ltv_at_default', 'occupancy[P]', 'occupancy[S]', 'sigma', 'a', 'b']
    """

    fitted_type = LatentModel
    uses_trees = False

    def __init__(
        self,
        likelihood: str = "zoctn",
        *,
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
    ) -> None:
        """Store the linear model's options unchanged, as scikit-learn requires. They are checked when it is fitted."""
        self.likelihood = likelihood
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

    def fit(
        self,
        X: Any,
        y: Any,
        coords: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
        workout: Any = None,
    ) -> Self:
        """Fit by maximum likelihood.

        Parameters
        ----------
        X, y, coords, time, workout
            As in `FractionalBoost.fit`.
        sample_weight : array_like, optional
            Where the weights are counts, a weight of 2 is the row given twice. Where they are amounts, only their
            ratios matter, and standard errors allow for their unevenness. See `weight_type`.
        groups : array_like, optional
            As in `FractionalBoost.fit`. The standard errors are then clustered by group.
        """
        training = self.prepare(Loans(X, y, coords, sample_weight, time, workout=workout, groups=groups))
        prefer_native = training.geometry.kind is not None and training.is_small_enough_for_native()
        return self.fit_prepared(training, prefer_native)

    def _fitter(self) -> "LinearFitter":
        """Return a fitter with this estimator's options. It is imported here, since forecasting needs no engine."""
        from zoctn_gpb.models.linear.fitting import LinearFitter

        return LinearFitter(self.engine, has_varying_sigma=self.scale == "covariates", n_jobs=self.n_jobs)

    def fit_prepared(self, training: "TrainingData", prefer_native: bool) -> Self:
        """Fit the encoded loans, and return the estimator."""
        return self.complete_fit(self.fit_loss(training, prefer_native), training)

    def fit_loss(self, training: "TrainingData", prefer_native: bool = False) -> FittedModel:
        """Return a model of the loss for encoded loans."""
        return self._fitter().fit(self.problem_for(training), prefer_native=prefer_native)

    def adopt(self, fitted: FittedModel) -> Self:
        """Hold the `fitted` model, after a fit or on loading, and set the coefficients, AIC and BIC as attributes."""
        super().adopt(fitted)
        model = main_latent_model(fitted)
        assert isinstance(model.record, LinearRecord) and model.design is not None
        self.record_ = model.record
        self.coef_ = model.fit.coef.copy()
        self.coef_names_ = list(model.design.names)
        _, intercept = self.record_.estimates[0]
        self.intercept_ = float(intercept)
        self.n_parameters_ = int(self.record_.n_parameters)
        self.aic_ = self.record_.aic(self.log_likelihood_)
        self.bic_ = self.record_.bic(self.log_likelihood_)
        return self

    def _checked_cov_type(self, cov_type: str | None) -> str:
        """Return the kind of covariance to use, and refuse one that this model does not have."""
        check_is_fitted(self)
        cov_type = cov_type or main_latent_model(self.fitted_).usual_covariance
        check_choice("cov_type", cov_type, _COVARIANCE_TITLES)
        if cov_type in self.record_.covariances:
            return cov_type
        if cov_type == "cluster":
            raise InputError("cov_type='cluster' needs the clusters at fitting: fit(X, y, groups=...).")
        if self.gp_:
            raise InputError(
                "With a GP the rows are not independent, so only cov_type='observed' or 'cluster' is valid."
            )
        raise InputError("cov_type='fisher' is for a constant sigma. Use 'observed' or 'sandwich'.")

    def covariance(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance of the estimates, in the order of `summary`. It is NaN for one that has run off.

        Parameters
        ----------
        cov_type : str, optional
            As in `summary`.
        """
        cov_type = self._checked_cov_type(cov_type)
        return self.record_.covariance(cov_type)

    def summary(self, cov_type: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return for each parameter its `estimate`, `std_error`, `z`, `p_value`, `ci_lower` and `ci_upper`.

        `z` tests against 0. One realisation of a GP says little about its kernel. The kernel's intervals are therefore
        taken on the log scale and corrected for bias, and the intercept's is widened. They can still be a little too
        narrow.

        Parameters
        ----------
        cov_type : {"observed", "fisher", "sandwich", "cluster"}, optional
            The default is "cluster" after a fit with groups. Otherwise it is "observed", or "sandwich" for the
            quasi-likelihood, under which that is not valid.
        level : float
            The confidence of the intervals.
        """
        check_number("level", level, 0, 1)
        cov_type = self._checked_cov_type(cov_type)
        return self.record_.summary(cov_type, level)

    def summary_text(self, cov_type: str | None = None, level: float = 0.95) -> str:
        """Return the model's facts and its summary as a page of text.

        Parameters
        ----------
        cov_type, level
            As in `summary`.
        """
        title = _COVARIANCE_TITLES[self._checked_cov_type(cov_type)]
        facts = {**self.fitted_.describe().facts, "Standard errors": f"{title}; {level:.0%} intervals"}
        estimates = self.summary(cov_type, level).rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="-")
        note = ["", _NOTE_ON_GP_INTERVALS] if self.gp_ else []
        return "\n".join([*facts_as_lines(facts), "", estimates, *note])

    def fit_summary(self) -> str:
        """Return the text that the command line prints after a fit: the facts and the table of estimates."""
        return self.summary_text()
