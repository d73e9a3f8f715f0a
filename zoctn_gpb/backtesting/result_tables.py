"""Lay a backtest's folds out as tables. `judging` reads them, and `result.BacktestResult` adds the scores."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.book import Book
from zoctn_gpb.backtesting.records import Fold, Job, Manifest, folds_of_model
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.validation.verdict import MAX_OPEN_SHARE

_PER_LOAN_ARRAYS = ("mean", "log_score", "crps", "pit", "prob_zero", "prob_one")
_BAND_PROBABILITIES = {"q01": 0.01, "q05": 0.05, "q50": 0.5, "q95": 0.95, "q99": 0.99}


def _summarise_draws(losses: Array) -> tuple[Any, ...]:
    """Return the mean, standard deviation, band quantiles and 99% expected shortfall of simulated total losses."""
    quantiles = np.quantile(losses, list(_BAND_PROBABILITIES.values()))
    expected_shortfall = losses[losses >= quantiles[-1]].mean()
    return losses.mean(), losses.std(), *quantiles, expected_shortfall


class ResultTables:
    """The folds of a backtest, and the tables that list them. Each table is computed when it is first read.

    Parameters
    ----------
    book : Book
        The loans.
    frame : DataFrame
        The table that they came from, for its index and its other columns.
    manifest : Manifest
        The record of the run.
    folds, portfolios : dict
        The results of the fits, warm-ups included, and of the portfolio simulations, by (model, period).
    """

    def __init__(
        self,
        book: Book,
        frame: pd.DataFrame,
        manifest: Manifest,
        folds: dict[Job, Fold],
        portfolios: dict[Job, Fold],
    ) -> None:
        self.book = book
        self.manifest = manifest
        self.config = manifest.config()
        self.models = list(manifest.models)
        self.features = list(manifest.roles.features)
        self._frame = frame
        self._test_labels = {period: book.calendar.label(period) for period in manifest.periods}
        self.periods = list(self._test_labels.values())
        self._all_folds = folds
        self._test_folds = {
            (name, period): fold for (name, period), fold in folds.items() if period in self._test_labels
        }
        self._portfolios = portfolios
        self._late_warm_ups: dict[str, dict[int, Fold]] = {}  # By model, the warm-up folds fitted after the run.

    @property
    def has_incumbent(self) -> bool:
        """Whether the model "incumbent" is a column of the bank's own forecasts."""
        return "column" in (self.manifest.models.get(INCUMBENT) or {})

    def is_conservative(self, name: str) -> bool:
        """Tell whether the model `name` is an incumbent that is meant to forecast too much."""
        return name == INCUMBENT and self.has_incumbent and bool(self.manifest.models[INCUMBENT]["conservative"])

    @property
    def years(self) -> pd.Series | None:
        """Each test period's time in years, by its label, or None in a cross-validation."""
        if self.book.is_cross_validated:
            return None
        return pd.Series(self.book.calendar.time(np.array(self.manifest.periods)), index=self.periods)

    @property
    def row_labels(self) -> pd.Index:
        """Each loan's label in the index of the data."""
        return self._frame.index.to_flat_index()

    def columns_of_data(self, names: list[str]) -> pd.DataFrame:
        """Return those of these columns that the data have. A stored backtest has only those that it used."""
        return self._frame.filter(names)

    def closed_predictions(self) -> pd.DataFrame:
        """Return all models' forecasts of the loans that have a loss, indexed by position in the book.

        The incumbent's blanks are left out. With groups, there is a column `group`.
        """
        predictions = self._predictions_by_position
        closed = predictions[predictions["y"].notna() & predictions["mean"].notna()]
        return closed if self.book.group is None else closed.assign(group=self.book.group[closed.index])

    @property
    def kept_models(self) -> set[str]:
        """The names of the models whose fitted copies the folds hold."""
        return {name for (name, _), fold in self._test_folds.items() if fold.has_model}

    def follows_periods(self, name: str) -> bool:
        """Tell whether the model `name` has a period effect, and so needs no shock."""
        return any(fold.follows_periods for fold in folds_of_model(self._test_folds, name).values())

    @cached_property
    def immature(self) -> list[Any]:
        """The test periods whose scores are of the quick workouts alone, as the verdict finds them.

        In each, over a tenth of the loans are still open, or are likely to be missing from a file of closed loans.
        """
        shares = self.book.unscored_shares(self.manifest.periods)
        return [label for label, share in zip(self.periods, shares) if share > MAX_OPEN_SHARE]

    def _with_immature_column(self, table: pd.DataFrame, period_labels: Any) -> pd.DataFrame:
        """Add a column that marks the rows of immature periods, if the workouts' ends were given."""
        if not self.book.waits_for_workouts:
            return table
        return table.assign(immature=pd.Index(period_labels).isin(self.immature))

    @cached_property
    def _predictions_by_position(self) -> pd.DataFrame:
        """Every model's forecasts and scores of the test loans, indexed by the loan's position in the book.

        What a model does not give is NaN, and so are the scores of an open loan. Failed folds have no rows.
        """
        book = self.book
        fold_tables = []
        for (name, period), fold in self._test_folds.items():
            if fold.error:
                continue
            rows = book.testing(period)
            columns: dict[str, Any] = {"model": name, "period": self._test_labels[period], "y": book.y[rows]}
            columns |= {column: fold.arrays.get(column, np.nan) for column in _PER_LOAN_ARRAYS}
            fold_tables.append(pd.DataFrame(columns, index=rows))
        if fold_tables:
            table = pd.concat(fold_tables)
        else:
            table = pd.DataFrame(columns=["model", "period", "y", *_PER_LOAN_ARRAYS], index=np.arange(0))
        table.loc[table["y"].isna(), ["log_score", "crps", "pit"]] = np.nan
        return table if book.exposure is None else table.assign(exposure=book.exposure[table.index])

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row for each model and test loan. `row` is the loan's index in the data; `y` is NaN while it is open."""
        by_position = self._predictions_by_position
        table = by_position.reset_index(drop=True)
        table.insert(2, "row", self.row_labels[by_position.index])
        return self._with_immature_column(table, table["period"])

    @cached_property
    def folds(self) -> pd.DataFrame:
        """A row for each model and period: its rows, fit time, engine, parameters and settings, or its `error`."""
        book = self.book
        rows = []
        for (name, period), fold in self._test_folds.items():
            n_train = len(book.training(period))
            test_rows = book.testing(period)
            row = {
                "model": name,
                "period": self._test_labels[period],
                "n_train": n_train,
                "n_train_open": int(book.in_window(period).sum()) - n_train,
                "n_test": len(test_rows),
                "n_test_open": int(np.isnan(book.y[test_rows]).sum()),
                "fit_seconds": fold.fit_seconds,
                "engine": fold.engine,
                "converged": fold.converged,
                "error": fold.error,
            }
            rows.append(row | fold.parameters)
        return pd.DataFrame(rows).astype({"fit_seconds": float})

    @cached_property
    def failures(self) -> pd.DataFrame:
        """A row for each fit or portfolio that failed in a test period, with the reason."""
        rows = []
        for step, folds in (("fit", self._test_folds), ("portfolio", self._portfolios)):
            for (name, period), fold in folds.items():
                if fold.error:
                    rows.append((name, self.book.calendar.label(period), step, fold.error))
        return pd.DataFrame(rows, columns=["model", "period", "step", "error"])

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """Every warning, with its model and period unless it is about the whole run.

        Of the periods that are forecast only to size the shock, just the failures are listed.
        """
        rows: list[tuple[Any, ...]] = [(None, None, message) for message in self.manifest.warnings]
        for (name, period), fold in self._all_folds.items():
            label = self.book.calendar.label(period)
            if period in self._test_labels:
                rows += [(name, label, message) for message in fold.warnings]
            elif fold.error:
                rows.append((name, label, f"This period could not help to size the shock. {fold.error}"))
        return pd.DataFrame(rows, columns=["model", "period", "message"], dtype=object)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A row for every trial of every fold's search."""
        rows = [
            {"model": name, "period": self._test_labels[period], **trial}
            for (name, period), fold in self._test_folds.items()
            for trial in fold.trials
        ]
        return pd.DataFrame(rows)

    @cached_property
    def cohorts(self) -> pd.DataFrame:
        """For each test period and each earlier cohort of defaults: its loans, and how many were still `open`."""
        book = self.book
        rows = []
        for period, label in self._test_labels.items():
            in_window = book.in_window(period)
            was_open = pd.Series(book.known_from[in_window] >= period)
            counts = was_open.groupby(book.period[in_window]).agg(["size", "sum"])
            for cohort, n_loans, n_open in counts.itertuples():
                rows.append((label, book.calendar.label(cohort), n_loans, n_open))
        return pd.DataFrame(rows, columns=["period", "cohort", "loans", "open"])

    @cached_property
    def portfolio(self) -> pd.DataFrame:
        """With `exposure=`: each period's realised and forecast total loss, over the loans that have a loss.

        `shock_errors` counts the earlier periods' errors that sized the shock.
        """
        book = self.book
        rows = []
        for (name, period), fold in self._portfolios.items():
            if fold.error or book.exposure is None:
                continue
            test_rows = book.testing(period)
            scored_rows = test_rows[~np.isnan(book.y[test_rows])]
            exposure = book.exposure[scored_rows]
            realised = exposure @ book.y[scored_rows]
            forecast = _summarise_draws(fold.arrays["losses"])
            rows.append((name, self._test_labels[period], exposure.sum(), realised, *forecast, fold.shock_errors))
        forecast_columns = ["mean", "sd", *_BAND_PROBABILITIES, "es99"]
        table = pd.DataFrame(
            rows, columns=["model", "period", "exposure", "realised", *forecast_columns, "shock_errors"]
        )
        return self._with_immature_column(table, table["period"].tolist())
