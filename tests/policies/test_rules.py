import numpy as np
import pytest
import torch

from varq_torch import train
from varq_torch.policies.builtin_rules import ACTING_RULES, Target, describe_rule, make_rule, rule_name
from varq_torch.policies.rules import Quantiles
from varq_torch.support.levels import Grid, band_centres

# A sure 2; a steady action with the best mean; a lottery with the best top; and a masked one that beats them all.
VALUES = np.array([[[2.0] * 8, [0, 1, 3, 4, 4, 5, 5, 6], [-50] * 7 + [9], [99] * 8]])
QUANTILES = Quantiles(torch.tensor(VALUES), torch.tensor([[True, True, True, False]]))


def played(rule, *targets):
    return ACTING_RULES[rule].choose(QUANTILES, torch.tensor([targets], dtype=torch.float64))[0].tolist()


def test_algorithm_1_idles_when_safe_and_gambles_when_lost():
    assert played("target", -100, 2, 4, 9, 100) == [0, 0, 1, 2, 2]


def test_the_other_rules_earn_what_they_can_at_both_ends():
    assert played("fallback", -100, 1, 2, 4, 9, 9.1, 100) == [1, 0, 0, 1, 2, 2, 1]
    assert played("firm", -100, 1.7, 4, 9, 100) == [1, 0, 1, 2, 1]
    assert played("soft", -100, 4, 100) == played("mean", -100, 2, 9) == [1, 1, 1]


@pytest.mark.parametrize("name", ACTING_RULES)
def test_a_rules_knots_say_exactly_what_it_plays(name):
    rng, rule = np.random.default_rng(0), ACTING_RULES[name]
    values = np.sort(rng.normal(size=(50, 4, 6)).round(1) * rng.random((50, 4, 1)).round(1))
    quantiles = Quantiles(torch.tensor(values), torch.tensor((rng.random((50, 4)) < 0.7) | (np.arange(4) == 2)))
    knots = rule.knots(quantiles).numpy()
    targets = np.hstack([rng.normal(size=(50, 200)), 1e6 * rng.normal(size=(50, 4)), knots])
    places = np.minimum((knots[:, None] < targets[:, :, None]).sum(axis=2), knots.shape[1] - 1)
    assert (np.diff(knots) >= 0).all()
    actions, at_knots = (rule.choose(quantiles, torch.tensor(each)).numpy() for each in (targets, knots))
    assert np.array_equal(actions, np.take_along_axis(at_knots, places, 1))


def test_continuous_actions_lie_between_two_bands_and_a_lost_target_may_be_given_up():
    grid = Grid(32, tail=0.001)
    quantiles = Quantiles(torch.arange(32.0).double().expand(1, 3, -1), torch.ones(1, 3).bool(), tail=grid.tail)
    low, middle, _ = band_centres(3, grid)
    targets = torch.tensor([[-5, (3 * low + middle) / 4, 99]])
    assert ACTING_RULES["level"].mix(quantiles, targets)[0].numpy() == pytest.approx(
        np.array([[1, 0, 0], [0.75, 0.25, 0], [0, 0, 1]])
    )
    assert ACTING_RULES["mild"].mix(quantiles, targets)[0, 2, 2] == 0


@pytest.mark.parametrize("name", ACTING_RULES)
def test_a_built_in_rule_is_saved_as_plain_data(name):
    description = describe_rule(ACTING_RULES[name])
    assert isinstance(description, str | dict)
    assert rule_name(make_rule(description)) == name


def test_a_subclass_is_saved_as_itself():
    class Custom(Target):
        pass

    rule = Custom()
    assert describe_rule(rule) is rule and rule_name(rule) == "custom"


@pytest.mark.parametrize("acting", ["target", None])
def test_the_report_names_the_rule_that_was_asked_for_or_chosen(acting):
    report = train("machine", horizon=5, episodes=100, steps=50, quantiles=16, calibration=4000, acting=acting).report
    assert report.acting in ([acting] if acting else ACTING_RULES)
