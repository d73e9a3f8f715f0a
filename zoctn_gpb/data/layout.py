"""Where the table is in a sheet or a text file: its header, its columns' names, and rows that are not data."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, listing

_TOTAL = re.compile(
    r"((grand|overall) )?(totals?|sum|summe|gesamt|totale|totaal|average|mean)\W*(\(.*\))?", re.IGNORECASE
)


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
            raise InputError(f"More than one column could be {name!r}: {listing(names[j] for j in same)}. Rename one.")
        for j in same:
            names[j] = name
    return names


def is_afterword(cells: Sequence[str], width: int) -> bool:
    """Whether a row at the table's end is a total or a note."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    note = len(filled) == 1 and width > 2 and len(filled[0].split()) > 1 and re.search(r"[^\W\d]{2}", filled[0])
    return not filled or bool(note or _TOTAL.fullmatch(filled[0]))


def blank_rows(frame: pd.DataFrame) -> Array:
    blank = np.arange(len(frame))
    for _, column in frame.items():
        cells = column.iloc[blank]
        empty = (
            cells.fillna("").str.strip(" \t\xa0\x1a") == "" if isinstance(cells.dtype, pd.StringDtype) else cells.isna()
        )
        blank = blank[empty.to_numpy(bool)]
    return np.isin(np.arange(len(frame)), blank)


def count_afterwords(frame: pd.DataFrame) -> int:
    """How many of the last rows are totals or notes. A label that other rows share is a category, not a total."""
    for count in range(min(len(frame), 10)):
        cells = ["" if pd.isna(cell) else str(cell) for cell in frame.iloc[-1 - count]]
        first = next((j for j, cell in enumerate(cells) if cell.strip()), 0)
        if not is_afterword(cells, frame.shape[1]) or (frame.iloc[:, first].astype(str) == cells[first]).sum() > 1:
            return count
    return 0
