import copy

import numpy as np
import pytest
from scipy.stats import ks_2samp

from benchmarks.plain import stepped_returns
from varq_torch import InputError, TabularMDP, solve
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.tabular import TabularEnv
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.policies.objectives import VaR
from varq_torch.policies.player import Player, SolvedValues, StepFunctions
from varq_torch.policies.policy import Policy


def test_one_episode_and_a_batch_act_alike(history):
    policy = solve(**history).policy()
    assert policy.start(np.array([0, 0])).tolist() == [0, 0]
    assert policy.step(np.array([1, 8]), np.array([1, 1])).tolist() == [1, 0]
    for reward, expected in ((1, 1), (8, 0)):
        assert policy.start(0) == 0
        action = policy.step(reward, 1, action_mask=[1, 1])
        assert action == expected and isinstance(action, int)


@pytest.mark.parametrize(("reset", "second"), [(False, 0), (True, 1)])
def test_carrying_and_resetting_the_target(history, reset, second):
    """Aiming at 5 picks the cell worth 9. After a reward of 1, 4 is needed, or 8 if the target was reset."""
    values = SolvedValues([StepFunctions.from_grid(np.array([[0.0, 9], [4, 8]]), np.array([[0, 0], [0, 1]]))])
    policy = Policy(solve(**history)._problem.info, Player(values, 1.0, 5.0, reset), VaR(0.3))
    policy.start(0)
    assert policy.step(1, 1) == second


def test_a_shallow_copy_plays_its_own_episodes(history):
    policy = solve(**history).policy()
    policy.start(0)
    clone = copy.copy(policy)
    assert (policy.step(1, 1), clone.step(8, 1)) == (1, 0)


def test_a_target_that_cancels_to_zero_is_still_met():
    # 0.1 + 0.2 - 0.1 - 0.2 is a little over 0 in floating point, and only the gamble can pay more than 0.
    rows = [(0, 0, 1, 1, 0.1), (1, 0, 2, 1, 0.2), (2, 0, 3, 1, 0), (2, 1, 3, 0.5, -9), (2, 1, 3, 0.5, 9)]
    assert solve(TabularMDP.from_rows(*zip(*rows, strict=True)), gamma=1, horizon=3, episodes=99).report.var > 0.29


def test_misuse_is_named(history):
    policy = solve(**history).policy()
    with pytest.raises(InputError, match=r"policy\.start"):
        policy.step(0, 0)
    for observation in (3, -1, 0.5):
        with pytest.raises(InputError, match="observation"):
            policy.start(observation)
    with pytest.raises(InputError, match="forbids"):
        policy.start(0, action_mask=[0, 1])
    policy.start([0, 0])
    with pytest.raises(InputError, match="started on 2 episodes"):
        policy.step(1, 1)


def test_batched_episodes_earn_what_single_gymnasium_episodes_do():
    problem, policy = (
        make_problem(ProblemSettings("machine", horizon=20)),
        solve("machine", horizon=20, episodes=0).policy(),
    )
    plain = stepped_returns(TabularEnv("machine"), policy, problem.discounting, 1500)
    assert ks_2samp(plain.round(9), fresh_episodes(problem, policy._player, 20_000, 0).returns.round(9)).pvalue > 0.01
