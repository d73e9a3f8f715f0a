"""The robustness of the default fit, on small simulated books of every kind and on the real ones.

python benchmarks/stress.py [simulated real]
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from common import on_all_cores, run_parts, show, timed
from hard_books import Traits, judge

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.errors import collect_warnings

N_BOOKS = 300
_N_WORST_SHOWN = 8
# By file: the target, and the columns that are left out because they are outcomes too, or repeat others.
REAL_BOOKS = {
    "brazil_housing.csv": ("lgd", ["workout_months"]),
    "fannie_nc.csv": ("lgd", []),
    "fdic_failures.csv": ("lgd", []),
    "loss_aversion.csv": ("invest", []),
    "sba504_chargeoffs.csv": ("lgd", ["charge_off_amount", "charge_off_date", "zip3"]),
}


def _fit_hard_book(seed):
    """Return a random book's traits, how its fit went, and its CRPS over that without a GP and over climatology's."""
    traits = Traits.draw(seed)
    with collect_warnings():
        seconds, (model, over_no_gp, over_climatology) = timed(judge, traits)
    return vars(traits) | {
        "engine": model.engine_,
        "converged": model.converged_,
        "seconds": seconds,
        "over_plain": over_no_gp,
        "over_past": over_climatology,
    }


def simulated():
    """Fit all the simulated books, and print a summary and the books on which the model does worst."""
    table = pd.DataFrame(on_all_cores(_fit_hard_book, [(seed,) for seed in range(N_BOOKS)]))
    n_native = sum(table.engine == "native")
    show("books fitted; on GPBoost; converged", f"{len(table)}; {n_native}; {sum(table.converged)}")
    for column, baseline in (("over_plain", "the same model without a GP"), ("over_past", "the past distribution")):
        ratios = table[column]
        show(f"CRPS / {baseline}: worst, geometric mean", f"{ratios.max():.3f}, {np.exp(np.log(ratios).mean()):.3f}")
    show("seconds for a book's two fits: median, most", f"{table.seconds.median():.1f}, {table.seconds.max():.0f}")
    worst = table[["over_plain", "over_past"]].max(axis=1).nlargest(_N_WORST_SHOWN).index
    print(table.loc[worst].to_string(index=False, float_format="{:.3g}".format))


def real():
    """Fit each real book with default settings, and print how the fit went and its warnings."""
    for file_name, (target, left_out) in REAL_BOOKS.items():
        book = pd.read_csv(Path(os.environ["ZOCTN_GPB_DATA"]) / file_name).drop(columns=left_out)
        coords = book[["year", "lon", "lat"]] if "lon" in book else None
        with collect_warnings() as messages:
            seconds, model = timed(ZOCTNGPBoost().fit, book.drop(columns=target), book[target], coords)
        show(file_name, f"{seconds:.1f} s, {model.engine_}, {model.n_estimators_} trees, converged: {model.converged_}")
        for message in messages:
            print("   ", message)


if __name__ == "__main__":
    run_parts(simulated, real)
