"""A boosted estimator's options, as the engines take them."""

from typing import Any

import numpy as np

from zoctn_gpb._runtime import import_compiled
from zoctn_gpb.engines.task import Task, TreeOptions
from zoctn_gpb.errors import InputError, check_choice, check_integer, check_number, suggest
from zoctn_gpb.models import checks
from zoctn_gpb.models.features import Schema

# LightGBM's parameters that shape a tree or bin a feature. The others concern what this package does itself.
PASSED_THROUGH = frozenset(
    "bagging_fraction bagging_freq bagging_seed bin_construct_sample_cnt cat_l2 cat_smooth cegb_penalty_split "
    "cegb_penalty_feature_coupled cegb_penalty_feature_lazy cegb_tradeoff data_random_seed data_sample_strategy "
    "enable_bundle extra_seed extra_trees feature_contri feature_fraction_bynode feature_fraction_seed "
    "histogram_pool_size interaction_constraints lambda_l1 max_bin max_bin_by_feature max_cat_threshold "
    "max_cat_to_onehot max_delta_step min_data_in_bin min_data_per_group min_gain_to_split min_sum_hessian_in_leaf "
    "monotone_constraints_method monotone_penalty other_rate path_smooth top_rate use_missing zero_as_missing".split()
)


def passed_through(model: Any) -> dict[str, Any]:
    """`tree_params` under LightGBM's main names."""
    given, out = checks.mapping("tree_params", model.tree_params, "{'max_bin': 63}"), {}
    aliases = import_compiled("lightgbm").basic._ConfigAliases._get_all_param_aliases() if given else {}
    main = {alias: name for name, own in aliases.items() for alias in own}
    for key, value in given.items():
        if key not in main:
            raise InputError(f"tree_params has {key!r}, which LightGBM does not know. {suggest(key, PASSED_THROUGH)}")
        if main[key] not in PASSED_THROUGH:
            own = {"num_iterations": "n_estimators", "seed": "random_state", "num_threads": "n_jobs"}.get(main[key])
            own = own or (main[key] if main[key] in model.get_params() else None)
            remedy = f"Use the estimator's own option {own}." if own else "It cannot be honoured; leave it out."
            raise InputError(f"tree_params cannot set {key!r}. {remedy}")
        out[main[key]] = value
    if "bagging_fraction" in out:  # LightGBM would ignore it without a frequency
        out.setdefault("bagging_freq", 1)
    return out


def check(model: Any) -> None:
    check_integer("n_estimators", model.n_estimators, 0, 1_000_000, optional=True)
    check_number("learning_rate (a share of the Newton step, so 2 or more diverges)", model.learning_rate, 0, 2)
    check_integer("num_leaves", model.num_leaves, 2, 131_072, optional=True)
    check_integer("min_data_in_leaf", model.min_data_in_leaf, 1, optional=True)
    check_integer("max_depth", model.max_depth, -1, optional=True)
    check_number("lambda_l2", model.lambda_l2, 0, ends="[)")
    check_number("feature_fraction", model.feature_fraction, 0, 1, ends="(]")
    check_choice("line_search", model.line_search, (True, False, np.True_, np.False_))
    check_integer("early_stopping_rounds", model.early_stopping_rounds, 1)
    for name, sign in checks.mapping("monotone_constraints", model.monotone_constraints, "{'ltv': 1}").items():
        if sign not in (-1, 0, 1):
            raise InputError(
                f"The monotone constraint on {name!r} must be 1 (rising), -1 (falling) or 0, not {sign!r}."
            )
    passed_through(model)


def signs(model: Any, schema: Schema) -> list[int]:
    """Each feature's monotone constraint."""
    out = [0] * len(schema.names)
    for name, sign in (model.monotone_constraints or {}).items():
        j = schema.position(name, "monotone_constraints")
        if sign and j in schema.categorical:
            raise InputError(f"{name!r} is categorical, so it cannot be monotone. Give it as a number.")
        out[j] = int(sign)
    return out


def build(model: Any, schema: Schema, task: Task) -> TreeOptions:
    n, monotone = len(task.data.y), signs(model, schema)
    params = {
        "num_leaves": model.num_leaves or 2 ** (2 + int(np.searchsorted([2_000, 20_000, 100_000], n))),
        "min_data_in_leaf": model.min_data_in_leaf or int(np.clip(n // 50, 5, 100)),
        "max_depth": model.max_depth or -1,
        "lambda_l2": model.lambda_l2,
        "feature_fraction": model.feature_fraction,
        "seed": task.seed,
    }
    if any(monotone):
        params["monotone_constraints"] = monotone
    return TreeOptions(float(model.learning_rate), bool(model.line_search), params, passed_through(model))
