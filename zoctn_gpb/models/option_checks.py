"""Check and normalise options that several estimators share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Likelihood
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, warn

_MAX_MEAN_COUNT = 50  # Whole-number weights with a larger mean are taken for amounts.
_DOUBTFUL_MEAN_WEIGHTS = (10, 1000)  # Whole numbers with a mean in this range could well be counts or amounts.
_SEED_MODULUS = 2**31 - 1  # LightGBM and GPBoost take a seed as a 32-bit integer.


def are_amounts(weight: Array, weight_type: str) -> bool:
    """Tell whether weights say how much rows matter, and not how many equal loans each stands for.

    Under "auto" the weights' values decide, and a doubtful case warns.
    """
    if weight_type != "auto":
        return weight_type == "amounts"
    if (weight != np.round(weight)).any():
        return True
    is_amount = bool(weight.mean() > _MAX_MEAN_COUNT)
    if _DOUBTFUL_MEAN_WEIGHTS[0] < weight.mean() < _DOUBTFUL_MEAN_WEIGHTS[1]:
        taken_for = "amounts, such as exposures" if is_amount else "counts of equal loans"
        warn(
            f"The weights are whole numbers that average {weight.mean():.0f}, and are taken for {taken_for}. Standard "
            "errors and any GP depend on that. Say which they are: weight_type='amounts' or 'counts'."
        )
    return is_amount


def names(value: Any) -> list[Any]:
    """Return an option that names one column or several as a list."""
    is_single = isinstance(value, str) or not hasattr(value, "__iter__")
    return [value] if is_single else list(value)


def seed(random_state: Any) -> int:
    """Turn a `random_state` into a seed that LightGBM and GPBoost accept. A generator is advanced by one draw."""
    if isinstance(random_state, int | np.integer):
        return int(random_state) % _SEED_MODULUS
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(_SEED_MODULUS))
    return int(np.random.default_rng(random_state).integers(_SEED_MODULUS))


def check_common_options(estimator: Any) -> None:
    """Refuse a wrong `projection`, `weight_type`, `n_jobs` or `random_state`, which all our estimators have."""
    check_choice("projection", estimator.projection, (None, "km"))
    check_choice("weight_type", estimator.weight_type, ("auto", "amounts", "counts"))
    check_integer("n_jobs", estimator.n_jobs, -1024, 1024, optional=True)
    if not isinstance(estimator.random_state, np.random.RandomState | np.random.Generator):
        check_integer("random_state", estimator.random_state, 0, optional=True)


def check_allows_gp(likelihood: Likelihood) -> None:
    """Refuse a GP under a likelihood for which the Laplace approximation is unsound."""
    if likelihood.why_no_gp:
        raise InputError(
            f"The {likelihood.title} model cannot have a GP: {likelihood.why_no_gp}. "
            "Use gp=None, or the likelihood 'zoctn', 'tobit' or 'censored_gamma'."
        )


def as_dict(option: str, value: Any, example: str) -> dict[Any, Any]:
    """Return an option that must be a mapping or None as a dict. The error shows the `example`."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{option} must be a dict, such as {example}, not {value!r}.")
    return dict(value or {})


def check_kernel_params(params: Any) -> None:
    """Refuse `kernel_params` with an unknown name, or with a value that is not positive."""
    for name, value in as_dict("kernel_params", params, "{'space_range': 5.0}").items():
        check_choice("kernel parameter", name, ("variance", "space_range", "time_range"))
        check_number(f"The kernel's {name}", value, 0)


def fixed_kernel_params(params: Mapping[str, float] | None, gp: str | None) -> dict[str, float]:
    """Return the kernel's parameters that are held fixed, and refuse any that this kind of GP does not have."""
    if params and (gp is None or (gp == "spatial" and "time_range" in params)):
        model_has = "no GP" if gp is None else "a spatial GP, which has no time_range"
        raise InputError(f"kernel_params is set, but the model has {model_has}. Check gp and coords, or leave it out.")
    return {name: float(value) for name, value in (params or {}).items()}
