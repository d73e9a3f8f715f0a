"""Train the networks side by side, chiefly on CRPS and each without one fold, and make their out-of-fold forecasts.

The optimiser is Adam (Kingma and Ba, 2015). The weights that are kept are a moving average of its steps (Polyak and
Juditsky, 1992), and early stopping on the held-out folds chooses when. scikit-learn's networks cannot be trained on
CRPS, and one at a time they would take several times as long.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.models.histogram.bins import MIN_LOANS_PER_GROUP, LossBins
from zoctn_gpb.models.histogram.examples import Examples, OutOfFold
from zoctn_gpb.models.histogram.networks import Layers, Networks, Terms

# Larger or deeper networks scored no better on the real books.
_N_NETWORKS = 4
_N_HIDDEN_UNITS = 48
_RAMPS_PER_INPUT_LIMITS = (2, 8)
_MAX_RAMPS = 600  # With very many inputs each gets fewer ramps, which bounds the time and the memory.

_LOG_SCORE_WEIGHT = 0.03  # A little of the log score keeps a rare bin from dying out, which CRPS would hardly notice.
_LEARNING_RATE = 0.008
_INITIAL_VARIANCE = 0.3  # The sum over the terms of the variances of a hidden unit's first weights.
_ADAM_BETA1 = 0.9
_ADAM_BETA2 = 0.99
_ADAM_EPSILON = 1e-6

_BATCH_SIZE_LIMITS = (32, 256)
_BATCHES_PER_EPOCH = 8  # A small book has smaller batches, so that it has so many.
_N_EPOCHS = 30  # That is for a run that is not stopped, within the limits on its steps.
_STEP_LIMITS = (200, 1500)
_N_CHECKS = 25  # The held-out folds are scored so many times in a run that is not stopped.
_PATIENCE = 3  # It is stopped after so many checks without a better score.
_MAX_SCORED_LOANS_PER_FOLD = 1500

_N_BACKGROUND_ROWS = 24


def _learn_terms(examples: Examples) -> Terms:
    """Return evenly spaced ramps for each input that varies, and a flag for each that is often blank."""
    max_ramps = int(np.clip(_MAX_RAMPS // len(examples.n_distinct), *_RAMPS_PER_INPUT_LIMITS))
    rows = []
    for position, ranks in enumerate(examples.ranks.T):
        n_blanks = np.isnan(ranks).sum()
        n_ramps = min(examples.n_distinct[position] - (n_blanks > 0) - 1, max_ramps)
        rows += [(position, k / n_ramps, (k + 1) / n_ramps) for k in range(n_ramps)]
        if n_blanks >= MIN_LOANS_PER_GROUP:
            rows.append((position, np.nan, np.nan))
    inputs, starts, stops = np.reshape(rows, (-1, 3)).T
    uncentred = Terms(inputs.astype(int), starts, stops, means=np.zeros(len(rows)))
    n_known = np.where(np.isnan(starts), len(examples.y), (~np.isnan(examples.ranks)).sum(axis=0)[uncentred.inputs])
    return replace(uncentred, means=uncentred.of(examples.ranks).sum(axis=0) / n_known)


@dataclass(frozen=True)
class _Objective:
    """The weighted CRPS of the networks' histograms, with each bin's mass at its centre.

    Its methods take `rows`, of shape (networks, loans), which are the positions of each network's own loans.
    """

    terms: Array  # (loans, terms)
    bin_of_loan: Array
    weight: Array
    bins: LossBins

    def _cdf_errors(self, histograms: Array, rows: Array) -> Array:
        """Return the forecast CDF less the outcome's, between each two bins, of shape (networks, loans, bins - 1)."""
        has_outcome_passed = self.bin_of_loan[rows, None] <= np.arange(len(self.bins) - 1)
        return np.asarray(histograms @ self._is_below_gap - has_outcome_passed)

    @property
    def _is_below_gap(self) -> Array:
        """Whether each bin lies below each gap between two centres, as numbers of shape (bins, bins - 1)."""
        return np.triu(np.ones((len(self.bins), len(self.bins) - 1)))

    def crps(self, layers: Layers, rows: Array) -> float:
        """Return the weighted sum of the loans' CRPS."""
        errors = self._cdf_errors(layers.histograms(layers.preactivations(self.terms[rows])), rows)
        return float(np.sum(errors**2 @ np.diff(self.bins.centres) * self.weight[rows]))

    def gradient(self, layers: Layers, rows: Array) -> Layers:
        """Return the gradient of the weighted sum of half the CRPS and a little of the log score.

        This is backpropagation: `grad_shares` holds the derivatives in the histograms' shares, and so on downwards.
        """
        terms = self.terms[rows]
        preactivations = layers.preactivations(terms)
        histograms = layers.histograms(preactivations)
        grad_shares = (self._cdf_errors(histograms, rows) * np.diff(self.bins.centres)) @ self._is_below_gap.T
        is_outcome = self.bin_of_loan[rows, None] == np.arange(len(self.bins))
        grad_logits = histograms * (grad_shares - (histograms * grad_shares).sum(axis=-1, keepdims=True))
        grad_logits += _LOG_SCORE_WEIGHT * (histograms - is_outcome)
        grad_logits *= self.weight[rows, None]
        grad_hidden = (grad_logits @ layers.output_weights.transpose(0, 2, 1)) * (preactivations > 0)
        return Layers(
            hidden_weights=terms.transpose(0, 2, 1) @ grad_hidden,
            hidden_biases=grad_hidden.sum(axis=1, keepdims=True),
            output_weights=np.maximum(preactivations, 0).transpose(0, 2, 1) @ grad_logits,
            output_biases=grad_logits.sum(axis=1, keepdims=True),
        )


def _initial_layers(n_terms: int, bins: LossBins, rng: np.random.Generator) -> Layers:
    """Return networks with random hidden units, which all forecast the whole book's histogram."""
    sd = np.sqrt(_INITIAL_VARIANCE / max(n_terms, 1))
    return Layers(
        hidden_weights=rng.normal(0, sd, (_N_NETWORKS, n_terms, _N_HIDDEN_UNITS)),
        hidden_biases=np.zeros((_N_NETWORKS, 1, _N_HIDDEN_UNITS)),
        output_weights=np.zeros((_N_NETWORKS, _N_HIDDEN_UNITS, len(bins))),
        output_biases=np.tile(np.log(bins.book_shares), (_N_NETWORKS, 1, 1)),
    )


def _averaged_adam_steps(
    objective: _Objective, start: Layers, batches: Iterator[Array], steps_per_check: int
) -> Iterator[Layers]:
    """Take one step of Adam for each batch of rows, and yield the weights' moving average at every check."""
    weights = [array.copy() for array in vars(start).values()]
    averages = [array.copy() for array in weights]
    mean_gradients = [np.zeros(array.shape) for array in weights]
    mean_squares = [np.zeros(array.shape) for array in weights]
    for step, rows in enumerate(batches, start=1):
        gradients = vars(objective.gradient(Layers(*weights), rows)).values()
        rate = _LEARNING_RATE * np.sqrt(1 - _ADAM_BETA2**step) / (1 - _ADAM_BETA1**step)
        for weight, average, mean, square, gradient in zip(weights, averages, mean_gradients, mean_squares, gradients):
            mean += (1 - _ADAM_BETA1) * (gradient - mean)
            square += (1 - _ADAM_BETA2) * (gradient**2 - square)
            weight -= rate * mean / (np.sqrt(square) + _ADAM_EPSILON)
            average += (weight - average) / steps_per_check
        if step % steps_per_check == 0:
            yield Layers(*(average.copy() for average in averages))


def _train(objective: _Objective, folds: list[Array], rng: np.random.Generator) -> Layers:
    """Return the layers at the check with the best CRPS on the folds. Network k is not trained on `folds[k]`."""
    training_rows = [np.flatnonzero(~is_held) for is_held in folds]
    n_scored = min(_MAX_SCORED_LOANS_PER_FOLD, *(is_held.sum() for is_held in folds))
    scored_rows = np.array([rng.choice(np.flatnonzero(is_held), n_scored, replace=False) for is_held in folds])
    n_loans = len(training_rows[0])
    batch_size = int(np.clip(n_loans // _BATCHES_PER_EPOCH, *_BATCH_SIZE_LIMITS))
    n_steps = int(np.clip(_N_EPOCHS * n_loans / batch_size, *_STEP_LIMITS))
    batches = (
        np.array([rows[rng.integers(len(rows), size=batch_size)] for rows in training_rows]) for _ in range(n_steps)
    )

    best = _initial_layers(objective.terms.shape[1], objective.bins, rng)
    best_crps = objective.crps(best, scored_rows)
    checks_since_best = 0
    for layers in _averaged_adam_steps(objective, best, batches, n_steps // _N_CHECKS):
        crps = objective.crps(layers, scored_rows)
        checks_since_best += 1
        if crps < best_crps:
            best, best_crps = layers, crps
            checks_since_best = 0
        if checks_since_best == _PATIENCE:
            break
    return best


def _background(ranks: Array, rng: np.random.Generator) -> Array:
    """Return a Latin hypercube sample of the inputs: each one's quantiles, with any blanks last, in a random order."""
    middles = (np.arange(_N_BACKGROUND_ROWS) + 0.5) / _N_BACKGROUND_ROWS
    return rng.permuted(np.sort(ranks, axis=0)[(middles * len(ranks)).astype(int)], axis=0)


def fit_networks(examples: Examples, seed: int) -> tuple[Networks, OutOfFold]:
    """Return the networks, and a function that forecasts each example by the one that was trained without it."""
    terms = _learn_terms(examples)
    folds = holdout.random_folds(len(examples.y), _N_NETWORKS, seed, examples.group)
    objective = _Objective(terms.of(examples.ranks), examples.bins.of(examples.y), examples.weight, examples.bins)
    rng = np.random.default_rng(seed)
    layers = _train(objective, folds, rng)

    def out_of_fold(ranks: Array) -> Array:
        histograms = np.empty((len(ranks), len(examples.bins)))
        for network, is_held in enumerate(folds):
            histograms[is_held] = layers.histograms(layers.preactivations(terms.of(ranks[is_held])))[network]
        return histograms

    return Networks(terms, layers, _background(examples.ranks, rng)), out_of_fold
