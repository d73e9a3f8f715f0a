"""Write in SQL the models of a latent normal variable: one alone, the three of a hurdle, and those of workouts."""

from collections.abc import Mapping

import numpy as np

from zoctn_gpb import latent_fit
from zoctn_gpb._typing import Array
from zoctn_gpb.export import effects
from zoctn_gpb.export.dialects import number
from zoctn_gpb.export.effects import Setting
from zoctn_gpb.export.features import Feature
from zoctn_gpb.export.normal import normal_cdf, rule_for_the_mean
from zoctn_gpb.export.query import ForecastSQL, Query, case, clipped, total
from zoctn_gpb.export.trees import sum_of_trees
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.hurdle.model import HurdleModel
from zoctn_gpb.models.latent.design import VALUE, Design
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.workouts.model import FRAILTIES, FRAILTY_PROBABILITIES, WorkoutModel

_LIKELIHOODS = ("zoctn", "tobit")
_MAX_OFFSET = 20  # The soft clip of log sigma is flat long before, and an exponential cannot overflow within it.

Features = Mapping[int, Feature]


def can_write(model: FittedModel) -> bool:
    """Tell whether `latent_forecast` takes this model."""
    if isinstance(model, WorkoutModel):
        return can_write(model.loss)
    return isinstance(model, HurdleModel) or (isinstance(model, LatentModel) and model.likelihood_name in _LIKELIHOODS)


def _linear_predictor(design: Design, coef: Array, features: Features) -> str:
    """Return the sum of the features' effects, each of which is read off the design at a few of its values."""
    terms = []
    for j in np.unique(design.features[np.flatnonzero(coef)]).tolist():
        feature = features[j]
        is_slope = (design.features == j) & (design.kinds == VALUE)
        centre = design.means[is_slope].sum()
        probes = [*range(len(feature.column.levels)), np.nan] if feature.column.is_categorical else [centre, np.nan]
        matrix = np.zeros((len(probes), design.features.max() + 1))
        matrix[:, j] = probes
        *at_probes, if_blank = design.effects(matrix, coef)[:, j]
        if feature.column.is_categorical:
            terms.append(feature.by_label(at_probes, if_blank))
        else:
            line = f"{number(coef[is_slope].sum())} * ({feature.as_number} - {number(centre)})"
            if at_probes[0]:
                line += f" + {number(at_probes[0])}"
            terms.append(f"COALESCE({line}, {number(if_blank)})")
    return total(terms)


def _predictor(query: Query, model: LatentModel, features: Features, coef: Array, trees: str) -> str:
    if model.design is not None:
        return _linear_predictor(model.design, coef, features)
    return sum_of_trees(query, trees, model.schema, features)


def _has_varying_sigma(model: LatentModel) -> bool:
    return bool(model.fit.scale_trees or len(model.fit.scale_coef))


def _sigma(query: Query, model: LatentModel, features: Features) -> str:
    """Return each loan's sigma. One that varies passes through `latent_fit.soft_clip`."""
    sigma = number(model.fit.parameters["sigma"])
    if not _has_varying_sigma(model):
        return sigma
    predictor = _predictor(query, model, features, model.fit.scale_coef, model.fit.scale_trees)
    offset = query.column("What the features add to log sigma.", "log_sigma", predictor)
    unclipped, margin = number(latent_fit.MAX_UNCLIPPED_OFFSET), number(latent_fit.SOFT_CLIP_MARGIN)
    excess = f"(ABS({clipped(offset, _MAX_OFFSET)}) - {unclipped}) / {margin}"
    beyond = f"SIGN({offset}) * ({unclipped} + {margin} * (1 - 2 / (EXP(2 * {excess}) + 1)))"
    limited = case([(f"ABS({offset}) <= {unclipped}", offset)], beyond)
    return query.column("Sigma stays within a factor of five of the usual one.", "sigma", f"{sigma} * EXP({limited})")


def _moments(query: Query, model: LatentModel, features: Features, setting: Setting) -> tuple[str, str]:
    """Return each loan's latent mean, and the variance of that mean's error."""
    means = [number(model.fit.intercept), _predictor(query, model, features, model.fit.coef, model.fit.trees)]
    if model.duration_offsets is not None:
        duration_bin = features[len(model.schema.columns) - 1].as_number
        offsets = enumerate(model.duration_offsets)
        means.append(case(((f"{duration_bin} = {position}", number(offset)) for position, offset in offsets), "0e0"))
    of_time_and_place = effects.time_and_place(query, model, features, setting)
    of_levels = effects.random_effects(model, features)
    columns = {
        "mu": total([*means, *of_time_and_place.means, *of_levels.means]),
        "mu_variance": total([*of_time_and_place.variances, *of_levels.variances]),
    }
    doubles = {hint: query.dialect.cast(sql, "DOUBLE") for hint, sql in columns.items()}
    mu, variance = query.step("The latent mean, and its uncertainty.", doubles)
    return mu, variance


def _mean_and_sd(query: Query, model: LatentModel, features: Features, setting: Setting) -> tuple[str, str]:
    """Return the mean and the standard deviation of each loan's latent variable."""
    mu, variance = _moments(query, model, features, setting)
    sigma = _sigma(query, model, features)
    return mu, query.column("The latent variable's spread.", "sd", f"SQRT({sigma} * {sigma} + {variance})")


def _transformed_normal(query: Query, model: LatentModel, features: Features, setting: Setting) -> ForecastSQL:
    """Return a transformed normal's mean, and the chances that its latent variable is below 0 and above 1."""
    mu, sd = _mean_and_sd(query, model, features, setting)
    largest_fall = latent_fit.MAX_UNCLIPPED_OFFSET + latent_fit.SOFT_CLIP_MARGIN if _has_varying_sigma(model) else 0
    nodes, weights = rule_for_the_mean(model, model.fit.parameters["sigma"] * np.exp(-largest_fall))
    columns = {"node": [0, 1, *nodes], "weight": [0, 0, *weights]}
    table = query.constants("nodes", {hint: [number(value) for value in values] for hint, values in columns.items()})
    node, weight = table.columns.values()
    query.begin_loop("The mean is a weighted sum of the chances that the latent variable exceeds these nodes.", table)
    (chance,) = normal_cdf(query, "The first two nodes are 0 and 1.", {"exceeds": f"({mu} - {node}) / {sd}"})
    aggregates = {
        "mean": f"SUM({weight} * {chance})",
        "above_zero": f"MAX(CASE WHEN {table.position} = 0 THEN {chance} END)",
        "above_one": f"MAX(CASE WHEN {table.position} = 1 THEN {chance} END)",
    }
    mean, above_zero, above_one = query.end_loop("Sum over the nodes.", aggregates)
    return ForecastSQL(mean, f"1 - {above_zero}", above_one)


def _hurdle(query: Query, model: HurdleModel, features: Features, setting: Setting) -> ForecastSQL:
    arguments = {}
    for name, stage in zip(("any_loss", "total_loss"), model.stages):
        mu, sd = _mean_and_sd(query, stage, features, setting)
        arguments[name] = f"{mu} / {sd}"
    any_loss, total_loss = normal_cdf(query, "The chances of any loss, and then of a total one.", arguments)
    return ForecastSQL.of_hurdle(
        any_loss, total_loss, _transformed_normal(query, model.stages[2], features, setting).mean
    )


def _workouts(query: Query, model: WorkoutModel, features: Features, setting: Setting) -> ForecastSQL:
    """Return the forecast of a new default, as a mixture over its workout's length."""
    dialect = query.dialect
    n_bins = len(model.duration_bins)
    *_, column = model.loss.encoder.schema.columns
    position = len(model.encoder.schema.columns)
    bins = query.constants("lengths", {"length": [dialect.text(label) for label in model.duration_bins.labels]})
    query.begin_loop("Forecast the loss for each length that the workout may have.", bins)
    length = Feature(dialect, column, bins.columns["length"] if column.is_categorical else bins.position)
    given_length = latent_forecast(query, model.loss, {**features, position: length}, setting)
    if model.hazard is None:
        return ForecastSQL(
            *query.end_loop("There is one length.", {hint: f"SUM({sql})" for hint, sql in vars(given_length).items()})
        )

    length = Feature(dialect, model.hazard.schema.columns[-1], bins.position)
    mu, variance = _moments(query, model.hazard, {**features, position: length}, setting)
    columns = {"frailty": FRAILTIES, "frailty_weight": FRAILTY_PROBABILITIES}
    frailties = query.constants(
        "frailties", {hint: [number(value) for value in values] for hint, values in columns.items()}
    )
    frailty, weight = frailties.columns.values()
    query.begin_loop("Workouts may be quicker or slower in this period.", frailties)
    argument = f"-{mu} * SQRT(1 + {variance}) - {frailty} * SQRT({variance})"
    (goes_on,) = normal_cdf(
        query, "The chance that a workout which reaches a length outlasts it.", {"goes_on": argument}
    )
    earlier = (
        f"{query.partition(without=[bins])} ORDER BY {bins.position} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING"
    )
    reaches = f"EXP(COALESCE(SUM({dialect.logarithm(goes_on)}) OVER ({earlier}), 0))"
    ends = f"CASE WHEN {bins.position} = {n_bins - 1} THEN 1 ELSE 1 - {goes_on} END"
    chance = query.column("The chance of each length.", "chance_of_length", f"{weight} * {reaches} * {ends}")
    aggregates = {hint: f"SUM({chance} * ({sql}))" for hint, sql in vars(given_length).items()}
    return ForecastSQL(*query.end_loop("Average over the lengths.", aggregates, n_loops=2))


def latent_forecast(query: Query, model: FittedModel, features: Features, setting: Setting) -> ForecastSQL:
    """Add the steps that forecast a new default. `features` has the model's, by position."""
    if isinstance(model, WorkoutModel):
        return _workouts(query, model, features, setting)
    if isinstance(model, HurdleModel):
        return _hurdle(query, model, features, setting)
    assert isinstance(model, LatentModel)
    return _transformed_normal(query, model, features, setting)
