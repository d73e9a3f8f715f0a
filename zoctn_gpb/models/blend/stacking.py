"""Fit a blend's parts on all cores, and weight them by stacking: by their CRPS on held-out loans."""

from collections.abc import Sequence

import numpy as np

from zoctn_gpb._runtime import progress, thinning, thread_map, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.errors import EngineError, FitWarning, reason, warn
from zoctn_gpb.models.blend.model import BlendModel, PartScore
from zoctn_gpb.models.blend.parts import Job
from zoctn_gpb.models.blend.spread_correction import can_be_corrected, factor_for_mixture, with_corrected_spread
from zoctn_gpb.models.blend.stacking_weights import crps_cross_products, integration_edges, stacking_weights
from zoctn_gpb.models.contract import FittedModel, Forecast
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.trees.threads import lightgbm_threads

_MAX_SCORED_LOANS_PER_FOLD = 6000  # A larger fold is thinned, to save time.


def _run_jobs(jobs: Sequence[Job], verbose: bool) -> list[Sequence[FittedModel] | EngineError]:
    """Run the jobs side by side, and return each one's models or the error by which it failed."""
    # LightGBM's limit is shared by all threads, so it is set once here, where it is sure to be lifted last.
    with progress(len(jobs), "Blending", "fit", verbose) as bar, lightgbm_threads(threads()):

        def run(job: Job) -> Sequence[FittedModel] | EngineError:
            try:
                return job()
            except EngineError as error:
                return error
            finally:
                bar.update()

        return thread_map(run, jobs)


def fit_parts(parts: dict[str, list[Job]], verbose: bool) -> dict[str, list[FittedModel]]:
    """Return each part's models by its name: one without each fold, and last that of all loans.

    A part that fails is left out with a warning, unless all do.
    """
    results = iter(_run_jobs([job for jobs in parts.values() for job in jobs], verbose))
    models: dict[str, list[FittedModel]] = {}
    failures = {}
    for name, jobs in parts.items():
        for result in (next(results) for _ in jobs):
            if isinstance(result, EngineError):
                failures[name] = f"The blend goes without its part {name!r}, which failed. {reason(result)}"
            else:
                models.setdefault(name, []).extend(result)
    if len(failures) == len(parts):
        raise EngineError(next(iter(failures.values())))
    for failure in failures.values():
        warn(failure, FitWarning)
    return {name: models[name] for name in parts if name not in failures}


def _cross_products(forecasts: Sequence[Sequence[Forecast]], held_out: Sequence[TaskData], edges: Array) -> Array:
    """Return the `crps_cross_products` of the parts' forecasts of each fold's loans, one fold after another."""
    products = []
    for by_part, loans in zip(forecasts, held_out):
        distributions = [forecast.distribution() for forecast in by_part]
        products.append(crps_cross_products(loans.y, distributions, edges))
    return np.concatenate(products)


def stack(models: dict[str, list[FittedModel]], training: TrainingData, folds: Sequence[Array]) -> BlendModel:
    """Return the blend of the parts' last models, with the weights and the spread that suit the held-out `folds`.

    `models` is what `fit_parts` returned. The scores that the blend records are from before its spread is corrected.
    """
    scored = [np.flatnonzero(fold)[thinning(fold.sum(), _MAX_SCORED_LOANS_PER_FOLD)] for fold in folds]
    batches = (training.take(rows).batch() for rows in scored)
    forecasts = [[by_fold[fold].forecast(batch) for by_fold in models.values()] for fold, batch in enumerate(batches)]
    held_out = [training.task_data.take(rows) for rows in scored]
    products = _cross_products(forecasts, held_out, integration_edges(training.task_data.y))
    all_held_out = training.task_data.take(np.concatenate(scored))
    part_weights = stacking_weights(products, all_held_out.weight, all_held_out.period)

    # The mean CRPS under the weights w is w @ mean_products @ w.
    mean_products = np.average(products, axis=0, weights=all_held_out.weight)
    scores = [PartScore(*row) for row in zip(models, part_weights.tolist(), np.diag(mean_products).tolist())]
    final_models = {name: by_fold[-1] for name, by_fold in models.items()}
    if can_be_corrected(final_models.values(), training):
        factor = factor_for_mixture(forecasts, part_weights, held_out)
        final_models = {name: with_corrected_spread(model, factor, training) for name, model in final_models.items()}
    for name, model in final_models.items():
        if not model.describe().converged:
            warn(
                f"The blend's part {name!r} has not converged, or one of its estimates ran off. Its weight goes by how "
                "well it forecast held-out loans. Look for rare categories whose losses are all 0 or all 1.",
                FitWarning,
            )
    return BlendModel(final_models, scores, float(part_weights @ mean_products @ part_weights), len(products))
