"""The tasks on arrays, against the figures that their sources give."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from benchmarks.rules import RULES, returns_of
from varq_torch import InputError, evaluate, train, value_at_risk
from varq_torch.envs.registry import TASKS
from varq_torch.envs.tasks.wealth import Wealth
from varq_torch.spaces.batches import stack_batch


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric)")
@pytest.mark.parametrize("name", TASKS)
def test_a_task_is_a_plain_environment_too_and_rows_restart_alone(name):
    check_env(single := gymnasium.make(f"varq_torch/{name}-v0").unwrapped, skip_render_check=True)
    batch, one = gymnasium.make_vec(f"varq_torch/{name}-v0", 3), gymnasium.make_vec(f"varq_torch/{name}-v0", 1)
    assert np.array_equal(one.reset(seed=1)[0][0], single.reset(seed=1)[0])
    action = single.action_space.sample()
    assert one.step(stack_batch([action]))[1][0] == single.step(action)[1]
    batch.reset(seed=0)
    batch.step(batch.action_space.sample())
    batch.reset(options={"reset_mask": np.array([False, True, False])})
    assert batch.step(batch.action_space.sample())[0][:, -1].tolist() == [2, 1, 2]


@pytest.mark.parametrize(
    ("name", "rule", "var"),
    [("hedge", "band 0", -1.15), ("hedge", "band 0.05", -1.03), ("stock", "up to 20, at most 7", -258)],
)
def test_hand_rules_earn_what_is_known(name, rule, var):
    assert value_at_risk(returns_of(name, {}, RULES[name][rule], 60_000, 0), 0.05) == pytest.approx(var, rel=0.03)


def test_the_book_has_the_papers_deviation_and_cost():
    bare, hedged = (returns_of("gamma", {}, RULES["gamma"][f"share {share}"], 4000, 0) for share in (0, 1))
    assert (bare.std(), hedged.mean()) == pytest.approx((15.0, -6.8), rel=0.05)


def test_wealth_knows_its_optimum():
    assert [Wealth().optimum(alpha, 15) for alpha in (0.001, 0.01, 0.25)] == pytest.approx(
        [118.2, 130.9, 183.5], abs=0.15
    )
    assert Wealth().optimum(1 - 0.669, 15) == pytest.approx(200, abs=0.5)
    brief = {"steps": 200, "quantiles": 8, "hidden": (4,), "episodes": 50, "calibration": 0, "alpha": 0.05}
    report = train("wealth", env_kwargs={"weights": True}, **brief).report
    assert report.lower == report.upper == pytest.approx(145.3, abs=0.15) and (report.gamma, report.horizon) == (1, 10)
    with pytest.raises(InputError, match="takes weights, years"):
        train("wealth", env_kwargs={"horizon": 3})


def test_the_shops_hand_rule_earns_what_is_known():
    report = evaluate("rule", env="perishables", alpha=0.05, episodes=10_000)
    assert (report.var, report.cvar, report.mean) == pytest.approx((3689, 3557, 4157), rel=0.006)
