"""The default fit on small simulated books of every kind, and on the real ones."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from common import run, show, timed
from hard_books import Traits, judge
from joblib import Parallel, delayed

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.errors import collect_warnings

BOOKS = 300
# By file: the target, and the columns that are outcomes too, or repeat others.
REAL = {
    "brazil_housing.csv": ("lgd", ["workout_months"]),
    "fannie_nc.csv": ("lgd", []),
    "fdic_failures.csv": ("lgd", []),
    "loss_aversion.csv": ("invest", []),
    "sba504_chargeoffs.csv": ("lgd", ["charge_off_amount", "charge_off_date", "zip3"]),
}


def _one(seed):
    traits = Traits.draw(seed)
    with collect_warnings():
        seconds, (model, over_plain, over_past) = timed(judge, traits)
    found = {"engine": model.engine_, "converged": model.converged_, "seconds": seconds}
    return vars(traits) | found | {"over_plain": over_plain, "over_past": over_past}


def simulated():
    table = pd.DataFrame(Parallel(-1)(delayed(_one)(seed) for seed in range(BOOKS)))
    show(
        "books fitted; on GPBoost; converged", f"{len(table)}; {sum(table.engine == 'native')}; {sum(table.converged)}"
    )
    for column, peer in (("over_plain", "the same model without a GP"), ("over_past", "the past distribution")):
        ratios = table[column]
        show(f"CRPS / {peer}: worst, geometric mean", f"{ratios.max():.3f}, {np.exp(np.log(ratios).mean()):.3f}")
    show("seconds for a book's two fits: median, most", f"{table.seconds.median():.1f}, {table.seconds.max():.0f}")
    worst = table[["over_plain", "over_past"]].max(axis=1).nlargest(8).index
    print(table.loc[worst].to_string(index=False, float_format="{:.3g}".format))


def real():
    for name, (target, unusable) in REAL.items():
        book = pd.read_csv(Path(os.environ["ZOCTN_GPB_DATA"]) / name).drop(columns=unusable)
        coords = book[["year", "lon", "lat"]] if "lon" in book else None
        with collect_warnings() as said:
            seconds, model = timed(ZOCTNGPBoost().fit, book.drop(columns=target), book[target], coords)
        show(name, f"{seconds:.1f} s, {model.engine_}, {model.n_estimators_} trees, converged: {model.converged_}")
        for message in said:
            print("   ", message)


if __name__ == "__main__":
    run(simulated, real)
