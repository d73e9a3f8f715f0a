"""Early stopping on scores that are given in advance, and on a book where a refit makes the score jump."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.hard_books import Traits, judge
from zoctn_gpb.engines.boosting.early_stopping import stop_early


class ScriptedRun:
    def __init__(self, scores):
        self.scores = scores
        self.current = SimpleNamespace(number=0)

    def step(self):
        self.current = SimpleNamespace(number=self.current.number + 1)

    def held_out_score(self, measure):
        return self.scores[self.current.number]


def best_and_last_round(scores, margin=0.0):
    runs = [(ScriptedRun(scores), SimpleNamespace(total_weight=1.0))]
    (best,), seen = stop_early(runs, len(scores) - 1, 10, lambda _: True, margin)
    return best.number, len(seen) - 1


def jump_and_fall(jump, fall):
    """Return scores that reach -1 in round 2, jump in round 3, and then fall steadily up to round 40."""
    return np.r_[1, 0, -1, -1 + jump - fall * np.arange(38)]


def test_it_waits_for_a_score_that_will_soon_make_up_for_a_jump():
    # When patience runs out, the score has fallen for 9 rounds. Ten more make up for a jump of up to 19 falls.
    assert best_and_last_round(jump_and_fall(0.185, 0.01)) == (40, 40)
    assert best_and_last_round(jump_and_fall(0.195, 0.01)) == (2, 12)
    assert best_and_last_round(jump_and_fall(0.16, 0.01), margin=0.025)[0] > 30
    assert best_and_last_round(jump_and_fall(0.17, 0.01), margin=0.025) == (2, 12)


@pytest.mark.parametrize(("rise_in_round", "expected"), [(6, (40, 40)), (7, (2, 12))])
def test_only_an_unbroken_fall_is_a_recovery(rise_in_round, expected):
    scores = jump_and_fall(0.15, 0.01)
    scores[rise_in_round:] += 0.011
    assert best_and_last_round(scores) == expected


def test_gains_under_the_margin_earn_no_more_patience():
    assert best_and_last_round(jump_and_fall(0.001, 0.01), margin=0.1) == (2, 12)


@pytest.mark.slow
def test_a_gp_that_has_nothing_to_learn_does_not_end_the_boosting_early():
    _, crps_over_that_without_gp, _ = judge(Traits.draw(41))
    assert crps_over_that_without_gp < 1.05
