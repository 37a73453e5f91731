"""This module keeps track of the episodes that online training plays side by side, and of what they have earned."""

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.support.returns import next_target
from varq_torch.training.storage.checkpoint import State


class OpenEpisodes:
    """This holds the episode in progress in each of training's environments. Every array has a row for each.

    Attributes:
        simulator: It steps the environments.
        observation: The current packed observation.
        mask: The valid actions [envs, actions].
        steps_left: The steps until the horizon, counting the next one.
        target: The return that the episode still aims for. It is NaN until the policy has chosen one.
        earned: The undiscounted sum of the episode's rewards so far.
        gained: The same sum over only the rewards above 0.
    """

    def __init__(self, problem: Problem, envs: int, rng: np.random.Generator) -> None:
        self._problem = problem
        self.simulator = problem.training_simulator(envs)
        self.simulator.start(envs, rng)
        self.observation, self.mask = problem.observe(self.simulator)
        self.steps_left = np.full(envs, problem.discounting.steps)
        self.target = np.full(envs, np.nan)
        self.earned = np.zeros(envs)
        self.gained = np.zeros(envs)

    def running(self) -> np.ndarray:
        """Return which environments are in an episode. The others idle until the simulator can restart them."""
        if self.simulator.may_idle:
            return ~self.simulator.over
        return np.ones(len(self.steps_left), bool)

    def advance(self, reward: np.ndarray, observation: np.ndarray, mask: np.ndarray) -> None:
        """Move every episode on by the step that the simulator has just taken."""
        self.steps_left -= 1
        self.earned += reward
        self.gained += np.maximum(reward, 0)
        self.target = next_target(self.target, reward, self._problem.discounting.gamma)
        self.observation = observation
        self.mask = mask

    def ended_rows(self) -> np.ndarray:
        """Return the indices of the episodes that are over, or have reached the horizon."""
        return (self.simulator.over | (self.steps_left == 0)).nonzero()[0]

    def restart(self, rows: np.ndarray) -> np.ndarray:
        """Begin new episodes in these rows. Return them, with any others that the simulator had to restart too."""
        rows = self.simulator.restart(rows)
        self.observation, self.mask = self._problem.observe(self.simulator)
        self.steps_left[rows] = self._problem.discounting.steps
        self.target[rows] = np.nan
        self.earned[rows] = 0
        self.gained[rows] = 0
        return rows

    def state(self) -> State:
        """Return the episodes' entries of the source's checkpoint."""
        return {
            "observation": self.observation,
            "mask": self.mask,
            "steps_left": self.steps_left,
            "target": self.target,
            "earned": self.earned,
            "gained": self.gained,
            "simulator": self.simulator.state(),
        }

    def restore(self, state: State) -> bool:
        """Bring the episodes back to where they were when `state` was called.

        Returns:
            False if the environment did not repeat them from their seeds. The caller must then restart them all.
        """
        self.observation = state["observation"]
        self.mask = state["mask"]
        self.steps_left = state["steps_left"]
        self.target = state["target"]
        self.earned = state["earned"]
        self.gained = state["gained"]

        simulator = self.simulator
        if not simulator.restore(state["simulator"], self.earned):
            return False
        if not np.array_equal(simulator.observation, self.observation):
            return False
        ended_early = simulator.over.any() and not simulator.may_idle
        return not ended_early


class RewardStatistics:
    """This accumulates what the scaling, the curves and the report need to know of training's rewards.

    Attributes:
        least_reward: The least reward so far. Since an episode that is over earns 0, it is at most 0.
        most_reward: The greatest reward so far, which is at least 0.
        largest_loss: The least sum of one episode's rewards below 0.
        largest_gain: The greatest sum of one episode's rewards above 0.
    """

    def __init__(self, problem: Problem, envs: int, keeps_initial_returns: bool) -> None:
        self._discounting = problem.discounting
        self.least_reward = 0.0
        self.most_reward = 0.0
        self.largest_loss = 0.0
        self.largest_gain = 0.0
        self._recent_returns: list[float] = []

        # These hold the discounted return of each environment's first episode, or NaN if it is not kept.
        self._initial_returns = np.full(envs, 0.0 if keeps_initial_returns else np.nan)
        self._in_first_episode = np.full(envs, keeps_initial_returns)

    @property
    def any_reward(self) -> bool:
        """This is true once some step has paid anything but 0."""
        return self.least_reward != 0 or self.most_reward != 0

    def record_step(self, reward: np.ndarray, episodes: OpenEpisodes) -> None:
        """Take in one step's rewards, after the `episodes` have advanced by that step."""
        if self._in_first_episode.any():
            earlier_steps = self._discounting.steps - 1 - episodes.steps_left
            self._initial_returns += self._in_first_episode * reward * self._discounting.gamma**earlier_steps

        self.least_reward = min(self.least_reward, float(reward.min()))
        self.most_reward = max(self.most_reward, float(reward.max()))
        self.largest_loss = min(self.largest_loss, float((episodes.earned - episodes.gained).min()))
        self.largest_gain = max(self.largest_gain, float(episodes.gained.max()))

    def record_returns(self, returns: np.ndarray) -> None:
        """Take in the undiscounted returns of episodes that have ended."""
        self._recent_returns += returns.tolist()

    def record_restart(self, rows: np.ndarray) -> None:
        """Note that these environments have begun new episodes."""
        self._in_first_episode[rows] = False

    def pop_recent_returns(self) -> list[float]:
        """Return the undiscounted returns of the episodes that have ended since the last call."""
        returns = self._recent_returns
        self._recent_returns = []
        return returns

    def initial_returns(self) -> np.ndarray:
        """Return the discounted return of each environment's first episode, if that has ended and was kept."""
        known = ~self._in_first_episode & ~np.isnan(self._initial_returns)
        return self._initial_returns[known]

    def state(self) -> State:
        """Return the statistics' entries of the source's checkpoint."""
        return {
            "paid": (self.least_reward, self.most_reward),
            "extremes": (self.largest_loss, self.largest_gain),
            "returns": self._recent_returns,
            "first": self._initial_returns,
            "first_open": self._in_first_episode,
        }

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        self.least_reward, self.most_reward = state["paid"]
        self.largest_loss, self.largest_gain = state["extremes"]
        self._recent_returns = state["returns"]
        self._initial_returns = state["first"]
        self._in_first_episode = state["first_open"]
