"""The features to use where the user names none: every column but dates, ids and what no model can take."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.column import has_too_many, kind_of, unusable

_ID_WORDS = frozenset("id ident identifier no nr num number nummer key ref reference seq sequence index row".split())
_WRITTEN_DATE = r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}"
_FEWEST = 20  # rows from which a pattern is more than chance
_MOSTLY_DISTINCT = 0.9  # a loan that defaults again keeps its number
_EXPECTED_TIES = 8  # from which their absence shows that the numbers were handed out, not measured
_LONG = 10**8  # from which evenly spread numbers of one length are codes


def _is_named_as_id(name: str) -> bool:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|#", name)
    return bool(words) and (words[-1].lower() in _ID_WORDS or words[-1] == "#" or words[0].lower() == "id")


def _runs(numbers: Array) -> bool:
    """Whether whole numbers are running numbers: in order or shuffled, whole or a sample."""
    distinct, n = np.unique(numbers), len(numbers)
    if len(distinct) < _MOSTLY_DISTINCT * n or n < 5:
        return False
    gaps, span = np.diff(distinct), distinct[-1] - distinct[0]
    if n < _FEWEST:
        return bool(span == n - 1)
    if np.mean(gaps == np.median(gaps)) >= _MOSTLY_DISTINCT or span <= 2 * n:
        return True
    if len(distinct) < n:
        return False
    if np.sum(1 / gaps[gaps > 0]) / np.log(2 + np.median(gaps)) >= _EXPECTED_TIES:
        return True
    # Amounts can be in order too, or long, but they are skewed.
    is_even = np.abs((distinct - distinct[0]) / span - np.linspace(0, 1, n)).max() < 0.05 + 1.5 / np.sqrt(n)
    is_sorted = (numbers == distinct).all() or (numbers == distinct[::-1]).all()
    return bool(is_even and (is_sorted or _LONG <= distinct[0] >= distinct[-1] / 10))


def _is_id(name: str, values: pd.Series) -> bool:
    if kind_of(values) != "number" or _is_named_as_id(name):
        if has_too_many(values.nunique(), values):
            return True
        if kind_of(values) != "number":
            return False
    numbers = pd.to_numeric(values.dropna(), errors="coerce").to_numpy(float, na_value=np.nan)
    return bool((numbers == np.round(numbers)).all()) and _runs(numbers)


def _is_date(values: pd.Series) -> bool:
    if kind_of(values) == "number":
        return _dates.is_date(_dates.as_dates(values)) and values.nunique() > _FEWEST
    return _dates.is_date(values) or _dates.spelt(values, _WRITTEN_DATE)


def usable_features(frame: pd.DataFrame, taken: Collection[Any]) -> list[str]:
    """The columns that are not `taken`, and can be features."""
    if realised.is_such_a_table(frame):
        taken = [*taken, *realised.OUTCOMES]
    others = [(name, values) for name, values in frame.items() if name not in taken and not unusable(values)]
    return [name for name, values in others if not _is_date(values) and not _is_id(name, values)]
