"""Fit a blend by stacking: score each part on held-out loans, weight the parts by CRPS, and refit those that count."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import EngineError, FitWarning, collect_warnings, reason, warn
from zoctn_gpb.models.blend.candidates import Part
from zoctn_gpb.models.blend.model import BlendModel, PartScore
from zoctn_gpb.models.blend.stacking_weights import crps_cross_products, integration_edges, stacking_weights
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData

_MAX_SCORED_LOANS_PER_FOLD = 6000  # A larger fold is thinned, to save time.


def _out_of_fold_forecasts(
    part: Part, folds: Sequence[Array], scored: Sequence[Array]
) -> tuple[CrossFit, list[Distribution]]:
    """Fit a part without each fold in turn, and forecast that fold's `scored` rows.

    These fits are thrown away, and the blend has already warned of the loans. So their warnings are not passed on.
    """
    with collect_warnings():
        training = part.prepare()
        cross_fit = part.cross_fit(training, folds)
    batches = [training.take(rows).batch() for rows in scored]
    forecasts = [model.forecast(batch).distribution() for model, batch in zip(cross_fit.models, batches)]
    return replace(cross_fit, models=()), forecasts


def _final_fit(name: str, part: Part, cross_fit: CrossFit) -> FittedModel:
    """Fit a part to all the loans, and pass on what that fit warns of."""
    with collect_warnings():
        training = part.prepare()
    model = cross_fit.fit_all(training)
    if not model.describe().converged:
        warn(
            f"The blend's part {name!r} has not converged, or one of its estimates ran off. It has its weight because "
            "it forecast held-out loans well. Look for rare categories whose losses are all 0 or all 1.",
            FitWarning,
        )
    return model


def stack(parts: dict[str, Part], shared: TrainingData, tick: Callable[[], Any]) -> BlendModel:
    """Fit the blend of the parts, which all train on the rows of `shared`. `tick` is called twice for each part."""
    data = shared.task_data
    folds = holdout.folds(data, shared.seed, regimes.ENOUGH_ROWS_FOR_STACKING)
    scored = [np.flatnonzero(fold)[thinning(fold.sum(), _MAX_SCORED_LOANS_PER_FOLD)] for fold in folds]

    cross_fits: dict[str, CrossFit] = {}
    forecasts: dict[str, list[Distribution]] = {}
    failures = []
    for name, part in parts.items():
        try:
            cross_fits[name], forecasts[name] = _out_of_fold_forecasts(part, folds, scored)
        except EngineError as error:
            failures.append(f"The blend goes without its part {name!r}, which failed. {reason(error)}")
        tick()
    if not cross_fits:
        raise EngineError(failures[0])
    for failure in failures:
        warn(failure, FitWarning)

    # A loan's CRPS under weights w is w @ products @ w, where its products have the shape (parts, parts).
    edges = integration_edges(data.y)
    by_fold = zip(scored, zip(*forecasts.values()))
    products = np.concatenate([crps_cross_products(data.y[rows], of_parts, edges) for rows, of_parts in by_fold])
    loan_weights = data.weight[np.concatenate(scored)]
    part_weights = stacking_weights(products, loan_weights, shared.seed)
    mean_products = np.average(products, axis=0, weights=loan_weights)
    part_scores = [PartScore(*row) for row in zip(cross_fits, part_weights.tolist(), np.diag(mean_products).tolist())]

    models = {}
    for part_score in part_scores:
        if part_score.weight:
            models[part_score.name] = _final_fit(part_score.name, parts[part_score.name], cross_fits[part_score.name])
        tick()
    return BlendModel(models, part_scores, float(part_weights @ mean_products @ part_weights), len(loan_weights))
