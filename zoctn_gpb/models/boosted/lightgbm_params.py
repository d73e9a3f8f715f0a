"""`tree_params`. LightGBM ignores in silence much that it cannot use, so here each is honoured or refused."""

import json
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

from zoctn_gpb._runtime import import_compiled
from zoctn_gpb.errors import InputError, check_choice, listing, suggest, warn
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models import option_checks

# LightGBM's parameters that shape a tree or bin a feature. The others concern what this package does itself.
PASSED_THROUGH = frozenset(
    "bagging_fraction bagging_freq bagging_seed bin_construct_sample_cnt cat_l2 cat_smooth cegb_penalty_split "
    "cegb_penalty_feature_coupled cegb_penalty_feature_lazy cegb_tradeoff data_random_seed data_sample_strategy "
    "enable_bundle extra_seed extra_trees feature_contri feature_fraction_bynode feature_fraction_seed "
    "histogram_pool_size interaction_constraints lambda_l1 max_bin max_bin_by_feature max_cat_threshold "
    "max_cat_to_onehot max_delta_step min_data_in_bin min_data_per_group min_gain_to_split min_sum_hessian_in_leaf "
    "monotone_constraints_method monotone_penalty other_rate path_smooth top_rate use_missing zero_as_missing".split()
)
_OUR_NAMES = {"num_iterations": "n_estimators", "seed": "random_state", "num_threads": "n_jobs"}
# Those with a value for each feature, and the value of a feature that a dict leaves out.
_BY_FEATURE = {
    "cegb_penalty_feature_coupled": 0.0,
    "cegb_penalty_feature_lazy": 0.0,
    "feature_contri": 1.0,
    "max_bin_by_feature": 255,
}
_CHOICES = {
    "data_sample_strategy": ("bagging", "goss"),
    "monotone_constraints_method": ("basic", "intermediate", "advanced"),
}


def _main_name(key: Any, model: Any) -> str:
    aliases = import_compiled("lightgbm").basic._ConfigAliases._get_all_param_aliases()  # noqa: SLF001  (it has no public list)
    name = next((name for name, own in aliases.items() if key in own), None)
    if name is None:
        raise InputError(f"tree_params has {key!r}, which LightGBM does not know. {suggest(key, PASSED_THROUGH)}")
    if name in PASSED_THROUGH:
        return str(name)
    option = _OUR_NAMES.get(name, name)
    if option in model.get_params():
        raise InputError(f"tree_params cannot set {key!r}. Use the estimator's own option {option}.")
    raise InputError(f"tree_params cannot set {key!r}. It cannot be honoured; leave it out.")


def _is(params: Mapping[str, Any], name: str, value: bool) -> bool:
    return str(params.get(name)).lower() == str(value).lower()


def _below_one(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value < 1


def _refuse_the_idle(params: Mapping[str, Any], model: Any) -> None:
    """Refuse what LightGBM would accept and then not do."""
    goss = params.get("data_sample_strategy") == "goss"
    samples_features = model.feature_fraction < 1 or _below_one(params.get("feature_fraction_bynode"))
    idle = {
        "bagging_freq needs a bagging_fraction": params.get("bagging_freq") and "bagging_fraction" not in params,
        "bagging_fraction needs a bagging_freq above 0": (
            _below_one(params.get("bagging_fraction")) and _below_one(params.get("bagging_freq"))
        ),
        "top_rate and other_rate need data_sample_strategy='goss'": not goss and {"top_rate", "other_rate"} & {*params},
        "monotone_constraints_method can only be 'basic' where features are sampled": (
            samples_features and params.get("monotone_constraints_method", "basic") != "basic"
        ),
        "zero_as_missing needs use_missing": _is(params, "zero_as_missing", True) and _is(params, "use_missing", False),
        "max_bin has no effect beside a whole list of max_bin_by_feature": (
            "max_bin" in params and not isinstance(params.get("max_bin_by_feature", {}), Mapping)
        ),
    }
    for why, applies in idle.items():
        if applies:
            raise InputError(f"In tree_params, {why}. Change that, or leave it out.")


def checked(model: Any) -> dict[str, Any]:
    """A model's `tree_params` under LightGBM's main names, as far as they can be checked without data."""
    params: dict[str, Any] = {}
    for key, value in option_checks.mapping("tree_params", model.tree_params, "{'max_bin': 63}").items():
        name = _main_name(key, model)
        if name in params:
            raise InputError(f"tree_params has {name!r} twice, once as {key!r}. Give it once.")
        if value is None:
            continue
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name not in (*_BY_FEATURE, "interaction_constraints") and not re.fullmatch(r"[-+.\w]+", str(value)):
            raise InputError(f"In tree_params, {key} must be one value, not {value!r}.")
        params[name] = value
    if "bagging_fraction" in params:  # LightGBM would ignore it without a frequency
        params.setdefault("bagging_freq", 1)
    _refuse_the_idle(params, model)
    return params


def _as_list(name: str, value: Any, example: str) -> list[Any]:
    """A sequence, or LightGBM's own way of writing one as text."""
    if isinstance(value, str):
        try:
            return list(json.loads(f"[{value}]"))
        except ValueError:
            pass
    elif isinstance(value, Iterable):
        return list(value)
    raise InputError(f"In tree_params, {name} must be like {example}, not {value!r}.")


def _groups(value: Any, schema: Schema) -> list[list[int]]:
    name, example = "interaction_constraints", "[['ltv', 'age'], ['score']]"
    groups = _as_list(name, value, example)
    if any(isinstance(group, str) or not isinstance(group, Iterable) for group in groups):
        raise InputError(f"In tree_params, {name} must be a list of lists, like {example}, not {value!r}.")
    positions = [sorted({schema.position(feature, name) for feature in group}) for group in groups]
    unused = [feature for j, feature in enumerate(schema.names) if not any(j in group for group in positions)]
    if unused and positions:
        warn(f"No group of {name} has {listing(unused)}, so the trees cannot use them. Give each a group.")
    return positions


def _by_feature(name: str, value: Any, default: float, schema: Schema) -> list[Any]:
    if isinstance(value, Mapping):
        given = schema.by_position(value, name)
        values = [given.get(j, default) for j in range(len(schema.names))]
    else:
        values = _as_list(name, value, "{'ltv': 2}")
    if len(values) != len(schema.names) or not all(isinstance(own, numbers.Real) for own in values):
        raise InputError(
            f"In tree_params, {name} needs a number for each of the {len(schema.names)} features, or a dict of "
            f"numbers by feature, not {value!r}."
        )
    return values


def by_position(model: Any, schema: Schema) -> dict[str, Any]:
    """The parameters as LightGBM takes them. It would read any feature's name as position 0."""
    params = checked(model)
    defaults = _BY_FEATURE | {"max_bin_by_feature": params.get("max_bin", _BY_FEATURE["max_bin_by_feature"])}
    for name in defaults.keys() & params.keys():
        params[name] = _by_feature(name, params[name], defaults[name], schema)
    if "interaction_constraints" in params:
        params["interaction_constraints"] = _groups(params["interaction_constraints"], schema)
    return params


def with_one_more(params: dict[str, Any], position: int) -> dict[str, Any]:
    """Parameters by position, for one more feature that has the defaults."""
    longer = {name: [*params[name], default] for name, default in _BY_FEATURE.items() if name in params}
    if params.get("interaction_constraints"):
        longer["interaction_constraints"] = [[*group, position] for group in params["interaction_constraints"]]
    return params | longer
