"""Checks of the response and of options, made before any fitting."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.errors import InputError, check_choice, check_number, warn

# Whole-number weights are counts up to this mean. Within the span around it they could well be either.
_MOST_MEAN_COUNT, _DOUBTFUL_MEANS = 50, (10, 1000)


def are_amounts(weight: Array, weight_type: str) -> bool:
    """Whether weights say how much rows matter, and not how many equal loans they stand for."""
    if weight_type != "auto":
        return weight_type == "amounts"
    if (weight != np.round(weight)).any():
        return True
    amounts = bool(weight.mean() > _MOST_MEAN_COUNT)
    if _DOUBTFUL_MEANS[0] < weight.mean() < _DOUBTFUL_MEANS[1]:
        taken = "amounts, such as exposures" if amounts else "counts of equal loans"
        warn(
            f"The weights are whole numbers that average {weight.mean():.0f}, and are taken for {taken}. Standard "
            "errors and any GP depend on that. Say which they are: weight_type='amounts' or 'counts'."
        )
    return amounts


def names(value: Any) -> list[Any]:
    """One name, or several, as a list."""
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def seed(random_state: Any) -> int:
    """A seed that LightGBM and GPBoost accept."""
    if isinstance(random_state, int | np.integer):
        return int(random_state) % (2**31 - 1)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng(random_state).integers(2**31 - 1))


def gp_is_sound(likelihood: Likelihood) -> None:
    if likelihood.why_no_gp:
        raise InputError(
            f"The {likelihood.title} model cannot have a GP: {likelihood.why_no_gp}. "
            "Use gp=None, or the likelihood 'zoctn', 'tobit' or 'censored_gamma'."
        )


def mapping(what: str, value: Any, example: str) -> dict[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{what} must be a dict, such as {example}, not {value!r}.")
    return dict(value or {})


def kernel_params(params: Any) -> None:
    for name, value in mapping("kernel_params", params, "{'space_range': 5.0}").items():
        check_choice("kernel parameter", name, ("variance", "space_range", "time_range"))
        check_number(f"The kernel's {name}", value, 0)


def fixed_kernel(params: Mapping[str, float] | None, kind: str | None) -> dict[str, float]:
    if params and (kind is None or (kind == "spatial" and "time_range" in params)):
        have = "no GP" if kind is None else "a spatial GP, which has no time_range"
        raise InputError(f"kernel_params is set, but the model has {have}. Check gp and coords, or leave it out.")
    return {name: float(value) for name, value in (params or {}).items()}
