import gymnasium
import pytest

from varq_torch import evaluate, solve, train, value_at_risk
from varq_torch.evaluation.calibration.choice import TargetedRule
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.evaluation.calibration.unconstrained import calibrate
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.policies.objectives import Forecast, VaR
from varq_torch.policies.player import Player
from varq_torch.support.returns import Distribution


def test_calibration_steps_back_from_a_jump(history):
    solution = solve(**history)
    problem, exact = solution._problem, solution._solver.optimum.lower
    too_high = Distribution(exact.values + 0.01, exact.cumulative)

    def policy_for(choice):
        return Player(solution.policy()._player.values, 1.0, choice.target)

    def earned(choice):
        return value_at_risk(fresh_episodes(problem, policy_for(choice), 4000, 0).returns, 0.3)

    others = [too_high.var(level) for level in (0.1, 0.2, 0.3, 0.4)]
    forecast = Forecast(others[2], others[2], others, 20)
    assert earned(TargetedRule("target", forecast.target)) == 4
    assert earned(calibrate(problem, policy_for, VaR(0.3), forecast, ("target",), Budget(30_000), seed=0).choice) == 11


def test_no_two_purposes_share_episodes():
    """Each episode draws a number of its own. Within calibration, targets share their draws on purpose."""
    draws = []

    class Recorded(gymnasium.Env):
        observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            draws.append(self.np_random.normal())
            return 0, draws[-1], True, False, {}

    def drawn_by(work):
        draws.clear()
        return work(), set(draws)

    run, training = drawn_by(lambda: train(Recorded, horizon=1, steps=500, quantiles=4, episodes=0, calibration=3000))
    _, calibration = drawn_by(run.policy)
    report, measuring = drawn_by(lambda: evaluate(run, episodes=600))
    assert len(training) >= 500 and len(calibration) > 100 and len(measuring) == report.measuring_steps == 600
    assert not (training & calibration or training & measuring or calibration & measuring)


def test_low_levels_are_reached_or_warned_of():
    brief = {"steps": 300, "hidden": (4,), "batch": 16, "calibration": 0}
    run = train("CartPole-v1", alpha=0.002, horizon=2, **brief | {"episodes": 10})
    assert run.policy().levels[1] < 0.002
    with pytest.warns(UserWarning, match="lies below what these 32 cells resolve"):
        run.policy(0.0005)
    with pytest.warns(UserWarning, match="lies below what these 16 cells resolve"):
        solve("machine", alpha=0.01, quantiles=16, horizon=3, episodes=0)
    report = train("CartPole-v1", alpha=0.01, **brief).report
    assert report.episodes == 1000 and None not in (report.var_lower_bound, report.cvar_lower_bound)
