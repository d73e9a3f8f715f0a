"""A fitted period effect: its economic series, its forecast of a batch, and its tables.

The period's level is a linear effect of some series, plus an AR(1) cycle. The posterior is a mixture of normals for the
*joint vector*, which holds each period's value of the cycle and then the series' slopes. A *loading* is a vector of
coefficients on the joint vector. `docs/periods.md` describes the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_integer, check_number
from zoctn_gpb.inputs import time_varying
from zoctn_gpb.inputs.clock import MAX_PERIODS, Clock
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.periods.posterior import Joint, PeriodPosterior

_ROWS_PER_BLOCK = 8192  # Loadings are dense, so they are built for this many loans at a time.
_PRIOR_STEPS = 5  # The prior of two cycles' correlation counts as much as this many observed steps.


@dataclass(frozen=True)
class Series:
    """The features that act through the period effect, and not through the trees or the linear terms.

    Each field has an entry for each series. The fields' names are keys in model files.

    Attributes
    ----------
    features, names : tuple
        The positions in the feature matrix, and the names.
    means, sds : tuple of float
        The training loans' means and standard deviations, which standardise the series.
    signs : tuple of int
        The monotone constraints: 1, -1, or 0 for none.
    """

    features: tuple[int, ...]
    names: tuple[str, ...]
    means: tuple[float, ...]
    sds: tuple[float, ...]
    signs: tuple[int, ...]

    @classmethod
    def learn(
        cls, schema: Schema, matrix: Array, period: Array, named: Sequence[Any] | None, signs: Sequence[int]
    ) -> "Series":
        """Choose the series among the training features, and measure their means and standard deviations.

        They are the `named` features, or by default those that have most of their variance between periods. `period`
        is each loan's period. `signs` has every feature's monotone constraint, or is empty.
        """
        if named is None:
            features = time_varying.between_periods(schema, matrix, period, time_varying.MIN_SHARE_FOR_SERIES)
        else:
            features = tuple(sorted({schema.position(name, "period_features") for name in named}))
        for j in features:
            has_many_categories = len(schema.columns[j].levels) > 2
            if has_many_categories or not _varies(matrix[:, j]):
                raise InputError(
                    f"period_features names {schema.names[j]!r}, which is constant or a category. A series must be a "
                    "number that varies."
                )
        return cls(
            features=features,
            names=tuple(schema.names[j] for j in features),
            means=tuple(float(np.nanmean(matrix[:, j])) for j in features),
            sds=tuple(float(np.nanstd(matrix[:, j])) for j in features),
            signs=tuple(signs[j] if signs else 0 for j in features),
        )

    def of(self, matrix: Array) -> Array:
        """Return the loans' standardised series, of shape (loans, series). A blank counts as the training mean."""
        standardised = (matrix[:, list(self.features)] - self.means) / self.sds
        return np.asfortranarray(np.nan_to_num(standardised))

    def zeroed_in(self, matrix: Array) -> Array:
        """Return the feature matrix with the series set to 0, so that no tree splits on them. The input is kept."""
        if not self.features:
            return matrix
        matrix = matrix.copy(order="F")
        matrix[:, list(self.features)] = 0.0
        return matrix


def _varies(column: Array) -> bool:
    """Tell whether a column has at least two different values, not counting blanks."""
    return bool(np.fmax.reduce(column) > np.fmin.reduce(column))


@dataclass(frozen=True)
class PeriodForecast:
    """The posterior of the period effect at some loans.

    A loan's error is its loading times the joint vector's error. The loading picks the loan's period and multiplies
    the slopes by its series. A GP was fitted to what the period effect left, so it offsets part of any error in that.
    This part is subtracted from the loading.

    Attributes
    ----------
    joint : Joint
        The posterior of the joint vector, for the training periods and those of the loans.
    period : ndarray of shape (loans,)
        The position of each loan's period in the joint vector.
    series : ndarray of shape (loans, series)
        The standardised series.
    slope_loadings : ndarray of shape (loans, series)
        The series as they enter the error. One with a monotone constraint is held at its last training value.
    last_training_period : int
        The position of the last training period in the joint vector.
    gp_loadings : sparse array of shape (cells, length of the joint vector), or None without a GP
        How much of each entry's error the GP offsets in each cell.
    cell : ndarray of shape (loans,), or None without a GP
        Each loan's cell.
    n_copies : int
        If it is above 1, the loans are so many copies of the same ones, one copy after another.
    """

    joint: Joint
    period: Array
    series: Array
    slope_loadings: Array
    last_training_period: int
    gp_loadings: sparse.csr_array | None = None
    cell: Array | None = None
    n_copies: int = 1

    @property
    def cycle_mean(self) -> Array:
        """The posterior mean of the cycle at each loan, which is the part of its level that no series explains."""
        return self.joint.mean[self.period]

    @property
    def series_means(self) -> Array:
        """The posterior mean of each series' effect on each loan, of shape (loans, series)."""
        slopes = self.joint.mean[len(self.joint.times) :]
        return self.series * slopes

    @property
    def mean(self) -> Array:
        """The posterior mean of the whole period effect at each loan."""
        return self.cycle_mean + self.series_means.sum(axis=1)

    def repeated(self, n_copies: int) -> "PeriodForecast":
        """Return the forecast of so many copies of the loans, one copy after another."""
        return replace(
            self,
            period=np.tile(self.period, n_copies),
            series=np.tile(self.series, (n_copies, 1)),
            slope_loadings=np.tile(self.slope_loadings, (n_copies, 1)),
            cell=None if self.cell is None else np.tile(self.cell, n_copies),
            n_copies=n_copies * self.n_copies,
        )

    def _loadings(self, rows: slice) -> Array:
        """Return these loans' loadings, of shape (loans, length of the joint vector)."""
        period_indicators = np.eye(len(self.joint.times))[self.period[rows]]
        loadings = np.hstack([period_indicators, self.slope_loadings[rows]])
        if self.gp_loadings is None or self.cell is None:
            return loadings
        return loadings - self.gp_loadings[self.cell[rows]].toarray()

    def variance(self) -> Array:
        """Return the variance that the period effect adds to each loan's latent mean."""
        variance = np.empty(len(self.period) // self.n_copies)

        def fill(rows: slice) -> None:
            loadings = self._loadings(rows)
            variance[rows] = np.einsum("ij,ij->i", loadings @ self.joint.covariance, loadings)

        thread_map(fill, blocks(len(variance), _ROWS_PER_BLOCK))
        return np.tile(np.maximum(variance, 0), self.n_copies)

    def mean_loading(self, weight: Array) -> Array:
        """Return the weighted mean of the loans' loadings, which is the loading of the book's mean."""
        total = sum(weight[rows] @ self._loadings(rows) for rows in blocks(len(weight), _ROWS_PER_BLOCK))
        return total / weight.sum()

    def tail_factors(self, probability: float) -> Array:
        """Return for each loan how many times further out its period effect's quantile lies than a normal one would.

        Without a GP, that is the quantile of the loan's period and series. A GP offsets most of the error in the last
        training period's level, so with one it is the quantile of the cycle's step since then.

        A downturn LGD scales the period effect's standard deviation by these, since its posterior is not normal.
        """
        identity = np.eye(len(self.joint.mean))
        factors = np.ones(len(self.period))
        for period in np.unique(self.period):
            in_period = self.period == period
            if self.gp_loadings is None:
                factors[in_period] = self._tail_factors_without_gp(period, self.slope_loadings[in_period], probability)
            else:
                step = identity[period] - identity[self.last_training_period]
                factors[in_period] = self.joint.tail_factor(step, probability)
        return factors

    def _tail_factors_without_gp(self, period: int, slope_loadings: Array, probability: float) -> Array:
        """Return the tail factors of one period's loans. Loans with the same series are solved for only once."""
        loadings = np.column_stack([np.ones(len(slope_loadings)), slope_loadings])
        distinct, position = np.unique(loadings, axis=0, return_inverse=True)
        slope_positions = np.arange(len(self.joint.times), len(self.joint.mean))
        marginal = self.joint.marginal(np.r_[period, slope_positions])
        factors = [
            marginal.tail_factors(distinct[rows], probability) for rows in blocks(len(distinct), _ROWS_PER_BLOCK)
        ]
        return np.concatenate(factors)[position.ravel()]

    def errors_at_loans(self, errors: Array, rows: slice | Array) -> Array:
        """Turn draws of the joint vector's error into the loans' errors, of shape (draws, loans).

        `errors` has the shape (draws, length of the joint vector). `rows` is a slice of the loans, or their positions
        in each draw. What the GP offsets is left for the caller to subtract.
        """
        slope_errors = errors[:, len(self.joint.times) :]
        if isinstance(rows, slice):
            return errors.take(self.period[rows], axis=1) + slope_errors @ self.slope_loadings[rows].T
        cycle_errors = np.take_along_axis(errors, self.period[rows], 1)
        return cycle_errors + np.einsum("dk,dnk->dn", slope_errors, self.slope_loadings[rows])


@dataclass(frozen=True)
class PeriodEffect:
    """A fitted period effect: the `clock` that turns times into periods, the `series`, and the `posterior`."""

    clock: Clock
    series: Series
    posterior: PeriodPosterior

    def forecast(
        self, matrix: Array, period: Array, kriged: sparse.csr_array | None = None, cell: Array | None = None
    ) -> PeriodForecast:
        """Return the period effect's posterior at loans with these features and periods.

        With a GP, `kriged` is the posterior's `in_cells` interpolated by the GP to the loans' cells, and `cell` is
        each loan's row in it.
        """
        joint = self.posterior.at(period)
        trained = self._trained_positions(joint)
        gp_loadings = None
        if kriged is not None:
            into_joint_vector = sparse.eye_array(len(joint.mean)).tocsr()[trained]
            gp_loadings = sparse.csr_array(kriged @ into_joint_vector)
        last_training_period = int(trained[self.posterior.evidence.n_periods - 1])
        series = self.series.of(matrix)
        # A variance that moved with a constrained series could move E[Y] against the constraint. So in the variance
        # such a series keeps the value that it had in the last training period.
        is_constrained = np.array(self.series.signs, bool)
        slope_loadings = np.where(is_constrained, self.posterior.history.series[-1], series)
        positions = joint.position(period)
        return PeriodForecast(joint, positions, series, slope_loadings, last_training_period, gp_loadings, cell)

    def _trained_positions(self, joint: Joint) -> Array:
        """Return the positions in a joint vector of the training periods, and then those of the slopes."""
        return np.r_[joint.position(self.posterior.evidence.times), np.arange(len(joint.times), len(joint.mean))]

    def steps(self) -> pd.Series:
        """Return the change in the cycle's posterior mean into each training period but the first, indexed by time.

        The correlation of two models' cycles is estimated from these.
        """
        times = self.posterior.evidence.times
        cycle = self.posterior.at(times).mean[: len(times)]
        return pd.Series(cycle, times.round(6)).diff().dropna()

    def summary(self) -> str:
        """Return one line with the number of periods, the cycle's mean step and persistence, and the series."""
        average = self.posterior.average
        n_periods = self.posterior.evidence.n_periods
        step_size, persistence, _ = average.weights @ average.cycles
        series = ", ".join(self.series.names) or "none"
        return f"{n_periods} {self.clock.freq}s; step {step_size:.3g}, persistence {persistence:.2f}; series: {series}"

    def levels(self, ahead: int, coverage: float) -> pd.DataFrame:
        """Return the table of the period's level, for each training period and for `ahead` more.

        It has the level, its central credible interval of this `coverage`, and its parts: the cycle ("rest"), any
        GP's mean over the period's loans, and each series' effect. A period ahead keeps the last one's series and GP.
        """
        check_integer("ahead", ahead, 0, MAX_PERIODS)
        check_number("level", coverage, 0, 1)  # The user passes it as `level`.
        training_times = self.posterior.evidence.times
        times = np.r_[training_times, training_times[-1] + self.clock.step * np.arange(1, ahead + 1)]
        joint = self.posterior.at(times)
        rows = [self._level_row(joint, period, coverage) for period in range(len(times))]
        table = pd.DataFrame(rows, pd.Index([self.clock.label(time) for time in times], name="period"))
        return table.drop(columns="gp") if self.posterior.in_cells is None else table

    def _level_row(self, joint: Joint, period: int, coverage: float) -> dict[str, Any]:
        """Return the row of `levels` for the period at this position, with an interval of probability `coverage`."""
        history = self.posterior.history
        n_periods = self.posterior.evidence.n_periods
        observed = min(period, n_periods - 1)
        slopes = joint.mean[len(joint.times) :]
        series_effects = dict(zip(self.series.names, history.series[observed] * slopes))
        level = sum(series_effects.values()) + joint.mean[period] + history.gp[observed]

        loading, gp_variance = self._level_error(joint, period, observed)
        centre = loading @ joint.mean
        to_lower = joint.quantile(loading, 0.5 - coverage / 2, gp_variance) - centre
        to_upper = joint.quantile(loading, 0.5 + coverage / 2, gp_variance) - centre
        return {
            "loans": int(history.loans[period]) if period < n_periods else 0,
            "level": level,
            "lower": level + to_lower,
            "upper": level + to_upper,
            "rest": joint.mean[period],
            "gp": history.gp[observed],
            **{f"from_{name}": effect for name, effect in series_effects.items()},
        }

    def _level_error(self, joint: Joint, period: int, observed: int) -> tuple[Array, float]:
        """Return the error of a period's level, as a loading and the variance of an independent error from the GP.

        It is the error in the training period `observed`, plus the cycle's step from there to `period`. A GP offsets
        most of an error in a period's value, so with one it is the error of their sum.
        """
        evidence = self.posterior.evidence
        history = self.posterior.history
        trained = self._trained_positions(joint)
        loading = np.zeros(len(joint.mean))
        if self.posterior.in_cells is None:
            loading[trained] = np.r_[np.eye(evidence.n_periods)[observed], history.series[observed]]
            gp_variance = 0.0
        else:
            loading[trained] = evidence.information[observed] / history.precision[observed]
            gp_variance = max(1 - loading[observed], 0) / history.precision[observed]
        loading[period] += 1
        loading[observed] -= 1
        return loading, gp_variance

    def effects(self) -> pd.DataFrame:
        """Return a row for each series: its slope on the latent scale, and the posterior probability that it matters.

        The slope and its standard error are per unit of the feature. "effect_of_one_sd" is the standardised slope.
        """
        evidence = self.posterior.evidence
        joint = self.posterior.at(evidence.times)
        slopes = self.posterior.slopes
        slope_errors = np.sqrt(np.diag(joint.covariance)[evidence.n_periods :])
        series_sds = np.array(self.series.sds)
        columns = {
            "effect": slopes / series_sds,
            "std_error": slope_errors / series_sds,
            "effect_of_one_sd": slopes,
            "probability": self.posterior.average.inclusion,
        }
        return pd.DataFrame(columns, pd.Index(self.series.names, name="series", dtype=object))


def cycle_correlation(first: PeriodEffect | None, second: PeriodEffect | None, prior: float) -> float:
    """Estimate the correlation of two period effects' cycles from their steps in the periods that they share.

    The steps' uncentred correlation is shrunk towards `prior`. If either effect is missing, the result is `prior`.
    """
    if first is None or second is None:
        return prior
    steps = pd.concat([first.steps(), second.steps()], axis=1).dropna().to_numpy()
    product_of_norms = np.sqrt(np.prod(np.sum(steps**2, axis=0)))
    observed = steps[:, 0] @ steps[:, 1] / product_of_norms if product_of_norms > 0 else prior
    return float((len(steps) * observed + _PRIOR_STEPS * prior) / (len(steps) + _PRIOR_STEPS))
