"""Decide in which rounds boosting refits the parameters, and in which it renews the IRLS working response.

Progress is the number of trees times the learning rate. At a progress of p, the trees have taken up about 1 - exp(-p)
of what they can, so the fit changes fast at first and then ever more slowly. Both schedules thin out accordingly.
"""

# The parameters are refitted at a progress of 0.6, 2.4, 7.8, 24 and so on.
_FIRST_REFIT_PROGRESS = 0.6  # Nearly half of the signal is then in the trees, so sigma has fallen enough to matter.
_REFIT_GROWTH = 3.0  # Tripling keeps the refits, which are the costliest step, to five or so.

# The working response is cheaper, and is renewed whenever progress has grown by half.
_RESPONSE_GROWTH = 0.5
_MIN_RESPONSE_INTERVAL = 0.09  # At the default learning rate of 0.1, that is after every tree.
_MAX_RESPONSE_INTERVAL = 4.0  # At that rate, it is after 40 trees.

# Until this progress, residuals show the trees' coarse steps, and say nothing of the interior's shape.
MIN_PROGRESS_TO_FIT_SHAPE = 2.0

_ROUNDING_ALLOWANCE = 1e-9  # It lets six trees at a rate of 0.1 reach a progress of 0.6.


class Schedule:
    """The progress at which one run next refits its parameters, and next renews its working response.

    Before each tree, call `claim_refit` and then `claim_response_renewal`, once each.
    """

    def __init__(self, learning_rate: float) -> None:
        """Schedule a working response before the first tree, and the first refit once the trees have made headway."""
        self._learning_rate = learning_rate
        self._next_refit = _FIRST_REFIT_PROGRESS
        self._next_renewal = 0.0

    def progress(self, rounds: int) -> float:
        """Return the progress after so many rounds, which is their number times the learning rate."""
        return rounds * self._learning_rate + _ROUNDING_ALLOWANCE

    def claim_refit(self, rounds: int) -> bool:
        """Return whether the parameters are due for a refit after so many rounds, and if so schedule the next one."""
        progress = self.progress(rounds)
        if progress < self._next_refit:
            return False
        self._next_refit = _REFIT_GROWTH * progress + _FIRST_REFIT_PROGRESS
        self._next_renewal = 0.0  # New parameters need a new working response.
        return True

    def claim_response_renewal(self, rounds: int) -> bool:
        """Return whether a new working response is due after so many rounds, and if so schedule the next one."""
        progress = self.progress(rounds)
        if progress < self._next_renewal:
            return False
        interval = min(max(_RESPONSE_GROWTH * progress, _MIN_RESPONSE_INTERVAL), _MAX_RESPONSE_INTERVAL)
        self._next_renewal = progress + interval
        return True
