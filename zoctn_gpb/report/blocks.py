"""Build the blocks that a page is made of. They hold plain text, which the template escapes.

The template tells blocks apart by their `kind`, and reads their fields by name.
"""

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
from matplotlib.layout_engine import ConstrainedLayoutEngine

_PICTURE_WIDTH = 7.6  # In inches.
# Text stays text, so that the browser finds a font for any script. A fixed salt gives the same ids in every run.
_SVG_SETTINGS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "zoctn_gpb",
    "font.size": 9,
    "axes.titley": 1.0,  # Otherwise every tick is measured again to place the title.
    "axes.formatter.useoffset": False,
}
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Format", "Type"))


@dataclass(frozen=True)
class Text:
    """A paragraph, which is highlighted as a warning if it is an `alert`."""

    kind: ClassVar = "text"
    text: str
    alert: bool = False


@dataclass(frozen=True)
class Table:
    """A table.

    Attributes
    ----------
    caption : str
        What stands above the table, if anything.
    header : list of str
        The columns' headings. A table of names and values has none.
    values : list of list
        The entries, by row.
    formats : list of str
        Each column's format, as `table` describes it.
    statuses : bool
        Whether the second column holds the statuses of checks, which are coloured.
    n_columns_on_page : int or None
        The columns after so many are only for a workbook.
    """

    kind: ClassVar = "table"
    caption: str
    header: list[str]
    values: list[list[Any]]
    formats: list[str]
    statuses: bool = False
    n_columns_on_page: int | None = None

    @property
    def rows(self) -> list[list[str]]:
        """The entries as text."""
        return [[_format_entry(value, spec) for value, spec in zip(row, self.formats)] for row in self.values]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it is aligned as numbers."""
        return [bool(spec) for spec in self.formats]


@dataclass(frozen=True)
class Picture:
    """A plot, as an `svg` in base 64, with a `title` and a `caption` that says how to read it."""

    kind: ClassVar = "picture"
    title: str
    caption: str
    svg: str


Block = Text | Table | Picture
Sections = dict[str, list[Block]]


def amount(value: float) -> str:
    """Write an amount of money to three significant digits, as in "441 m"."""
    rounded = float(f"{value:.3g}")
    for unit, abbreviation in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(rounded) >= unit:
            digits = f"{rounded / unit:#.3g}".rstrip(".")
            return f"{digits} {abbreviation}"
    return f"{rounded:.3g}"


def _format_entry(value: Any, spec: str) -> str:
    """Write one entry of a table in a format that `table` describes. A missing value is a dash."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "\N{EN DASH}"
    if spec == "amount":
        return amount(value)
    if spec == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return format(value, spec) if is_number and spec else str(value)


def table(frame: pd.DataFrame, caption: str, columns: Mapping[str, tuple[str, str]]) -> Table:
    """Return a table of some columns of `frame`, whose index counts as a column too.

    `columns` gives each column's heading and format. A format is one of Python's for numbers, "" for text, "p" for a
    p-value, or "amount" for money. Columns that the frame lacks, or that are empty, are left out.
    """
    frame = frame.reset_index()
    shown = [name for name in columns if name in frame and (frame[name].notna() & (frame[name] != "")).any()]
    headings = [columns[name][0] for name in shown]
    specs = [columns[name][1] for name in shown]
    return Table(caption, headings, [[row[name] for name in shown] for row in frame.to_dict("records")], specs)


def checks(verdict: pd.DataFrame, caption: str) -> Table:
    """Return a table of a verdict's checks, with the status and the sentence of each."""
    rows = verdict.reset_index()[["check", "status", "sentence", "figure", "limit"]].to_numpy().tolist()
    header = ["Check", "Status", "Finding", "Figure", "Limit"]
    return Table(caption, header, rows, formats=["", "", "", ".3f", ".3f"], statuses=True, n_columns_on_page=3)


def facts(values: Mapping[str, Any], caption: str = "") -> Table:
    """Return a table of names and values, without a header."""
    rows = [[str(name), value] for name, value in values.items()]
    return Table(caption, header=[], values=rows, formats=["", ""])


def picture(title: str, caption: str, draw: Callable[[Any], Any], height: float = 3.4, **grid: Any) -> Picture:
    """Call `draw` on the axes of a new figure that is `height` inches high, and return the picture.

    `grid` holds arguments of `Figure.subplots`, with which `draw` gets an array of axes. The user's matplotlib settings
    play no part.
    """
    buffer = io.BytesIO()
    with matplotlib.style.context(["default", _SVG_SETTINGS]), warnings.catch_warnings():
        # Matplotlib's warnings of scripts that its font lacks can be told only by their text. The browser draws those.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((_PICTURE_WIDTH, height), layout="constrained")
        draw(figure.subplots(**grid))
        # With a layout engine, saving draws the figure twice.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=130, metadata=_NO_METADATA)
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())
