"""Find the table in a sheet or a text file: its header, its columns' names, and its empty rows."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, quoted

MAX_ROWS_TO_FIND_HEADER = 100
_MIN_FILLED_SHARE_OF_HEADER = 0.6  # A row with less than this share of the fullest row's cells is taken for a title.


def clean_name(name: object) -> str:
    """Return a column's name in normal Unicode form, without invisible characters or surplus spaces."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


def _matching_key(name: object) -> str:
    """Return a key that is equal for names that differ only in case, spaces and underscores."""
    return re.sub(r"[\s_]+", " ", clean_name(name)).casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """Return the header's position among a file's first rows, and how many of the `wanted` names it holds.

    The header is the row with the most wanted names. Among equals, it is the first that is nearly full.
    """
    wanted_keys = {_matching_key(name) for name in wanted}
    n_matches = [len(wanted_keys & set(map(_matching_key, row))) for row in rows]
    n_filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    is_nearly_full = [count > _MIN_FILLED_SHARE_OF_HEADER * max(n_filled) for count in n_filled]
    ranks = list(zip(n_matches, is_nearly_full))
    position = ranks.index(max(ranks))
    return position, n_matches[position]


def name_columns(header: Sequence[object], wanted: Collection[str]) -> list[str]:
    """Return the header's names, spelled as in `wanted` where they differ only in case, spaces and underscores.

    An exact match goes before a loose one. A wanted name that matches two columns is refused.
    """
    names = [clean_name(name) for name in header]
    for wanted_name in wanted:
        matches = [j for j, name in enumerate(names) if name == wanted_name]
        if not matches:
            matches = [j for j, name in enumerate(names) if _matching_key(name) == _matching_key(wanted_name)]
        if len(matches) > 1:
            candidates = listing(names[j] for j in matches)
            raise InputError(f"More than one column could be {quoted(wanted_name)}: {candidates}. Rename one.")
        if matches:
            names[matches[0]] = wanted_name
    return names


def blank_cells(column: pd.Series) -> Array:
    """Return a mask of the cells that are missing, or hold only spaces or the old end-of-file character."""
    if isinstance(column.dtype, pd.StringDtype):
        return np.asarray(column.fillna("").str.strip(" \t\xa0\x1a") == "", bool)
    return column.isna().to_numpy()


def blank_rows(frame: pd.DataFrame) -> Array:
    """Return a mask of the rows whose cells are all blank. Each column is read only in the rows that still may be."""
    is_blank = np.ones(len(frame), bool)
    for _, column in frame.items():
        if is_blank.any():
            is_blank[is_blank] = blank_cells(column if is_blank.all() else column[is_blank])
    return is_blank
