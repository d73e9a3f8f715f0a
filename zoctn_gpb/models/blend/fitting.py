"""Fit a blend: read the loans once for all parts, fit the parts, and stack them."""

from dataclasses import replace

from zoctn_gpb.engines import holdout
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.blend import stacking
from zoctn_gpb.models.blend.model import BlendModel
from zoctn_gpb.models.blend.parts import parts_for
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.training.reading import read_training_data, spans_several_periods
from zoctn_gpb.models.training_options import TrainingOptions


def suited_to_the_loans(options: TrainingOptions, loans: Loans) -> TrainingOptions:
    """Keep the period effect only if the loans span several periods, and then let any GP follow time too."""
    if options.period_effect and spans_several_periods(loans, options):
        has_place = loans.coords is not None or options.coord_columns is not None
        return replace(options, gp="spatiotemporal" if has_place else "auto")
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
    options = suited_to_the_loans(options, loans)
    training = read_training_data(loans, options)
    target.warn_of_a_heap(training.known_losses)
    return fit_and_stack(training, verbose=verbose), training
