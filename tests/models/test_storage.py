"""Model files: round trips, damaged files, and the files of earlier format versions."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import field_data
from zoctn_gpb import (
    FractionalBoost,
    FractionalLinear,
    ZOCTNGPBoost,
    _archive,
    _files,
    explain,
    load,
    load_backtest,
    simulate_portfolio,
)
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import load_calibration

STORED = Path(__file__).parents[1] / "stored"
X, y, coords, _ = field_data(600, sites=12, periods=3)
X = X.assign(kind=np.where(X["u"] > 0, "é", "<b>"), w=X["w"].where(X["v"] < 1))


@pytest.mark.parametrize(
    "model",
    [
        ZOCTNGPBoost(engine="native", monotone_constraints={"u": np.int64(1)}, projection="km"),
        ZOCTNGPBoost(scale="covariates", interior="spline"),
        FractionalLinear(scale="covariates", scale_features=("u",), interior="spline"),
        *(estimator(name, gp=None) for estimator in (FractionalBoost, FractionalLinear) for name in LIKELIHOODS),
    ],
    ids=str,
)
def test_a_loaded_model_is_the_same_model(model, tmp_path):
    model.fit(X, y, coords).save(tmp_path / "a")
    loaded = load(tmp_path / "a")
    loaded.save(tmp_path / "b")
    assert type(loaded) is type(model)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    outputs = [lambda m: m.predict(X, coords), lambda m: explain(m, X[:20], coords[:20]).values]
    if model.likelihood != "quasi_bernoulli":
        outputs.append(lambda m: simulate_portfolio(m, X, np.ones(600), coords, 20).losses)
    if isinstance(model, FractionalLinear):
        outputs.append(lambda m: m.summary())
    for output in outputs:
        np.testing.assert_array_equal(output(loaded), output(model))


def test_the_file_does_not_grow_with_loans_in_the_same_cells(tmp_path):
    for n in (2000, 20_000):
        model = ZOCTNGPBoost(n_estimators=10, num_leaves=8, engine="custom")
        model.fit(*field_data(n, sites=12, periods=3)[:3]).save(tmp_path / str(n))
    assert (tmp_path / "20000").stat().st_size < 1.1 * (tmp_path / "2000").stat().st_size


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    intact = ZOCTNGPBoost(n_estimators=3, engine="custom").fit(X, y, coords).to_bytes()
    path = tmp_path / "model"
    flipped = [intact[:at] + bytes([intact[at] ^ 1]) + intact[at + 1 :] for at in range(0, len(intact), 37)]
    cases = dict.fromkeys([*flipped, intact[:-1], intact[:300], b"", b"\x80\x04pickle"], "damaged")
    cases[_archive.pack("model", 99, {}, {})] = "format version 99.*Upgrade"
    cases[_archive.pack("fold", 1, {}, {})] = "not a model file"
    cases[_archive.pack("model", 1, {}, {})] = "not a valid model file"
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), _files.atomic(tmp_path / "file") as partial:
        partial.write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("folder", sorted(STORED.glob("v*")), ids=lambda path: path.name)
def test_files_of_every_format_version_load_unchanged(folder):
    expected = json.loads((folder / "expected.json").read_text())
    loans = pd.read_csv(folder / "loans.csv")
    for name, values in expected["models"].items():
        forecast = load(folder / name).predict_distribution(loans, loans[["default_year", "lon", "lat"]])
        np.testing.assert_allclose([forecast.mean(), forecast.ppf(0.9)], values, rtol=1e-9)
    if "calibrated" in expected:
        calibrated = load_calibration(folder / "calibration.zoctn").predict(loans)
        np.testing.assert_array_equal(calibrated["calibrated_lgd"], expected["calibrated"])
    result = load_backtest(folder / "backtest")
    assert result.failures.empty
    assert len(result.trials)
    assert result.model("gp").gp_ == "spatiotemporal"
    np.testing.assert_allclose(result.predictions["mean"], expected["mean"], rtol=1e-12)
    np.testing.assert_allclose(result.portfolio["q99"], expected["q99"], rtol=1e-12)
    np.testing.assert_allclose(result.summary()["crps"], expected["crps"], rtol=1e-12)
    np.testing.assert_allclose(
        result.forecasts("gp", 2010)[1].mean(),
        result.predictions.query("model == 'gp' and period == 2010").dropna(subset="y")["mean"],
    )


def test_a_model_of_the_latest_version_is_written_as_it_was_stored():
    for path in (STORED / "v3").glob("*.zoctn"):
        if path.name != "calibration.zoctn":
            stored, stored_arrays = _archive.unpack(path.read_bytes(), "model", 3, "")
            written, written_arrays = _archive.unpack(load(path).to_bytes(), "model", 3, "")
            assert json.dumps(written | {"written_by": ""}) == json.dumps(stored | {"written_by": ""})
            assert list(written_arrays) == list(stored_arrays)


def test_loading_and_forecasting_import_no_fitting_code():
    code = (
        "import glob, sys, pandas as pd, zoctn_gpb\n"
        "loans = pd.read_csv('loans.csv')\n"
        "for path in set(glob.glob('*.zoctn')) - {'calibration.zoctn'}:\n"
        "    zoctn_gpb.load(path).predict(loans, loans[['default_year', 'lon', 'lat']])\n"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=STORED / "v3", capture_output=True, text=True, check=True)
    ours = [name for name in done.stdout.split() if name.startswith("zoctn_gpb.")]
    assert "zoctn_gpb.models.blend.model" in ours
    assert not [name for name in ours if {"engines", "training", "fitting", "hazard", "growing"} & set(name.split("."))]


def test_importing_is_light_and_a_native_model_loads_without_gpboost():
    code = (
        "import sys, zoctn_gpb, zoctn_gpb.cli; assert not {'numpy', 'pandas'} & set(sys.modules)\n"
        "sys.modules['gpboost'] = None\n"
        "import pandas as pd; loans, model = pd.read_csv('loans.csv'), zoctn_gpb.load('native.zoctn')\n"
        "print(model.engine_, len(model.predict(loans, loans[['lon', 'lat']])))"
    )
    process = subprocess.run(
        [sys.executable, "-c", code], cwd=STORED / "v1", capture_output=True, text=True, check=True
    )
    assert process.stdout == "native 12\n"


def test_a_file_of_version_1_still_takes_a_blank_as_zero_and_says_so():
    model = load(STORED / "v1/native.zoctn")
    loans = pd.read_csv(STORED / "v1/loans.csv")
    with pytest.warns(DataWarning, match="'original_upb' is missing.*takes that as 0"):
        with_blank = model.predict(loans.assign(original_upb=np.nan), loans[["lon", "lat"]])
        with_zero = model.predict(loans.assign(original_upb=0), loans[["lon", "lat"]])
    np.testing.assert_array_equal(with_blank, with_zero)
