"""Store small files of a new format version, from simulated loans: python tests/stored/make.py v3

A folder that exists is never rewritten: it stands for what users have on their disks.
"""

import json
import pickle
import sys
from pathlib import Path

from zoctn_gpb import RandomSearch, backtest, make_model
from zoctn_gpb.data import simulate_book
from zoctn_gpb.regulatory import calibrate

if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    features = ["original_upb", "occupancy", "original_debt_to_income"]
    coord_columns = ["default_year", "lon", "lat"]
    book = simulate_book(400, first_year=2008, last_year=2010)
    loans = book[features + coord_columns][-12:]
    loans.to_csv(folder / "loans.csv", index=False)
    models = {
        "native.zoctn": make_model("boost_spatial", n_estimators=5, engine="native", projection="km"),
        "flexible.zoctn": make_model("boost_spatiotemporal", n_estimators=5, scale="covariates", interior="spline"),
        "linear.zoctn": make_model("linear", scale="covariates"),
        "gamma.zoctn": make_model("linear_censored_gamma_spatial"),
    }
    models |= {
        "hurdle.zoctn": make_model("boost_hurdle", n_estimators=5, period_effect=True, time_column="default_year"),
        "blend.zoctn": make_model("blend"),
        "scorecard.zoctn": make_model("scorecard"),
        "levels.zoctn": make_model("linear", random_effects=["occupancy", "original_debt_to_income"]),
    }
    months = (book["resolved_date"] - book["default_date"]).dt.days / 30.4
    is_open = book.index % 5 < 2
    expected = {"models": {}}
    for name, model in models.items():
        y = book["lgd"]
        fit_options = {}
        if name in ("hurdle.zoctn", "scorecard.zoctn"):
            y = y.mask(is_open)
            fit_options = {"workout": months}
        X = book[[*features, model.time_column] if model.time_column else features]
        model.fit(X, y, book[coord_columns], **fit_options)
        forecast = model.predict_distribution(loans, loans[coord_columns])
        expected["models"][name] = [forecast.mean().tolist(), forecast.ppf(0.9).tolist()]
        model.save(folder / name)
    (folder / "linear.pickle").write_bytes(pickle.dumps(models["linear.zoctn"]))
    calibration = calibrate(models["linear.zoctn"], book, pools=2)
    calibration.save(folder / "calibration.zoctn")
    expected["calibrated"] = calibration.predict(loans)["calibrated_lgd"].tolist()
    setup = {
        "target": "lgd",
        "time": "default_year",
        "coords": coord_columns[1:],
        "features": features,
        "first_test": 2010,
    }
    options = {"exposure": "upb_at_default", "resolved": "resolved_date", "n_sims": 100, "search": RandomSearch(2)}
    model = make_model("boost_spatiotemporal", n_estimators=5, engine="custom")
    result = backtest({"gp": model}, book, **setup, **options, out=folder / "backtest", report=False)
    columns = {"mean": result.predictions["mean"], "q99": result.portfolio["q99"], "crps": result.summary()["crps"]}
    expected |= {name: list(values) for name, values in columns.items()}
    (folder / "expected.json").write_text(json.dumps(expected))
    for path in (*folder.glob("backtest/*.csv"), *folder.glob("backtest/.lock")):
        path.unlink()
