"""A model that forecasts only means has no draws of the cycle, and no chance of a total loss."""

import numpy as np
import pandas as pd

from zoctn_gpb import FractionalLinear
from zoctn_gpb.regulatory import calibrate, monitor

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"u": rng.standard_normal(3000), "year": np.repeat(np.arange(2000, 2006), 500)})
BOOK["lgd"] = np.clip(0.4 + 0.12 * BOOK["u"] + 0.05 * np.sin(BOOK["year"]) + 0.2 * rng.standard_normal(3000), 0, 1)


def fitted():
    return FractionalLinear("quasi_bernoulli", period_effect=True).fit(BOOK[["u"]], BOOK["lgd"], time=BOOK["year"])


def test_an_ordinary_bad_year_does_not_fail_its_level():
    model = fitted()
    X = BOOK[["u"]]
    losses = model.predict(X, time=2006) + 0.1 * np.random.default_rng(1).standard_normal(3000)
    statuses = [
        monitor(model, X, np.clip(losses + rise, 0, 1), time=2006).table["status"]["level"] for rise in (0.04, 0.2)
    ]
    assert statuses == ["warn", "fail"]


def test_its_calibration_does_not_claim_to_add_losses_above_one():
    notes = calibrate(fitted(), BOOK, time="year", pools=1, seen=False).notes
    assert notes["Losses above 1"].startswith("Kept. Forecasts leave them out")
