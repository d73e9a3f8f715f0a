"""What a page is made of. Blocks hold plain text, which the template escapes."""

import base64
import io
import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Text:
    kind: ClassVar = "text"
    text: str
    alert: bool = False


@dataclass(frozen=True)
class Table:
    kind: ClassVar = "table"
    caption: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    statuses: bool = False  # whether its second column holds those of checks


@dataclass(frozen=True)
class Picture:
    kind: ClassVar = "picture"
    title: str
    caption: str  # how to read it
    svg: str  # in base 64


Block = Text | Table | Picture


def amount(value: float) -> str:
    """To three digits: 441 m."""
    rounded = float(f"{value:.3g}")
    for size, name in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(rounded) >= size:
            return f"{f'{rounded / size:#.3g}'.rstrip('.')} {name}"
    return f"{rounded:.3g}"


def _cell(value: Any, form: str) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "\N{EN DASH}"
    if form == "amount":
        return amount(value)
    if form == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return format(value, form) if isinstance(value, numbers.Real) and not isinstance(value, bool) else str(value)


def table(frame: pd.DataFrame, caption: str, columns: Mapping[str, tuple[str, str]]) -> Table:
    """`columns` gives each column's heading and format: also "" for text, "p" and "amount". Empty ones are left out."""
    frame = frame.reset_index()
    present = [name for name in columns if name in frame and (frame[name].notna() & (frame[name] != "")).any()]
    rows = [[_cell(row[name], columns[name][1]) for name in present] for row in frame.to_dict("records")]
    return Table(caption, [columns[name][0] for name in present], rows, [bool(columns[name][1]) for name in present])


def checks(verdict: pd.DataFrame, caption: str) -> Table:
    rows = [[str(name), row["status"], row["sentence"]] for name, row in verdict.iterrows()]
    return Table(caption, ["Check", "Status", "Finding"], rows, [False] * 3, statuses=True)


def facts(values: Mapping[str, Any], caption: str = "") -> Table:
    return Table(caption, [], [[str(name), str(value)] for name, value in values.items()], [False, False])


def picture(title: str, caption: str, draw: Callable[[Any], Any], height: float = 3.4, **grid: Any) -> Picture:
    """`draw` gets the axes. Text stays text in the SVG, so the browser finds a font for any script."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "zoctn_gpb", "font.size": 9, "axes.formatter.useoffset": False}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, buffer = Figure((7.6, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots(**grid))
        figure.savefig(buffer, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())
