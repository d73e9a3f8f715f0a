"""Write and read a backtest's folder. `docs/formats.md` describes its files.

A fold's file is named by its key: a hash of its recipe, which is all that decides its content. So folds of other data
or settings can lie beside it and are never taken for it. The manifest says which files make up the latest run.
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
from zoctn_gpb.backtesting.records import Fold, Job, Manifest, Recipe
from zoctn_gpb.backtesting.settings import Roles, SimulationSettings, Window
from zoctn_gpb.errors import InputError, warn

# A fold of version 1 also holds its forecast's parts, which its model can compute again. Version 3 may lack a time, and
# have an incumbent.
VERSION = 3
MANIFEST = "backtest.zoctn"
REPORT = "report.html"
WORKBOOK = "report.xlsx"
TABLES = (
    "verdict",
    "summary",
    "by_period",
    "segments",
    "comparison",
    "against_incumbent",
    "predictions",
    "folds",
    "portfolio",
    "trials",
    "cohorts",
)
_REPORT_AND_TABLES = (REPORT, WORKBOOK, *(f"{table}.csv" for table in TABLES))
WRITTEN = (MANIFEST, *_REPORT_AND_TABLES)  # Every file that a run may write, apart from its folds.
_KEY_LENGTH = 24  # In hexadecimal digits.


def key_of(recipe: Recipe) -> str:
    """Return the hash of a job's recipe, which names the job's file. Any change here orphans all stored folds."""
    text = json.dumps(_archive.plain(recipe), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]


def _fold_file(key: str) -> str:
    """Return the path of a fold's file, relative to the folder."""
    return f"folds/{key}.zoctn"


def _keys_as_rows(keys: dict[Job, str]) -> list[list[Any]]:
    """Return the jobs' keys as rows of [model, period, key], since JSON cannot index by a pair."""
    return [[model, period, key] for (model, period), key in keys.items()]


def _keys_from_rows(rows: list[list[Any]]) -> dict[Job, str]:
    return {(model, period): key for model, period, key in rows}


def _manifest_to_json(manifest: Manifest) -> dict[str, Any]:
    """Return a manifest as it is stored: its `config`, and the keys of its jobs."""
    keys = {"folds": _keys_as_rows(manifest.folds), "portfolios": _keys_as_rows(manifest.portfolios)}
    return manifest.config() | keys


def _manifest_from_json(stored: dict[str, Any]) -> Manifest:
    """Rebuild a manifest from what `_manifest_to_json` returned. "open_workouts" and "segments" may be absent."""
    setup = dict(stored["setup"])
    window = Window(
        freq=setup.pop("freq"),
        length=setup.pop("window"),
        gap=setup.pop("gap"),
        open_workouts=setup.pop("open_workouts", "drop"),
        folds=setup.pop("folds", None),
    )
    return Manifest(
        roles=Roles(**setup),
        window=window,
        draws=SimulationSettings(stored["seed"], stored["n_sims"], stored["portfolio_method"]),
        periods=stored["periods"],
        models=stored["models"],
        search=stored["search"],
        fingerprint=stored["fingerprint"],
        release=stored["zoctn_gpb"],
        versions=stored["versions"],
        description=stored["description"],
        warnings=stored["warnings"],
        segments=stored.get("segments", []),
        folds=_keys_from_rows(stored["folds"]),
        portfolios=_keys_from_rows(stored["portfolios"]),
    )


class Folder:
    """The folder at `path`, in which a backtest keeps its manifest, its data and a file for each fold."""

    def __init__(self, path: PathArg) -> None:
        self.path = Path(path)

    def _read_archive(self, name: str, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the JSON content and the arrays of one file. Raise InputError if it cannot be read as a `kind`."""
        return _archive.unpack(_archive.read(self.path / name), kind, VERSION, str(self.path / name))

    def begin_run(self, manifest: Manifest, frame: pd.DataFrame) -> None:
        """Write a new run's manifest and data, in place of any earlier run's.

        The earlier tables and report are removed first: if this run were killed, they would pass for its results. The
        earlier folds are kept. A damaged manifest is overwritten, but one whose format version we cannot read is not.
        """
        if (self.path / MANIFEST).exists():
            try:
                previous = self._read_archive(MANIFEST, "backtest")[0]
            except _archive.NewerFormatError:
                raise
            except InputError:
                pass
            else:
                if previous["fingerprint"] != manifest.fingerprint:
                    warn(f"The folds in {self.path} are of other data or settings. They are kept, but not used.")
            for name in _REPORT_AND_TABLES:
                (self.path / name).unlink(missing_ok=True)
        self.write_manifest(manifest, frame)

    def write_manifest(self, manifest: Manifest, frame: pd.DataFrame) -> None:
        """Write the manifest's file, which also holds the loans in `frame`, as Parquet."""
        parquet = io.BytesIO()
        frame.to_parquet(parquet)
        arrays = {"data": np.frombuffer(parquet.getvalue(), np.uint8)}
        _archive.write(self.path / MANIFEST, _archive.pack("backtest", VERSION, _manifest_to_json(manifest), arrays))

    def read_manifest(self) -> tuple[Manifest, pd.DataFrame]:
        """Return the latest run's manifest, and the loans that were stored with it."""
        if not (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} is not a backtest's folder: it has no {MANIFEST}.")
        content, arrays = self._read_archive(MANIFEST, "backtest")
        return _manifest_from_json(content), pd.read_parquet(pa.BufferReader(arrays["data"].tobytes()))

    def write_fold(self, fold: Fold, recipe: Recipe, manifest: Manifest) -> None:
        """Write a fold under its recipe's key. The file also holds the recipe, the setup and the packages' versions."""
        key = key_of(recipe)
        content = {
            "key": key,
            "facts": {name: value for name, value in vars(fold).items() if name != "arrays"},
            "setup": manifest.config()["setup"],
            "versions": manifest.versions,
            **recipe,
        }
        _archive.write(self.path / _fold_file(key), _archive.pack("fold", VERSION, content, fold.arrays))

    def read_fold(self, key: str) -> Fold:
        """Return the fold that is stored under `key`.

        If its file is missing or unreadable, return a fold whose `error` says so. An unreadable file also warns.
        """
        name = _fold_file(key)
        if not (self.path / name).exists():
            return Fold(error="Not computed yet. Run the backtest again to resume.")
        try:
            content, arrays = self._read_archive(name, "fold")
            if content["key"] != key:
                raise InputError(f"The file {name} holds another fold.")
        except InputError as error:
            warn(str(error))
            return Fold(error=str(error))
        return Fold(arrays, **content["facts"])
