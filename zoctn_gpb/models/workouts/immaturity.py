"""Allow for what a history with many open workouts cannot show.

The model takes a slow workout to lose what earlier slow ones lost, moved by its period's level. In a young book, or
after a wave of defaults, few slow workouts have ended, and none of those is from a bad year. The forecast can then be
far off for all loans at once, and nothing in the data says by how much. So the size of that error is an assumption.
"""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import warn

# The error's standard deviation in mean LGD, by the share of loans that are open. A long and calm history has up to a
# third open if the book grows. Mortgages that were open between 2006 and 2008, when about 60% were, lost 19 to 39
# points more than was forecast. These sizes put such a miss at about two standard deviations.
_OPEN_SHARES = (1 / 3, 0.4, 0.6)
ERROR_SDS = (0.0, 0.12, 0.15)
# Latent scales differ a thousandfold between likelihoods, so the shifts that are tried grow geometrically from 0.
_LATENT_SHIFTS = 1e-3 * np.sinh(np.linspace(-9, 9, 73))


def error_sd_in_lgd(open_share: float) -> float:
    """Return the assumed standard deviation, in mean LGD, of the error that all forecasts share if many loans are open.

    It is 0 while up to a third of the training loans are open, and rises to its full size at 60%.
    """
    return float(np.interp(open_share, _OPEN_SHARES, ERROR_SDS))


def latent_sd_of_shared_error(lgd_sd: float, open_loans: Distribution) -> float:
    """Return the latent standard deviation of the error that all loans share when many workouts are still open.

    That error widens portfolio bands and downturn LGD, but not a loan's own distribution. `lgd_sd` is its assumed size
    in mean LGD. This is divided by the steepest slope of the `open_loans`' mean LGD in a shift of their latent means. A
    book whose losses lie near 0 or 1 thus gets a smaller error in LGD, and a skewed one.
    """
    means: Array = open_loans.shifted(_LATENT_SHIFTS[:, None]).mean().mean(axis=1)
    return lgd_sd / float(np.max(np.diff(means) / np.diff(_LATENT_SHIFTS)))


def warn_of_immaturity(open_share: float, has_bands: bool) -> None:
    """Warn that the history is immature. A model of the mean alone has no bands to allow for that."""
    allowance = (
        " Portfolio bands and downturn LGD allow for that, by an error with a standard deviation of up to "
        f"{100 * error_sd_in_lgd(open_share):.1f} points of LGD."
    )
    warn(
        f"{open_share:.0%} of the loans are still open, so little shows what slow workouts lose now. Mean forecasts "
        f"may be far off, above all in a crisis.{allowance if has_bands else ''}"
    )
