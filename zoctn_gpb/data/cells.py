"""Read one text cell as a number or a date, in the forms that people, spreadsheets and databases write."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

DECIMAL_MARKS = ".,"
UNDECODED = "\U0010fffd"  # This stands for bytes that are not text. It is for private use, so no file has it.

_CURRENCY = re.compile(r"(?:US|[CAR])?\$|[€£¥₹]|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|CAD|AUD)(?![A-Za-z])")
_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_SCIENTIFIC_OR_INFINITE = re.compile(r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+|inf(inity)?", re.IGNORECASE)
_FRACTION = re.compile(r"(?:(?P<whole>\d+) +)?(?P<numerator>\d\d?)/(?P<denominator>[1-9]\d?)")
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:[{separator}]\d{{2,3}})*[{separator}]\d{{3}})"  # the whole part, maybe grouped
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, separator in (".,", ",.")
}

_MONTHS = "january february march april may june july august september october november december".split()
_TIME_OF_DAY = re.compile(r"[T :,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?\s*(Z|UTC|[-+]\d\d:?\d\d)?$", re.IGNORECASE)
_EAST_ASIAN_DATE = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(?:(\d\d?)[日일])?")
_WEEKDAY_OR_ORDINAL_ENDING = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_YEAR_AND_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])")
_QUARTER_AND_YEAR = re.compile(r"q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})")
_LAST_TWO_DIGIT_YEAR_AFTER_2000 = 68  # As in POSIX.
_TIMESTAMP_YEARS = range(1679, 2262)  # These fit in a timestamp that counts nanoseconds.
_PLACEHOLDER_YEARS = (1, 1000, 1601, 2999, 3000, 4712, 9999)  # Databases use these for "no date".


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds strings, under a string dtype or as objects."""
    return isinstance(column.dtype, pd.StringDtype) or pd.api.types.infer_dtype(column) == "string"


def _strip_symbols(cell: str) -> tuple[str, bool, bool]:
    """Return a cell without its currency, sign and percent sign, whether it is negative, and whether it is in percent.

    A negative number has a minus before or after it, or stands in brackets as in accounts.
    """
    text = _SPACE_BETWEEN_THOUSANDS.sub("", _CURRENCY.sub("", cell)).replace("\N{MINUS SIGN}", "-").strip()
    is_in_brackets = text[:1] == "(" and text[-1:] == ")"
    if is_in_brackets:
        text = text[1:-1].strip()
    is_percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    if text[:1] in ("+", "-"):
        return text[1:].strip(), is_in_brackets or text[0] == "-", is_percent
    return text.removesuffix("-"), is_in_brackets or text.endswith("-"), is_percent


def number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell whose decimal mark is `decimal`, or None if it holds none.

    It reads forms such as "$1,234.50", "(12)", "12-", "45%" (as 0.45), "1 1/2", "1e-3" and "TRUE" (as 1).
    """
    if cell.lower() in ("true", "false"):
        return float(cell.lower() == "true")
    text, is_negative, is_percent = _strip_symbols(cell)
    if _NUMBER_BY_DECIMAL_MARK[decimal].fullmatch(text):
        thousands_separator = "," if decimal == "." else "."
        text = text.replace(thousands_separator, "").replace(",", ".")
    elif (fraction := _FRACTION.fullmatch(text)) and fraction["whole"]:
        text = str(int(fraction["whole"]) + int(fraction["numerator"]) / int(fraction["denominator"]))
    elif not _SCIENTIFIC_OR_INFINITE.fullmatch(text):
        return None
    value = float(text)
    if is_percent:  # An exponent rounds once, where a division would round again.
        value = float(f"{text}e-2") if text.replace(".", "").isdigit() else value / 100
    return -value if is_negative else value


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def number_or_fraction(cell: str, decimal: str) -> float | None:
    """Read a cell as `number` does, and also a bare fraction such as 3/4, which only a column of numbers can hold."""
    is_bare_fraction = _FRACTION.fullmatch(cell) and " " not in cell
    return number(f"0 {cell}" if is_bare_fraction else cell, decimal)


def commonest_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most cells demand, or None if none does.

    A cell demands a mark if it is a number under that mark alone: "0,5" does, and "1,234" does not.
    """
    votes = []
    for cell in cells:
        digits = _strip_symbols(cell)[0]
        possible_marks = [mark for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items() if pattern.fullmatch(digits)]
        if len(possible_marks) == 1:
            votes.append(possible_marks[0])
    return max(DECIMAL_MARKS, key=votes.count) if votes else None


def decimal_mark_for_other_columns(cells: Sequence[str]) -> str | None:
    """Return the decimal mark that a column proves for the rest of its file, or None.

    A column of codes such as 47.11 proves nothing. It is known by its cells all having the same pattern of digits.
    """
    mark = commonest_decimal_mark(cells)
    if mark != ".":
        return mark
    shapes = {re.sub(r"\d", "9", cell) for cell in cells if cell}
    is_code = len(shapes) == 1 and re.fullmatch(r"99+\.9+", shapes.pop())
    return None if is_code else mark


def _full_year(digits: str) -> int:
    """Return the year that two or four digits name."""
    if len(digits) == 4:
        return int(digits)
    return int(digits) + (1900 if int(digits) > _LAST_TWO_DIGIT_YEAR_AFTER_2000 else 2000)


def _date_with_month_name(text: str) -> tuple[int, int, int] | None:
    """Return the year, month and day of lower-case text such as "1-jul-10", "july 1st, 2010" or "2010jul", or None."""
    tokens = re.findall(r"[a-z]+|\d+", _WEEKDAY_OR_ORDINAL_ENDING.sub("", text))
    words = [token for token in tokens if token.isalpha()]
    numbers = [token for token in tokens if token.isdigit()]
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) not in (1, 2):
        return None
    month = next((position for position, name in enumerate(_MONTHS, 1) if name.startswith(words[0])), None)
    if len(numbers[0]) == 4:  # The year comes first.
        numbers.reverse()
    if month is None or len(numbers[-1]) not in (2, 4):
        return None
    day = int(numbers[0]) if len(numbers) == 2 else 1
    return _full_year(numbers[-1]), month, day


def _year_month_day(cell: str, order: str) -> tuple[int, int, int] | None:
    """Return the year, month and day that a cell names, or None. They need not make a valid date.

    A half-year, a quarter or a month stands for its first day. `order`, "dmy" or "mdy", settles 03/04/2010.
    """
    text = _TIME_OF_DAY.sub("", cell).lower()
    text = _EAST_ASIAN_DATE.sub(r"\1-\2-\3", text).rstrip("-")
    if match := re.fullmatch(r"(\d{4})h([12])", text):  # 2010h2
        return int(match[1]), 6 * int(match[2]) - 5, 1
    if re.fullmatch(r"\d\d[- ]?[a-z]+", text):  # 15-Jul has no year.
        return None
    if match := _YEAR_AND_QUARTER.fullmatch(text) or _QUARTER_AND_YEAR.fullmatch(text):
        return int(match["year"]), 3 * int(match["quarter"]) - 2, 1
    if match := re.fullmatch(r"(\d{4})[-/.m](\d\d?)(?:[-/.](\d\d?))?", text):  # 2010-07-15, 2010-07, 2010m7
        return int(match[1]), int(match[2]), int(match[3] or 1)
    if match := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)", text):  # 15/07/2010, 07/15/10
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        return _full_year(match[3]), int(month), int(day)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):  # 07/2010
        return int(match[2]), int(match[1]), 1
    return _date_with_month_name(text)


def date(cell: str, order: str) -> np.datetime64 | None:
    """Return the date in a cell, or None. `order` is "dmy" or "mdy".

    A far-off year is a typing error and gives None, except in a placeholder such as 9999-12-31.
    """
    try:
        parts = _year_month_day(cell, order)
        if parts is None:
            return None
        year, month, day = parts
        if year not in _TIMESTAMP_YEARS and year not in _PLACEHOLDER_YEARS:
            return None
        return np.datetime64(f"{year:04}-{month:02}-{day:02}", "s")
    except ValueError:
        return None
