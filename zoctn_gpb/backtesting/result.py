"""What a backtest found."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.backtesting.book import Book
from zoctn_gpb.backtesting.folder import Folder
from zoctn_gpb.backtesting.folds import Simulating, earlier_errors, forecast_of
from zoctn_gpb.backtesting.hindcast import warm_up
from zoctn_gpb.backtesting.judging import judge
from zoctn_gpb.backtesting.records import CLIMATOLOGY, Fold, Job, Manifest
from zoctn_gpb.backtesting.table import UNCAPPED, used_columns
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, collect_warnings, warn
from zoctn_gpb.portfolio.shock import Shock
from zoctn_gpb.validation import scoreboard
from zoctn_gpb.validation.tables import all_tables
from zoctn_gpb.validation.verdict import IMMATURE

_BY_LOAN = ("mean", "log_score", "crps", "pit", "prob_zero", "prob_one")
_BAND = {"q01": 0.01, "q05": 0.05, "q50": 0.5, "q95": 0.95, "q99": 0.99}


class _Pooled:
    """Several folds' distributions as one, as far as the validators' tests need."""

    def __init__(self, parts: list[Distribution]) -> None:
        self.parts, self.ends = parts, np.cumsum([len(part) for part in parts])

    def __len__(self) -> int:
        return int(self.ends[-1])

    def cdf(self, y: Any) -> Array:
        pieces = np.split(np.broadcast_to(y, len(self)), self.ends[:-1])
        return np.concatenate([part.cdf(piece) for part, piece in zip(self.parts, pieces)])

    def prob_zero(self) -> Array:
        return np.concatenate([part.prob_zero() for part in self.parts])

    def prob_one(self) -> Array:
        return np.concatenate([part.prob_one() for part in self.parts])


class BacktestResult:
    """Returned by `backtest` and `load_backtest`. Every table is a DataFrame.

    Attributes
    ----------
    models, periods, features : list
    config : dict
        The setup, the models' options, the seed, the package versions and the fingerprint of the data.
    """

    def __init__(
        self,
        book: Book,
        frame: pd.DataFrame,
        manifest: Manifest,
        folds: dict[Job, Fold],
        portfolios: dict[Job, Fold],
    ) -> None:
        self.book, self._frame, self._all_folds, self._portfolios = book, frame, folds, portfolios
        self._warm_ups: dict[str, dict[int, Fold]] = {}
        self.manifest, self.config = manifest, manifest.config()
        self.models, self.features = list(manifest.models), list(manifest.roles.features)
        self._labels = {period: book.calendar.label(period) for period in manifest.periods}
        self.periods = list(self._labels.values())
        self._folds = {job: fold for job, fold in folds.items() if job[1] in self._labels}

    @property
    def kept_models(self) -> set[str]:
        """The names for which `model` has fitted models."""
        return {name for (name, _), fold in self._folds.items() if fold.has_model}

    @cached_property
    def immature(self) -> list[Any]:
        """The test periods whose scores are of the quick workouts alone, as the verdict finds them.

        In each, over a tenth of the loans are still open, or are likely to be missing from a file of closed loans.
        """
        shares = self.book.unscored_shares(self.manifest.periods)
        return [label for label, share in zip(self.periods, shares) if share > IMMATURE]

    def _marked(self, table: pd.DataFrame, periods: Any) -> pd.DataFrame:
        return table.assign(immature=pd.Index(periods).isin(self.immature)) if self.book.waits_for_workouts else table

    @property
    def _immature_note(self) -> str:
        periods = ", ".join(map(str, self.immature))
        return periods and f"immature: many loans of {periods} are still open, and only the closed are scored"

    def follows_periods(self, name: str) -> bool:
        """Whether a model has a period effect, and so needs no shock."""
        return any(fold.follows_periods for (model, _), fold in self._folds.items() if model == name)

    # Tables.

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """`predictions`, indexed by position in the data."""
        book, parts = self.book, []
        for (name, period), fold in self._folds.items():
            if not fold.error:
                rows = book.testing(period)
                values = {column: fold.arrays.get(column, np.nan) for column in _BY_LOAN}
                parts.append(
                    pd.DataFrame({"model": name, "period": self._labels[period], "y": book.y[rows], **values}, rows)
                )
        table = (
            pd.concat(parts) if parts else pd.DataFrame(columns=["model", "period", "y", *_BY_LOAN], index=np.arange(0))
        )
        table.loc[table["y"].isna(), ["log_score", "crps", "pit"]] = np.nan
        return table if book.exposure is None else table.assign(exposure=book.exposure[table.index])

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row for each model and test loan. `row` is the loan's index in the data; `y` is NaN while it is open."""
        table = self._rows.reset_index(drop=True)
        table.insert(2, "row", self._frame.index.to_flat_index()[self._rows.index])
        return self._marked(table, table["period"])

    @cached_property
    def folds(self) -> pd.DataFrame:
        """A row for each model and period: its rows, fit time, engine, parameters and settings, or its `error`."""
        book, rows = self.book, []
        for (name, period), fold in self._folds.items():
            n_train, test = len(book.training(period)), book.testing(period)
            counts = {"n_train": n_train, "n_train_open": int(book.in_window(period).sum()) - n_train}
            counts |= {"n_test": len(test), "n_test_open": int(np.isnan(book.y[test]).sum())}
            facts = {"fit_seconds": fold.fit_seconds, "engine": fold.engine, "converged": fold.converged}
            row = {"model": name, "period": self._labels[period], **counts, **facts, "error": fold.error}
            rows.append(row | fold.parameters)
        return pd.DataFrame(rows).astype({"fit_seconds": float})

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The folds whose fit or portfolio failed, and why."""
        steps = (("fit", self._folds), ("portfolio", self._portfolios))
        label = self.book.calendar.label
        rows = [(m, label(p), step, f.error) for step, folds in steps for (m, p), f in folds.items() if f.error]
        return pd.DataFrame(rows, columns=["model", "period", "step", "error"])

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """Every warning, with its model and period unless it is about the whole run."""
        rows: list[tuple[Any, ...]] = [(None, None, message) for message in self.manifest.warnings]
        for (name, period), fold in self._all_folds.items():
            own = fold.warnings
            if period not in self._labels:
                own = [f"This period could not help to size the shock. {fold.error}"] if fold.error else []
            rows += [(name, self.book.calendar.label(period), message) for message in own]
        return pd.DataFrame(rows, columns=["model", "period", "message"], dtype=object)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """Every trial of every fold's search."""
        found = ((m, self._labels[p], fold.trials) for (m, p), fold in self._folds.items())
        return pd.DataFrame([{"model": m, "period": p, **trial} for m, p, trials in found for trial in trials])

    @cached_property
    def cohorts(self) -> pd.DataFrame:
        """For each test period and each earlier cohort of defaults: its loans, and how many were still `open`."""
        book, rows = self.book, []
        for period, label in self._labels.items():
            window = book.in_window(period)
            counts = pd.Series(book.known_from[window] >= period).groupby(book.period[window]).agg(["size", "sum"])
            rows += [(label, book.calendar.label(cohort), *values) for cohort, *values in counts.itertuples()]
        return pd.DataFrame(rows, columns=["period", "cohort", "loans", "open"])

    @cached_property
    def portfolio(self) -> pd.DataFrame:
        """With `exposure=`: each period's realised and forecast loss. `shock_errors` counts what sized the shock."""
        book, rows = self.book, []
        for (name, period), fold in self._portfolios.items():
            if not fold.error and book.exposure is not None:
                test, losses = book.testing(period), fold.arrays["losses"]
                test, band = test[~np.isnan(book.y[test])], np.quantile(losses, list(_BAND.values()))
                totals = book.exposure[test].sum(), book.exposure[test] @ book.y[test], losses.mean(), losses.std()
                tail = losses[losses >= band[-1]].mean()
                rows.append((name, self._labels[period], *totals, *band, tail, fold.shock_errors))
        columns = ["model", "period", "exposure", "realised", "mean", "sd", *_BAND, "es99", "shock_errors"]
        return self._marked(pd.DataFrame(rows, columns=columns), [row[1] for row in rows])

    # Scores.

    def _scored(self, weight: str) -> pd.DataFrame:
        check_choice("weight", weight, ("loans", "exposure"))
        if weight == "exposure" and self.book.exposure is None:
            raise InputError("weight='exposure' needs a backtest that was run with exposure=.")
        rows = self._rows[self._rows["y"].notna()]
        return rows.assign(
            model=pd.Categorical(rows["model"], self.models),
            period=pd.Categorical(rows["period"], self.periods),
            mse=(rows["y"] - rows["mean"]) ** 2,
            weight=1.0 if weight == "loans" else rows["exposure"],
        )

    def _note(self, name: str) -> str:
        own = {self._labels[period]: fold for (model, period), fold in self._folds.items() if model == name}
        notes = [self._immature_note] if self.immature else []
        if missing := [str(label) for label, fold in own.items() if fold.error]:
            notes.append(f"no forecast for {', '.join(missing)}: not comparable with the other rows")
        if any(not fold.error and "crps" not in fold.arrays for fold in own.values()):
            notes.append("no predictive distribution: log score and CRPS not comparable")
        thin = int((self.portfolio.loc[self.portfolio["model"] == name, "shock_errors"] == 0).sum())
        if thin and (self.manifest.draws.method == "independent" or not self.follows_periods(name)):
            notes.append(f"portfolio tails too thin in {thin} period(s) without a shock")
        return "; ".join(notes)

    def summary(self, by: Any = None, weight: str = "loans") -> pd.DataFrame:
        """Scores by model; lower is better.

        Parameters
        ----------
        by : str or array_like, optional
            "period", a column of the data, or a segment for each of its rows.
        weight : {"loans", "exposure"}
            Periods count by their loans, as in the paper, or loans by their exposure.
        """
        rows = self._scored(weight)
        if failed := sorted({name for (name, _), fold in self._folds.items() if fold.error}):
            warn(f"The scores of {', '.join(failed)} cover fewer periods than the others'. See `failures`.")
        if by is not None:
            name = "period" if isinstance(by, str) and by == "period" else "segment"
            if name == "segment":
                values = _columns.require(self._frame, by, "segment") if isinstance(by, str) else by
                _columns.check_aligned(data=self._frame, by=values)
                rows["segment"] = _columns.groups(values, "by")[rows.index.to_numpy()]
            table = scoreboard.mean_scores(rows, ["model", name]).drop(columns="weight").reset_index()
            table = table.astype({"model": str, name: table[name].cat.categories.dtype}).set_index(["model", name])
            if name == "period":
                table = self._marked(table, table.index.get_level_values(name))
            elif self.immature:
                table = table.assign(note=self._immature_note)
            return table.rename_axis(["model", by if isinstance(by, str) and by != "model" else name])
        table = scoreboard.overall(rows).set_axis(pd.Index(self.models, name="model"))
        table["fit_seconds"] = self.folds.groupby("model")["fit_seconds"].sum()
        if len(self.portfolio):
            table = table.join(scoreboard.portfolio_scores(self.portfolio))
        return table.assign(note=[self._note(name) for name in self.models])

    def compare(
        self, baseline: str = CLIMATOLOGY, score: str = "crps", weight: str = "loans", level: float = 0.95
    ) -> pd.DataFrame:
        """Each model's score less the baseline's, on their common periods. Negative favours the model.

        Periods, not loans, are the units of the interval. It is wide where they are few, or neighbours are alike.
        """
        check_choice("baseline", baseline, self.models)
        check_choice("score", score, scoreboard.SCORES)
        check_number("level", level, 0, 1)
        by_period = scoreboard.mean_scores(self._scored(weight), ["model", "period"])
        years = pd.Series(self.book.calendar.time(np.array(self.manifest.periods)), self.periods)
        others = (name for name in self.models if name != baseline)
        rows = {name: scoreboard.difference(by_period, name, baseline, score, level, years) for name in others}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        return table.assign(note=self._immature_note) if self.immature else table

    # One model.

    def verdict(self, name: str) -> pd.DataFrame:
        """By check: its `status` (pass, warn, fail or unknown), its `figure`, its `limit`, and a `sentence`."""
        check_choice("model", name, self.models)
        segments = {column: _columns.groups(self._frame[column], column) for column in self.manifest.segments}
        return judge(self, name, self._rows[self._rows["y"].notna()], segments)

    def _own(self, name: str, period: Any = None) -> dict[int, Fold]:
        check_choice("model", name, self.models)
        wanted = None if period is None else self.book.calendar.period(period, "period")
        own = {p: f for (m, p), f in self._folds.items() if m == name and not f.error and wanted in (None, p)}
        if not own:
            when = "" if period is None else f" for {period}"
            raise InputError(f"{name!r} has no forecast{when}. See `folds`.")
        return own

    def _history(self, name: str) -> dict[int, Fold]:
        """A model's folds, and the earlier ones that size its shock. Without exposures, those are fitted only now."""
        own = {period: fold for (model, period), fold in self._all_folds.items() if model == name}
        if self.book.exposure is not None or self.manifest.draws.method != "shock":
            return own
        if name not in self._warm_ups:
            self._warm_ups[name] = warm_up(self.book, self.manifest, name, own)
        return self._warm_ups[name] | own

    def model(self, name: str, period: Any = None) -> Any:
        """The fitted model of a test period, by default the last."""
        fold = list(self._own(name, period).values())[-1]
        if not fold.has_model:
            raise InputError(f"{name!r} is not one of this package's estimators, so only its forecasts are kept.")
        return fold.model()

    def shock(self, name: str) -> Shock:
        """The shock for the period after the last, from all of a model's errors, for `simulate_portfolio`."""
        check_choice("model", name, self.models)
        errors = earlier_errors(self.book, self._history(name), np.finfo(float).max)
        if not errors:
            raise InputError(f"{name!r} has no scored predictive distribution to size a shock from.")
        return Shock.from_errors(errors)

    def _distribution(self, name: str, period: Any = None) -> tuple[Array, _Pooled | None]:
        """The positions of a model's scored loans, and their distributions, if it has them."""
        own, book = self._own(name, period), self.book
        known = {p: ~np.isnan(book.y[book.testing(p)]) for p in own}
        rows = np.concatenate([book.testing(p)[known[p]] for p in own])
        if not all(fold.has_distribution for fold in own.values()):
            return rows, None
        return rows, _Pooled([forecast_of(fold, book, p).distribution()[known[p]] for p, fold in own.items()])

    def forecasts(self, name: str, period: Any = None) -> tuple[Array, Any]:
        """The scored loans' `y` and predictive distribution, for the validators' tests and the plots."""
        rows, pooled = self._distribution(name, period)
        if pooled is None:
            raise InputError(f"{name!r} has no predictive distribution that is kept. See `predictions` for its means.")
        return self.book.y[rows], pooled if period is None else pooled.parts[0]

    def validation(
        self, name: str, period: Any = None, n_sims: int = 1000, *, pools: str | None = None
    ) -> dict[str, pd.DataFrame]:
        """The validators' tables, by function name, on the defaults of one test period or of all.

        The simulated p-value draws each period with its own shock, and periods independently. `pools` names the
        column of the bank's own pools, for the ECB's tables.
        """
        check_integer("n_sims", n_sims, 2)
        own, book, (rows, distribution) = self._own(name, period), self.book, self._distribution(name, period)
        if any(self._labels[when] in self.immature for when in own):
            warn(f"These tables are {self._immature_note}.")

        def simulate(loadings: Any) -> Array:
            total = np.zeros((n_sims, loadings.shape[0]))
            for when, fold in own.items():
                test = book.testing(when)
                errors = [] if fold.follows_periods else earlier_errors(book, self._history(name), when)
                spread = np.zeros((loadings.shape[0], len(test)))
                spread[:, ~np.isnan(book.y[test])] = loadings.tocsc()[:, book.period[rows] == when].toarray()
                total += Simulating(fold, when, self.manifest.draws.seed, n_sims, errors, True).sums(book, spread)
            return total

        mean = self._rows.loc[self._rows["model"] == name, "mean"].loc[rows].to_numpy()
        exposure = None if book.exposure is None else book.exposure[rows]
        y = self._frame[UNCAPPED].to_numpy(float) if UNCAPPED in self._frame else book.y
        groups = None if pools is None else _columns.require(self._frame, pools, "pool").iloc[rows].array
        draws = None if distribution is None else simulate
        return all_tables(y[rows], mean, exposure, distribution, draws, groups)

    def __repr__(self) -> str:
        table = quiet_summary(self)[[*scoreboard.SCORES, "n_periods", "note"]].to_string(float_format="{:.4f}".format)
        return f"Backtest of {self.periods[0]} to {self.periods[-1]}\n{table}"

    def _repr_html_(self) -> str:
        return str(quiet_summary(self).to_html(float_format="{:.4g}".format, na_rep=""))


def quiet_summary(result: BacktestResult, by: str | None = None) -> pd.DataFrame:
    """The summary, for a table or a page that shows failures itself."""
    with collect_warnings():
        return result.summary(by)


def load_backtest(path: PathArg) -> BacktestResult:
    """Read the folder that `backtest(..., out=path)` wrote. Folds that it lacks are listed in `failures`."""
    folder = Folder(path)
    manifest, frame = folder.manifest()
    with collect_warnings():
        book = Book(manifest.roles.loans(used_columns(frame, manifest.roles)), manifest.window)
    folds, portfolios = (
        {job: folder.get(key) for job, key in keys.items()} for keys in (manifest.folds, manifest.portfolios)
    )
    return BacktestResult(book, frame, manifest, folds, portfolios)
