"""Style the plots alike: with colours that colour-blind readers tell apart, safe text, and plain axes."""

import math
from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

from matplotlib.ticker import PercentFormatter

from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.models.registry import FAMILIES, named_models

# The colours are from the palettes of Okabe and Ito, and of Paul Tol.
BLUE = "#0072B2"
ORANGE = "#E69F00"
RED = "#D55E00"
GREY = "#666666"

# A model's line is set by its dashes and its variant. The variant is a ZOC-TN model's GP, or else the likelihood.
_Slot = tuple[str, str | None]
_SOLID = "-"
_DASHES = (_SOLID, "--", "-.")
_COLOUR_AND_MARKER_BY_VARIANT = {
    None: (BLUE, "o"),
    "spatial": ("#009E73", "s"),
    "spatiotemporal": (RED, "D"),
    "tobit": (ORANGE, "^"),
    "beinf": ("#CC79A7", "v"),
    "censored_gamma": ("#56B4E9", "P"),
    "censored_beta": ("#882255", "X"),
    "quasi_bernoulli": ("#999933", "<"),
    "hurdle": ("#332288", ">"),
}
_FIXED_LINES = {CLIMATOLOGY: {"color": GREY, "linestyle": ":", "marker": "."}} | {
    family.name: {"color": family.colour, "marker": "*", "linestyle": family.line}
    for family in FAMILIES
    if family.colour
}


def safe_text(value: Any, max_length: int = 38) -> str:
    """Return a user's text on one line, shortened and escaped for matplotlib.

    Matplotlib would read $...$ as a formula, and leave a label that starts with _ out of the legend.
    """
    printable = "".join(character if character.isprintable() else " " for character in str(value))
    text = " ".join(printable.split())
    if len(text) > max_length:
        text = f"{text[: max_length - 1]}…"
    if text.startswith("_"):
        text = f" {text}"
    return text.replace("$", r"\$")


def _preferred_slot(name: Any) -> _Slot | None:
    """Return the dashes and variant that a model's name stands for, or None if the name has no line reserved.

    A bare likelihood, as in the simulation study, counts as a model of the first family. Another likelihood than ZOC-TN
    with a GP has no line.
    """
    model = named_models().get(name) or named_models().get(f"{FAMILIES[0].name}_{name}")
    if model is None:
        return None
    if model.likelihood in (None, "zoctn"):
        return model.family.line, model.gp
    if model.gp or model.likelihood not in _COLOUR_AND_MARKER_BY_VARIANT:
        return None
    return model.family.line, model.likelihood


def _assign_slots(names: Sequence[Any]) -> dict[Any, _Slot]:
    """Give each name its preferred slot unless an earlier name has it, and the rest free ones, new colours first."""
    slots: dict[Any, _Slot] = {}
    for name in names:
        slot = _preferred_slot(name)
        if slot is not None and slot not in slots.values():
            slots[name] = slot
    used_variants = {variant for _, variant in slots.values()}
    unused = [slot for slot in product(_DASHES, _COLOUR_AND_MARKER_BY_VARIANT) if slot not in slots.values()]
    free_slots = cycle(sorted(unused, key=lambda slot: slot[1] in used_variants))
    return {name: slots.get(name) or next(free_slots) for name in names}


def _line_of_slot(dashes: str, variant: str | None) -> dict[str, Any]:
    colour, marker = _COLOUR_AND_MARKER_BY_VARIANT[variant]
    fill = colour if dashes == _SOLID else "white"
    return {"color": colour, "linestyle": dashes, "marker": marker, "markerfacecolor": fill}


def looks(names: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    """Return the keyword arguments of `ax.plot` for each model's line, by the model's name.

    A name that `make_model` knows has the same line in every plot: the colour shows its likelihood or GP, and the
    dashes its family. Other names take the lines that are left.
    """
    slots = _assign_slots([name for name in names if name not in _FIXED_LINES])
    lines = {}
    for name in names:
        line: dict[str, Any] = _FIXED_LINES.get(name) or _line_of_slot(*slots[name])
        lines[name] = line | {"markersize": 4.5, "linewidth": 1.3, "label": safe_text(name)}
    return lines


def prepare_axes(
    ax: Any, x_label: str = "", y_label: str = "", *, percent: str = "", size: tuple[float, float] = (7.2, 3.8)
) -> Any:
    """Label `ax` and return it. If it is None, make a new figure of `size` inches.

    `percent` is "x", "y" or "xy": the axes on which shares are shown as percentages.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    for letter in percent:
        getattr(ax, f"{letter}axis").set_major_formatter(PercentFormatter(1.0))
    return ax


def add_legend(ax: Any) -> Any:
    """Put the legend beside the plot, where it hides nothing, and return `ax`."""
    ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1.01, 1), handlelength=3)
    return ax


def label_periods(ax: Any, periods: Sequence[Any], max_labels: int = 8) -> None:
    """Label the positions 0, 1, ... on the horizontal axis with periods, skipping evenly if they are too many."""
    step = max(1, math.ceil(len(periods) / max_labels))
    ax.set_xticks(range(0, len(periods), step), [safe_text(period) for period in periods[::step]])
