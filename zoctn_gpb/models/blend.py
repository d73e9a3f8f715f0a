"""`LGDBlend`: the model that we recommend."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import EngineError, FitWarning, InputError, collect_warnings, reason, warn
from zoctn_gpb.inputs.clock import time_column
from zoctn_gpb.inputs.geometry import coordinate_table
from zoctn_gpb.inputs.intake import with_time
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import blend_parts, checks, mixing
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.blended import BlendModel, Trial
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.growing import Rehearsal
from zoctn_gpb.models.length import over_lengths
from zoctn_gpb.models.preparation import Prepared

_ENOUGH_HELD_OUT = 1500  # informative loans, to tell parts apart by
_MOST_SCORED = 6000  # of one fold
_ABOUT_ZOCTN = "weakly identified"  # a warning about parameters that the blend does not show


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
    period_features, projection, coord_columns, weight_type, n_jobs, random_state, verbose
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

    def __init__(
        self,
        *,
        monotone_constraints: Mapping[Any, int] | None = None,
        period_features: Sequence[Any] | None = None,
        projection: str | None = None,
        coord_columns: Sequence[Any] | None = None,
        weight_type: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        self.monotone_constraints = monotone_constraints
        self.period_features = period_features
        self.projection = projection
        self.coord_columns = coord_columns
        self.weight_type = weight_type
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def follows_periods(self) -> bool:
        return True

    def fit(
        self, X: Any, y: Any, coords: Any = None, sample_weight: Any = None, *, time: Any = None, workout: Any = None
    ) -> Self:
        """Fit the blend. The arguments are those of `FractionalBoost.fit`."""
        return self._fit(Loans(X, y, coords, sample_weight, time, workout=workout))

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        return self._fit(loans if self.coord_columns is None else replace(loans, coords=None))

    def for_refitting(self) -> Self:
        return super().for_refitting().set_params(coord_columns=None)

    def _options(self) -> dict[str, Any]:
        """Those that every part shares."""
        return {name: value for name, value in self.get_params().items() if name != "verbose"}

    def check_options(self) -> None:
        blend_parts.plainest(self._options() | {"period_effect": True}).check_options()

    def check(self, loans: Loans) -> None:
        blend_parts.plainest(self._options() | {"period_effect": True}).check(loans)

    def _survey(self, loans: Loans, options: dict[str, Any]) -> tuple[Loans, Prepared]:
        """The loans with their time among their coordinates, and as a part with a GP would take them."""
        if loans.time is not None and loans.coords is not None:
            loans = replace(
                loans, coords=with_time(coordinate_table(loans.coords, loans.X), time_column(loans.time, loans.X))
            )
        return loans, blend_parts.plainest(options | {"period_features": None}).prepare(loans)

    def _fit(self, loans: Loans) -> Self:
        self.check_options()
        options = self._options() | {"random_state": checks.seed(self.random_state)}
        with limit_threads(self.n_jobs):
            with collect_warnings() as said:
                loans, first = self._survey(loans, options)
            for message in said:
                if _ABOUT_ZOCTN not in message:
                    warn(message)
            when = (first if first.workouts is None else first.workouts.loans).task.data.time
            options["period_effect"] = when is not None and bool(np.ptp(when) > 0)
            if self.period_features is not None and not options["period_effect"]:
                raise InputError("period_features needs loans from several periods: give time= or three coords.")
            with collect_warnings():  # each part would repeat those
                failures = self._blend(blend_parts.candidates(first, options), loans, first)
        for failure in failures:
            warn(failure, FitWarning)
        return self

    def _blend(self, parts: dict[str, blend_parts.Part], loans: Loans, first: Prepared) -> list[str]:
        """Fit and adopt the blend. Gives a sentence for each part that failed."""
        data, seed, failures = first.task.data, first.task.seed, []
        folds = holdout.folds(data, seed, _ENOUGH_HELD_OUT)
        scored = [np.flatnonzero(held)[:: 1 + held.sum() // _MOST_SCORED] for held in folds]
        rehearsals: dict[str, Rehearsal] = {}
        forecasts = []
        with progress(2 * len(parts), "Blending", "fit", self.verbose) as bar:
            for name, part in parts.items():
                try:
                    prepared = part.prepare(loans)
                    rehearsal = part.rehearse(prepared, folds)
                except EngineError as error:
                    failures.append(f"The blend goes without its part {name!r}, which failed. {reason(error)}")
                    continue
                batches = (prepared.take(rows).batch() for rows in scored)
                forecasts.append([own.forecast(batch).distribution() for own, batch in zip(rehearsal.models, batches)])
                rehearsals[name] = replace(rehearsal, models=())
                bar.update()
            if not rehearsals:
                raise EngineError(failures[0])
            edges, weight = mixing.edges_for(data.y), data.weight[np.concatenate(scored)]
            by_fold = [mixing.error_products(data.y[rows], own, edges) for rows, own in zip(scored, zip(*forecasts))]
            weights = mixing.steadied_weights(np.concatenate(by_fold), weight, seed)
            mean = np.average(np.concatenate(by_fold), axis=0, weights=weight)
            trials = [Trial(*own) for own in zip(rehearsals, weights.tolist(), np.diag(mean).tolist())]
            kept = {}
            for trial in trials:
                if trial.weight:
                    kept[trial.name] = rehearsals[trial.name].finish(parts[trial.name].prepare(loans))
                bar.update()
        blend = BlendModel(kept, trials, float(weights @ mean @ weights), len(weight))
        self.adopt(over_lengths(prepared, blend)).remember_forecasts(prepared)
        return failures

    def adopt(self, fitted: FittedModel) -> Self:
        about = fitted.describe()
        self.parts_, self.converged_ = about.parts, about.converged
        return super().adopt(fitted)
