"""`LGDScorecard`: the model that a committee can read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import check_choice, check_integer
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.boosted.options import check_monotone_constraints
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.scorecard.model import ScorecardModel, expected_lgd
from zoctn_gpb.models.training_options import TrainingOptions

if TYPE_CHECKING:
    from zoctn_gpb.models.training.data import TrainingData

_MIN_TABLE_ROWS = 15  # The base and the months in default can take nearly so many.


class LGDScorecard(Estimator):
    """A table of points for a cure, a total loss and the severity, from which a reader can work out any loan's LGD.

    Add up a loan's points in each of the three columns, and turn each sum into ``1 / (1 + exp(-points / 100))``. Then
    ``LGD = (1 - cure) * (total_loss + (1 - total_loss) * severity)``. `to_sql` writes the same as a query.

    Parameters
    ----------
    monotone_constraints : dict, optional
        By feature name, 1 where the forecast must rise with it and -1 where it must fall. It is then in no pair.
    pairs : bool
        Whether to add up to five tables of two features, where held-out loans clearly gain by them.
    max_rows : int
        The most rows that the table may have. It has fewer where more would add little.
    period_effect : bool or {"year", "quarter", "month"}
        Whether a fit with time allows for each period's level, and sets the base points for the next period. A word
        says how long the periods are. With False, the table gives the average of all training loans.
    time_column, weight_type, n_jobs, random_state, verbose
        As in `FractionalBoost`.

    Examples
    --------
    >>> from zoctn_gpb.data import simulate_book
    >>> book = simulate_book(1000)
    >>> card = LGDScorecard().fit(book[["ltv_at_default", "occupancy"]], book["lgd"])
    >>> list(card.table())
    ['feature', 'bin', 'loans', 'cure', 'total_loss', 'severity']
    """

    fitted_type = ScorecardModel
    takes_workouts = True
    projection = None  # The table bins a place's two coordinates as they are.
    fitted_: ScorecardModel

    def __init__(
        self,
        *,
        monotone_constraints: Mapping[Any, int] | None = None,
        pairs: bool = True,
        max_rows: int = 150,
        period_effect: bool | str = True,
        time_column: str | int | None = None,
        weight_type: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        """Store the options unchanged, as scikit-learn requires. They are checked when the card is fitted."""
        self.monotone_constraints = monotone_constraints
        self.pairs = pairs
        self.max_rows = max_rows
        self.period_effect = period_effect
        self.time_column = time_column
        self.weight_type = weight_type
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
        time: Any = None,
        workout: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit the scorecard.

        Parameters
        ----------
        X, y, sample_weight, time, workout, groups
            As in `FractionalBoost.fit`.
        coords : DataFrame, array or tuple of columns, optional
            (x, y) or (time, x, y). The two coordinates of the place are binned like any feature.
        """
        return self._fit(Loans(X, y, coords, sample_weight, time, workout=workout, groups=groups))

    def learn(self, loans: Loans, prefer_native: bool = False) -> Self:
        return self._fit(self.offered(loans))

    def table(self) -> pd.DataFrame:
        """Return a row for each bin: its `feature`, the `bin` in words, its training `loans`, and its points.

        The points are in the columns `cure`, `total_loss` and `severity`. The first row is the base, which every loan
        gets. A loan then gets one row of each feature and of each pair.
        """
        check_is_fitted(self)
        return self.fitted_.table()

    def means(self, batch: Batch) -> Array:
        return expected_lgd(self.fitted_.points(batch))

    def fit_summary(self) -> str:
        """Return the facts of the fit, and the whole table."""
        table = self.table()
        without_bins = table.drop(columns="bin").to_string(index=False).splitlines()  # A list of labels can be long.
        lines = (f"{line}  {label}" for line, label in zip(without_bins, ["bin", *table["bin"]]))
        return "\n".join([super().fit_summary(), "", *lines])

    def for_refitting(self) -> Self:
        """Return an unfitted copy that allows for periods only if this card did, with periods as long."""
        return super().for_refitting().set_params(period_effect=self.fitted_.period_freq or False)

    def check_options(self) -> None:
        option_checks.check_common_options(self)
        check_monotone_constraints(self.monotone_constraints)
        check_choice("pairs", self.pairs, (True, False))
        check_integer("max_rows", self.max_rows, _MIN_TABLE_ROWS)
        check_choice("period_effect", self.period_effect, (True, False, "year", "quarter", "month"))

    def check(self, loans: Loans) -> None:
        self._read(self.offered(loans))

    def _read(self, loans: Loans) -> "TrainingData":
        """Check the options, and encode the loans. Any place is read as for a spatial GP."""
        from zoctn_gpb.models.training.reading import read_training_data, spans_several_periods

        self.check_options()
        # Only the boosted model that completes open loans needs weights with a mean of 1.
        options = TrainingOptions.of(self, for_trees=loans.workout is not None)
        options = replace(options, gp=None if loans.coords is None else "spatial")
        if not spans_several_periods(loans, options):
            options = replace(options, period_effect=False)
        return read_training_data(loans, options)

    def _fit(self, loans: Loans) -> Self:
        from zoctn_gpb.models.group_correlation import learn_group_correlation

        training = self._read(loans)
        with limit_threads(self.n_jobs):
            self.adopt(self._fit_card(training, verbose=self.verbose))
            self.remember_forecasts(training)
            if training.task_data.group is not None:
                closed = replace(training.all_loans, workouts=None).take(~pd.isna(training.all_loans.task_data.y))
                self.group_correlation_ = learn_group_correlation(self.fitted_, closed, self.fit_loss)
        return self

    def _fit_card(self, training: "TrainingData", *, verbose: bool) -> ScorecardModel:
        from zoctn_gpb.models.scorecard.fitting import fit_scorecard

        return fit_scorecard(training, pairs=self.pairs, max_rows=self.max_rows, verbose=verbose)

    def fit_loss(self, training: "TrainingData") -> FittedModel:
        return self._fit_card(training, verbose=False)

    def adopt(self, fitted: FittedModel) -> Self:
        self.converged_ = fitted.describe().converged
        return super().adopt(fitted)
