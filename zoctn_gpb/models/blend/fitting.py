"""Fit a blend: read the loans once for all parts, fit the parts, and stack them."""

from dataclasses import replace

import numpy as np

from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.blend import stacking
from zoctn_gpb.models.blend.model import BlendModel
from zoctn_gpb.models.blend.parts import parts_for
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.training.reading import read_all_loans, read_training_data
from zoctn_gpb.models.training_options import TrainingOptions


def _suited_to_the_loans(options: TrainingOptions, loans: Loans) -> TrainingOptions:
    """Keep the period effect only if the loans span several periods, and then let any GP follow time too."""
    with collect_warnings():  # The loans are read again under the resulting options, and that reading warns.
        rows = read_all_loans(loans, replace(options, period_effect=False)).task_data
    has_periods = bool(options.period_effect and rows.time is not None and np.ptp(rows.time) > 0)
    if has_periods:
        return replace(options, gp="auto" if rows.points is None else "spatiotemporal")
    if options.period_features is not None:
        raise InputError("period_features needs loans from several periods: give time= or three coords.")
    return replace(options, period_effect=False)


def fit_and_stack(training: TrainingData, *, verbose: bool) -> BlendModel:
    """Fit the parts to encoded loans, and return their mixture."""
    folds = holdout.folds(training.task_data, training.seed)
    models = stacking.fit_parts(parts_for(training, folds), verbose)
    return stacking.stack(models, training, folds)


def fit_blend(loans: Loans, options: TrainingOptions, *, verbose: bool) -> tuple[BlendModel, TrainingData]:
    """Return the fitted mixture, and the training data whose rows all its parts share."""
    options = replace(options, random_state=option_checks.seed(options.random_state))
    options = _suited_to_the_loans(options, loans)
    training = read_training_data(loans, options)
    target.warn_of_a_heap(training.known_losses)
    return fit_and_stack(training, verbose=verbose), training
