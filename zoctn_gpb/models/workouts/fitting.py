"""Complete a model of the loss given a workout's length into a model of the final loss."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._runtime import thinning
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.training.data import TrainingData, Workouts
from zoctn_gpb.models.workouts import immaturity
from zoctn_gpb.models.workouts.hazard import fit_hazard
from zoctn_gpb.models.workouts.model import WorkoutModel

_MAX_LOANS_FOR_A_SLOPE = 30  # Open loans differ little in how their mean LGD follows the latent mean.


def _with_immaturity(model: WorkoutModel, workouts: Workouts) -> WorkoutModel:
    """Give the model the shared error that its share of open loans calls for, and warn if there is one."""
    loans = workouts.loans
    is_open = np.isnan(loans.task_data.y)
    counts = None if loans.weights_are_amounts else loans.task_data.weight
    open_share = float(np.average(is_open, weights=counts))
    lgd_sd = immaturity.error_sd_in_lgd(open_share)
    if not lgd_sd:
        return model
    has_distribution = model.describe().has_distribution
    immaturity.warn_of_immaturity(open_share, has_distribution)
    if not has_distribution:
        return model
    open_rows = np.flatnonzero(is_open)[thinning(is_open.sum(), _MAX_LOANS_FOR_A_SLOPE)]
    open_loans = replace(loans.batch(), open_for=workouts.months).take(open_rows)
    latent_sd = immaturity.latent_sd_of_shared_error(lgd_sd, model.forecast(open_loans).distribution())
    return replace(model, immaturity_sd=latent_sd)


def with_hazard(training: TrainingData, loss: FittedModel) -> FittedModel:
    """Fit the hazard of ending, and join it to the model of the `loss`. Without workouts, return that model."""
    workouts = training.workouts
    if workouts is None:
        return loss
    n_open = int(np.isnan(workouts.loans.task_data.y).sum())
    return _with_immaturity(WorkoutModel(loss, fit_hazard(workouts), workouts.duration_bins, n_open), workouts)
