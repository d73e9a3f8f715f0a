"""`LGDBlend`: the model that we recommend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import table
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.blend.model import BlendModel
from zoctn_gpb.models.boosted.options import check_monotone_constraints
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.forest.model import ForestModel  # noqa: F401  (so that a stored forest can be restored)
from zoctn_gpb.models.histogram.model import HistogramModel  # noqa: F401  (likewise)
from zoctn_gpb.models.training_options import TrainingOptions

if TYPE_CHECKING:
    from zoctn_gpb.models.training.data import TrainingData


class LGDBlend(Estimator):
    """A mixture of several models, weighted by their CRPS on held-out loans. It needs no options.

    One part is boosted ZOC-TN with a varying sigma and the spline, and with a Gaussian process if there are
    coordinates. The other assumes no shape: it averages the histograms of a forest and of small neural networks, which
    also see the place. If the loans span several periods, each part has a period effect, and the latest loans are the
    ones held out.

    Parameters
    ----------
    monotone_constraints : dict, optional
        By feature name, 1 where the forecast must rise with it and -1 where it must fall. The hurdle then takes the
        place of the histograms.
    period_features, projection, coord_columns, time_column, weight_type, n_jobs, random_state, verbose
        As in `FractionalBoost`.

    Attributes
    ----------
    parts_ : DataFrame
        Each part's `weight` and `held_out_crps`.

    Examples
    --------
    >>> from zoctn_gpb.data import simulate_book
    >>> book = simulate_book(300)
    >>> model = LGDBlend().fit(book[["ltv_at_default", "occupancy"]], book["lgd"])
    >>> round(float(model.parts_["weight"].sum()), 6)
    1.0
    """

    fitted_type = BlendModel
    takes_workouts = True
    # True gives the parts a period effect if the loans span several periods. A copy for refitting has the original's
    # choice here instead: the length of its periods, or False.
    _period_effect: bool | str = True

    def __init__(
        self,
        *,
        monotone_constraints: Mapping[Any, int] | None = None,
        period_features: Sequence[Any] | None = None,
        projection: str | None = None,
        coord_columns: Sequence[Any] | None = None,
        time_column: str | int | None = None,
        weight_type: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        """Store the blend's options unchanged, as scikit-learn requires. They are checked when it is fitted."""
        self.monotone_constraints = monotone_constraints
        self.period_features = period_features
        self.projection = projection
        self.coord_columns = coord_columns
        self.time_column = time_column
        self.weight_type = weight_type
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def follows_periods(self) -> bool:
        """Whether, given time, the parts get a period effect. Only a copy of a blend without one does not."""
        return self._period_effect is not False

    def fit(
        self,
        X: Any,
        y: Any,
        coords: Any = None,
        sample_weight: Any = None,
        *,
        time: Any = None,
        workout: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit the blend.

        Parameters
        ----------
        X, y, coords, sample_weight, time, workout, groups
            As in `FractionalBoost.fit`.
        """
        return self._fit(Loans(X, y, coords, sample_weight, time, workout=workout, groups=groups))

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        """Fit the blend to a backtest's or a calibration's loans. It always uses the custom engine.

        A copy for refitting whose original had no period effect ignores the loans' time, so that it gets none either.
        """
        if not self._period_effect:  # The original had no time, so drop it, from the coordinates too.
            places = None if loans.coords is None else table(loans.coords).iloc[:, -2:]
            loans = replace(loans, time=None, coords=places)
        return self._fit(self.offered(loans))

    def for_refitting(self) -> Self:
        """Return an unfitted copy of this fitted blend, for a hindcast or a calibration to fit to other loans.

        The copy has a period effect only if this blend has, with periods as long, but it weights its parts
        afresh. Its `coord_columns` is None, so that it takes its coordinates from the `coords` that the caller
        passes, and not from columns of X.
        """
        copy = super().for_refitting().set_params(coord_columns=None)
        clock = self.fitted_.encoder.clock
        copy._period_effect = False if clock is None else clock.freq  # noqa: SLF001
        return copy

    def __sklearn_clone__(self) -> Self:
        """Keep the original's period effect too, since a copy for refitting is cloned again for each fold."""
        copy = super().__sklearn_clone__()
        if "_period_effect" in vars(self):
            copy._period_effect = self._period_effect  # noqa: SLF001
        return copy

    def _training_options(self) -> TrainingOptions:
        """Return the options under which the loans are read once for all parts."""
        return replace(TrainingOptions.of(self, for_trees=True), period_effect=self._period_effect)

    def check_options(self) -> None:
        """Refuse wrong values of the common options or of `monotone_constraints`, before any data are read."""
        option_checks.check_common_options(self)
        check_monotone_constraints(self.monotone_constraints)

    def check(self, loans: Loans) -> None:
        """Check the options and read the loans without fitting, so that a backtest raises their errors at once."""
        from zoctn_gpb.models.blend.fitting import suited_to_the_loans
        from zoctn_gpb.models.training.reading import read_training_data

        self.check_options()
        loans = self.offered(loans)
        read_training_data(loans, suited_to_the_loans(self._training_options(), loans))

    def _fit(self, loans: Loans) -> Self:
        """Check the options, fit and stack the parts, add the hazard of any workouts, and return the estimator."""
        from zoctn_gpb.models.blend.fitting import fit_blend

        self.check_options()
        with limit_threads(self.n_jobs):
            blend, training = fit_blend(loans, self._training_options(), verbose=self.verbose)
        return self.complete_fit(blend, training)

    def fit_loss(self, training: "TrainingData") -> FittedModel:
        """Return a blend for some of the loans that a fit has encoded."""
        from zoctn_gpb.models.blend.fitting import fit_and_stack

        return fit_and_stack(training, verbose=False)

    def adopt(self, fitted: FittedModel) -> Self:
        """Hold the `fitted` blend, after a fit or on loading, and set `parts_` and `converged_` from it."""
        description = fitted.describe()
        self.parts_ = description.parts
        self.converged_ = description.converged
        return super().adopt(fitted)
