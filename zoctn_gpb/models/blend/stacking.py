"""Fit a blend by stacking: score each part on held-out loans, weight the parts by CRPS, and refit those that count."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import EngineError, FitWarning, collect_warnings, reason, warn
from zoctn_gpb.models.blend import stacking_weights
from zoctn_gpb.models.blend.candidates import Part
from zoctn_gpb.models.blend.model import BlendModel, PartScore
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData

_ENOUGH_HELD_OUT_LOANS = 1500  # Folds are added until this many informative loans can tell the parts apart.
_MAX_SCORED_LOANS_PER_FOLD = 6000  # A larger fold is thinned, to save time.


def _cross_fit(part: Part, folds: Sequence[Array], scored: Sequence[Array]) -> tuple[CrossFit, list[Distribution]]:
    """Fit a part without each fold in turn, and forecast that fold's `scored` rows.

    These fits are thrown away, and the blend has already warned of the loans. So their warnings are not passed on.
    """
    with collect_warnings():
        prepared = part.prepare()
        rehearsal = part.cross_fit(prepared, folds)
    batches = [prepared.take(rows).batch() for rows in scored]
    forecasts = [model.forecast(batch).distribution() for model, batch in zip(rehearsal.models, batches)]
    return replace(rehearsal, models=()), forecasts


def _final_fit(name: str, part: Part, rehearsal: CrossFit) -> FittedModel:
    """Fit a part to all the loans, and pass on what that fit warns of."""
    with collect_warnings():
        prepared = part.prepare()
    model = rehearsal.finish(prepared)
    if not model.describe().converged:
        warn(
            f"The blend's part {name!r} has not converged, or one of its estimates ran off. It has its weight because "
            "it forecast held-out loans well. Look for rare categories whose losses are all 0 or all 1.",
            FitWarning,
        )
    return model


def stack(parts: dict[str, Part], shared: TrainingData, tick: Callable[[], Any]) -> BlendModel:
    """Fit the blend of the parts, which all train on the rows of `shared`. `tick` is called twice for each part."""
    data = shared.task.data
    folds = holdout.folds(data, shared.task.seed, _ENOUGH_HELD_OUT_LOANS)
    scored = [np.flatnonzero(held_out)[:: 1 + held_out.sum() // _MAX_SCORED_LOANS_PER_FOLD] for held_out in folds]

    rehearsals: dict[str, CrossFit] = {}
    forecasts: dict[str, list[Distribution]] = {}
    failures = []
    for name, part in parts.items():
        try:
            rehearsals[name], forecasts[name] = _cross_fit(part, folds, scored)
        except EngineError as error:
            failures.append(f"The blend goes without its part {name!r}, which failed. {reason(error)}")
        tick()
    if not rehearsals:
        raise EngineError(failures[0])
    for failure in failures:
        warn(failure, FitWarning)

    # A loan's CRPS under weights w is w @ products @ w, where its products have the shape (parts, parts).
    edges = stacking_weights.edges_for(data.y)
    by_fold = zip(scored, zip(*forecasts.values()))
    products = np.concatenate(
        [stacking_weights.crps_cross_products(data.y[rows], of_parts, edges) for rows, of_parts in by_fold]
    )
    loan_weights = data.weight[np.concatenate(scored)]
    part_weights = stacking_weights.stacking_weights(products, loan_weights, shared.task.seed)
    mean_products = np.average(products, axis=0, weights=loan_weights)
    trials = [PartScore(*row) for row in zip(rehearsals, part_weights.tolist(), np.diag(mean_products).tolist())]

    models = {}
    for trial in trials:
        if trial.weight:
            models[trial.name] = _final_fit(trial.name, parts[trial.name], rehearsals[trial.name])
        tick()
    return BlendModel(models, trials, float(part_weights @ mean_products @ part_weights), len(loan_weights))
