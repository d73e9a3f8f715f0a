"""A backtest's folder. `docs/formats.md` describes it.

A fold's file is named by a hash of all that decides its content, so folds of other data or settings can lie
beside it and are never taken for it. The manifest says which files make up the latest run.
"""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from zoctn_gpb import _archive
from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError, warn
from zoctn_gpb.evaluation.folds import Fold

VERSION = 1
MANIFEST = "backtest.zoctn"
TABLES = ("summary", "by_period", "segments", "comparison", "predictions", "folds", "portfolio", "trials", "cohorts")
WRITTEN = (MANIFEST, "report.html", *(f"{table}.csv" for table in TABLES))


def key_of(recipe: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(_archive.plain(recipe), sort_keys=True).encode()).hexdigest()[:24]


class Folder:
    def __init__(self, path: PathArg) -> None:
        self.path = Path(path)

    def _read(self, name: str, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
        return _archive.unpack(_archive.read(self.path / name), kind, VERSION, str(self.path / name))

    def begin(self, manifest: dict[str, Any], frame: pd.DataFrame) -> None:
        """Record a run, and remove the tables and the report of the one before, which would outlive a kill."""
        if (self.path / MANIFEST).exists():
            try:
                before = self._read(MANIFEST, "backtest")[0]
            except InputError as error:
                if "format version" in str(error):
                    raise
            else:
                if before["fingerprint"] != manifest["fingerprint"]:
                    warn(f"The folds in {self.path} are of other data or settings. They are kept, but not used.")
            for name in WRITTEN[1:]:
                (self.path / name).unlink(missing_ok=True)
        self.record(manifest, frame)

    def record(self, manifest: dict[str, Any], frame: pd.DataFrame) -> None:
        buffer = io.BytesIO()
        frame.to_parquet(buffer)
        arrays = {"data": np.frombuffer(buffer.getvalue(), np.uint8)}
        _archive.write(self.path / MANIFEST, _archive.pack("backtest", VERSION, manifest, arrays))

    def manifest(self) -> tuple[dict[str, Any], pd.DataFrame]:
        if not (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} is not a backtest's folder: it has no {MANIFEST}.")
        manifest, arrays = self._read(MANIFEST, "backtest")
        return manifest, pd.read_parquet(pa.BufferReader(arrays["data"].tobytes()))

    def put(self, key: str, fold: Fold, provenance: dict[str, Any]) -> None:
        content = {"key": key, "facts": fold.facts, **provenance}
        _archive.write(self.path / "folds" / f"{key}.zoctn", _archive.pack("fold", VERSION, content, fold.arrays))

    def get(self, key: str) -> Fold:
        """The fold, or one whose error says why it cannot be had."""
        if not (self.path / "folds" / f"{key}.zoctn").exists():
            return Fold({"error": "Not computed yet. Run the backtest again to resume."})
        try:
            content, arrays = self._read(f"folds/{key}.zoctn", "fold")
            if content["key"] != key:
                raise InputError(f"The file folds/{key}.zoctn holds another fold.")
        except InputError as error:
            warn(str(error))
            return Fold({"error": str(error)})
        return Fold(content["facts"], arrays)
