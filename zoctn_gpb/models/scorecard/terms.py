"""The parts of a scorecard: how a feature is binned, and which row of the table each bin, or pair of bins, is in.

`inputs` is a matrix of shape (loans, features), in which the place's two coordinates may follow the features. A blank
is NaN there, and a label that training did not see is `UNSEEN`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoctn_gpb import _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.column import Column

STAGES = ("cure", "total_loss", "severity")
SEVERITY = STAGES.index("severity")
DIRECTION_OF_STAGE = np.array([-1, 1, 1])  # More points for a cure lower the loss.
POINTS_PER_LOGIT = 100
UNSEEN = -1
BLANK_ROW = "blank"
OTHER_LABELS_ROW = "any other label"


@dataclass(frozen=True)
class Binning:
    """The bins of one input. The ordinary ones are followed by one for blanks, and then one for any other label.

    Attributes
    ----------
    feature : int
        The input's position.
    edges : tuple of float
        For a number: the value at which each bin but the first begins.
    levels : tuple of int
        For a category: the code of each bin's label. A rare label has no bin, and counts as unseen.
    """

    feature: int
    edges: tuple[float, ...] = ()
    levels: tuple[int, ...] = ()

    @property
    def n_ordinary(self) -> int:
        return len(self.levels) or len(self.edges) + 1

    @property
    def blank_bin(self) -> int:
        return self.n_ordinary

    @property
    def other_bin(self) -> int:
        return self.n_ordinary + 1

    def of(self, inputs: Array) -> Array:
        """Return each loan's bin."""
        values = inputs[:, self.feature]
        is_blank = np.isnan(values)
        if self.levels:
            order = np.argsort(self.levels)
            nearest = order[np.searchsorted(np.sort(self.levels)[:-1], values)]
            bins = np.where(np.array(self.levels)[nearest] == values, nearest, self.other_bin)
        else:
            bins = np.searchsorted(self.edges, values, side="right")
        return np.where(is_blank, self.blank_bin, bins)

    def limits(self, bins: Array) -> tuple[float | None, float | None]:
        """Return the value from which some neighbouring `bins` run, and the value that they stay below, or None."""
        limits = (None, *self.edges, None)
        return limits[bins.min()], limits[bins.max() + 1]

    def in_words(self, bins: Array, column: Column) -> str:
        """Describe some `bins`, as in "0.8 to under 0.9", or by their labels."""
        if len(bins) == self.other_bin + 1:
            return "anything"
        ordinary = bins[bins < self.n_ordinary]
        parts = [self._ordinary_in_words(ordinary, column)] if len(ordinary) else []
        if self.blank_bin in bins:
            parts.append(BLANK_ROW)
        if self.levels and self.other_bin in bins:
            parts.append(OTHER_LABELS_ROW)
        return ", or ".join(parts)

    def _ordinary_in_words(self, bins: Array, column: Column) -> str:
        if self.levels:
            return ", ".join(map(repr, sorted(column.levels[self.levels[position]] for position in bins)))
        start, end = (None if limit is None else _limit_in_words(limit, column) for limit in self.limits(bins))
        if start is None:
            return "not blank" if end is None else f"under {end}"
        return f"{start} or more" if end is None else f"{start} to under {end}"


def _limit_in_words(limit: float, column: Column) -> str:
    if column.kind == "date":
        return str(_dates.first_day_from(limit))
    return f"{limit:,.15g}" + (" days" if column.kind == "duration" else "")


@dataclass(frozen=True)
class Term:
    """The rows of one feature, or of one pair of features. Every loan is in exactly one of them.

    Attributes
    ----------
    binnings : tuple of Binning
        One, or two for a pair.
    row_of_bins : ndarray of int
        The row of each bin, or of each pair of bins. The ordinary rows come first. A single feature then has a row for
        blanks, and a category one for other labels. In a pair, those count as a typical bin of their feature.
    """

    binnings: tuple[Binning, ...]
    row_of_bins: Array

    @classmethod
    def of_feature(cls, binning: Binning, ordinary_rows: Array | None = None) -> "Term":
        """Return a single feature's term, given the table's row for each ordinary bin. By default each has its own."""
        rows = np.arange(binning.n_ordinary) if ordinary_rows is None else ordinary_rows
        special_rows = rows.max() + 1 + np.arange(2 if binning.levels else 1)
        return cls((binning,), np.r_[rows, special_rows])

    @classmethod
    def of_pair(cls, binnings: tuple[Binning, Binning], ordinary_rows: Array, typical_bins: Sequence[int]) -> "Term":
        """Return a pair's term, whose pairs of ordinary bins are in these rows."""
        counts_as = (np.r_[: binning.n_ordinary, typical, typical] for binning, typical in zip(binnings, typical_bins))
        return cls(binnings, ordinary_rows[np.ix_(*counts_as)])

    @property
    def is_pair(self) -> bool:
        return len(self.binnings) > 1

    @property
    def n_rows(self) -> int:
        return int(self.row_of_bins.max()) + 1

    @property
    def ordinary_rows(self) -> Array:
        """The part of `row_of_bins` that is of ordinary bins."""
        return self.row_of_bins[tuple(slice(binning.n_ordinary) for binning in self.binnings)]

    @property
    def n_ordinary_rows(self) -> int:
        return int(self.ordinary_rows.max()) + 1

    def rows_of(self, inputs: Array) -> Array:
        """Return each loan's row."""
        return np.asarray(self.row_of_bins[tuple(binning.of(inputs) for binning in self.binnings)])

    def bins_in(self, row: int) -> list[Array]:
        """Return for each of the term's features the bins that make up a row."""
        return [np.unique(bins) for bins in np.nonzero(self.row_of_bins == row)]

    def name(self, columns: Sequence[Column]) -> str:
        return " and ".join(columns[binning.feature].name for binning in self.binnings)

    def rows_in_words(self, columns: Sequence[Column]) -> list[str]:
        """Describe each row. The conditions on a pair's two features are parted by a semicolon."""
        return [
            "; ".join(
                binning.in_words(bins, columns[binning.feature])
                for binning, bins in zip(self.binnings, self.bins_in(row))
            )
            for row in range(self.n_rows)
        ]

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Term":
        """Rebuild a term from its fields as JSON holds them."""
        binnings = (Binning(one["feature"], tuple(one["edges"]), tuple(one["levels"])) for one in stored["binnings"])
        return cls(tuple(binnings), np.array(stored["row_of_bins"]))
