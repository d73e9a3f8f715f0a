"""These tests fit many models to simulated books, so they are slow and come last in the folder."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import field_data
from zoctn_gpb import FractionalLinear, simulation_study
from zoctn_gpb.evaluation import validation


def test_the_simulated_p_value_allows_for_dependence_where_the_t_test_does_not():
    p_values = []
    for seed in range(30):
        X, y, coords, _ = field_data(1500, sites=12, periods=5, seed=seed, time_range=1.5)
        past = coords[:, 0] < 2004
        model = FractionalLinear(engine="custom").fit(X[past], y[past], coords[past])
        table = validation.validate(model, X[~past], y[~past], coords[~past], n_sims=200)["ecb_backtest"]
        p_values.append(table.loc["portfolio", ["p_value", "p_simulated"]])
    t_test, simulated = (np.abs(np.array(p_values) - 0.5) > 0.475).mean(axis=0)
    assert t_test > 0.4 and simulated < 0.2


def test_the_simulation_study_agrees_with_the_paper_and_is_seeded():
    study = simulation_study(6)
    papers = {  # log score and its standard deviation
        ("zoctn", "zoctn"): (0.209, 0.0235),
        ("censored_beta", "censored_beta"): (0.323, 0.0282),
        ("censored_gamma", "censored_gamma"): (0.418, 0.0252),
        ("right_skewed", "beinf"): (0.0131, 0.0366),
        ("w_shaped", "tobit"): (0.619, 0.0207),
    }
    for cell, (value, sd) in papers.items():
        assert study.summary().loc[cell, "log_score"] == pytest.approx(value, abs=3 * sd / np.sqrt(6))
    assert len(study.runs) == 180 and stats.kstest(study.pit["zoctn", "zoctn"], "uniform").pvalue > 0.001
    first = study.runs.query("repetition == 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(
        simulation_study(1, n_jobs=2).runs.drop(columns="seconds"), first.drop(columns="seconds")
    )
