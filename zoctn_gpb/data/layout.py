"""Where the table is in a sheet or a text file: its header, its columns' names, and its empty rows."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing, quoted


def tidy(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


def key(name: object) -> str:
    """What two spellings of one column's name have in common."""
    return re.sub(r"[\s_]+", " ", tidy(name)).casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """The header's position and its count of wanted names: the first row with most, or else the first full row."""
    keys = {key(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    ranks = [(len(keys & set(map(key, row))), n > 0.6 * max(filled)) for row, n in zip(rows, filled)]
    return ranks.index(max(ranks)), max(ranks)[0]


def name_columns(header: Sequence[object], wanted: Collection[str]) -> list[str]:
    """The header's names, in the user's spelling where that differs only in case and spaces."""
    names = [tidy(name) for name in header]
    for name in wanted:
        same = [j for j, own in enumerate(names) if own == name] or [
            j for j, own in enumerate(names) if key(own) == key(name)
        ]
        if len(same) > 1:
            raise InputError(
                f"More than one column could be {quoted(name)}: {listing(names[j] for j in same)}. Rename one."
            )
        for j in same:
            names[j] = name
    return names


def blank_cells(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.StringDtype):
        return np.asarray(column.fillna("").str.strip(" \t\xa0\x1a") == "", bool)
    return column.isna().to_numpy()


def blank_rows(frame: pd.DataFrame) -> Array:
    blank = np.ones(len(frame), bool)
    for _, column in frame.items():
        if blank.any():
            blank[blank] = blank_cells(column if blank.all() else column[blank])
    return blank
