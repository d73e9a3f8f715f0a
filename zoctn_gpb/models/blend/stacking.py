"""Fit a blend's parts on all cores, and weight them by stacking: by their CRPS on held-out loans."""

from collections.abc import Sequence

import numpy as np

from zoctn_gpb._runtime import progress, thinning, thread_map, threads
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import EngineError, FitWarning, reason, warn
from zoctn_gpb.models.blend.model import BlendModel, PartScore
from zoctn_gpb.models.blend.parts import Job
from zoctn_gpb.models.blend.stacking_weights import crps_cross_products, integration_edges, stacking_weights
from zoctn_gpb.models.contract import FittedModel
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


def _held_out_products(models: dict[str, list[FittedModel]], training: TrainingData, scored: Sequence[Array]) -> Array:
    """Return the `crps_cross_products` of the parts' forecasts of each fold's `scored` rows, one fold after another."""
    edges = integration_edges(training.task_data.y)
    products = []
    for fold, rows in enumerate(scored):
        loans = training.take(rows)
        forecasts = [by_fold[fold].forecast(loans.batch()).distribution() for by_fold in models.values()]
        products.append(crps_cross_products(loans.task_data.y, forecasts, edges))
    return np.concatenate(products)


def stack(models: dict[str, list[FittedModel]], training: TrainingData, folds: Sequence[Array]) -> BlendModel:
    """Return the blend of the parts' last models, under the weights that their other models earn on the `folds`."""
    scored = [np.flatnonzero(fold)[thinning(fold.sum(), _MAX_SCORED_LOANS_PER_FOLD)] for fold in folds]
    products = _held_out_products(models, training, scored)
    held_out = training.task_data.take(np.concatenate(scored))
    part_weights = stacking_weights(products, held_out.weight, held_out.period)

    # The mean CRPS under the weights w is w @ mean_products @ w.
    mean_products = np.average(products, axis=0, weights=held_out.weight)
    scores = [PartScore(*row) for row in zip(models, part_weights.tolist(), np.diag(mean_products).tolist())]
    final_models = {name: by_fold[-1] for name, by_fold in models.items()}
    for name, model in final_models.items():
        if not model.describe().converged:
            warn(
                f"The blend's part {name!r} has not converged, or one of its estimates ran off. Its weight goes by how "
                "well it forecast held-out loans. Look for rare categories whose losses are all 0 or all 1.",
                FitWarning,
            )
    return BlendModel(final_models, scores, float(part_weights @ mean_products @ part_weights), len(products))
