"""The blend's forest, where the spread of losses drifts over the years."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import ZOCTN, FractionalBoost
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.forest import fitting as forest_fitting
from zoctn_gpb.scores import crps

YEARS = 8
PER_YEAR = 800


@pytest.mark.parametrize(("growth", "max_crps_ratio"), [(0.8, 0.998), (1.0, 1.002), (1.25, 0.998)])
def test_the_latest_loans_correct_the_spread(growth, max_crps_ratio):
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(YEARS + 1), PER_YEAR)
    X = pd.DataFrame({"u": rng.standard_normal(len(year))})
    y = ZOCTN(0.5 + 0.05 * X["u"], 0.12 * growth ** (year - YEARS / 2), 0, 1).sample(1, rng)[0]
    loans = FractionalBoost(period_effect=True, engine="custom").prepare(Loans(X, y, time=2000 + year))
    past = loans.take(year < YEARS)
    new = loans.take(year == YEARS)
    is_latest = year[year < YEARS] == YEARS - 1
    corrected, plain = (
        forest_fitting.cross_fit_forest(past, [held_out]).fit_all(past)
        for held_out in (is_latest, np.zeros_like(is_latest))
    )
    scores = [crps(y[year == YEARS], model.forecast(new.batch()).distribution()).mean() for model in (corrected, plain)]
    assert scores[0] / scores[1] < max_crps_ratio
