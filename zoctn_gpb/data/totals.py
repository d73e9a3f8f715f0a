"""Rows that are not loans: totals and subtotals anywhere, and notes at the end.

A word such as "Total" proves nothing, since a firm or a category can be called so. It takes a second sign: the row
adds up those above it, or lacks what every loan has, or is the last and says nothing else.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from zoctn_gpb._typing import Array
from zoctn_gpb.data import cells, layout

_WORDS = (
    r"(sub[- ]?)?totals?|sum|(zwischen|gesamt)?summe|gesamt(ergebnis)?|insgesamt|totale|totaal|sous-total|average|mean"
)
_WHOLE = re.compile(rf"((grand|overall) )?({_WORDS})\W*(\(.*\))?", re.IGNORECASE)
_PART = (
    rf"(?i)^\W*(?:(?:\S+ ){{0,4}}(?:{_WORDS.replace('(', '(?:')})\W*$|(?:grand )?(?:{_WORDS.replace('(', '(?:')})\b)"
)
_HINT = "total|totaal|sum|gesamt|average|mean"  # which all the words contain, and Arrow finds quickly
_SURE = re.compile(r"sub[- ]?total|grand total|zwischensumme", re.IGNORECASE)
_LABEL_COLUMNS, _SUM_COLUMNS = 4, 50  # the first so many are looked at
_MOST_AFTERWORDS = 10
_ROUNDING = 1e-4  # of a sum
_NEARLY_ALL = 0.9


def is_afterword(row: Sequence[str], width: int) -> bool:
    """Whether a row at the table's end is a total or a note. It may have fewer fields than the table."""
    filled = [cell.strip() for cell in row if cell.strip()]
    if not filled or _WHOLE.fullmatch(filled[0]) or (len(row) < width and re.search(_PART, filled[0])):
        return True
    return len(filled) == 1 and width > 2 and len(filled[0].split()) > 1 and bool(re.search(r"[^\W\d]{2}", filled[0]))


def _texts(row: pd.Series) -> list[str]:
    return ["" if pd.api.types.is_scalar(cell) and pd.isna(cell) else str(cell) for cell in row]


def _count_afterwords(frame: pd.DataFrame) -> int:
    """How many of the last rows are totals or notes. A label that other rows share is a category, not a total."""
    for count in range(min(len(frame), _MOST_AFTERWORDS)):
        row = _texts(frame.iloc[-1 - count])
        first = next((j for j, cell in enumerate(row) if cell.strip()), 0)
        if not is_afterword(row, len(row)) or (frame.iloc[:, first].astype(str) == row[first]).sum() > 1:
            return count
    return 0


def _may_have_letters(text: pd.Series) -> bool:
    """By the bytes alone, which rules out a column of numbers at once."""
    array = pa.array(text)
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    return any(np.frombuffer(own.buffers()[2] or b"", np.uint8).max(initial=0) >= ord("A") for own in chunks)


def _labels(frame: pd.DataFrame) -> pd.Series:
    """By position, the cells that speak of a total."""
    found = pd.Series(dtype=object)
    for _, column in frame.iloc[:, :_LABEL_COLUMNS].items():
        if cells.is_text(column) and _may_have_letters(text := column.astype("string[pyarrow]")):
            text = text.reset_index(drop=True)
            text = text[text.str.contains(_HINT, case=False).fillna(False).astype(bool)]
            own = text[text.str.contains(_PART).fillna(False).astype(bool)].astype(object)
            found = found.combine_first(own) if len(found) else own
    return found.sort_index()


def _amounts(frame: pd.DataFrame, rows: Sequence[int]) -> Array:
    """The columns in which these rows have numbers, under either decimal mark. What is no number is 0."""
    found = [np.zeros(len(frame))]
    for _, column in frame.iloc[:, :_SUM_COLUMNS].items():
        if column.dtype.kind in "iuf":
            found.append(column.to_numpy(float, na_value=np.nan))
        elif cells.is_text(column):
            for mark in ".,":
                if any(cells.number(cell.strip(), mark) for cell in _texts(column.iloc[list(rows[:5])])):
                    position, distinct = pd.factorize(column)
                    values = [cells.number(cell.strip(), mark) for cell in distinct]
                    found.append(np.array([*values, None], float)[position])
    return np.nan_to_num(np.column_stack(found), posinf=0, neginf=0)


def _adds_up(row: Array, above: Array) -> bool:
    """Whether an amount is the sum of several above it. Small whole numbers are so by chance."""
    telling = (np.count_nonzero(above, axis=0) > 1) & ((np.abs(row) >= 10) | (row != np.round(row)))
    return bool((telling & np.isclose(above.sum(axis=0), row, rtol=_ROUNDING, atol=0)).any())


def _labelled_totals(frame: pd.DataFrame, labels: pd.Series) -> Array:
    """A mask of the labelled rows that have a second sign."""
    rows, out = labels.index.to_numpy(int), np.zeros(len(frame), bool)
    is_loan = ~np.isin(np.arange(len(frame)), rows)
    amounts, start = _amounts(frame, rows), 0
    blanks = np.column_stack([layout.blank_cells(column) for _, column in frame.items()])
    needed = blanks[is_loan].mean(axis=0) < 1 - _NEARLY_ALL if is_loan.any() else np.zeros(frame.shape[1], bool)
    for row, label in labels.items():
        group = amounts[start:row][is_loan[start:row]]
        adds_up = _adds_up(amounts[row], group) or (row == rows[-1] and _adds_up(amounts[row], amounts[is_loan]))
        out[row] = adds_up or blanks[row, needed].sum() >= max(1, needed.sum() / 4) or bool(_SURE.search(label))
        start = row + 1 if out[row] else start
    # A label that loans have too is a category, whatever a few of its rows look like.
    believed = pd.Series(out[rows], labels.index).groupby(labels).transform("mean") >= 0.5
    out[rows] = believed.to_numpy()
    return out


def find(frame: pd.DataFrame, is_last: bool) -> tuple[Array, Array]:
    """Masks of a piece's rows that are not loans, and of those that are kept though they may be totals."""
    out, doubtful = np.zeros(len(frame), bool), np.zeros(len(frame), bool)
    end = len(frame) - (_count_afterwords(frame) if is_last else 0)
    out[end:], body = True, frame.iloc[:end]
    labels = _labels(body)
    labels = labels[labels.map(labels.value_counts()) <= max(2, end // 3)]
    if len(labels):
        out[:end] = _labelled_totals(body, labels)
        for row, label in labels.drop_duplicates(keep=False).items():
            doubtful[row] = not out[row] and bool((is_last and row == end - 1) or _WHOLE.fullmatch(label.strip()))
    if (
        is_last
        and end > 2
        and not out[end - 1]
        and layout.blank_cells(body.iloc[:, 0])[[0, -1]].tolist() == [False, True]
    ):
        amounts = _amounts(body, [end - 1])  # a total without a label
        out[end - 1] = _adds_up(amounts[-1], amounts[:-1][~out[: end - 1]])
    return out, doubtful
