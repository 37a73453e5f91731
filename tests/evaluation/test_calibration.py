import gymnasium

from varq_torch import evaluate, solve, train, value_at_risk
from varq_torch.evaluation.calibration import Aim, calibrate
from varq_torch.evaluation.report import fresh_episodes
from varq_torch.policies.player import Player
from varq_torch.risk import Distribution


def test_calibration_steps_back_from_a_jump(history):
    solution = solve(**history)
    problem, exact = solution._problem, solution._optimum.lower
    too_high = Distribution(exact.values + 0.01, exact.cumulative)

    def policy_for(aim):
        return Player(solution.policy()._player.values, 1.0, aim.target)

    def earned(aim):
        return value_at_risk(fresh_episodes(problem, policy_for(aim), 4000, 0).returns, 0.3)

    assert earned(Aim("target", too_high.var(0.3))) == 4
    assert earned(calibrate(problem, policy_for, ["target"], too_high, 0.3, 0.3, 30_000, None, seed=0).aim) == 11


def test_no_two_purposes_share_episodes():
    """Each episode's luck is a number of its own. Targets within calibration meet the same luck on purpose."""
    luck = []

    class Recorded(gymnasium.Env):
        observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            luck.append(self.np_random.normal())
            return 0, luck[-1], True, False, {}

    def drawn_by(work):
        luck.clear()
        return work(), set(luck)

    run, training = drawn_by(lambda: train(Recorded, horizon=1, steps=500, quantiles=4, episodes=0, calibration=3000))
    _, calibration = drawn_by(run.policy)
    report, measuring = drawn_by(lambda: evaluate(run, episodes=600))
    assert len(training) >= 500 and len(calibration) > 100 and len(measuring) == report.measuring_steps == 600
    assert not (training & calibration or training & measuring or calibration & measuring)
