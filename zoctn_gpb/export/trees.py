"""Write boosted trees in SQL: a flat CASE for each tree, with a branch for each leaf."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from zoctn_gpb.errors import InputError
from zoctn_gpb.export.dialects import number
from zoctn_gpb.export.features import Feature
from zoctn_gpb.export.query import Query, case, total
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.trees.evaluation import tree_structures
from zoctn_gpb.trees.text import split_features

_TREES_PER_COLUMN = 40  # Databases limit the depth of an expression, and a sum is as deep as it is long.


def _goes_left(node: dict[str, Any], feature: Feature) -> str:
    """Return the condition under which LightGBM takes a node's left branch."""
    if node["decision_type"] == "==":
        return feature.is_among(map(int, str(node["threshold"]).split("||")))
    condition = feature.is_at_most(node["threshold"])
    if node["missing_type"] == "Zero":
        zero_and_blank = (
            f"{feature.sql} IS NULL" if feature.column.kind == "date" else f"COALESCE({feature.sql}, 0) = 0"
        )
        return f"({zero_and_blank} OR {condition})" if node["default_left"] else f"NOT {zero_and_blank} AND {condition}"
    blank_goes_left = node["default_left"] if node["missing_type"] == "NaN" else node["threshold"] >= 0
    return f"({condition} OR {feature.sql} IS NULL)" if blank_goes_left else condition


def _leaves(
    node: dict[str, Any], features: Mapping[int, Feature], left_turns: tuple[str, ...]
) -> Iterator[tuple[str, str]]:
    """Yield each leaf's condition and value, from left to right. In that order, only the left turns need testing."""
    if "leaf_coeff" in node:
        raise InputError("Trees with linear leaves cannot be written in SQL. Fit the model without linear_tree.")
    if "leaf_value" in node:
        yield " AND ".join(left_turns), number(node["leaf_value"])
    else:
        yield from _leaves(
            node["left_child"], features, (*left_turns, _goes_left(node, features[node["split_feature"]]))
        )
        yield from _leaves(node["right_child"], features, left_turns)


def _tree(root: dict[str, Any], features: Mapping[int, Feature]) -> str:
    *branches, (_, last_value) = _leaves(root, features, ())
    return case(branches, last_value)


def sum_of_trees(query: Query, text: str, schema: Schema, features: Mapping[int, Feature]) -> str:
    """Add the steps that sum the trees, and return the sum.

    Blanks are treated as `Schema.averaged_over_blanks` does.
    """
    if not text:
        return "0e0"
    used = split_features(text)
    stand_ins = {j: values for j, values in schema.stand_ins_by_position.items() if j in used}
    if stand_ins:
        columns = {f"stand_in_{j}": [features[j].literal(value) for value in stand_ins[j]] for j in stand_ins}
        table = query.constants("stand_ins", columns)
        has_blank = " OR ".join(f"{features[j].sql} IS NULL" for j in stand_ins)
        query.begin_loop("A blank that the trees have not learnt is averaged over typical values.", table, has_blank)
        filled = {
            f"{features[j].column.name}_{j}": f"COALESCE({features[j].sql}, {stand_in})"
            for j, stand_in in zip(stand_ins, table.columns.values())
        }
        names = query.step("Fill those blanks.", filled)
        features = {**features, **{j: replace(features[j], sql=name) for j, name in zip(stand_ins, names)}}
    trees = [_tree(root, features) for root in tree_structures(text)]
    starts = range(0, len(trees), _TREES_PER_COLUMN)
    sums = {f"trees_from_{start + 1}": total(trees[start : start + _TREES_PER_COLUMN]) for start in starts}
    of_all = query.dialect.cast(" + ".join(query.step("Each CASE is a tree.", sums)), "DOUBLE")
    return query.end_loop("Average over the typical values.", {"trees": f"AVG({of_all})"})[0] if stand_ins else of_all
