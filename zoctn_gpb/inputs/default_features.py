"""Choose the features where the user names none: every column but dates, ids and what no model can take."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _dates
from zoctn_gpb._typing import Array
from zoctn_gpb.inputs import realised
from zoctn_gpb.inputs.column import has_too_many_categories, kind_of, unusable

_ID_WORDS = frozenset("id ident identifier no nr num number nummer key ref reference seq sequence index row".split())
_WORD_IN_NAME = r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|#"  # This splits both "loan_id" and "LoanID" into two words.
_WRITTEN_DATE = r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}"
_MIN_ROWS_FOR_AN_ID = 5
_MIN_VALUES_FOR_A_PATTERN = 20  # From this many values, a pattern is more than chance.
_MIN_DISTINCT_SHARE = 0.9  # It is below 1 because a loan that defaults again keeps its number.
_MIN_EQUAL_GAP_SHARE = 0.9  # With this share of equal gaps, the numbers were counted off in fixed steps.
_MIN_EXPECTED_TIES = 8  # From this many, the absence of ties shows that the numbers were handed out, not measured.
_MIN_LONG_CODE = 10**8  # From this size, evenly spread numbers of one length are codes.


def _is_named_as_id(name: str) -> bool:
    """Tell whether a column's name ends in a word such as "id", "no" or "#", or starts with the word "id"."""
    words = [word.lower() for word in re.findall(_WORD_IN_NAME, name)]
    if not words:
        return False
    return words[-1] in _ID_WORDS or words[-1] == "#" or words[0] == "id"


def _is_evenly_spread(distinct: Array) -> bool:
    """Tell whether sorted numbers are about uniform over their range, by a distance like Kolmogorov and Smirnov's."""
    n_values = len(distinct)
    scaled = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
    distance = np.abs(scaled - np.linspace(0, 1, n_values)).max()
    tolerance = 0.05 + 1.5 / np.sqrt(n_values)  # The second term allows for sampling noise.
    return bool(distance < tolerance)


def _are_serial_numbers(numbers: Array) -> bool:
    """Tell whether whole numbers were handed out as ids, and not measured. They may be shuffled, or only a sample.

    They must be nearly all different. Then any one sign is enough: they have equal gaps or fill half their range; they
    lack the ties that measurements this dense would have; or they are evenly spread and either sorted or very long.
    """
    n_rows = len(numbers)
    distinct = np.unique(numbers)
    if len(distinct) < _MIN_DISTINCT_SHARE * n_rows or n_rows < _MIN_ROWS_FOR_AN_ID:
        return False
    value_range = distinct[-1] - distinct[0]
    if n_rows < _MIN_VALUES_FOR_A_PATTERN:
        return bool(value_range == n_rows - 1)  # So few must be consecutive.
    gaps = np.diff(distinct)
    median_gap = np.median(gaps)
    if np.mean(gaps == median_gap) >= _MIN_EQUAL_GAP_SHARE or value_range <= 2 * n_rows:
        return True
    has_ties = len(distinct) < n_rows
    if has_ties:
        return False
    expected_ties = np.sum(1 / gaps[gaps > 0]) / np.log(2 + median_gap)
    if expected_ties >= _MIN_EXPECTED_TIES:
        return True
    is_sorted = (numbers == distinct).all() or (numbers == distinct[::-1]).all()
    are_long_codes = distinct[0] >= _MIN_LONG_CODE and distinct[0] >= distinct[-1] / 10
    # Amounts can be sorted too, or long, but they are skewed.
    return bool(_is_evenly_spread(distinct) and (is_sorted or are_long_codes))


def _is_id(name: str, values: pd.Series) -> bool:
    """Tell whether a column identifies loans.

    Text does if it has too many different values, and so do numbers that are named as an id. Whole numbers also do,
    whatever their name, if they look like serial numbers.
    """
    is_numeric = kind_of(values) == "number"
    if (not is_numeric or _is_named_as_id(name)) and has_too_many_categories(values.nunique(), values):
        return True
    if not is_numeric:
        return False
    numbers = pd.to_numeric(values.dropna(), errors="coerce").to_numpy(float, na_value=np.nan)
    are_whole = bool((numbers == np.round(numbers)).all())
    return are_whole and _are_serial_numbers(numbers)


def _is_date(values: pd.Series) -> bool:
    """Tell whether a column holds dates: as such, as text, or as many different numbers such as 20100715."""
    if kind_of(values) == "number":
        return _dates.is_date(_dates.as_dates(values)) and values.nunique() > _MIN_VALUES_FOR_A_PATTERN
    return _dates.is_date(values) or _dates.spelt(values, _WRITTEN_DATE)


def usable_features(frame: pd.DataFrame, taken: Collection[Any]) -> list[str]:
    """Return the names of the columns that can be features, without those that are `taken` for another role.

    Dates, ids and types that no model can take are left out. So are the outcomes in a table of `realised_lgd`.
    """
    if realised.is_realised_table(frame):
        taken = [*taken, *realised.NO_FEATURES]
    candidates = [(name, values) for name, values in frame.items() if name not in taken and not unusable(values)]
    return [name for name, values in candidates if not _is_date(values) and not _is_id(name, values)]
