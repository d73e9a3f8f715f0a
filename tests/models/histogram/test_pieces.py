"""The bins, the ranks, the forest and the networks, each against a hand calculation or another implementation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.tree import DecisionTreeRegressor

from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.histogram import forest_fitting, network_fitting, rank_fitting
from zoctn_gpb.models.histogram.bins import LossBins
from zoctn_gpb.models.histogram.examples import Examples
from zoctn_gpb.models.histogram.forest import HistogramForest
from zoctn_gpb.models.histogram.model import joined_inputs
from zoctn_gpb.models.histogram.networks import Layers, Networks, Terms
from zoctn_gpb.models.histogram.ranks import NO_VARIANTS, Variants

EIGHTHS = LossBins(np.linspace(0, 1, 9), np.full(10, 0.1))


def examples(n=600, *, weight=None):
    """Return loans whose loss rises with inputs 0 and 3. Input 1 is noise with blanks, and input 2 is constant."""
    rng = np.random.default_rng(0)
    ranks = np.column_stack([rng.integers(1025, size=(n, 2)) / 1024, np.zeros(n), rng.integers(5, size=n) / 4])
    ranks[::7, 1] = np.nan
    y = np.clip(rng.normal(0.5 * ranks[:, 0] + 0.5 * ranks[:, 3], 0.1), 0, 1)
    weight = np.ones(n) if weight is None else weight
    n_distinct = np.array([len(np.unique(column)) for column in ranks.T])
    return Examples(ranks, n_distinct, y, weight, weight, EIGHTHS)


def test_zero_and_one_have_bins_of_their_own_and_an_interval_holds_its_upper_edge():
    assert EIGHTHS.of(np.array([0, 1e-9, 0.125, 0.126, 0.999, 1])).tolist() == [0, 1, 1, 2, 8, 9]
    assert_allclose(EIGHTHS.centres, [0, *np.arange(1, 16, 2) / 16, 1])


@pytest.mark.parametrize(
    ("n_interior", "quantiles"), [(27, []), (28, [0.03]), (42, [0.02 + 0.02 * 13.5 / 41, 0.02 + 0.02 * 27.5 / 41])]
)
def test_a_bin_between_quantiles_has_at_least_14_loans(n_interior, quantiles):
    y = np.r_[np.linspace(0.02, 0.04, n_interior), 0, 0, 1]
    bins = LossBins.learn(y, np.r_[np.ones(n_interior), 0.5, 1.0, 1.5])
    assert_allclose(bins.edges, [0, *quantiles, *np.arange(1, 9) / 8], atol=5e-5)
    assert_allclose(bins.book_shares[[0, -2, -1]], np.array([1.55, 0.05, 1.55]) / (len(y) + len(bins) / 20))


def test_normal_scores_mix_in_a_hundredth_of_the_books_histogram():
    all_cures = np.eye(10)[:1]
    assert_allclose(stats.norm.cdf(EIGHTHS.normal_scores(all_cures)), [0.99 + 0.001 * np.arange(1, 10)])


def ranks_of(X, y, points=None):
    schema, matrix = Schema.learn(pd.DataFrame(X))
    return rank_fitting.learn_ranks(
        joined_inputs(matrix, points, None), TaskData(matrix, y, np.ones(len(y))), schema, 0
    )


def test_a_number_and_a_place_are_ranked_by_size_and_a_blank_stays_one():
    amount = np.r_[np.exp(np.arange(401) / 20), np.nan]
    points = np.column_stack([np.zeros(402), np.arange(402) % 2, np.arange(402) % 3])
    table, ranks = ranks_of({"amount": amount, "flag": np.where(amount > 9, 1, np.nan)}, np.zeros(402), points=points)
    assert_allclose(ranks[:-1, 0], np.linspace(0, 1, 401), atol=0.005)
    assert_array_equal(ranks[[0, 400, 401]], [[0, np.nan, 0, 0], [1, 0, 0, 0.5], [np.nan, np.nan, 1, 1]])
    assert_array_equal(table.of(np.array([[1e99, 1, 0.5, -7]])), [[1, 0, 0.5, 0]])


def test_an_outlier_does_not_erase_a_feature_that_is_nearly_always_zero():
    arrears = np.r_[np.zeros(9800), np.linspace(1, 100, 199), 1e6]
    _, ranks = ranks_of({"arrears": arrears}, np.zeros(10_000))
    assert_allclose(ranks[9800:-1, 0], np.linspace(0, 0.49, 199), atol=0.01)


def test_a_levels_effect_is_shrunk_by_ten_loans_and_a_rare_level_has_none():
    codes = np.repeat([0.0, 1.0, 2.0, np.nan], [14, 20, 13, 3])
    y = np.repeat([0.9, 0.1, 1.0, 0.0], [14, 20, 13, 3])
    weight = np.where(codes == 1, 2.0, 1.0)
    mean = (12.6 + 4 + 13) / 70
    expected = [14 * (0.9 - mean) / 24, 40 * (0.1 - mean) / 50, 0]
    assert_allclose(rank_fitting._level_effects(codes, y, weight, 3), expected)


def test_a_category_is_ranked_by_its_mean_loss():
    table, ranks = ranks_of({"kind": np.tile(list("abc"), 20)}, np.tile([0.9, 0.1, 0.4], 20))
    assert_array_equal(table.ranks[0], [1, 0, 0.5])
    assert_array_equal(ranks[:3, 0], [1, 0, 0.5])


def test_a_loans_own_loss_does_not_show_in_the_rank_of_a_category_with_many_levels():
    y = np.random.default_rng(0).random(4000)
    codes = np.arange(4000) % 200
    table, ranks = ranks_of({"branch": pd.Categorical(codes)}, y)
    assert np.corrcoef(table.of(codes[:, None])[:, 0], y)[0, 1] > 0.15
    assert abs(np.corrcoef(ranks[:, 0], y)[0, 1]) < 0.06


def test_the_squared_error_of_the_split_targets_integrates_over_lgd():
    targets = forest_fitting._split_targets(np.linspace(0, 1, 9))
    assert_allclose(targets[0] ** 2, [3 / 16, *[1 / 8] * 5, 3 / 16])
    assert_array_equal((targets > 0).sum(axis=1), [7, 7, 6, 5, 4, 3, 2, 1, 0])
    assert_array_equal(forest_fitting._split_targets(np.r_[0.3, np.ones(20)])[:2], [[1], [0]])


def leaves_by_walking(forest, root, ranks):
    """Return each loan's leaf in one tree, found by taking one split after another."""
    nodes = np.full(len(ranks), root)
    while (is_split := forest.inputs[nodes] >= 0).any():
        rank = ranks[np.arange(len(ranks)), forest.inputs[nodes]]
        is_right = np.where(np.isnan(rank), forest.blank_goes_right[nodes], rank > forest.thresholds[nodes])
        nodes = np.where(is_split, forest.children[nodes, is_right.astype(int)], nodes)
    return forest.children[nodes, 0]


def test_a_tree_gives_the_weighted_histogram_of_the_leaf_that_scikit_learn_finds():
    loans = examples(weight=np.tile([1.0, 1.9], 300))
    used = np.array([0, 1, 3])
    grown = DecisionTreeRegressor(min_samples_leaf=5, splitter="random", random_state=0)
    grown.fit(loans.ranks[:, used], loans.y)
    forest = forest_fitting._as_forest(grown, loans, used)
    leaf = grown.apply(loans.ranks[:, used])
    same_leaf = leaf[:, None] == leaf
    weights = (same_leaf * loans.weight) @ np.eye(10)[EIGHTHS.of(loans.y)]
    assert_allclose(forest.shares(loans.ranks, NO_VARIANTS)[:, 0], weights / weights.sum(1, keepdims=True), atol=0.005)


@pytest.mark.parametrize("n_loans", [1, 63, 64, 65, 1024, 1100])
def test_any_number_of_loans_gets_the_leaves_that_a_plain_walk_finds(n_loans):
    forest, _ = forest_fitting.fit_forest(examples(), 0)
    rng = np.random.default_rng(0)
    steps = np.r_[0, 1, np.nan, forest.thresholds[(forest.inputs >= 0) & (forest.thresholds < 1)][:40]]
    ranks = np.minimum(rng.choice(steps, (n_loans, 4)) + rng.integers(2, size=(n_loans, 4)) / 1024, 1)
    sums = sum(forest.histograms[leaves_by_walking(forest, root, ranks)].astype(float) for root in forest.roots)
    assert_allclose(forest.shares(ranks, NO_VARIANTS)[:, 0], sums / sums.sum(axis=1, keepdims=True), atol=1e-15)


def test_one_heavy_loan_fills_only_a_third_of_its_leaf():
    loans = replace(examples(15, weight=np.r_[1000, np.ones(14)]), y=np.r_[1, np.zeros(14)])
    assert forest_fitting._leaf_histograms(np.zeros(15, int), loans).tolist() == [[170, *[0] * 8, 85]]


def test_no_leaf_has_under_14_loans_however_uneven_the_weights_are():
    loans = examples(weight=np.random.default_rng(0).lognormal(0, 3, 600))
    forest, _ = forest_fitting.fit_forest(loans, 0)
    reached = np.zeros(len(forest.histograms))
    for root in forest.roots:
        reached += np.bincount(leaves_by_walking(forest, root, loans.ranks), minlength=len(reached))
    assert len(forest.roots) == 48 and forest.leaf_loans.min() == 14 and (reached >= forest.leaf_loans).all()


@pytest.mark.parametrize("fit", [forest_fitting.fit_forest, network_fitting.fit_networks])
class TestBothLearners:
    def test_variants_get_what_each_would_get_alone(self, fit):
        loans = examples()
        learner, _ = fit(loans, 0)
        variants = Variants(3, np.array([0, 0.25, 0.25, 0.5, 1]))
        alone = [learner.shares(np.c_[loans.ranks[:, :3], [rank] * 600], NO_VARIANTS) for rank in variants.ranks]
        assert_allclose(learner.shares(loans.ranks, variants), np.concatenate(alone, axis=1), atol=1e-14)

    def test_out_of_fold_histograms_know_nothing_of_a_loans_own_loss(self, fit):
        loans = examples(3000)
        noise = replace(loans, y=np.random.default_rng(1).random(3000))
        assert np.corrcoef(fit(noise, 0)[1](loans.ranks) @ EIGHTHS.centres, noise.y)[0, 1] < 0.06
        assert np.corrcoef(fit(loans, 0)[1](loans.ranks) @ EIGHTHS.centres, loans.y)[0, 1] > 0.88

    def test_contributions_find_each_inputs_effect_and_add_up(self, fit):
        loans = examples(1500)
        learner, _ = fit(loans, 0)
        contributions = learner.contributions(loans.ranks, EIGHTHS.centres)
        truth = np.nan_to_num(loans.ranks - 0.5) * [0.5, 0, 0, 0.5]
        assert np.abs(contributions - truth).mean(axis=0).max() < 0.025
        base = learner.shares(loans.ranks, NO_VARIANTS)[:, 0] @ EIGHTHS.centres - contributions.sum(axis=1)
        assert np.ptp(base) < 0.002

    def test_heavy_loans_count_for_more(self, fit):
        loans = replace(examples(weight=np.tile([0.2, 1.8], 300)), y=np.tile([0.0, 1.0], 300))
        assert fit(loans, 0)[1](loans.ranks)[:, -1].mean() == pytest.approx(0.9, abs=0.03)

    def test_constant_inputs_give_the_books_histogram(self, fit):
        loans = replace(examples(), ranks=np.zeros((600, 2)), n_distinct=np.ones(2, int))
        shares = fit(loans, 0)[0].shares(np.zeros((1, 2)), NO_VARIANTS)[0, 0]
        assert_allclose(shares, np.bincount(EIGHTHS.of(loans.y)) / 600, atol=0.03)


STUMP = HistogramForest(
    roots=np.array([0]),
    inputs=np.array([1, -1, -1], np.int32),
    thresholds=np.array([0.5, 0, 0], np.float32),
    blank_goes_right=np.array([True, False, False]),
    children=np.array([[1, 2], [0, 0], [1, 1]], np.int32),
    histograms=np.array([[255, 0, 0], [0, 51, 204]], np.uint8),
    leaf_loans=np.array([30, 10], np.int32),
)


def test_a_split_credits_its_input_with_the_change_in_the_mean():
    ranks = np.array([[0, 0.5], [0, 0.6], [0, np.nan]])
    contributions = HistogramForest.joined([STUMP, STUMP]).contributions(ranks, np.array([0, 0.5, 1]))
    assert_allclose(contributions, [[0, -0.225], [0, 0.675], [0, 0.675]])


@pytest.mark.parametrize(
    "damage",
    [
        {"roots": [3]},
        {"roots": [-1]},
        {"inputs": [2, -1, -1]},
        {"inputs": [-2, -1, -1]},
        {"children": [[0, 2], [0, 0], [1, 1]]},
        {"children": [[1, 3], [0, 0], [1, 1]]},
        {"children": [[1, 2], [0, 0], [2, 2]]},
        {"thresholds": [0.5]},
        {"leaf_loans": [30]},
        {"thresholds": [np.nan, 0, 0]},
        {"thresholds": [-0.5, 0, 0]},
        {"children": [[1, 1], [0, 0], [1, 1]]},
    ],
)
def test_a_forest_that_a_walk_could_leave_is_refused(damage):
    STUMP.check(n_inputs=2)
    with pytest.raises(ValueError, match="leads nowhere"):
        replace(STUMP, **{name: np.array(values) for name, values in damage.items()}).check(n_inputs=2)


def test_an_input_has_up_to_eight_centred_ramps_and_a_flag_if_it_is_often_blank():
    loans = examples()
    terms = network_fitting._learn_terms(loans)
    assert np.bincount(terms.inputs).tolist() == [8, 9, 0, 4]
    assert_allclose(terms.of(loans.ranks).mean(axis=0), 0, atol=1e-14)
    uncentred = terms.of(np.array([[3 / 16, np.nan, 0, 0.5]]))[0] + terms.means
    assert_allclose(uncentred, [1, 0.5, *[0] * 6, *terms.means[8:16], 1, 1, 1, 0, 0])


def random_layers(n_terms):
    rng = np.random.default_rng(0)
    return Layers(*(rng.normal(size=shape) for shape in [(2, n_terms, 3), (2, 1, 3), (2, 3, 10), (2, 1, 10)]))


@pytest.mark.parametrize("name", ["hidden_weights", "hidden_biases", "output_weights", "output_biases"])
def test_layers_that_do_not_fit_each_other_are_refused(name):
    layers = random_layers(4)
    layers.check(n_terms=4, n_bins=10)
    with pytest.raises(ValueError, match="do not fit"):
        replace(layers, **{name: getattr(layers, name)[..., 1:]}).check(n_terms=4, n_bins=10)


def test_the_networks_average_a_softmax_over_rectified_units():
    layers = random_layers(1)
    networks = Networks(Terms(np.array([0]), np.array([0.0]), np.array([0.5]), np.array([0.1])), layers, None)
    hidden = np.maximum(0.4 * layers.hidden_weights + layers.hidden_biases, 0)
    expected = special.softmax(hidden @ layers.output_weights + layers.output_biases, axis=2).mean(axis=0)
    assert_allclose(networks.shares(np.array([[0.25]]), NO_VARIANTS)[0], expected)


def test_the_objective_is_crps_and_its_gradient_matches_finite_differences():
    rng = np.random.default_rng(1)
    objective = network_fitting._Objective(
        rng.normal(size=(6, 4)), np.array([0, 9, 3, 4, 4, 7]), rng.random(6), EIGHTHS
    )
    rows = np.array([[0, 1, 2], [3, 4, 5]])
    layers = random_layers(4)

    def scores(layers):
        shares = layers.histograms(layers.preactivations(objective.terms[rows])).reshape(6, 10)
        gaps = np.abs(EIGHTHS.centres[:, None] - EIGHTHS.centres)
        crps = (shares * gaps[objective.bin_of_loan]).sum(axis=1) - np.einsum("na,ab,nb->n", shares, gaps, shares) / 2
        return objective.weight @ crps, -objective.weight @ np.log(shares[np.arange(6), objective.bin_of_loan])

    assert objective.crps(layers, rows) == pytest.approx(scores(layers)[0])
    for name, gradient in vars(objective.gradient(layers, rows)).items():
        step = 1e-6 * rng.normal(size=gradient.shape)
        up, down = (scores(replace(layers, **{name: getattr(layers, name) + sign * step})) for sign in (1, -1))
        assert (gradient * step).sum() == pytest.approx(np.subtract(up, down) @ [0.5, 0.03] / 2, rel=1e-5)


def test_adam_moves_each_weight_by_the_learning_rate_under_a_constant_gradient():
    class Constant:
        def gradient(self, layers, rows):
            return Layers(*(np.full(array.shape, 5.0) for array in vars(layers).values()))

    start = random_layers(1)
    first, second = network_fitting._averaged_adam_steps(Constant(), start, iter(range(5)), steps_per_check=2)
    # The weights have moved by 1, 2, 3 and 4 steps, and the average goes half of the way to them each time.
    assert_allclose(start.output_biases - first.output_biases, 1.25 * 0.008, rtol=1e-5)
    assert_allclose(start.hidden_weights - second.hidden_weights, 3.0625 * 0.008, rtol=1e-5)


def test_training_keeps_the_best_check_and_stops_after_three_worse_ones(monkeypatch):
    crps = iter([5, 4, 6, 6, 3, 3, 7, 7, 1])
    monkeypatch.setattr(network_fitting._Objective, "crps", lambda *_: next(crps))
    monkeypatch.setattr(network_fitting, "_averaged_adam_steps", lambda *_: iter(range(1, 9)))
    objective = network_fitting._Objective(np.zeros((8, 1)), np.zeros(8, int), np.ones(8), EIGHTHS)
    assert network_fitting._train(objective, [np.arange(8) % 4 == k for k in range(4)], np.random.default_rng(0)) == 4
