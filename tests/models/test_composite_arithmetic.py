"""How a blend and a hurdle combine their parts, checked by hand on parts with given answers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from tests.models.stubs import StubForecast, stub_model
from zoctn_gpb import make_model
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.blend.model import BlendForecast, BlendModel, PartScore
from zoctn_gpb.models.contract import Contributions, SystematicDraws, weighted_sum
from zoctn_gpb.models.hurdle.fitting import split_into_stages
from zoctn_gpb.models.hurdle.model import HurdleForecast, HurdleModel

ONE_LOAN = Batch(np.zeros((1, 2)))


def shared_draws(n_draws, shift=0.0):
    return SystematicDraws(np.full((n_draws, 1), shift), np.random.default_rng(1).standard_normal(n_draws))


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.8, 1.0])
def test_a_parts_cycle_is_standard_normal_with_the_given_correlation(correlation):
    shared = shared_draws(40_000)
    cycle = shared.with_correlated_cycle(correlation, np.random.default_rng(0)).cycle
    assert_allclose(np.cov(cycle, shared.cycle), [[1, correlation], [correlation, 1]], atol=0.025)


def test_a_weighted_sum_of_contributions_matches_extra_columns_by_name():
    first = Contributions(np.array([[1.0, 2.0, 4.0]]), np.array([10.0]), {"Period": None, "GP": None})
    second = Contributions(np.array([[8.0, 16.0]]), np.array([20.0]), {"GP": None})
    total = weighted_sum([first, second], np.array([[0.25], [0.75]]), 1)
    assert_allclose(total.values, [[6.25, 0.5, 13.0]])
    assert_allclose(total.base, [17.5])
    assert {name: list(values) for name, values in total.extras.items()} == {"Period": [0.5], "GP": [13.0]}


def blend_forecast():
    return BlendForecast([StubForecast([0.1, 0.2], 0.1), StubForecast([0.5, 0.8], 0.2)], np.array([0.25, 0.75]))


def test_a_blend_averages_its_parts_means_and_variances():
    forecast = blend_forecast()
    assert_allclose(forecast.distribution().mean(), [0.4, 0.65])
    assert_allclose(forecast.mean_given(lambda sd: 2 * sd, 0.98), [0.75, 1.0])
    assert forecast.shared_variance(np.ones(2)) == pytest.approx(0.0325)


def test_each_draw_of_a_blend_takes_one_part_for_the_whole_book():
    shift = np.linspace(0, 0.01, 4000)[:, None]
    draw_loans = blend_forecast().sampler(joint=True)(np.random.default_rng(0), SystematicDraws(shift, np.zeros(4000)))
    draws = draw_loans(slice(None))
    books, counts = np.unique((draws - shift).round(9), axis=0, return_counts=True)
    assert_allclose(books, [[0.1, 0.2], [0.5, 0.8]])
    assert_allclose(counts / 4000, [0.25, 0.75], atol=0.02)
    positions = np.random.default_rng(2).integers(2, size=(4000, 3))
    assert_allclose(draw_loans(positions), np.take_along_axis(draws, positions, 1))


def blend_of(light, heavy):
    """Return a blend that gives these models 30% and 70%, and that dropped a third candidate."""
    part_scores = [PartScore("light", 0.3, 0.12), PartScore("dropped", 0.0, 0.2), PartScore("heavy", 0.7, 0.11)]
    return BlendModel({"light": light, "heavy": heavy}, part_scores, 0.1, 1500)


def test_a_blend_lists_its_kept_parts_heaviest_first_and_takes_the_heaviest_ones_facts():
    description = blend_of(stub_model(gp="light GP"), stub_model(facts={"Data": "9 rows"}, gp="heavy GP")).describe()
    assert description.facts["Parts"] == "heavy 70%, light 30%"
    assert description.facts["Data"] == "9 rows"
    assert description.gp == "heavy GP"
    assert description.parts["held_out_crps"].to_dict() == {"light": 0.12, "dropped": 0.2, "heavy": 0.11}
    assert description.converged
    assert not description.is_systematic


def test_one_part_is_enough_to_make_a_blend_systematic_or_unconverged():
    description = blend_of(stub_model(is_systematic=True, converged=False), stub_model()).describe()
    assert description.is_systematic
    assert not description.converged


def test_a_blend_asks_for_the_inputs_of_its_most_demanding_part():
    parts = [SimpleNamespace(encoder=SimpleNamespace(geometry=SimpleNamespace(width=w), clock=None)) for w in (0, 3)]
    assert blend_of(*parts).encoder.geometry.width == 3


def hurdle_forecast():
    parts = [StubForecast([0.6], 0.1), StubForecast([0.1], 0.2), StubForecast([0.3], 0.6)]
    return HurdleForecast(parts, [0.6, -0.3, 1.0])


def test_a_shock_moves_each_part_of_a_hurdle_in_that_parts_units():
    """A shock of a tenth of a unit takes the parts' means to 0.7, 0.2 and 0.4."""
    forecast = hurdle_forecast()
    shock = 0.1 * LATENT_PER_NORMAL_SCORE
    draw_loans = forecast.sampler(joint=True)(np.random.default_rng(0), shared_draws(2, shock))
    assert_allclose(draw_loans(slice(None)), [[0.364], [0.364]])
    assert_allclose(forecast.mean_given(lambda sd: shock, 0.9), [0.364])


def test_a_hurdles_downturn_moves_each_part_by_its_standard_deviation():
    assert_allclose(hurdle_forecast().mean_given(lambda sd: sd / 2, 0.7), [0.65 * (0.2 + 0.8 * 0.6)])


def test_a_hurdles_shared_standard_deviation_is_the_mean_of_its_parts():
    assert np.sqrt(hurdle_forecast().shared_variance(np.ones(1))) == pytest.approx(0.3 * LATENT_PER_NORMAL_SCORE)


def test_the_cycles_of_a_hurdles_parts_have_their_correlations():
    forecast = hurdle_forecast()
    shared = shared_draws(20_000)
    forecast.sampler(joint=True)(np.random.default_rng(0), shared)
    correlations = [np.corrcoef(part.cycles[0], shared.cycle)[0, 1] for part in forecast.stages]
    assert_allclose(correlations, [0.6, -0.3, 1.0], atol=0.02)


BASES = np.array([0.6, 0.1, 0.3])
EFFECTS = np.array([[0.2, -0.05], [0.05, 0.25], [-0.1, 0.4]])  # By part and feature.


def explained_hurdle():
    return HurdleModel([stub_model(Contributions(row[None], base[None])) for row, base in zip(EFFECTS, BASES)])


def test_a_hurdles_contributions_are_the_integrated_gradients_of_its_mean():
    def lgd(means):
        any_loss, total_loss, severity = means
        return any_loss * (1 - (1 - total_loss) * (1 - severity))

    def gradient(step):
        means = BASES + step * EFFECTS.sum(axis=1)
        return np.array([(lgd(means + 1e-4 * effect) - lgd(means - 1e-4 * effect)) / 2e-4 for effect in EFFECTS.T])

    contributions = explained_hurdle().contributions(ONE_LOAN, "lgd")
    assert_allclose(contributions.values[0], integrate.quad_vec(gradient, 0, 1)[0], atol=1e-8)
    assert_allclose(contributions.base, [0.222])


@pytest.mark.parametrize(
    ("units", "base", "values"),
    [("cure", 0.4, [-0.2, 0.05]), ("total_loss", 0.1, [0.05, 0.25]), ("severity", 0.3, [-0.1, 0.4])],
)
def test_a_hurdle_is_explained_in_a_parts_units_by_that_part_alone(units, base, values):
    contributions = explained_hurdle().contributions(ONE_LOAN, units)
    assert_allclose(contributions.base, [base])
    assert_allclose(contributions.values, [values])


def test_a_hurdle_counts_all_its_trees_and_has_converged_only_if_every_part_has():
    parts = [stub_model(parameters={"n_estimators": n_trees}, converged=n_trees != 3) for n_trees in (2, 3, 7)]
    description = HurdleModel(parts).describe()
    assert description.parameters["n_estimators"] == 12
    assert description.facts["Trees"] == "2 for cures, 3 for total losses, 7 for the severity"
    assert not description.converged


@pytest.mark.parametrize(
    ("is_systematic", "correlations"),
    [([True, True, True], [0.6, 0.6, 1.0]), ([True, False, False], [1.0, 0.6, 0.6]), ([False] * 3, [0.6, 0.6, 1.0])],
)
def test_the_severity_leads_the_cycle_unless_only_another_part_is_systematic(is_systematic, correlations):
    model = HurdleModel([stub_model(is_systematic=flag) for flag in is_systematic])
    assert model.forecast(ONE_LOAN).correlations == correlations


def hurdle_stages(n_cures, n_total_losses, n_interior, weight=None):
    """Return the three stages of a hurdle's fit to a book with these numbers of zeros, ones and other losses."""
    y = np.r_[np.zeros(n_cures), np.ones(n_total_losses), np.linspace(0.2, 0.8, n_interior)]
    X = pd.DataFrame({"ltv": np.arange(len(y), dtype=float)})
    return split_into_stages(make_model("boost_hurdle").prepare(Loans(X, y, weight=weight)))


def test_each_part_of_a_hurdle_trains_on_the_loans_that_it_is_conditional_on():
    parts = hurdle_stages(10, 5, 25, np.linspace(1, 3, 40))
    any_loss, total_loss, severity = (stage.problem.training.task_data for stage in parts)
    assert list(any_loss.y) == [0] * 10 + [1] * 30
    assert list(total_loss.y) == [1] * 5 + [0] * 25
    assert_allclose(severity.y, np.linspace(0.2, 0.8, 25))
    weight = np.linspace(1, 3, 40)[15:]
    assert_allclose(severity.weight, weight / weight.mean())


@pytest.mark.parametrize(
    ("counts", "is_constant"),
    [((8, 8, 8), [False] * 3), ((7, 7, 30), [True, True, False]), ((30, 30, 7), [False, True, True])],
)
def test_a_part_of_a_hurdle_needs_eight_loans_on_each_side_for_trees(counts, is_constant):
    assert [stage.is_trivial() for stage in hurdle_stages(*counts)] == is_constant


@pytest.mark.parametrize("n_total_losses", [0, 3])
def test_a_rare_outcome_gets_half_a_loan_more_than_was_seen(n_total_losses):
    stage = hurdle_stages(10, n_total_losses, 39 - n_total_losses)[1]
    chance = stage.constant_model().forecast(stage.problem.training.batch()).distribution().mean()
    assert_allclose(chance, (n_total_losses + 0.5) / 40)


def test_a_constant_severity_lies_among_the_few_interior_losses():
    stage = hurdle_stages(20, 20, 5)[2]
    assert_allclose(
        stage.constant_model().forecast(stage.problem.training.batch()).distribution().ppf(0.5), 0.5, atol=0.02
    )
