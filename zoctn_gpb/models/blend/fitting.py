"""Fit a blend: read the loans once for all parts, list the parts, and stack them."""

from dataclasses import replace

import numpy as np

from zoctn_gpb._runtime import progress
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.inputs import target
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.blend import candidates, stacking
from zoctn_gpb.models.blend.model import BlendModel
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


def fit_blend(
    loans: Loans, options: TrainingOptions, *, n_jobs: int | None, verbose: bool
) -> tuple[BlendModel, TrainingData]:
    """Return the fitted mixture, and the training data whose rows all its parts share."""
    options = replace(options, random_state=option_checks.seed(options.random_state))
    options = _suited_to_the_loans(options, loans)
    shared = read_training_data(loans, options)
    target.warn_of_a_heap(shared.known_losses)
    parts = candidates.candidate_parts(loans, shared, options, n_jobs)
    with progress(2 * len(parts), "Blending", "fit", verbose) as bar:
        return stacking.stack(parts, shared, bar.update), shared
