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
from zoctn_gpb.backtesting.records import Fold, Manifest
from zoctn_gpb.backtesting.settings import Draws, Roles, Window
from zoctn_gpb.errors import InputError, warn

VERSION = 2  # a fold of version 1 also held its forecast's parts, which its model gives again
MANIFEST = "backtest.zoctn"
TABLES = (
    "verdict",
    "summary",
    "by_period",
    "segments",
    "comparison",
    "predictions",
    "folds",
    "portfolio",
    "trials",
    "cohorts",
)
WRITTEN = (MANIFEST, "report.html", *(f"{table}.csv" for table in TABLES))


def key_of(recipe: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(_archive.plain(recipe), sort_keys=True).encode()).hexdigest()[:24]


def _stored(manifest: Manifest) -> dict[str, Any]:
    keys = {"folds": manifest.folds, "portfolios": manifest.portfolios}
    return manifest.config() | {name: [[*job, key] for job, key in own.items()] for name, own in keys.items()}


def _restored(stored: dict[str, Any]) -> Manifest:
    setup = dict(stored["setup"])
    window = Window(setup.pop("freq"), setup.pop("window"), setup.pop("gap"), setup.pop("open_workouts", "drop"))
    return Manifest(
        roles=Roles(**setup),
        window=window,
        draws=Draws(stored["seed"], stored["n_sims"], stored["portfolio_method"]),
        release=stored["zoctn_gpb"],
        **{
            name: stored[name]
            for name in ("periods", "models", "search", "fingerprint", "versions", "description", "warnings")
        },
        segments=stored.get("segments", []),
        folds={(model, period): key for model, period, key in stored["folds"]},
        portfolios={(model, period): key for model, period, key in stored["portfolios"]},
    )


class Folder:
    def __init__(self, path: PathArg) -> None:
        self.path = Path(path)

    def _read(self, name: str, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
        return _archive.unpack(_archive.read(self.path / name), kind, VERSION, str(self.path / name))

    def begin(self, manifest: Manifest, frame: pd.DataFrame) -> None:
        """Record a run, and remove the tables and the report of the one before, which would outlive a kill."""
        if (self.path / MANIFEST).exists():
            try:
                before = self._read(MANIFEST, "backtest")[0]
            except InputError as error:
                if "format version" in str(error):
                    raise
            else:
                if before["fingerprint"] != manifest.fingerprint:
                    warn(f"The folds in {self.path} are of other data or settings. They are kept, but not used.")
            for name in WRITTEN[1:]:
                (self.path / name).unlink(missing_ok=True)
        self.record(manifest, frame)

    def record(self, manifest: Manifest, frame: pd.DataFrame) -> None:
        buffer = io.BytesIO()
        frame.to_parquet(buffer)
        arrays = {"data": np.frombuffer(buffer.getvalue(), np.uint8)}
        _archive.write(self.path / MANIFEST, _archive.pack("backtest", VERSION, _stored(manifest), arrays))

    def manifest(self) -> tuple[Manifest, pd.DataFrame]:
        if not (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} is not a backtest's folder: it has no {MANIFEST}.")
        manifest, arrays = self._read(MANIFEST, "backtest")
        return _restored(manifest), pd.read_parquet(pa.BufferReader(arrays["data"].tobytes()))

    def put(self, fold: Fold, recipe: dict[str, Any], manifest: Manifest) -> None:
        key, facts = key_of(recipe), {name: value for name, value in vars(fold).items() if name != "arrays"}
        content = {
            "key": key,
            "facts": facts,
            "setup": manifest.config()["setup"],
            "versions": manifest.versions,
            **recipe,
        }
        _archive.write(self.path / "folds" / f"{key}.zoctn", _archive.pack("fold", VERSION, content, fold.arrays))

    def get(self, key: str) -> Fold:
        """The fold, or one whose error says why it cannot be had."""
        if not (self.path / "folds" / f"{key}.zoctn").exists():
            return Fold(error="Not computed yet. Run the backtest again to resume.")
        try:
            content, arrays = self._read(f"folds/{key}.zoctn", "fold")
            if content["key"] != key:
                raise InputError(f"The file folds/{key}.zoctn holds another fold.")
        except InputError as error:
            warn(str(error))
            return Fold(error=str(error))
        return Fold(arrays, **content["facts"])
