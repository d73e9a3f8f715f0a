"""Build the section of a backtest's report that sets the best challenger against the incumbent."""

import numpy as np
import pandas as pd

from zoctn_gpb.backtesting.gains import gains, groups_of, mse_gap, paired_forecasts
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.report.blocks import Block, Text, amount, table

_P_VALUE_OF_A_CLEAR_LEAD = 0.05
_N_FEATURES_SHOWN = 5
_N_LOANS_SHOWN = 15
_COLUMNS_OF_GAINS = {
    "column": ("Column", ""),
    "group": ("Group", ""),
    "loans": ("Loans", ",.0f"),
    "y": ("Realised", ".1%"),
    INCUMBENT: ("Incumbent", ".1%"),
    "challenger": ("Challenger", ".1%"),
    "points": ("Gain (points)", "+.1f"),
    "money": ("Gain (money)", "amount"),
    "rmse_points": ("Gain in RMSE (points)", "+.1f"),
}
_MEANING_OF_GAINS = (
    "A gain is how much nearer the challenger's forecast is to what a group lost, as a mean LGD or as total money. "
    "The gain in RMSE is that for single loans. In a small group, a few points are noise."
)


def best_challenger(result: BacktestResult) -> str | None:
    """Return the model with the lowest MSE on the incumbent's loans, among those that have forecast every period."""
    failed = set(result.folds.loc[result.folds["error"] != "", "model"])
    challengers = [name for name in result.models if name not in (INCUMBENT, CLIMATOLOGY, *failed)]
    if not result.has_incumbent or not challengers:
        return None
    gaps = pd.Series({name: mse_gap(result, name)["difference"] for name in challengers}).dropna()
    return str(gaps.idxmin()) if len(gaps) else None


def describe_challenge(result: BacktestResult, challenger: str) -> str:
    """Say whether the best `challenger` beats the incumbent, and whether that is more than noise."""
    pairs = paired_forecasts(result, challenger)
    gap = mse_gap(result, challenger)
    incumbent_mse = np.mean((pairs[INCUMBENT] - pairs["y"]) ** 2)
    certainty = "more than noise" if gap["p_value"] < _P_VALUE_OF_A_CLEAR_LEAD else "within noise"
    if np.isnan(gap["std_error"]):
        certainty = "of one period, and so may be noise"
    sentence = (
        f"On the {len(pairs):,} loans that both forecast, the best challenger, {challenger}, has an MSE of "
        f"{incumbent_mse + gap['difference']:.4f} against the incumbent's {incumbent_mse:.4f}. That difference is "
        f"{certainty}."
    )
    if len(result.immature) == len(result.periods):
        sentence += " Every period is immature, so these are the quick workouts, which favour low forecasts."
    elif result.immature:
        sentence += f" The immature periods are left out: {', '.join(map(str, result.immature))}."
    if result.is_conservative(INCUMBENT):
        sentence += " The incumbent is meant to be conservative, so part of its error, and of any gain, is intended."
    return sentence


def _gains_by_columns(pairs: pd.DataFrame, groups: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.concat({name: gains(pairs, group) for name, group in groups.items()}, names=["column"])


def _most_telling_features(pairs: pd.DataFrame, features: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the loans' groups by the features along which the gap between the two forecasts varies most."""
    groups = {name: groups_of(features[name]) for name in features}
    gap = pairs["challenger"] - pairs[INCUMBENT]

    def variance_between_groups(name: str) -> float:
        return float(gap.groupby(groups[name], observed=True).transform("mean").var())

    return {
        name: groups[name] for name in sorted(groups, key=variance_between_groups, reverse=True)[:_N_FEATURES_SHOWN]
    }


def _differing_loans_table(result: BacktestResult, pairs: pd.DataFrame) -> Block:
    """Return the loans on which the two forecasts differ most: in money if there are exposures, and else in points."""
    gap = pairs["challenger"] - pairs[INCUMBENT]
    loans = pairs.assign(points=100 * gap, money=gap * pairs.get("exposure", np.nan))
    unit = "money" if "exposure" in pairs else "points"
    loans = loans.loc[loans[unit].abs().nlargest(_N_LOANS_SHOWN).index]
    loans["row"] = result.row_labels[loans.index]
    for name, ids in result.columns_of_data(["loan_id"]).items():
        loans[name] = ids.to_numpy()[loans.index]
    columns = {
        "loan_id": ("Loan", ""),
        "row": ("Line of the file" if result.row_labels.name == "line" else "Index in the data", ""),
        "exposure": ("Exposure", "amount"),
        **{name: _COLUMNS_OF_GAINS[name] for name in ("y", INCUMBENT, "challenger")},
        "points": ("Difference (points)", "+.1f"),
        "money": ("Difference (money)", "amount"),
    }
    return table(loans, f"The loans on which the challenger differs most from the incumbent, in {unit}.", columns)


def incumbent_section(result: BacktestResult) -> list[Block]:
    """Return the tables of where the best challenger gains, or nothing without both an incumbent and a challenger."""
    challenger = best_challenger(result)
    if challenger is None:
        return []
    pairs = paired_forecasts(result, challenger)
    overall = gains(pairs, np.full(len(pairs), "All loans"))
    summary = describe_challenge(result, challenger)
    if "exposure" in pairs:
        lost, by_incumbent, by_challenger = pairs["exposure"] @ pairs[["y", INCUMBENT, "challenger"]]
        summary += (
            f" The loans lost {amount(lost)}. The incumbent forecast {amount(by_incumbent)}, and {challenger} "
            f"{amount(by_challenger)}."
        )
    blocks: list[Block] = [Text(summary), table(overall, _MEANING_OF_GAINS, _COLUMNS_OF_GAINS)]

    def of_pairs(columns: pd.DataFrame) -> pd.DataFrame:
        return columns.iloc[pairs.index].set_axis(pairs.index)

    segments = {
        name: groups_of(column, max_groups=None)
        for name, column in of_pairs(result.columns_of_data(result.manifest.segments)).items()
    }
    if segments:
        blocks.append(table(_gains_by_columns(pairs, segments), "By segment.", _COLUMNS_OF_GAINS))
    features = result.book.loans(np.arange(len(result.book.y))).X.drop(columns=list(segments), errors="ignore")
    if groups := _most_telling_features(pairs, of_pairs(features)):
        caption = "By feature, for those along which the two forecasts differ most. Numbers are cut at quartiles."
        blocks.append(table(_gains_by_columns(pairs, groups), caption, _COLUMNS_OF_GAINS))
    return [*blocks, _differing_loans_table(result, pairs)]
