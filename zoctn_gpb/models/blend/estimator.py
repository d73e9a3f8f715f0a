"""`LGDBlend`: the model that we recommend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._tables import table
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.blend import candidates, stacking
from zoctn_gpb.models.blend.model import BlendModel
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.workouts.hazard import with_hazard

_SHARED_OPTIONS = (
    "monotone_constraints",
    "period_features",
    "projection",
    "coord_columns",
    "time_column",
    "weight_type",
    "n_jobs",
    "random_state",
)


class LGDBlend(Estimator):
    """A mixture of several models, weighted by their CRPS on held-out loans. It needs no options.

    Its parts are boosted ZOC-TN with a varying sigma and the spline, the hurdle, a random forest and a linear model.
    Given coordinates, it tries them with and without a Gaussian process. Given time, each has a period effect, and the
    latest loans are the ones held out.

    Parameters
    ----------
    monotone_constraints : dict, optional
        By feature name, 1 where the forecast must rise with it and -1 where it must fall. There is then neither a
        forest nor a linear part.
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
        return self._period_effect is not False

    def fit(
        self, X: Any, y: Any, coords: Any = None, sample_weight: Any = None, *, time: Any = None, workout: Any = None
    ) -> Self:
        """Fit the blend. The arguments are those of `FractionalBoost.fit`."""
        return self._fit(Loans(X, y, coords, sample_weight, time, workout=workout))

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        if not self._period_effect:  # The original had no time, so drop it, from the coordinates too.
            places = None if loans.coords is None else table(loans.coords).iloc[:, -2:]
            loans = replace(loans, time=None, coords=places)
        return self._fit(self.offered(loans))

    def for_refitting(self) -> Self:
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

    def _options(self) -> dict[str, Any]:
        """Return the options that every part shares."""
        return {name: getattr(self, name) for name in _SHARED_OPTIONS}

    def check_options(self) -> None:
        candidates.plainest(self._options() | {"period_effect": True}).check_options()

    def check(self, loans: Loans) -> None:
        candidates.plainest(self._options() | {"period_effect": True}).check(loans)

    def _gp_and_period_effect(self, loans: Loans, options: dict[str, Any]) -> dict[str, Any]:
        """Return the richest `gp` and the `period_effect` that the loans allow, as options of a part."""
        with collect_warnings():  # The loans are prepared again with these options, which warns.
            data = candidates.plainest(options | {"period_features": None}).prepare_all_loans(loans).task.data
        has_periods = bool(self._period_effect and data.time is not None and np.ptp(data.time) > 0)
        if self.period_features is not None and not has_periods:
            raise InputError("period_features needs loans from several periods: give time= or three coords.")
        gp = "spatiotemporal" if has_periods and data.points is not None else "auto"
        return {"gp": gp, "period_effect": self._period_effect if has_periods else False}

    def _fit(self, loans: Loans) -> Self:
        self.check_options()
        options = self._options() | {"random_state": option_checks.seed(self.random_state)}
        with limit_threads(self.n_jobs):
            options |= self._gp_and_period_effect(loans, options)
            # This is the one reading of the loans that warns of them. It also chooses the rows that all parts share.
            shared = candidates.plainest(options).prepare(loans)
            parts = candidates.candidates(loans, shared, options)
            with progress(2 * len(parts), "Blending", "fit", self.verbose) as bar:
                blend = stacking.stack(parts, shared, bar.update)
            self.adopt(with_hazard(shared, blend)).remember_forecasts(shared)
        return self

    def adopt(self, fitted: FittedModel) -> Self:
        about = fitted.describe()
        self.parts_, self.converged_ = about.parts, about.converged
        return super().adopt(fitted)
