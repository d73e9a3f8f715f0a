"""The blend's forest, where the spread of losses drifts over the years."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import ZOCTN, FractionalBoost
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.forest import fitting as forest_fitting
from zoctn_gpb.scores import crps

YEARS, PER_YEAR = 8, 800


@pytest.mark.parametrize(("growth", "at_most"), [(0.8, 0.998), (1.0, 1.002), (1.25, 0.998)])
def test_the_latest_loans_correct_the_spread(growth, at_most):
    rng, t = np.random.default_rng(0), np.repeat(np.arange(YEARS + 1), PER_YEAR)
    X = pd.DataFrame({"u": rng.standard_normal(len(t))})
    y = ZOCTN(0.5 + 0.05 * X["u"], 0.12 * growth ** (t - YEARS / 2), 0, 1).sample(1, rng)[0]
    every = FractionalBoost(period_effect=True, engine="custom").prepare(Loans(X, y, time=2000 + t))
    past, new = every.take(t < YEARS), every.take(t == YEARS)
    latest = t[t < YEARS] == YEARS - 1
    corrected, plain = (
        forest_fitting.cross_fit_forest(past, [held]).fit_all(past) for held in (latest, np.zeros_like(latest))
    )
    scores = [crps(y[t == YEARS], own.forecast(new.batch()).distribution()).mean() for own in (corrected, plain)]
    assert scores[0] / scores[1] < at_most
