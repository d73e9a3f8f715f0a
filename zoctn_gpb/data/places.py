"""US ZIP codes as places, from the `zipcodes` package."""

from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb.errors import InputError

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
        return pd.read_csv(file, dtype={"zip3": str}, float_precision="round_trip").set_index("zip3")


def locate(codes: pd.Series) -> pd.DataFrame:
    """`lon` and `lat` of ZIP, ZIP+4 or ZIP3 codes. A ZIP that is not listed, such as 12300, takes its ZIP3's."""
    position, distinct = pd.factorize(codes)
    text = pd.Series([_columns.label(code).strip().split("-")[0] for code in distinct], dtype=object)
    longest = max((len(code) for code in text if code.isdigit()), default=0)
    # Where a spreadsheet has eaten leading zeros, the longest code tells which kind they are.
    text = text.map(lambda code: code.zfill(3 if longest <= 3 else 9 if len(code) > 5 else 5)[:5])
    exact, area = _codes().reindex(text)[["lon", "lat"]], zip3_areas().reindex(text.str[:3])[["lon", "lat"]]
    found = np.where(exact.isna(), area, exact)
    found[~text.str.isdigit().to_numpy(bool)] = np.nan
    found = np.vstack([found, [np.nan, np.nan]])[position]
    if (bad := np.isnan(found[:, 0])).any():
        raise InputError(
            f"The column {codes.name!r} is not a known US ZIP or ZIP3 code in {_columns.rows(codes, bad)}. "
            "Correct or drop those rows, or give coordinates with --coords."
        )
    return pd.DataFrame(found, index=codes.index, columns=["lon", "lat"])
