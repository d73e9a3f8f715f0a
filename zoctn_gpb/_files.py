"""Writing files so that nothing is lost, and text stays text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from zoctn_gpb._typing import PathArg


@contextmanager
def atomic(path: PathArg) -> Iterator[Path]:
    """Give a temporary path that becomes `path` once it is whole and on disk."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathArg, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _defused(value: Any) -> Any:
    """A spreadsheet runs a cell that starts with one of these as a formula; an apostrophe keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def spreadsheet_safe(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of `frame` in which no text and no column name can be taken for a formula."""
    safe = frame.copy(deep=False)
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(at, frame.iloc[:, at].astype(object).map(_defused))
    safe.columns = pd.Index([_defused(name) for name in frame.columns])
    return safe


def write_csv(path: PathArg, frame: pd.DataFrame) -> None:
    """Write the columns of `frame`, atomically."""
    with atomic(path) as partial:
        spreadsheet_safe(frame).to_csv(partial, index=False, lineterminator="\n")
