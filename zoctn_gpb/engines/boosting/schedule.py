"""When boosting renews what it holds fixed between trees.

Progress is the number of trees times the learning rate. At a progress of p, trees have taken up about 1 - exp(-p) of
what they can, so the fit changes fast at first and then ever more slowly. Both schedules thin out accordingly.
"""

# Parameters are refitted at a progress of 0.6, 2.4, 7.8, 24 and so on. At the first, nearly half the signal is in the
# trees, so sigma has fallen enough to matter. Tripling keeps the refits, the costliest step, to five or so.
_FIRST_REFIT, _REFIT_GROWTH = 0.6, 3.0
# The quadratic is cheaper, and is renewed whenever progress has grown by half. That is after every tree at first, if
# the learning rate is the default of 0.1, and after at most 40 such trees later on.
_QUADRATIC_GROWTH, _SHORTEST_WAIT, _LONGEST_WAIT = 0.5, 0.09, 4.0
# Until this progress, residuals show the trees' coarse steps, and say nothing of the interior's shape.
YOUNG = 2.0
_ROUNDING = 1e-9  # so that six trees at 0.1 have reached 0.6


class Schedule:
    """Each question is asked once before a tree, in this order. A yes books the next time."""

    def __init__(self, learning_rate: float) -> None:
        self._learning_rate = learning_rate
        self._next_refit, self._next_quadratic = _FIRST_REFIT, 0.0

    def progress(self, rounds: int) -> float:
        return rounds * self._learning_rate + _ROUNDING

    def refit_is_due(self, rounds: int) -> bool:
        progress = self.progress(rounds)
        if progress < self._next_refit:
            return False
        self._next_refit = _REFIT_GROWTH * progress + _FIRST_REFIT
        self._next_quadratic = 0.0  # new parameters need a new quadratic
        return True

    def quadratic_is_due(self, rounds: int) -> bool:
        progress = self.progress(rounds)
        if progress < self._next_quadratic:
            return False
        self._next_quadratic = progress + min(max(_QUADRATIC_GROWTH * progress, _SHORTEST_WAIT), _LONGEST_WAIT)
        return True
