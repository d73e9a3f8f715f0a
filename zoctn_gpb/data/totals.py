"""Find the rows that are not loans: totals and subtotals anywhere, and notes at the end.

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

_TOTAL_WORD = (
    r"(?:(?:sub[- ]?)?totals?|sum|(?:zwischen|gesamt)?summe|gesamt(?:ergebnis)?|insgesamt|totale|totaal|sous-total"
    r"|average|mean)"
)
_ONLY_A_TOTAL_WORD = re.compile(rf"((grand|overall) )?{_TOTAL_WORD}\W*(\(.*\))?", re.IGNORECASE)
_STARTS_OR_ENDS_WITH_TOTAL_WORD = rf"(?i)^\W*(?:(?:\S+ ){{0,4}}{_TOTAL_WORD}\W*$|(?:grand )?{_TOTAL_WORD}\b)"
_STEM_OF_TOTAL_WORD = "total|totaal|sum|gesamt|average|mean"  # Each word contains one, and Arrow finds them quickly.
_CERTAINLY_A_TOTAL = re.compile(r"sub[- ]?total|grand total|zwischensumme", re.IGNORECASE)
_MAX_LABEL_COLUMNS = 4  # A total's label is looked for in this many columns from the left.
_MAX_AMOUNT_COLUMNS = 50  # Sums are looked for in this many columns from the left.
_MAX_ROWS_TO_FIND_AMOUNT_COLUMNS = 5
_MAX_FOOTER_ROWS = 10
_SUM_TOLERANCE = 1e-4  # A sum may be rounded by this share of itself.
_MIN_WHOLE_SUM = 10  # A smaller whole number equals the sum of those above it by chance.
_MIN_FILLED_SHARE_IF_REQUIRED = 0.9  # Loans are taken to need a column if more than this share of them fill it.


def is_footer(row: Sequence[str], width: int) -> bool:
    """Tell whether a row at the table's end is empty, a total or a note. It may have fewer fields than `width`.

    A note is a single cell of several words, in a table of more than two columns.
    """
    filled = [cell.strip() for cell in row if cell.strip()]
    if not filled:
        return True
    label = filled[0]
    if _ONLY_A_TOTAL_WORD.fullmatch(label) or (len(row) < width and re.search(_STARTS_OR_ENDS_WITH_TOTAL_WORD, label)):
        return True
    is_prose = len(label.split()) > 1 and bool(re.search(r"[^\W\d]{2}", label))
    return len(filled) == 1 and width > 2 and is_prose


def _as_texts(values: pd.Series) -> list[str]:
    return ["" if pd.api.types.is_scalar(cell) and pd.isna(cell) else str(cell) for cell in values]


def _count_footer_rows(frame: pd.DataFrame) -> int:
    """Return how many of the last rows are totals or notes. A label that other rows share is a category, and no total.

    If every row that is examined looks like a footer, none is believed to be one.
    """
    for count in range(min(len(frame), _MAX_FOOTER_ROWS)):
        row = _as_texts(frame.iloc[-1 - count])
        if not is_footer(row, len(row)):
            return count
        label_column = next((j for j, cell in enumerate(row) if cell.strip()), 0)
        if (frame.iloc[:, label_column].astype(str) == row[label_column]).sum() > 1:
            return count
    return 0


def _may_have_letters(text: pd.Series) -> bool:
    """Tell from the raw bytes whether a column may hold a letter. This rules out a column of numbers at once."""
    array = pa.array(text)
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    return any(np.frombuffer(chunk.buffers()[2] or b"", np.uint8).max(initial=0) >= ord("A") for chunk in chunks)


def _total_labels(frame: pd.DataFrame) -> pd.Series:
    """Return each row's leftmost cell that starts or ends with a word such as "Total", indexed by row position.

    Rows without such a cell are left out.
    """
    labels = pd.Series(dtype=object)
    for _, column in frame.iloc[:, :_MAX_LABEL_COLUMNS].items():
        if not cells.is_text(column):
            continue
        text = column.astype("string[pyarrow]")
        if not _may_have_letters(text):
            continue
        text = text.reset_index(drop=True)
        text = text[text.str.contains(_STEM_OF_TOTAL_WORD, case=False).fillna(False).astype(bool)]
        text = text[text.str.contains(_STARTS_OR_ENDS_WITH_TOTAL_WORD).fillna(False).astype(bool)].astype(object)
        labels = labels.combine_first(text) if len(labels) else text
    return labels.sort_index()


def _amounts(frame: pd.DataFrame, suspect_rows: Sequence[int]) -> Array:
    """Return the numbers in which a total could show, as an array (n_rows, k). What is no number is 0.

    It holds the numeric columns, and each text column once for every decimal mark under which the first few
    `suspect_rows` have a number in it.
    """
    amounts = [np.zeros(len(frame))]
    for _, column in frame.iloc[:, :_MAX_AMOUNT_COLUMNS].items():
        if column.dtype.kind in "iuf":
            amounts.append(column.to_numpy(float, na_value=np.nan))
        elif cells.is_text(column):
            suspect_cells = _as_texts(column.iloc[list(suspect_rows[:_MAX_ROWS_TO_FIND_AMOUNT_COLUMNS])])
            for mark in cells.DECIMAL_MARKS:
                if any(cells.number(cell.strip(), mark) for cell in suspect_cells):
                    position, distinct = pd.factorize(column)
                    values = [cells.number(cell.strip(), mark) for cell in distinct]
                    amounts.append(np.array([*values, None], float)[position])
    return np.nan_to_num(np.column_stack(amounts), posinf=0, neginf=0)


def _adds_up(row: Array, above: Array) -> bool:
    """Tell whether any amount in `row` (k,) is the sum of several in its column of `above` (n, k)."""
    has_several_terms = np.count_nonzero(above, axis=0) > 1
    is_beyond_chance = (np.abs(row) >= _MIN_WHOLE_SUM) | (row != np.round(row))
    is_the_sum = np.isclose(above.sum(axis=0), row, rtol=_SUM_TOLERANCE, atol=0)
    return bool((has_several_terms & is_beyond_chance & is_the_sum).any())


def _confirm_labelled_totals(frame: pd.DataFrame, labels: pd.Series) -> Array:
    """Return a mask of the frame's rows that have one of the `labels`, and a second sign of being a total.

    The row sums the loans since the previous total, or all loans if it is the last. Or it leaves blank a quarter of
    the columns that nearly all loans fill. Or its label leaves no doubt, as "Subtotal" does.
    """
    labelled_rows = labels.index.to_numpy(int)
    is_loan = ~np.isin(np.arange(len(frame)), labelled_rows)
    amounts = _amounts(frame, labelled_rows)
    is_blank = np.column_stack([layout.blank_cells(column) for _, column in frame.items()])
    is_required = np.zeros(frame.shape[1], bool)
    if is_loan.any():
        is_required = is_blank[is_loan].mean(axis=0) < 1 - _MIN_FILLED_SHARE_IF_REQUIRED

    is_total = np.zeros(len(frame), bool)
    group_start = 0
    for row, label in labels.items():
        group = amounts[group_start:row][is_loan[group_start:row]]
        is_a_sum = _adds_up(amounts[row], group) or (
            row == labelled_rows[-1] and _adds_up(amounts[row], amounts[is_loan])
        )
        lacks_required_cells = is_blank[row, is_required].sum() >= max(1, is_required.sum() / 4)
        if is_a_sum or lacks_required_cells or _CERTAINLY_A_TOTAL.search(label):
            is_total[row] = True
            group_start = row + 1
    # The rows of one label are decided together: a label that loans have too is a category, whatever a few look like.
    share_of_totals = pd.Series(is_total[labelled_rows], labels.index).groupby(labels).transform("mean")
    is_total[labelled_rows] = (share_of_totals >= 0.5).to_numpy()
    return is_total


def _ends_in_unlabelled_total(body: pd.DataFrame, is_total: Array) -> bool:
    """Tell whether the last row lacks the first cell, unlike the first row, and sums the rows that are no totals."""
    is_blank = layout.blank_cells(body.iloc[:, 0])
    if is_blank[0] or not is_blank[-1]:
        return False
    amounts = _amounts(body, [len(body) - 1])
    return _adds_up(amounts[-1], amounts[:-1][~is_total[:-1]])


def find_totals(frame: pd.DataFrame, is_last_piece: bool) -> tuple[Array, Array]:
    """Return a mask of a piece's rows that are not loans, and one of those that are kept though they may be totals.

    Notes, and a total without a label, are looked for only at the end of the file's last piece.
    """
    is_total = np.zeros(len(frame), bool)
    is_doubtful = np.zeros(len(frame), bool)
    n_body = len(frame) - (_count_footer_rows(frame) if is_last_piece else 0)
    is_total[n_body:] = True
    body = frame.iloc[:n_body]

    labels = _total_labels(body)
    max_rows_per_label = max(2, n_body // 3)  # A commoner label is a category.
    labels = labels[labels.map(labels.value_counts()) <= max_rows_per_label]
    if len(labels):
        is_total[:n_body] = _confirm_labelled_totals(body, labels)
        for row, label in labels.drop_duplicates(keep=False).items():
            is_last_row = is_last_piece and row == n_body - 1
            is_doubtful[row] = not is_total[row] and bool(is_last_row or _ONLY_A_TOTAL_WORD.fullmatch(label.strip()))
    if is_last_piece and n_body > 2 and not is_total[n_body - 1]:
        is_total[n_body - 1] = _ends_in_unlabelled_total(body, is_total[:n_body])
    return is_total, is_doubtful
