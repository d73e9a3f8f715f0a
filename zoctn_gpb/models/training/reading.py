"""Check a user's training loans, and encode them as `TrainingData`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._tables import series, table
from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import GPOptions, TaskData
from zoctn_gpb.errors import InputError, collect_warnings, listing, warn
from zoctn_gpb.gp.kernel import SMOOTHNESSES
from zoctn_gpb.inputs import groups, target, time_varying
from zoctn_gpb.inputs.clock import Clock, time_column
from zoctn_gpb.inputs.dates import read_times
from zoctn_gpb.inputs.encoder import with_time
from zoctn_gpb.inputs.geometry import Geometry, coordinate_table
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.inputs.workouts import training_months
from zoctn_gpb.models import option_checks
from zoctn_gpb.models.length_feature import appended, with_duration_bin
from zoctn_gpb.models.period_effect import Series
from zoctn_gpb.models.training.data import TrainingData, Workouts
from zoctn_gpb.models.training.loss_sample import LossSample
from zoctn_gpb.models.training_options import TrainingOptions

_MIN_PERIODS_WITHOUT_WARNING = 4  # With fewer, the prior decides most of the next period's uncertainty.


def read_training_data(loans: Loans, options: TrainingOptions) -> TrainingData:
    """Check and encode the loans that train the loss. With open workouts, those are the loans of the loss sample."""
    training = read_all_loans(loans, options)
    if loans.workout is not None:
        rows = training.task_data
        sample = LossSample.choose(rows, training_months(loans, training.kept, rows.y, rows.time))
        training = _given_duration(training, sample, as_category=not options.for_trees)
    return training.with_relative_weights() if options.for_trees else training


def spans_several_periods(loans: Loans, options: TrainingOptions) -> bool:
    """Tell whether the loans have a time, and not all the same one."""
    with collect_warnings():  # The loans are read again under the resulting options, and that reading warns.
        time = read_all_loans(loans, replace(options, period_effect=False)).task_data.time
    return bool(time is not None and np.ptp(time) > 0)


def read_all_loans(loans: Loans, options: TrainingOptions) -> TrainingData:
    """Check and encode all loans whose weight is above 0, open ones included, without their workouts' lengths."""
    weight = _weights(loans, options.estimator_name)
    kept = weight > 0
    losses = _losses(loans, kept)
    random_effects = [] if options.random_effects is None else option_checks.names(options.random_effects)
    schema, matrix = Schema.learn(loans.X, None if kept.all() else kept, options.time_column, random_effects)

    coordinates, positions_in_features = _coordinates(loans, schema, options)
    coordinates = None if coordinates is None else coordinates[kept]
    time = _time(loans, schema)
    time = None if time is None else time[kept]
    if options.gp == "spatiotemporal":
        coordinates = with_time(coordinates, time)
    geometry, points, time_values = Geometry.learn(coordinates, options.gp, options.projection, positions_in_features)
    if time is not None:
        _, time_values = read_times(time, "time")

    group = _group_codes(loans, kept)
    random_features = _random_features(schema, random_effects)
    if group is None:
        groups.warn_of_shared_borrowers(schema, matrix, losses, time_values, random_features)

    monotone_signs = _monotone_signs(schema, options)
    training = TrainingData(
        schema=schema,
        geometry=geometry,
        task_data=TaskData(matrix, losses, weight[kept], points, time_values, group=group),
        matrix=matrix,
        kept=kept,
        seed=option_checks.seed(options.random_state),
        gp_options=_gp_options(geometry, options),
        weights_are_amounts=option_checks.are_amounts(weight[kept], options.weight_type),
        is_weighted=bool(np.ptp(weight)),
        monotone_signs=monotone_signs,
        scale_columns=_scale_columns(schema, monotone_signs, options),
    )
    training = training.with_random_effects(random_features)
    if options.period_effect:
        return _with_period_effect(training, geometry.time_in(coordinates) if time is None else time, options)
    if time_values is None:
        return training
    features = time_varying.between_periods(schema, matrix, np.floor(time_values), time_varying.MIN_SHARE_FOR_WARNING)
    return replace(training, time_varying_features=features)


def _weights(loans: Loans, estimator_name: str) -> Array:
    """Check that X, y and the weights have the same rows, and return the weights, which are 1 by default."""
    if loans.y is None:
        raise InputError(f"{estimator_name} requires y to be passed, but the target y is None.")
    n_loans = len(table(loans.X))
    _columns.check_aligned(X=loans.X, y=loans.y, sample_weight=loans.weight)
    return np.ones(n_loans) if loans.weight is None else _columns.amounts(loans.weight, "sample_weight")


def _losses(loans: Loans, kept: Array) -> Array:
    """Return the losses of the `kept` loans. One may be missing, as NaN, only if workouts' lengths are given."""
    column = series(loans.y, "y")
    is_missing = column.isna().to_numpy()
    if loans.workout is None and is_missing.any():
        raise InputError(
            f"y is missing (NaN) in {_columns.rows(column, is_missing)}. If those workouts are still open, "
            "give every loan's months in default as workout=. Otherwise fill in or drop those rows."
        )
    losses = target.unsqueezed(_columns.shares(loans.y, allow_missing=True)[kept])
    target.check_enough_losses(losses)
    return losses


def _group_codes(loans: Loans, kept: Array) -> Array | None:
    """Return the group of each `kept` loan as a number from 0, or None without groups."""
    if loans.groups is None:
        return None
    codes = groups.read_groups(loans.groups)
    _columns.check_aligned(X=loans.X, groups=loans.groups)
    codes = pd.factorize(codes[kept])[0]
    if not codes.any():
        raise InputError("groups needs at least two clusters, and all loans are in one. Leave it out.")
    return codes


def _random_features(schema: Schema, names: list[Any]) -> tuple[int, ...]:
    """Return the positions of the features with random effects, each of which must have two levels."""
    positions = tuple(dict.fromkeys(schema.position(name, "random_effects") for name in names))
    for column in (schema.columns[position] for position in positions):
        if len(column.levels) < 2:
            raise InputError(f"random_effects names {column.name!r}, which has under two levels. Leave it out.")
    return positions


def _time(loans: Loans, schema: Schema) -> pd.Series | None:
    """Return each loan's time, from `time=` or from the time column of X."""
    if loans.time is None:
        return schema.time_in(loans.X)
    if schema.time_column is not None:
        raise InputError("time_column is set, so the time comes from X. Do not pass time as well.")
    return time_column(loans.time, loans.X)


def _coordinates(loans: Loans, schema: Schema, options: TrainingOptions) -> tuple[pd.DataFrame | None, tuple[int, ...]]:
    """Return the coordinates as a table, and the positions among the features of those that come from there."""
    if options.coord_columns is None:
        return coordinate_table(loans.coords, loans.X), ()
    if loans.coords is not None:
        raise InputError("coord_columns is set, so the coordinates come from X. Do not pass coords as well.")
    names = option_checks.names(options.coord_columns)
    starts_with_time = len(names) == 3 and schema.is_time_column(names[0])
    feature_names = names[1:] if starts_with_time else names
    positions = [schema.position(name, "coord_columns") for name in feature_names]
    frame = schema.select(loans.X).iloc[:, positions]
    if not schema.named:  # The schema calls them x0, x1 and so on, but coordinates without names are numbered.
        frame = frame.set_axis(range(len(positions)), axis=1)
    if starts_with_time:
        frame = with_time(frame, schema.time_in(loans.X))
    return coordinate_table(frame, loans.X), tuple(positions)


def _gp_options(geometry: Geometry, options: TrainingOptions) -> GPOptions:
    """Return the user's GP options as the engines take them. A smoothness of "auto" becomes all that are tried."""
    smoothnesses = SMOOTHNESSES if options.smoothness == "auto" else (float(options.smoothness),)
    fixed = option_checks.fixed_kernel_params(options.kernel_params, geometry.kind)
    return GPOptions(options.n_neighbors, smoothnesses, fixed)


def _monotone_signs(schema: Schema, options: TrainingOptions) -> tuple[int, ...]:
    """Return each feature's monotone constraint as 1, -1 or 0, and refuse one on a category."""
    signs = [0] * len(schema.names)
    for position, sign in schema.by_position(options.monotone_constraints or {}, "monotone_constraints").items():
        if sign and position in schema.categorical:
            name = schema.names[position]
            raise InputError(f"{name!r} is categorical, so it cannot be monotone. Give it as a number.")
        signs[position] = int(sign)
    return tuple(signs)


def _scale_columns(schema: Schema, monotone_signs: tuple[int, ...], options: TrainingOptions) -> tuple[int, ...]:
    """Return the positions of the features on which sigma depends.

    A sigma that moved with a constrained feature could turn E[Y] the other way. So such a feature is left out by
    default, and refused if the user names it or if no other feature is left.
    """
    if options.scale != "covariates":
        return ()
    are_named = options.scale_features is not None
    names = option_checks.names(options.scale_features) if are_named else schema.names
    positions = sorted({schema.position(name, "scale_features") for name in names})
    constrained = [position for position in positions if monotone_signs[position]]
    if constrained and (are_named or constrained == positions):
        shown = listing(schema.names[position] for position in constrained)
        raise InputError(f"Sigma cannot depend on {shown}: E[Y] would not stay monotone. Change scale_features.")
    return tuple(position for position in positions if position not in constrained)


def _with_period_effect(training: TrainingData, time: pd.Series | None, options: TrainingOptions) -> TrainingData:
    """Give each loan its period, and move the economic series from the features to the period effect."""
    if time is None:
        raise InputError("period_effect needs each loan's time: as the first of three coords, or as time=.")
    clock = Clock.learn(time, options.period_effect if isinstance(options.period_effect, str) else None)
    period = clock.read(time)
    n_periods = len(np.unique(period))
    if n_periods < _MIN_PERIODS_WITHOUT_WARNING:
        warn(f"With only {n_periods} period(s), the uncertainty of the next is mostly our prior assumption.")
    names = None if options.period_features is None else option_checks.names(options.period_features)
    economic_series = Series.learn(training.schema, training.task_data.X, period, names, training.monotone_signs)
    rows = replace(
        training.task_data,
        X=economic_series.zeroed_in(training.task_data.X),
        period=period,
        series=economic_series.of(training.matrix),
    )
    scale_columns = tuple(position for position in training.scale_columns if position not in economic_series.features)
    return replace(training, task_data=rows, scale_columns=scale_columns, clock=clock, series=economic_series)


def _rank_within_bins(time: Array, duration_bin: Array, seed: int) -> Array:
    """Replace each loan's time by its percentile rank among the loans of its duration bin. Ties fall at random."""
    order = np.random.default_rng(seed).permutation(len(duration_bin))
    rank = pd.Series(time[order], order).groupby(duration_bin[order]).rank(method="first", pct=True)
    return rank.sort_index().to_numpy()


def _given_duration(all_loans: TrainingData, sample: LossSample, *, as_category: bool) -> TrainingData:
    """Keep the loans of the loss sample, and give them the duration bin of their workout as a last feature.

    Given its length, being closed says nothing more of a loan's loss. The latest closed loans are all quick ones, so
    time becomes a rank within each bin: the rows that are held out are then the latest of every bin.
    """
    closed = all_loans.take(sample.trains_loss)
    duration_bin = sample.duration_bins.of(sample.months[sample.trains_loss])
    kept = all_loans.kept.copy()
    kept[all_loans.kept] = sample.trains_loss
    rows = replace(closed.task_data, X=appended(closed.task_data.X, duration_bin))
    if rows.time is not None:
        rows = replace(rows, time=_rank_within_bins(rows.time, duration_bin, closed.seed))
    return replace(
        closed,
        schema=with_duration_bin(closed.schema, sample.duration_bins, as_category),
        task_data=rows,
        matrix=appended(closed.matrix, duration_bin),
        kept=kept,
        workouts=Workouts(all_loans, sample),
    )
