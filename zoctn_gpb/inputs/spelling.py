"""When two labels are one value in two spellings."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

_POSTAL_NAME = re.compile(r"(^|[^a-z])(zip\d?|zip_?code|post(al)?_? ?code|plz)$")
_POSTAL_CODE = re.compile(r"(\d{1,9})(?:\.0+|-\d{4})?")
_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})")
_TRUTHS = {"true": "1", "false": "0"}
BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "<na>"})


def key(label: str) -> str:
    """What is left of a label without its letter case, its spacing, and the way in which a number is written."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(" 00:00:00")
    if _NUMBER.fullmatch(text):
        return format(Decimal(text).normalize(), "f")
    return _TRUTHS.get(text, text)


def look_alikes(labels: Iterable[str]) -> list[list[str]]:
    """The groups of labels that differ only in spelling."""
    groups = defaultdict(list)
    for label in labels:
        groups[key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def postal_digits(label: str) -> str | None:
    """A postal code's digits, without a spreadsheet's ".0" or the four that follow a ZIP code."""
    found = _POSTAL_CODE.fullmatch(label.strip())
    return found[1] if found else None


def postal_width(name: str, labels: Iterable[str]) -> int:
    """The number of digits, if a column's name and labels are those of postal codes, and otherwise 0."""
    digits = [postal_digits(label) for label in labels]
    if not (_POSTAL_NAME.search(name.lower()) and digits and all(digits)):
        return 0
    return max(len(code or "") for code in digits)
