"""The result of a backtest: its scores, comparisons, verdicts and fitted models, and how to load it from a folder."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, regimes
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.backtesting.cross_validation import make_book
from zoctn_gpb.backtesting.folder import Folder
from zoctn_gpb.backtesting.folds import PortfolioJob, earlier_errors, forecast_of
from zoctn_gpb.backtesting.hindcast import fit_warm_up_folds
from zoctn_gpb.backtesting.judging import judge
from zoctn_gpb.backtesting.records import CLIMATOLOGY, Fold, folds_of_model
from zoctn_gpb.backtesting.result_tables import ResultTables
from zoctn_gpb.backtesting.table import UNCAPPED, used_columns
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, collect_warnings, warn
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.models.contract import Forecast
from zoctn_gpb.portfolio.shock import PeriodError, Shock
from zoctn_gpb.validation import scoreboard
from zoctn_gpb.validation.tables import all_tables

# This is later than any period, yet not infinite, since infinity marks the losses that are not known at all.
_AFTER_ALL_PERIODS = np.finfo(float).max
# A long backtest fits no warm-up folds. Its first four periods share their errors, if three of those were known in
# time.
_MIN_ERRORS_WITHOUT_WARM_UP = 3
_N_PERIODS_THAT_SHARE_ERRORS = 4


class _ConcatenatedDistribution:
    """Several folds' predictive distributions end to end, with only the methods that the validators' tests need."""

    def __init__(self, by_fold: list[Distribution]) -> None:
        self.by_fold = by_fold
        self._ends = np.cumsum([len(distribution) for distribution in by_fold])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def cdf(self, y: Any) -> Array:
        """Return each loan's distribution function at `y`, which is one number or has shape (n_loans,)."""
        y_by_fold = np.split(np.broadcast_to(y, len(self)), self._ends[:-1])
        return np.concatenate([distribution.cdf(values) for distribution, values in zip(self.by_fold, y_by_fold)])

    def prob_zero(self) -> Array:
        return np.concatenate([distribution.prob_zero() for distribution in self.by_fold])

    def prob_one(self) -> Array:
        return np.concatenate([distribution.prob_one() for distribution in self.by_fold])


class BacktestResult(ResultTables):
    """The forecasts and scores of a backtest, as `backtest` and `load_backtest` return them. Tables are DataFrames.

    Attributes
    ----------
    models, periods, features : list
        The models' names, the test periods, and the features' names. In a cross-validation the periods are the folds.
    config : dict
        The setup, the models' options, the seed, the package versions and the fingerprint of the data.
    """

    # The scores of all models.

    def _loan_scores(self, weight: str) -> pd.DataFrame:
        """Return the closed loans' forecasts with the columns that `scoreboard` needs: a squared error and a weight.

        Model and period are categorical, so that one without scores keeps its row in a grouped table.
        """
        check_choice("weight", weight, ("loans", "exposure"))
        if weight == "exposure" and self.book.exposure is None:
            raise InputError("weight='exposure' needs a backtest that was run with exposure=.")
        rows = self.closed_predictions()
        return rows.assign(
            model=pd.Categorical(rows["model"], self.models),
            period=pd.Categorical(rows["period"], self.periods),
            mse=(rows["y"] - rows["mean"]) ** 2,
            weight=1.0 if weight == "loans" else rows["exposure"],
        )

    def _immaturity_note(self) -> str:
        """Return the caveat that names the immature periods. There must be at least one."""
        periods = ", ".join(map(str, self.immature))
        return f"immature: many loans of {periods} are still open, and only the closed are scored"

    def _summary_note(self, name: str) -> str:
        """Return the caveats on one model's row of the summary, or the empty text if there are none."""
        folds = folds_of_model(self._test_folds, name)
        notes = [self._immaturity_note()] if self.immature else []
        failed_periods = [str(self._test_labels[period]) for period, fold in folds.items() if fold.error]
        if failed_periods:
            notes.append(f"no forecast for {', '.join(failed_periods)}: not comparable with the other rows")
        if any(not fold.error and "crps" not in fold.arrays for fold in folds.values()):
            notes.append("no predictive distribution: log score and CRPS not comparable")
        predictions = self._predictions_by_position
        n_blank = int((predictions["y"].notna() & predictions["mean"].isna() & (predictions["model"] == name)).sum())
        if n_blank:
            notes.append(
                f"blank for {n_blank:,} loans: not comparable with the other rows, but `compare` allows for that"
            )
        n_without_shock = int((self.portfolio.loc[self.portfolio["model"] == name, "shock_errors"] == 0).sum())
        period_effect_is_drawn = self.follows_periods(name) and self.manifest.draws.method != "independent"
        if n_without_shock and not period_effect_is_drawn:
            notes.append(f"portfolio tails too thin in {n_without_shock} period(s) without a shock")
        return "; ".join(notes)

    def _overall_summary(self, scores: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each model: the means of its loans' `scores`, its fit time, portfolio scores and caveats."""
        table = scoreboard.overall(scores).set_axis(pd.Index(self.models, name="model"))
        table["fit_seconds"] = self.folds.groupby("model")["fit_seconds"].sum()
        if len(self.portfolio):
            table = table.join(scoreboard.portfolio_scores(self.portfolio))
        return table.assign(note=[self._summary_note(name) for name in self.models])

    def _summary_by_period(self, scores: pd.DataFrame) -> pd.DataFrame:
        """Return the means of the loans' `scores` by model and test period."""
        table = _mean_scores_by(scores, "period")
        return self._with_immature_column(table, table.index.get_level_values("period"))

    def _summary_by_segment(self, scores: pd.DataFrame, by: Any) -> pd.DataFrame:
        """Return the means of the loans' `scores` by model and segment. `by` is a column's name, or its values."""
        segments = _columns.require(self._frame, by, "segment") if isinstance(by, str) else by
        _columns.check_aligned(data=self._frame, by=segments)
        scores = scores.assign(segment=_columns.groups(segments, "by")[scores.index.to_numpy()])
        table = _mean_scores_by(scores, "segment")
        if self.immature:
            table = table.assign(note=self._immaturity_note())
        index_name = by if isinstance(by, str) and by != "model" else "segment"
        return table.rename_axis(["model", index_name])

    def summary(self, by: Any = None, weight: str = "loans") -> pd.DataFrame:
        """Return the mean scores by model. Lower is better.

        Parameters
        ----------
        by : str or array_like, optional
            "period", a column of the data, or a segment for each of its rows.
        weight : {"loans", "exposure"}
            Periods count by their loans, as in the paper, or loans by their exposure.
        """
        scores = self._loan_scores(weight)
        failed_models = sorted({name for (name, _), fold in self._test_folds.items() if fold.error})
        if failed_models:
            warn(f"The scores of {', '.join(failed_models)} cover fewer periods than the others'. See `failures`.")
        if by is None:
            return self._overall_summary(scores)
        if isinstance(by, str) and by == "period":
            return self._summary_by_period(scores)
        return self._summary_by_segment(scores, by)

    def compare(
        self, baseline: str = CLIMATOLOGY, score: str = "crps", weight: str = "loans", level: float = 0.95
    ) -> pd.DataFrame:
        """Return each model's score less the baseline's, on their common loans. Negative favours the model.

        Periods, not loans, are the units of the interval. It is wide where they are few, or neighbours are alike. In
        a cross-validation the units are the loans.

        Parameters
        ----------
        baseline : str
            The name of the model that the others are compared with.
        score : {"crps", "log_score", "mse"}
            The score to compare.
        weight : {"loans", "exposure"}
            As in `summary`.
        level : float
            The confidence of the interval.
        """
        check_choice("baseline", baseline, self.models)
        check_choice("score", score, scoreboard.SCORES)
        check_number("level", level, 0, 1)
        scores = self._loan_scores(weight)
        differences = {
            name: scoreboard.difference(scores, name, baseline, score, level, self.years)
            for name in self.models
            if name != baseline
        }
        table = pd.DataFrame.from_dict(differences, orient="index").rename_axis("model")
        return table.assign(note=self._immaturity_note()) if self.immature else table

    # One model.

    def verdict(self, name: str) -> pd.DataFrame:
        """Return a row for each check: its `status` (pass, warn, fail or unknown), `figure`, `limit` and `sentence`.

        Parameters
        ----------
        name : str
            The model to judge.
        """
        check_choice("model", name, self.models)
        segments = {column: _columns.groups(self._frame[column], column) for column in self.manifest.segments}
        return judge(self, name, self.closed_predictions(), segments)

    def _successful_folds(self, name: str, period: Any = None) -> dict[int, Fold]:
        """Return a model's test folds that did not fail, by period, and raise InputError if there is none.

        `period`, as a user writes it, selects one fold.
        """
        check_choice("model", name, self.models)
        folds = {number: fold for number, fold in folds_of_model(self._test_folds, name).items() if not fold.error}
        if period is not None:
            wanted = self.book.calendar.period(period, "period")
            folds = {wanted: folds[wanted]} if wanted in folds else {}
        if not folds:
            when = "" if period is None else f" for {period}"
            raise InputError(f"{name!r} has no forecast{when}. See `folds`.")
        return folds

    def _folds_with_warm_up(self, name: str) -> dict[int, Fold]:
        """Return a model's folds by period, with the warm-up folds that size its first shock.

        A run without exposures has no warm-up folds. If it asked for a shock, they are fitted on the first call.
        """
        folds = folds_of_model(self._all_folds, name)
        if self.book.exposure is not None or self.manifest.draws.method != "shock":
            return folds
        if name not in self._late_warm_ups:
            self._late_warm_ups[name] = fit_warm_up_folds(self.book, self.manifest, name, folds)
        return self._late_warm_ups[name] | folds

    def model(self, name: str, period: Any = None) -> Any:
        """Return the fitted model of a test period.

        Parameters
        ----------
        name : str
            The model. It must be one of this package's estimators.
        period : period, optional
            The test period. By default the last one whose fit succeeded.
        """
        fold = list(self._successful_folds(name, period).values())[-1]
        if not fold.has_model:
            raise InputError(f"{name!r} is not one of this package's estimators, so only its forecasts are kept.")
        return fold.model()

    def shock(self, name: str) -> Shock:
        """Return the shock for the period after the last, from all of a model's errors, for `simulate_portfolio`.

        Parameters
        ----------
        name : str
            The model. It must have a predictive distribution.
        """
        check_choice("model", name, self.models)
        if self.book.is_cross_validated:
            raise InputError("A shock is sized from the errors of past periods, so it needs a backtest with time=.")
        errors = earlier_errors(self.book, self._folds_with_warm_up(name), before=_AFTER_ALL_PERIODS)
        if not errors:
            raise InputError(f"{name!r} has no scored predictive distribution to size a shock from.")
        return Shock.from_errors(errors)

    def _forecasts_by_period(self, folds: dict[int, Fold]) -> dict[int, Forecast] | None:
        """Compute the folds' forecasts again from their models. Return None unless every fold has a distribution."""
        if not all(fold.has_distribution for fold in folds.values()):
            return None
        return {period: forecast_of(fold, self.book, period) for period, fold in folds.items()}

    def _is_closed(self, period: int) -> Array:
        """Return a mask of a period's test loans that have a loss."""
        return ~np.isnan(self.book.y[self.book.testing(period)])

    def _closed_rows(self, periods: Iterable[int]) -> Array:
        return np.concatenate([self.book.testing(period)[self._is_closed(period)] for period in periods])

    def _closed_distributions(self, forecasts: dict[int, Forecast]) -> _ConcatenatedDistribution:
        by_fold = [forecast.distribution()[self._is_closed(period)] for period, forecast in forecasts.items()]
        return _ConcatenatedDistribution(by_fold)

    def forecasts(self, name: str, period: Any = None) -> tuple[Array, Any]:
        """Return the scored loans' `y` and predictive distribution, for the validators' tests and the plots.

        Parameters
        ----------
        name : str
            The model. It must have a predictive distribution.
        period : period, optional
            One test period. By default all, whose distribution has only `cdf`, `prob_zero` and `prob_one`.
        """
        forecasts = self._forecasts_by_period(self._successful_folds(name, period))
        if forecasts is None:
            raise InputError(f"{name!r} has no predictive distribution that is kept. See `predictions` for its means.")
        distribution = self._closed_distributions(forecasts)
        return self.book.y[self._closed_rows(forecasts)], distribution if period is None else distribution.by_fold[0]

    def _errors_for_shock(self, name: str, period: int) -> list[PeriodError]:
        """Return the errors that size a period's shock in the validators' tests, which are the earlier periods'.

        A long backtest without exposures fits no warm-up folds just for this. Its first four periods use the errors of
        all four, including their own, unless too few of those were known by the fifth.
        """
        periods = self.manifest.periods
        if self.book.exposure is None and len(periods) >= regimes.MIN_PERIODS_WITHOUT_WARM_UP:
            before = max(period, periods[_N_PERIODS_THAT_SHARE_ERRORS])
            errors = earlier_errors(self.book, folds_of_model(self._all_folds, name), before=before)
            if len(errors) >= _MIN_ERRORS_WITHOUT_WARM_UP:
                return errors
        return earlier_errors(self.book, self._folds_with_warm_up(name), before=period)

    def _simulate_sums(
        self, name: str, forecasts: dict[int, Forecast], rows: Array, n_sims: int, loadings: Any
    ) -> Array:
        """Return draws of ``loadings @ y``, of shape (n_sims, n_sums), where y are the LGDs of the loans at `rows`.

        `rows` are the closed test loans of the model's `forecasts`, and `loadings` is sparse, of shape (n_sums,
        len(rows)). Each period is drawn jointly, with a shock from `_errors_for_shock`, and independently of the other
        periods.
        """
        book = self.book
        n_sums = loadings.shape[0]
        sums = np.zeros((n_sims, n_sums))
        folds = self._successful_folds(name)
        for period, forecast in forecasts.items():
            fold = folds[period]
            errors = [] if fold.follows_periods else self._errors_for_shock(name, period)
            is_closed = self._is_closed(period)
            period_loadings = np.zeros((n_sums, len(is_closed)))
            period_loadings[:, is_closed] = loadings.tocsc()[:, book.period[rows] == period].toarray()
            job = PortfolioJob(fold, period, self.manifest.draws.seed, n_sims, errors, joint=True)
            sums += job.simulate(book, forecast, period_loadings)
        return sums

    def validation(
        self, name: str, period: Any = None, n_sims: int = 1000, *, pools: str | None = None
    ) -> dict[str, pd.DataFrame]:
        """Return the validators' tables for one model, by the name of the function that makes each.

        Parameters
        ----------
        name : str
            The model.
        period : period, optional
            The test period whose defaults are tested. By default all.
        n_sims : int
            The draws for the simulated p-value. Each period is drawn with its own shock, and periods independently.
        pools : str, optional
            The column of the bank's own pools, for the ECB's tables.
        """
        check_integer("n_sims", n_sims, 2)
        book = self.book
        folds = self._successful_folds(name, period)
        rows = self._closed_rows(folds)
        if any(self._test_labels[number] in self.immature for number in folds):
            warn(f"These tables are {self._immaturity_note()}.")
        predictions = self._predictions_by_position
        mean = predictions.loc[predictions["model"] == name, "mean"].loc[rows].dropna()
        rows = mean.index.to_numpy()  # The incumbent may have blanks.
        exposure = None if book.exposure is None else book.exposure[rows]
        y = self._frame[UNCAPPED].to_numpy(float) if UNCAPPED in self._frame else book.y
        if name == INCUMBENT and self.has_incumbent:  # Its forecasts are capped, so its losses must be too.
            y = book.y
        pool_of_loan = None if pools is None else _columns.require(self._frame, pools, "pool").iloc[rows].array
        forecasts = self._forecasts_by_period(folds)
        distribution = None if forecasts is None else self._closed_distributions(forecasts)
        simulate = None if forecasts is None else partial(self._simulate_sums, name, forecasts, rows, n_sims)
        return all_tables(y[rows], mean.to_numpy(), exposure, distribution, simulate, pool_of_loan)

    def __repr__(self) -> str:
        table = quiet_summary(self)[[*scoreboard.SCORES, "n_periods", "note"]].to_string(float_format="{:.4f}".format)
        if self.book.is_cross_validated:
            return f"Cross-validation in {len(self.periods)} folds, which tests no future year\n{table}"
        return f"Backtest of {self.periods[0]} to {self.periods[-1]}\n{table}"

    def _repr_html_(self) -> str:
        return str(quiet_summary(self).to_html(float_format="{:.4g}".format, na_rep=""))


def _mean_scores_by(scores: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return the loans' mean scores by model and by a categorical column, under an index that is not categorical."""
    table = scoreboard.mean_scores(scores, ["model", column]).drop(columns="weight").reset_index()
    return table.astype({"model": str, column: table[column].cat.categories.dtype}).set_index(["model", column])


def quiet_summary(result: BacktestResult, by: str | None = None) -> pd.DataFrame:
    """Return `result.summary(by)` without its warning of failed folds, for output that shows failures itself."""
    with collect_warnings():
        return result.summary(by)


def load_backtest(path: PathArg) -> BacktestResult:
    """Read a stored backtest. Folds that its folder lacks are listed in the result's `failures`.

    Parameters
    ----------
    path : path
        The folder that `backtest(..., out=path)` wrote.
    """
    folder = Folder(path)
    manifest, frame = folder.read_manifest()
    with collect_warnings():  # The manifest already holds the warnings about the data.
        book = make_book(manifest.roles.loans(used_columns(frame, manifest.roles)), manifest.window)
    folds = {job: folder.read_fold(key) for job, key in manifest.folds.items()}
    portfolios = {job: folder.read_fold(key) for job, key in manifest.portfolios.items()}
    return BacktestResult(book, frame, manifest, folds, portfolios)
