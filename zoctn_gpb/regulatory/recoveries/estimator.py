"""`RecoveryModel`, which forecasts the loss of loans that are in default."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _archive
from zoctn_gpb._runtime import limit_threads, progress
from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError, check_integer, collect_warnings, warn
from zoctn_gpb.regulatory.cash_flows import check_rules
from zoctn_gpb.regulatory.ledger.cells import as_dates, date_text
from zoctn_gpb.regulatory.ledger.names import Names
from zoctn_gpb.regulatory.ledger.reading import USUAL_SPREAD, Ledger, LedgerOptions
from zoctn_gpb.regulatory.recoveries import notes, tables
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.regulatory.recoveries.backtest import RecoveryBacktest, read_cuts
from zoctn_gpb.regulatory.recoveries.curves import recovery_curves
from zoctn_gpb.regulatory.recoveries.model import FittedRecoveries, OpenForecasts, open_defaults
from zoctn_gpb.regulatory.recoveries.recursion import fit_recoveries
from zoctn_gpb.regulatory.recoveries.storage import RecoveryFile


def _forecast(fitted: FittedRecoveries, accounts: Accounts, *, inspect: bool = False) -> OpenForecasts:
    features = tables.encode_features(fitted.encoder, accounts.ledger, open_defaults(accounts), inspect=inspect)
    return fitted.forecast(accounts, features)


class RecoveryModel(BaseEstimator):
    """Forecast each open default's loss from its features, its months in default and its cash flows so far.

    It learns from open and closed workouts alike. It forecasts no recovery beyond `max_months`, or beyond the age to
    which the ledger has followed its workouts.

    Parameters
    ----------
    rate, spread, max_months, drawings_in_denominator, columns, words, duplicates
        As in `realised_lgd`. Give both the same, so that their LGDs can be compared.
    groups : str, optional
        A column of the defaults, such as the borrower. The fit's folds keep the loans of a group together.
    n_jobs : int, optional
        The most threads to use. The result does not depend on it.
    random_state : int
        The seed of the folds and the trees.
    verbose : bool
        Whether to show the progress of a fit or a backtest.

    Attributes
    ----------
    horizon_ : float
        The months after default beyond which no recovery is forecast.
    curves_ : DataFrame
        By `year` of default and `months` since: the year's `loans`, how many are `open`, and the mean share of the
        balance that they have `recovered`, net and discounted. That is partly a forecast where `observed` is False.
    notes_ : dict
        What was fitted, in words.

    Examples
    --------
    >>> from zoctn_gpb.data import simulate_cash_flows
    >>> defaults, flows = simulate_cash_flows(500, first_year=2010, last_year=2019, kind="unsecured")
    >>> model = RecoveryModel(rate=0.01).fit(defaults, flows, features=["credit_score"])
    >>> list(model.predict(defaults, flows))
    ['loan_id', 'default_date', 'months_in_default', 'recovered', 'outstanding', 'lgd', 'elbe']
    """

    def __init__(
        self,
        rate: Any,
        *,
        spread: float = USUAL_SPREAD,
        max_months: float | None = None,
        drawings_in_denominator: bool = False,
        columns: Mapping[str, str] | None = None,
        words: Mapping[str, Any] | None = None,
        duplicates: str = "warn",
        groups: str | None = None,
        n_jobs: int | None = None,
        random_state: int = 0,
        verbose: bool = False,
    ) -> None:
        self.rate = rate
        self.spread = spread
        self.max_months = max_months
        self.drawings_in_denominator = drawings_in_denominator
        self.columns = columns
        self.words = words
        self.duplicates = duplicates
        self.groups = groups
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _read(self, defaults: Any, flows: Any, as_of: Any) -> Accounts:
        """Check the options and the user's tables, and return the accounts as they stood on the date `as_of`."""
        check_rules(self.max_months, self.drawings_in_denominator)
        check_integer("random_state", self.random_state, 0, 2**31 - 1)
        options = LedgerOptions(self.rate, self.spread, Names.of(self.columns, self.words), self.duplicates)
        accounts = Accounts(Ledger.read_as_of(defaults, flows, as_of, options))
        notes.point_out_huge_flows(accounts)
        return accounts

    def _fit(self, accounts: Accounts, features: Any, *, verbose: bool = False) -> FittedRecoveries:
        feature_table = tables.read_features(accounts.ledger, features)
        group = tables.group_of_defaults(accounts.ledger, self.groups)
        return fit_recoveries(accounts, feature_table, group, self.max_months, self.random_state, verbose)

    def _adopt(self, fitted: FittedRecoveries, curves: pd.DataFrame, notes: dict[str, str]) -> Self:
        self.fitted_ = fitted
        self.horizon_ = float(fitted.regression.months[-1])
        self.curves_ = curves
        self.notes_ = notes
        return self

    def fit(self, defaults: Any, flows: Any, features: Sequence[str] | None = None, *, as_of: Any = None) -> Self:
        """Learn from a ledger, and return the model.

        Parameters
        ----------
        defaults, flows : DataFrame
            The tables of `realised_lgd`, with closed and open workouts.
        features : list of str, optional
            Columns of the defaults. They must be as they were at default, and not updated since. By default none.
        as_of : date, optional
            The date of the extract. By default the latest date in the data. An earlier one cuts the ledger there.
        """
        accounts = self._read(defaults, flows, as_of)
        with limit_threads(self.n_jobs):
            fitted = self._fit(accounts, features, verbose=self.verbose)
            forecasts = _forecast(fitted, accounts)
        description = notes.describe(accounts, fitted, forecasts, self.max_months)
        if notes.CAUTION in description:
            warn(description[notes.CAUTION])
        return self._adopt(fitted, recovery_curves(accounts, fitted, forecasts), description)

    def predict(self, defaults: Any, flows: Any, *, as_of: Any = None) -> pd.DataFrame:
        """Forecast a ledger's open defaults.

        Parameters
        ----------
        defaults, flows, as_of
            As in `fit`. The tables need only the open defaults and their flows, if you give `as_of`.

        Returns
        -------
        DataFrame
            A row for each open default, with its `loan_id`, `default_date` and `months_in_default`. `recovered` and
            `outstanding` are amounts of money, not discounted. The latter is the column `current_balance` if the
            defaults have one, and else the balance plus the drawings less the recoveries. `lgd` is the final LGD, on
            the balance at default. `elbe` is the loss still expected, as a share of what is outstanding.
        """
        check_is_fitted(self)
        accounts = self._read(defaults, flows, as_of)
        with limit_threads(self.n_jobs):
            forecasts = _forecast(self.fitted_, accounts, inspect=True)
        notes.warn_of_unlike_ledger(
            self.fitted_, accounts.ledger, forecasts, self.max_months, is_dated=as_of is not None
        )
        return tables.forecast_table(accounts, forecasts, self.drawings_in_denominator)

    def _test_one_cut(self, today: Accounts, hindsight: OpenForecasts, features: Any, day: float) -> pd.DataFrame:
        """Return the rows of `RecoveryBacktest.loans` for the cut on `day`. `hindsight` has today's forecasts."""
        with collect_warnings():  # The whole ledger has had the same ones.
            past_ledger, position_today = today.ledger.cut(day)
            past = Accounts(past_ledger)
            try:
                fitted = self._fit(past, features)
            except InputError as error:
                raise InputError(f"At the cut of {date_text(day)}: {error}") from error
        forecasts = _forecast(fitted, past)
        default = position_today[forecasts.default]
        value_today = today.total("net_value", default, np.full(len(default), today.ledger.extract_day))
        value_to_come = np.bincount(hindsight.default, hindsight.value_to_come, len(today.every_default))[default]

        table = tables.forecast_table(past, forecasts, self.drawings_in_denominator)
        table = table[["loan_id", "default_date", "months_in_default", "lgd"]].assign(
            no_recovery=tables.final_lgd(past, forecasts.default, forecasts.value_so_far, self.drawings_in_denominator),
            hindsight=tables.final_lgd(today, default, value_today + value_to_come, self.drawings_in_denominator),
            expected_since=fitted.value_by(forecasts, today.months_at_extract[default]),
            recovered_since=value_today - forecasts.value_so_far,
        )
        table.insert(3, "still_open", np.isin(default, hindsight.default))
        table.insert(0, "cut", as_dates(np.full(len(table), day)))
        return table

    def backtest(
        self,
        defaults: Any,
        flows: Any,
        features: Sequence[str] | None = None,
        *,
        as_of: Any = None,
        cuts: Sequence[Any] | None = None,
    ) -> RecoveryBacktest:
        """Cut the ledger at past dates, fit a model to each cut, and compare its forecasts with what followed.

        This model need not be fitted, and is not changed.

        Parameters
        ----------
        defaults, flows, as_of
            As in `fit`.
        features : list of str, optional
            As in `fit`. By default those of this model, if it is fitted.
        cuts : list of dates, optional
            By default one, two and three years before the extract. A year stands for its last day.
        """
        if features is None and hasattr(self, "fitted_") and self.fitted_.encoder is not None:
            features = self.fitted_.encoder.schema.names
        today = self._read(defaults, flows, as_of)
        days = read_cuts(cuts, today.ledger)
        loans = []
        with limit_threads(self.n_jobs), progress(len(days), "Backtesting", "cut", self.verbose) as bar:
            hindsight = _forecast(self._fit(today, features), today)
            for day in days:
                loans.append(self._test_one_cut(today, hindsight, features, day))
                if not len(loans[-1]):
                    raise InputError(f"No default was open at the cut of {date_text(day)}. Name other cuts.")
                bar.update()
        return RecoveryBacktest.of(pd.concat(loans, ignore_index=True))

    def save(self, path: PathArg) -> None:
        """Write the fitted model to the file `path`, for `load_recovery_model` and the command `in-default`."""
        check_is_fitted(self)
        _archive.write(path, RecoveryFile(self.get_params(), self.fitted_, self.curves_, self.notes_).to_bytes())


def load_recovery_model(path: PathArg) -> RecoveryModel:
    """Read a recovery model. No code in the file is run.

    Parameters
    ----------
    path : str or Path
        A file that `RecoveryModel.save` wrote.
    """
    file = RecoveryFile.from_bytes(_archive.read(path), str(path))
    return RecoveryModel(**file.options)._adopt(file.fitted, file.curves, file.notes)  # noqa: SLF001
