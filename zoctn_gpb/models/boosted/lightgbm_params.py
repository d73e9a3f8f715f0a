"""Check `tree_params`. LightGBM ignores in silence much that it cannot use, so here each is honoured or refused."""

import json
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from zoctn_gpb._runtime import import_compiled
from zoctn_gpb.errors import InputError, check_choice, listing, suggest, warn
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import option_checks

# These of LightGBM's parameters shape a tree or bin a feature. The others concern what this package does itself.
PASSED_THROUGH = frozenset(
    "bagging_fraction bagging_freq bagging_seed bin_construct_sample_cnt cat_l2 cat_smooth cegb_penalty_split "
    "cegb_penalty_feature_coupled cegb_penalty_feature_lazy cegb_tradeoff data_random_seed data_sample_strategy "
    "enable_bundle extra_seed extra_trees feature_contri feature_fraction_bynode feature_fraction_seed "
    "histogram_pool_size interaction_constraints lambda_l1 max_bin max_bin_by_feature max_cat_threshold "
    "max_cat_to_onehot max_delta_step min_data_in_bin min_data_per_group min_gain_to_split min_sum_hessian_in_leaf "
    "monotone_constraints_method monotone_penalty other_rate path_smooth top_rate use_missing zero_as_missing".split()
)
_OUR_NAMES = {"num_iterations": "n_estimators", "seed": "random_state", "num_threads": "n_jobs"}
# These parameters have a value for each feature. A feature that the user's dict leaves out gets this default.
_DEFAULTS_BY_FEATURE = {
    "cegb_penalty_feature_coupled": 0.0,
    "cegb_penalty_feature_lazy": 0.0,
    "feature_contri": 1.0,
    "max_bin_by_feature": 255,
}
_CHOICES = {
    "data_sample_strategy": ("bagging", "goss"),
    "monotone_constraints_method": ("basic", "intermediate", "advanced"),
}
_SINGLE_VALUE = re.compile(r"[-+.\w]+")


def _main_name(key: Any, estimator_options: Collection[str]) -> str:
    """Return LightGBM's main name for a parameter or its alias, and refuse one that cannot be passed through."""
    # LightGBM has no public list of its aliases.
    aliases_by_name = import_compiled("lightgbm").basic._ConfigAliases._get_all_param_aliases()  # noqa: SLF001
    name = next((name for name, aliases in aliases_by_name.items() if key in aliases), None)
    if name is None:
        raise InputError(
            f"tree_params has {key!r}, which LightGBM does not know. {suggest(key, sorted(PASSED_THROUGH))}"
        )
    if name in PASSED_THROUGH:
        return str(name)
    option = _OUR_NAMES.get(name, name)
    if option in estimator_options:
        raise InputError(f"tree_params cannot set {key!r}. Use the estimator's own option {option}.")
    raise InputError(f"tree_params cannot set {key!r}. It cannot be honoured; leave it out.")


def _is_set_to(params: Mapping[str, Any], name: str, value: bool) -> bool:
    """Tell whether a switch has this value, which LightGBM also takes as text."""
    return str(params.get(name)).lower() == str(value).lower()


def _is_below_one(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value < 1


def _refuse_ineffective(params: Mapping[str, Any], feature_fraction: float) -> None:
    """Refuse combinations of parameters that LightGBM would accept and then not act on."""
    uses_goss = params.get("data_sample_strategy") == "goss"
    samples_features = feature_fraction < 1 or _is_below_one(params.get("feature_fraction_bynode"))
    conflicts = {
        "bagging_freq needs a bagging_fraction": params.get("bagging_freq") and "bagging_fraction" not in params,
        "bagging_fraction needs a bagging_freq above 0": (
            _is_below_one(params.get("bagging_fraction")) and _is_below_one(params.get("bagging_freq"))
        ),
        "top_rate and other_rate need data_sample_strategy='goss'": (
            not uses_goss and ("top_rate" in params or "other_rate" in params)
        ),
        "monotone_constraints_method can only be 'basic' where features are sampled": (
            samples_features and params.get("monotone_constraints_method", "basic") != "basic"
        ),
        "zero_as_missing needs use_missing": (
            _is_set_to(params, "zero_as_missing", True) and _is_set_to(params, "use_missing", False)
        ),
        "max_bin has no effect beside a whole list of max_bin_by_feature": (
            "max_bin" in params and not isinstance(params.get("max_bin_by_feature", {}), Mapping)
        ),
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise InputError(f"In tree_params, {conflict}. Change that, or leave it out.")


def checked(tree_params: Any, feature_fraction: float, estimator_options: Collection[str]) -> dict[str, Any]:
    """Check the user's `tree_params` as far as is possible without data, and return them under their main names.

    `estimator_options` names the estimator's own options, to which an error may point.
    """
    params: dict[str, Any] = {}
    for key, value in option_checks.as_dict("tree_params", tree_params, "{'max_bin': 63}").items():
        name = _main_name(key, estimator_options)
        if name in params:
            raise InputError(f"tree_params has {name!r} twice, once as {key!r}. Give it once.")
        if value is None:
            continue
        takes_a_list = name in _DEFAULTS_BY_FEATURE or name == "interaction_constraints"
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif not takes_a_list and not _SINGLE_VALUE.fullmatch(str(value)):
            raise InputError(f"In tree_params, {key} must be one value, not {value!r}.")
        params[name] = value
    if "bagging_fraction" in params:  # LightGBM would ignore it without a frequency.
        params.setdefault("bagging_freq", 1)
    _refuse_ineffective(params, feature_fraction)
    return params


def _as_list(name: str, value: Any, example: str) -> list[Any]:
    """Return a parameter as a list, from a sequence or from LightGBM's own way of writing one as text."""
    if isinstance(value, str):
        with suppress(ValueError):
            return list(json.loads(f"[{value}]"))
    elif isinstance(value, Iterable):
        return list(value)
    raise InputError(f"In tree_params, {name} must be like {example}, not {value!r}.")


def _interaction_groups(value: Any, schema: Schema) -> list[list[int]]:
    """Return `interaction_constraints` as groups of positions, and warn of features that are in no group."""
    name = "interaction_constraints"
    example = "[['ltv', 'age'], ['score']]"
    groups = _as_list(name, value, example)
    if any(isinstance(group, str) or not isinstance(group, Iterable) for group in groups):
        raise InputError(f"In tree_params, {name} must be a list of lists, like {example}, not {value!r}.")
    positions = [sorted({schema.position(feature, name) for feature in group}) for group in groups]
    grouped = {position for group in positions for position in group}
    unused = [feature for position, feature in enumerate(schema.names) if position not in grouped]
    if unused and positions:
        warn(f"No group of {name} has {listing(unused)}, so the trees cannot use them. Give each a group.")
    return positions


def _values_by_feature(name: str, value: Any, default: float, schema: Schema) -> list[Any]:
    """Return a parameter as a list with a number for each feature, from such a list or from a dict."""
    if isinstance(value, Mapping):
        value_at = schema.by_position(value, name)
        values = [value_at.get(position, default) for position in range(len(schema.names))]
    else:
        values = _as_list(name, value, "{'ltv': 2}")
    if len(values) != len(schema.names) or not all(isinstance(number, numbers.Real) for number in values):
        raise InputError(
            f"In tree_params, {name} needs a number for each of the {len(schema.names)} features, or a dict of "
            f"numbers by feature, not {value!r}."
        )
    return values


def by_position(checked_params: Mapping[str, Any], schema: Schema) -> dict[str, Any]:
    """Replace features' names by their positions. LightGBM would read any name as position 0."""
    params = dict(checked_params)
    defaults = dict(_DEFAULTS_BY_FEATURE)
    defaults["max_bin_by_feature"] = params.get("max_bin", defaults["max_bin_by_feature"])
    for name in defaults.keys() & params.keys():
        params[name] = _values_by_feature(name, params[name], defaults[name], schema)
    if "interaction_constraints" in params:
        params["interaction_constraints"] = _interaction_groups(params["interaction_constraints"], schema)
    return params


def with_extra_feature(params: dict[str, Any], position: int) -> dict[str, Any]:
    """Extend parameters by position to one more feature, which has the defaults and may interact with any other."""
    extended = {name: [*params[name], default] for name, default in _DEFAULTS_BY_FEATURE.items() if name in params}
    if params.get("interaction_constraints"):
        extended["interaction_constraints"] = [[*group, position] for group in params["interaction_constraints"]]
    return params | extended
