"""A few small fitted neural networks, each of which forecasts a histogram of LGD. `network_fitting` trains them.

A network has one hidden layer of rectified linear units, and a softmax over the bins. It takes each input as several
ramps, which is the piecewise linear encoding of Gorishniy, Rubachev and Babenko (2022).
"""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.models.histogram._compiled import MAX_LOGIT, add_softmax, fill_activations
from zoctn_gpb.models.histogram.ranks import Variants


@dataclass(frozen=True)
class Terms:
    """The values that the networks read. Each field has the shape (terms,).

    A term is a ramp that rises from 0 to 1 while the rank of its input goes from `starts` to `stops`, or, where those
    are NaN, a flag for a blank. Terms are centred, and a blank gets a ramp's mean, which is 0.
    """

    inputs: Array  # The position of each term's input.
    starts: Array
    stops: Array
    means: Array

    def of(self, ranks: Array) -> Array:
        """Return the terms of the loans' `ranks`, of shape (loans, terms)."""
        rank = ranks[:, self.inputs]
        ramps = np.clip((rank - self.starts) / (self.stops - self.starts), 0, 1)
        is_flag = np.isnan(self.starts)
        ramps[:, is_flag] = np.isnan(rank[:, is_flag])
        terms = ramps - self.means
        terms[np.isnan(terms)] = 0.0
        return np.asarray(terms)

    def take(self, chosen: Array) -> "Terms":
        """Return some of the terms, by mask or by position."""
        return Terms(self.inputs[chosen], self.starts[chosen], self.stops[chosen], self.means[chosen])


@dataclass(frozen=True)
class Layers:
    """The weights and biases of all the networks. The first axis of each array is the network."""

    hidden_weights: Array  # (networks, terms, units)
    hidden_biases: Array  # (networks, 1, units)
    output_weights: Array  # (networks, units, bins)
    output_biases: Array  # (networks, 1, bins)

    def check(self, n_terms: int, n_bins: int) -> None:
        """Raise a ValueError unless the shapes fit each other. The compiled loops do not check that."""
        n_networks, _, n_units = self.hidden_weights.shape
        expected = [(n_terms, n_units), (1, n_units), (n_units, n_bins), (1, n_bins)]
        if [array.shape for array in vars(self).values()] != [(n_networks, *shape) for shape in expected]:
            raise ValueError("the layers of its networks do not fit each other")

    def preactivations(self, terms: Array) -> Array:
        """Return the hidden units' inputs, of shape (networks, loans, units).

        `terms` has the shape (loans, terms), or (networks, loans, terms) if each network has loans of its own.
        """
        return np.asarray(terms @ self.hidden_weights + self.hidden_biases)

    def histograms(self, preactivations: Array) -> Array:
        """Return each network's histogram for each loan, of shape (networks, loans, bins)."""
        logits = np.maximum(preactivations, 0) @ self.output_weights
        logits += self.output_biases
        odds = np.exp(np.clip(logits, -MAX_LOGIT, MAX_LOGIT, out=logits), out=logits)
        odds /= odds @ np.ones((odds.shape[-1], 1))
        return np.asarray(odds)


@dataclass(frozen=True)
class Networks:
    """The terms that the networks read, their layers, and the background against which they are explained.

    The background has the shape (rows, inputs). Each column holds quantiles of an input's ranks in a random order, so
    no row is a loan.
    """

    terms: Terms
    layers: Layers
    background: Array

    def shares(self, ranks: Array, variants: Variants) -> Array:
        """Return the average of the networks' histograms, of shape (loans, variants, bins).

        It is what `Layers.histograms` gives, in half the time: the arrays in between have the loans on their last axis.
        """
        layers = self.layers
        is_varied = self.terms.inputs == variants.position
        shared_terms = (self.terms.of(ranks) * ~is_varied).T
        ranks_of_variants = np.repeat(variants.ranks[:, None], ranks.shape[1], axis=1)
        added_by_variant = layers.preactivations(self.terms.of(ranks_of_variants) * is_varied)
        n_networks, n_units, n_bins = layers.output_weights.shape
        activations = np.empty((n_units, len(ranks)))
        sums = np.zeros((len(variants.ranks), n_bins, len(ranks)))
        for network in range(n_networks):
            shared_preactivations = layers.hidden_weights[network].T @ shared_terms
            for added, sum_of_variant in zip(added_by_variant[network], sums):
                fill_activations(shared_preactivations, added, activations)
                logits = layers.output_weights[network].T @ activations
                add_softmax(logits, layers.output_biases[network, 0], sum_of_variant)
        sums /= n_networks
        return sums.transpose(2, 0, 1)

    def contributions(self, ranks: Array, centres: Array) -> Array:
        """Return what each input adds to each loan's mean LGD, of shape (loans, inputs). `centres` are the bins'.

        These are sampled SHAP values (Strumbelj and Kononenko, 2014). Each row of the background is turned into the
        loan one input at a time, in a fixed random order, and an input is credited with the change that it makes.
        """
        layers = self.layers
        terms = self.terms.of(ranks)
        rng = np.random.default_rng(0)
        contributions = np.zeros(ranks.shape)
        for start in self.terms.of(self.background)[:, None]:
            preactivations = layers.preactivations(start)
            mean = layers.histograms(preactivations).mean(axis=0) @ centres
            for position in rng.permutation(np.unique(self.terms.inputs)):
                is_own = self.terms.inputs == position
                preactivations = (
                    preactivations + (terms[:, is_own] - start[:, is_own]) @ layers.hidden_weights[:, is_own]
                )
                mean_before = mean
                mean = layers.histograms(preactivations).mean(axis=0) @ centres
                contributions[:, position] += mean - mean_before
        return contributions / len(self.background)
