"""US ZIP codes as places, from the `zipcodes` package."""

from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import quoted, warn
from zoctn_gpb.inputs.spelling import postal_digits

MAINLAND = frozenset(
    "AL AR AZ CA CO CT DC DE FL GA IA ID IL IN KS KY LA MA MD ME MI MN MO MS MT NC ND NE NH NJ NM NV NY OH OK OR PA "
    "RI SC SD TN TX UT VA VT WA WI WV WY".split()
)


@cache
def _codes() -> pd.DataFrame:
    import zipcodes

    rows = [(z["zip_code"], z["state"], z["zip_code_type"], z["long"], z["lat"]) for z in zipcodes.list_all()]
    codes = pd.DataFrame(rows, columns=["zip", "state", "kind", "lon", "lat"]).astype({"lon": float, "lat": float})
    return codes[(codes["kind"] != "MILITARY") & (codes["lon"] != 0)].set_index("zip")


@cache
def zip3_areas() -> pd.DataFrame:
    """By ZIP3: `lon`, `lat`, `state`, and `size`, its number of delivery areas.

    A centroid is the mean over delivery areas, or over post boxes and firms where it has none. The table is worked
    out from release 3.0.0 of `zipcodes`, whose coordinates are those of GeoNames (CC BY 4.0). It is fixed, so that
    neither a seed's simulated book nor a loan's place changes with that package.
    """
    with resources.files(__package__).joinpath("areas.csv").open() as file:
        return pd.read_csv(file, converters={"zip3": str, "lon": float, "lat": float}).set_index("zip3")


def _digits(codes: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's position among the distinct codes, and their digits, which are empty for what is no code."""
    position, distinct = pd.factorize(codes)
    return position, pd.Series([postal_digits(_columns.label(code)) or "" for code in distinct], dtype=object)


def code_width(codes: pd.Series) -> int:
    """3 for ZIP3 codes and 5 for ZIP codes. Where a spreadsheet has eaten leading zeros, the longest code tells."""
    return 3 if max(map(len, _digits(codes)[1]), default=0) <= 3 else 5


def _in_full(digits: pd.Series, width: int, name: object) -> pd.Series:
    """The codes as training had them. Where it had ZIP3 codes, a ZIP code stands for its ZIP3."""
    whole = digits.map(lambda code: code and code.zfill(9 if len(code) > 5 else 5)[:5])
    short = digits.map(len).between(1, 3)
    if width == 5 and short[digits != ""].all() and not whole[short].isin(_codes().index).all():
        warn(f"The column {quoted(name)} held ZIP codes in training, and is now taken to hold ZIP3 codes.")
        width = 3
    return whole if width == 5 else whole.str[:3].mask(short, digits.str.zfill(3))


def locate(codes: pd.Series, width: int | None = None) -> pd.DataFrame:
    """`lon` and `lat` of ZIP, ZIP+4 or ZIP3 codes, or NaN. A ZIP that is not listed, such as 12300, takes its ZIP3's.

    `width` is that of the codes in training. It tells 725, in Arkansas, from 00725, in Puerto Rico.
    """
    position, digits = _digits(codes)
    text = _in_full(digits, width or code_width(codes), codes.name)
    found = zip3_areas().reindex(text.str[:3])[["lon", "lat"]].to_numpy()
    if (text.map(len) == 5).any():
        exact = _codes().reindex(text)[["lon", "lat"]].to_numpy()
        found = np.where(np.isnan(exact), found, exact)
    return pd.DataFrame(np.vstack([found, [np.nan, np.nan]])[position], index=codes.index, columns=["lon", "lat"])
