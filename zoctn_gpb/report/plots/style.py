"""What the plots share: colours that colour-blind readers tell apart, safe text, and axes."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

from matplotlib.ticker import PercentFormatter

from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.models.registry import named_models

NAMES = {k: (v.family.name, v.likelihood, v.gp) for k, v in named_models().items()}

# From the palettes of Okabe and Ito, and of Paul Tol.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#666666"
_HUES = {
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
_DASHES = {"boost": "-", "linear": "--", "other": "-."}


def text(value: Any, most: int = 38) -> str:
    """A user's text for matplotlib, which would read $...$ as a formula and hide a label that starts with _."""
    shown = " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())
    shown = shown if len(shown) <= most else f"{shown[: most - 1]}…"
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def looks(names: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    """Each model's line. The hue is its likelihood or GP, and linear models are dashed. Other names take the rest."""
    slots: dict[Any, tuple[str, str | None]] = {}
    for name in names:
        family, likelihood, gp = NAMES.get(name) or NAMES.get(f"linear_{name}") or (None, None, None)
        is_zoctn = likelihood in (None, "zoctn")
        slot = (family, gp if is_zoctn else likelihood)
        if family in _DASHES and (is_zoctn or not gp) and slot not in slots.values():
            slots[name] = family, slot[1]
    unused = [slot for slot in product(_DASHES, _HUES) if slot not in slots.values()]
    free = cycle(sorted(unused, key=lambda slot: slot[1] in {hue for _, hue in slots.values()}))
    out: dict[Any, dict[str, Any]] = {}
    for name in names:
        if name == CLIMATOLOGY:
            out[name] = {"color": GREY, "linestyle": ":", "marker": "."}
        elif name == "blend":
            out[name] = {"color": "black", "linestyle": "-", "marker": "*"}
        else:
            family, hue = slots.get(name) or next(free)
            colour, marker = _HUES[hue]
            fill = colour if family == "boost" else "white"
            out[name] = {"color": colour, "linestyle": _DASHES[family], "marker": marker, "markerfacecolor": fill}
        out[name] |= {"markersize": 4.5, "linewidth": 1.3, "label": text(name)}
    return out


def axes(ax: Any, x: str = "", y: str = "", *, percent: str = "", size: tuple[float, float] = (7.2, 3.8)) -> Any:
    """`ax`, or a new one, with these labels. `percent` names the axes on which shares are shown."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for name in percent:
        getattr(ax, f"{name}axis").set_major_formatter(PercentFormatter(1.0))
    return ax


def legend(ax: Any) -> Any:
    """Beside the plot, where it hides nothing."""
    ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1.01, 1), handlelength=3)
    return ax


def label_periods(ax: Any, periods: Sequence[Any], most: int = 8) -> None:
    """Label the positions 0, 1, ... with periods."""
    step = max(1, -(-len(periods) // most))
    ax.set_xticks(range(0, len(periods), step), [text(period) for period in periods[::step]])
