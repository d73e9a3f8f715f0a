"""Tell when two labels are spellings of one value, such as "House " and "house", or "07" and "7.0"."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

_POSTAL_NAME = re.compile(r"(^|[^a-z])(zip\d?|zip_?code|post(al)?_? ?code|plz)$")
_POSTAL_CODE = re.compile(r"(\d{1,9})(?:\.0+|-\d{4})?")
_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})")
_DIGIT_BY_BOOLEAN = {"true": "1", "false": "0"}
# A label whose `key` is one of these stands for a missing value.
BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "<na>"})


def key(label: str) -> str:
    """Return the canonical form of a label, which all its spellings share.

    It ignores letter case, spacing, the Unicode form, a time of midnight after a date, and how a number is written.
    "true" and "false" are 1 and 0.
    """
    words = unicodedata.normalize("NFKC", label).casefold().split()
    text = " ".join(words).removesuffix(" 00:00:00")
    if _NUMBER.fullmatch(text):
        return format(Decimal(text).normalize(), "f")
    return _DIGIT_BY_BOOLEAN.get(text, text)


def is_number(label: str) -> bool:
    """Tell whether a label is a plain decimal number."""
    return bool(_NUMBER.fullmatch(label))


def look_alikes(labels: Iterable[str]) -> list[list[str]]:
    """Return the groups of two or more labels that differ only in spelling."""
    labels_by_key = defaultdict(list)
    for label in labels:
        labels_by_key[key(label)].append(label)
    return [group for group in labels_by_key.values() if len(group) > 1]


def postal_digits(label: str) -> str | None:
    """Return a postal code's digits, without a spreadsheet's ".0" or a ZIP+4 suffix, or None if it is no such code."""
    match = _POSTAL_CODE.fullmatch(label.strip())
    return match[1] if match else None


def postal_width(name: str, labels: Iterable[str]) -> int:
    """Return the number of digits in a column's postal codes, or 0 unless its name and all its labels fit those."""
    codes = [postal_digits(label) for label in labels]
    are_all_codes = bool(codes) and all(codes)
    if not are_all_codes or not _POSTAL_NAME.search(name.lower()):
        return 0
    return max(len(code or "") for code in codes)
