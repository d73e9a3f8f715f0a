"""A fitted period effect: its series, its forecast of a batch, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zoctn_gpb._runtime import blocks
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_integer, check_number
from zoctn_gpb.inputs import time_varying
from zoctn_gpb.inputs.clock import MOST_PERIODS, Clock
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.periods.posterior import Joint, PeriodPosterior

_BLOCK = 8192


@dataclass(frozen=True)
class Series:
    """The features that act through the period effect, and not through the trees or the linear terms."""

    features: tuple[int, ...]
    names: tuple[str, ...]
    means: tuple[float, ...]
    sds: tuple[float, ...]
    signs: tuple[int, ...]  # of the monotone constraints

    @classmethod
    def learn(
        cls, schema: Schema, matrix: Array, period: Array, named: Sequence[Any] | None, signs: Sequence[int]
    ) -> "Series":
        """The `named` features, or else those that move mostly between periods."""
        if named is None:
            features = time_varying.between_periods(schema, matrix, period, time_varying.MOSTLY)
        else:
            features = tuple(sorted({schema.position(name, "period_features") for name in named}))
        for j in features:
            if len(schema.columns[j].levels) > 2 or not np.fmax.reduce(matrix[:, j]) > np.fmin.reduce(matrix[:, j]):
                raise InputError(
                    f"period_features names {schema.names[j]!r}, which is constant or a category. A series must be a "
                    "number that varies."
                )
        means, sds = (tuple(float(moment(matrix[:, j])) for j in features) for moment in (np.nanmean, np.nanstd))
        return cls(
            features,
            tuple(schema.names[j] for j in features),
            means,
            sds,
            tuple(signs[j] if signs else 0 for j in features),
        )

    def of(self, matrix: Array) -> Array:
        """Standardised. A blank counts as the training mean."""
        return np.asfortranarray(np.nan_to_num((matrix[:, list(self.features)] - self.means) / self.sds))

    def hidden_in(self, matrix: Array) -> Array:
        """The matrix with the series made constant, so that no tree splits on them."""
        if not self.features:
            return matrix
        matrix = matrix.copy(order="F")
        matrix[:, list(self.features)] = 0.0
        return matrix


@dataclass(frozen=True)
class PeriodForecast:
    """The period effect at some rows. A row's error is a loading times the error of the `joint` vector.

    The loading is its own period and series, less what the GP at its cell gives back, which is `returned`.
    """

    joint: Joint
    period: Array  # positions in the joint vector
    series: Array
    unsure: Array  # the series as they count for the error
    last_known: int  # the position of the last training period
    returned: sparse.csr_array | None = None
    cell: Array | None = None

    @property
    def rest(self) -> Array:
        """The mean of what the series do not explain."""
        return self.joint.mean[self.period]

    @property
    def by_series(self) -> Array:
        return self.series * self.joint.mean[len(self.joint.times) :]

    @property
    def mean(self) -> Array:
        return self.rest + self.by_series.sum(axis=1)

    def _loadings(self, rows: slice) -> Array:
        out = np.hstack([np.eye(len(self.joint.times))[self.period[rows]], self.unsure[rows]])
        return out if self.returned is None or self.cell is None else out - self.returned[self.cell[rows]].toarray()

    def variance(self) -> Array:
        out = np.empty(len(self.period))
        for part in blocks(len(out), _BLOCK):
            loadings = self._loadings(part)
            out[part] = np.einsum("ij,ij->i", loadings @ self.joint.covariance, loadings)
        return np.maximum(out, 0)

    def loading_of_mean(self, weight: Array) -> Array:
        return sum(weight[part] @ self._loadings(part) for part in blocks(len(weight), _BLOCK)) / weight.sum()

    def tail_factors(self, level: float) -> Array:
        """Return for each row how much further out its period effect's quantile lies than a normal one would.

        Without a GP, that is the quantile of the row's own period and series. A GP takes back most of the error in the
        last known level, so with one it is the quantile of the step since then.
        """
        unit = np.eye(len(self.joint.mean))
        slopes = np.arange(len(self.joint.times), len(unit))
        has_gp = self.returned is not None
        factors = np.ones(len(self.period))
        for period in np.unique(self.period):
            rows = self.period == period
            if has_gp:
                factors[rows] = self.joint.tail_factor(unit[period] - unit[self.last_known], level)
            else:
                loadings = np.column_stack([np.ones(rows.sum()), self.unsure[rows]])
                distinct, position = np.unique(loadings, axis=0, return_inverse=True)
                marginal = self.joint.marginal(np.r_[period, slopes])
                by_block = [marginal.tail_factors(distinct[block], level) for block in blocks(len(distinct), _BLOCK)]
                factors[rows] = np.concatenate(by_block)[position.ravel()]
        return factors

    def at_rows(self, errors: Array, rows: slice | Array) -> Array:
        """Draws of the joint vector's error as the rows' own, without the GP's part. `rows` may differ by draw."""
        slopes = errors[:, len(self.joint.times) :]
        if isinstance(rows, slice):
            return errors.take(self.period[rows], axis=1) + slopes @ self.unsure[rows].T
        return np.take_along_axis(errors, self.period[rows], 1) + np.einsum("dk,dnk->dn", slopes, self.unsure[rows])


@dataclass(frozen=True)
class PeriodEffect:
    clock: Clock
    series: Series
    posterior: PeriodPosterior

    def forecast(
        self, matrix: Array, period: Array, kriged: sparse.csr_array | None = None, cell: Array | None = None
    ) -> PeriodForecast:
        """`kriged` is the posterior's `in_cells`, carried by the GP to the rows' cells."""
        joint = self.posterior.at(period)
        known = self._known(joint)
        returned = (
            None if kriged is None else sparse.csr_array(kriged @ sparse.eye_array(len(joint.mean)).tocsr()[known])
        )
        last = int(known[self.posterior.evidence.n_periods - 1])
        # A spread that moved with a constrained series could turn E[Y] the other way, so its part in that is held.
        series = self.series.of(matrix)
        unsure = np.where(np.array(self.series.signs, bool), self.posterior.history.series[-1], series)
        return PeriodForecast(joint, joint.position(period), series, unsure, last, returned, cell)

    def _known(self, joint: Joint) -> Array:
        """Where the training periods and the slopes lie in a joint vector."""
        return np.r_[joint.position(self.posterior.evidence.times), np.arange(len(joint.times), len(joint.mean))]

    def steps(self) -> pd.Series:
        """The cycle's move into each training period."""
        times = self.posterior.evidence.times
        return pd.Series(self.posterior.at(times).mean[: len(times)], times.round(6)).diff().dropna()

    def summary(self) -> str:
        average, n = self.posterior.average, self.posterior.evidence.n_periods
        size, persistence, _ = average.weights @ average.cycles
        series = ", ".join(self.series.names) or "none"
        return f"{n} {self.clock.freq}s; step {size:.3g}, persistence {persistence:.2f}; series: {series}"

    def levels(self, ahead: int, level: float) -> pd.DataFrame:
        check_integer("ahead", ahead, 0, MOST_PERIODS)
        check_number("level", level, 0, 1)
        evidence, history = self.posterior.evidence, self.posterior.history
        n, times = (
            evidence.n_periods,
            np.r_[evidence.times, evidence.times[-1] + self.clock.step * np.arange(1, ahead + 1)],
        )
        joint, rows = self.posterior.at(times), []
        known, slopes = self._known(joint), joint.mean[len(times) :]
        for t in range(len(times)):
            own = min(t, n - 1)  # a period ahead has the last one's series and GP
            loading = np.zeros(len(joint.mean))
            loading[known] = evidence.information[own] / history.precision[own]
            of_gp = 0.0
            if self.posterior.in_cells is None:
                loading[known] = np.r_[np.eye(n)[own], history.series[own]]
            else:  # the GP gives back most of an error in the period's value, so the interval is that of their sum
                of_gp = max(1 - loading[own], 0) / history.precision[own]
            loading[t] += 1
            loading[own] -= 1
            parts = dict(zip(self.series.names, history.series[own] * slopes))
            total = sum(parts.values()) + joint.mean[t] + history.gp[own]
            ends = [joint.quantile(loading, 0.5 + side * level / 2, of_gp) - loading @ joint.mean for side in (-1, 1)]
            row = {"loans": int(history.loans[t]) if t < n else 0, "level": total}
            row |= {"lower": total + ends[0], "upper": total + ends[1], "rest": joint.mean[t], "gp": history.gp[own]}
            rows.append(row | {f"from_{name}": value for name, value in parts.items()})
        table = pd.DataFrame(rows, pd.Index([self.clock.label(time) for time in times], name="period"))
        return table.drop(columns="gp") if self.posterior.in_cells is None else table

    def effects(self) -> pd.DataFrame:
        joint, n = self.posterior.at(self.posterior.evidence.times), self.posterior.evidence.n_periods
        slopes, errors, sds = self.posterior.slopes, np.sqrt(np.diag(joint.covariance)[n:]), np.array(self.series.sds)
        columns = {"effect": slopes / sds, "std_error": errors / sds, "effect_of_one_sd": slopes}
        index = pd.Index(self.series.names, name="series", dtype=object)
        return pd.DataFrame(columns | {"probability": self.posterior.average.inclusion}, index)


def cycle_correlation(one: PeriodEffect | None, other: PeriodEffect | None, prior: float) -> float:
    """The correlation of two cycles' steps, drawn towards `prior` as by five more periods."""
    if one is None or other is None:
        return prior
    steps = pd.concat([one.steps(), other.steps()], axis=1).dropna().to_numpy()
    size = np.sqrt(np.prod(np.sum(steps**2, axis=0)))
    found = steps[:, 0] @ steps[:, 1] / size if size > 0 else prior
    return float((len(steps) * found + 5 * prior) / (len(steps) + 5))
