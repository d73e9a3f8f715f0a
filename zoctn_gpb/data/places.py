"""Turn US ZIP codes into longitude and latitude, with the `zipcodes` package. A ZIP3 is a code's first three digits."""

from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import quoted, warn
from zoctn_gpb.inputs.spelling import postal_digits

MAINLAND_STATES = frozenset(
    "AL AR AZ CA CO CT DC DE FL GA IA ID IL IN KS KY LA MA MD ME MI MN MO MS MT NC ND NE NH NJ NM NV NY OH OK OR PA "
    "RI SC SD TN TX UT VA VT WA WI WV WY".split()
)


@cache
def _zip_codes() -> pd.DataFrame:
    """Return `state`, `kind`, `lon` and `lat` by five-digit ZIP code, but for military and unplaced codes."""
    import zipcodes

    rows = [
        (code["zip_code"], code["state"], code["zip_code_type"], code["long"], code["lat"])
        for code in zipcodes.list_all()
    ]
    codes = pd.DataFrame(rows, columns=["zip", "state", "kind", "lon", "lat"]).astype({"lon": float, "lat": float})
    return codes[(codes["kind"] != "MILITARY") & (codes["lon"] != 0)].set_index("zip")


@cache
def zip3_areas() -> pd.DataFrame:
    """Return each ZIP3's centroid `lon` and `lat`, its `state`, and as `size` its number of delivery areas.

    A centroid is the mean over delivery areas, or over post boxes and firms where it has none. The table is worked
    out from release 3.0.0 of `zipcodes`, whose coordinates are those of GeoNames (CC BY 4.0). It is fixed, so that
    neither a seed's simulated book nor a loan's place changes with that package.
    """
    with resources.files(__package__).joinpath("areas.csv").open() as file:
        return pd.read_csv(file, converters={"zip3": str, "lon": float, "lat": float}).set_index("zip3")


def _distinct_digits(codes: pd.Series) -> tuple[Array, pd.Series]:
    """Return each row's position among the distinct codes, and those codes' digits, which are "" for a non-code."""
    position, distinct = pd.factorize(codes)
    return position, pd.Series([postal_digits(_columns.label(code)) or "" for code in distinct], dtype=object)


def code_width(codes: pd.Series) -> int:
    """Return 3 for ZIP3 codes and 5 for ZIP codes. The longest code tells, since leading zeros may have been lost."""
    _, digits = _distinct_digits(codes)
    return 3 if max(map(len, digits), default=0) <= 3 else 5


def _to_width(digits: pd.Series, width: int, column_name: object) -> pd.Series:
    """Return the codes with `width` digits, 3 or 5, by restoring leading zeros and cutting off the rest.

    If five are asked for, but all codes are short and some are no ZIP code when padded, they are taken for ZIP3 codes.
    """
    as_zip = digits.map(lambda code: code and code.zfill(9 if len(code) > 5 else 5)[:5])  # ZIP+4 has nine digits.
    is_short = digits.map(len).between(1, 3)
    if width == 5 and is_short[digits != ""].all() and not as_zip[is_short].isin(_zip_codes().index).all():
        warn(f"The column {quoted(column_name)} held ZIP codes in training, and is now taken to hold ZIP3 codes.")
        width = 3
    return as_zip if width == 5 else as_zip.str[:3].mask(is_short, digits.str.zfill(3))


def locate(codes: pd.Series, width: int | None = None) -> pd.DataFrame:
    """Return the `lon` and `lat` of ZIP, ZIP+4 or ZIP3 codes, under the same index, and NaN for an unknown code.

    A ZIP code that is not listed, such as 12300, takes its ZIP3's place. `width` is that of the codes in training, by
    default that of these. It tells 725, in Arkansas, from 00725, in Puerto Rico.
    """
    position, digits = _distinct_digits(codes)
    distinct = _to_width(digits, width or code_width(codes), codes.name)
    coords = zip3_areas().reindex(distinct.str[:3])[["lon", "lat"]].to_numpy()
    if (distinct.map(len) == 5).any():
        exact_coords = _zip_codes().reindex(distinct)[["lon", "lat"]].to_numpy()
        coords = np.where(np.isnan(exact_coords), coords, exact_coords)
    coords = np.vstack([coords, [np.nan, np.nan]])  # A missing code has the position -1.
    return pd.DataFrame(coords[position], index=codes.index, columns=["lon", "lat"])
