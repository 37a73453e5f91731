"""Bounds and intervals from overlapping episodes."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from benchmarks.histories import RULES, Market, clustered_noise
from varq_torch import ArrayEnv, HistoryEnv, batched, compare, evaluate
from varq_torch.evaluation.measuring.blocks import block_length, independent_episodes
from varq_torch.evaluation.measuring.paired import block_intervals
from varq_torch.exceptions import BoundWarning


def windows(rewards, horizon):
    return np.convolve(rewards, np.ones(horizon), "valid")


def test_the_count_follows_the_horizon_and_the_dependence():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=20_000)
    assert 10_000 < independent_episodes(noise, 1, 0.05) * 2 <= 40_000
    assert 1000 < independent_episodes(windows(noise, 10), 10, 0.05) < 2000
    spells = noise + np.repeat(rng.normal(size=100), 200)  # There are only a hundred levels.
    assert independent_episodes(spells, 1, 0.05) < 250
    assert block_length([spells], 1, 0.05) > 160 > block_length([noise], 1, 0.05)
    assert block_length([noise, noise + 0.01 * spells], 1, 0.05) > 160  # Only the gain shows the spells.


def test_intervals_hold_on_noise_with_clustered_volatility(monkeypatch):
    """Going long and going short on symmetric noise earn the same distribution, so every true gain is 0."""
    monkeypatch.setattr("varq_torch.evaluation.measuring.paired._RESAMPLES", 200)
    held = []
    for seed in range(40):
        returns = windows(clustered_noise(1000, seed)[0], 5)
        intervals = block_intervals(returns, -returns, 0.1, np.random.default_rng(seed), 5)
        held += [low <= 0 <= high for low, high in intervals.values()]
    assert len(held) > 110 and np.mean(held) >= 0.93


def test_a_plain_gain_is_found():
    class Fee(HistoryEnv):
        horizon = 10
        actions = Discrete(2)
        moves = np.random.default_rng(0).normal(size=20_011)
        days = len(moves)

        def begin(self, day, rng):
            return {}

        def move(self, state, action, rng):
            return self.moves[state["day"] + 1] - action

        def observe(self, state):
            return [state["step"]]

    policies = {name: batched(lambda seen, paid=paid: np.full(len(seen), paid)) for name, paid in (("a", 1), ("b", 0))}
    row = compare(policies, env=Fee, alpha=0.05).rows[1]
    for measure in ("var", "cvar", "mean"):
        assert 8 < row[f"{measure}_gain_low"] <= 10 <= row[f"{measure}_gain_high"] < 12


def test_a_short_period_gets_no_figure_for_the_tail_and_says_so():
    rules = {name: batched(rule) for name, rule in RULES.items()}
    with pytest.warns(BoundWarning, match="too short for this level"):
        row = compare(rules, env=Market(2000, 0), alpha=0.01).rows[1]
    assert row["var_lower_bound"] is row["var_gain_low"] is row["cvar_gain_low"] is None
    assert row["mean_gain_low"] < 0 < row["mean_gain_high"]


def test_a_draw_that_all_rows_share_is_drawn_anew_for_each_episode():
    class Shared(Market):
        def move(self, state, action, rng):
            return np.zeros(len(action)) + rng.normal()

    assert evaluate(batched(RULES["long"]), env=Shared(2000, 0, horizon=1)).var == pytest.approx(-0.67, abs=0.25)


class Undeclared(ArrayEnv):
    """This replays some noise that the observation hides, or draws from a table of prizes."""

    independent_rows = True
    actions = Discrete(2)

    def __init__(self, horizon, prizes=None, at_the_end=False):
        self.horizon = horizon
        self.prizes = prizes
        self.at_the_end = at_the_end
        self.moves = np.random.default_rng(0).normal(size=300 + horizon)

    def begin(self, count, rng):
        return {"day": rng.integers(300, size=count), "sum": np.zeros(count)}

    def move(self, state, action, rng):
        reward = self.moves[state["day"] + state["step"]]
        if self.prizes is not None:
            reward = rng.choice(self.prizes, len(action))
        state["sum"] += reward
        return state["sum"] * (state["step"] == self.horizon - 1) if self.at_the_end else reward

    def observe(self, state):
        return [state["step"]]


@pytest.mark.parametrize("at_the_end", [False, True])
def test_a_history_that_only_its_returns_give_away_gets_no_interval(at_the_end):
    policy = batched(lambda seen: np.ones(len(seen), int))
    with pytest.warns(BoundWarning, match="only 300 different returns.*HistoryEnv"):
        row = compare({"a": policy, "b": policy}, env=Undeclared(5, at_the_end=at_the_end), episodes=5000).rows[1]
    assert (row["independent_draws"], row["mean_gain_low"]) == (60, None)


IRREGULAR = np.random.default_rng(1).lognormal(size=200)


@pytest.mark.parametrize(
    ("horizon", "prizes", "gamma"),
    [
        (1, IRREGULAR, 1),
        (2, IRREGULAR[:30], 1),
        (4, IRREGULAR[:5], 1),
        (9, [-1.0, 1.0], 0.9),
        (10, np.arange(20.0), 1),
        (5, [0] * 99 + [1000], 1),
    ],
)
@pytest.mark.filterwarnings("error::varq_torch.exceptions.BoundWarning")
def test_a_lottery_is_not_taken_for_a_history(horizon, prizes, gamma):
    policy = batched(lambda seen: np.ones(len(seen), int))
    assert evaluate(policy, env=Undeclared(horizon, prizes), gamma=gamma, episodes=5000).independent_draws == 5000
