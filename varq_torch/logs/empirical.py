"""The tabular model that a log of discrete states suggests."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from varq_torch.logs.log import Log
from varq_torch.mdp.model import TabularMDP

UNSEEN = "(unseen)"
_MOST_OUTCOMES = 256  # for a state and action on average, before similar rewards are merged


@dataclass(frozen=True, eq=False)
class Empirical:
    """How often each outcome was seen.

    There is one more state than the log has. It stands for all that the log does not show, and pays the least reward
    that was seen, or 0, for ever.
    """

    state: np.ndarray  # [outcomes]
    action: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    count: np.ndarray
    starts: np.ndarray  # [states + 1], counts

    @classmethod
    def of(cls, log: Log) -> Self:
        assert log.state_ids is not None
        states, rows = len(log.state_ids), log.whole
        pair = log.observation[rows] * len(log.action_ids) + log.action[rows]
        reward, reached = log.reward[rows], np.where(log.terminated[rows], states, log.next_observation[rows])
        move = np.unique(np.unique(pair, return_inverse=True)[1] * (states + 1) + reached, return_inverse=True)[1]
        kinds, kind = np.unique(reward, return_inverse=True)
        _, first, outcome, count = np.unique(move * len(kinds) + kind, True, True, True)
        if len(count) > _MOST_OUTCOMES * len(np.unique(pair)):
            kind = np.searchsorted(np.quantile(reward, np.arange(1, _MOST_OUTCOMES) / _MOST_OUTCOMES), reward)
            _, first, outcome, count = np.unique(move * _MOST_OUTCOMES + kind, True, True, True)
            reward = (np.bincount(outcome, reward) / count)[outcome]
        columns = log.observation[rows], log.action[rows], log.next_observation[rows], reward, log.terminated[rows]
        state, action, next_state, reward, terminated = (column[first] for column in columns)
        starts = np.bincount(log.observation[log.first[:-1]], minlength=states + 1)
        return cls(state, action, next_state, reward, terminated, count, starts)

    def model(self, actions: int, least: int, doubt: float = 0.0, every_action: bool = False) -> TabularMDP:
        """Only actions that were tried at `least` so often are taken as seen, or else a state's most tried one.

        Each also leads to the unseen state as if it had `doubt` times. With `every_action` all others lead only there,
        however often a state's most tried one was.
        """
        unseen = len(self.starts) - 1
        tried = np.zeros((unseen + 1, actions))
        np.add.at(tried, (self.state, self.action), self.count)
        seen = tried >= (least if every_action else np.clip(tried.max(axis=1, keepdims=True), 1, least))
        blind = (
            ~seen
            if every_action
            else ~seen.any(axis=1, keepdims=True) & (np.arange(actions) == tried.sum(axis=0).argmax())
        )
        kept, (state, action) = seen[self.state, self.action], np.nonzero(blind | (seen & (doubt > 0)))
        weight = np.concatenate([self.count[kept], np.where(blind[state, action], 1.0, doubt)])
        state, action = np.concatenate([self.state[kept], state]), np.concatenate([self.action[kept], action])
        more = len(weight) - kept.sum()
        return TabularMDP.from_rows(
            state,
            action,
            np.append(self.next_state[kept], np.full(more, unseen)),
            weight / np.where(blind, 1.0, tried + doubt)[state, action],
            np.append(self.reward[kept], np.full(more, self.reward.min(initial=0.0))),
            terminated=np.append(self.terminated[kept], np.zeros(more, bool)),
            start=dict(enumerate(self.starts / self.starts.sum())),
            shape=(unseen + 1, actions),
        )

    def redrawn(self, model: TabularMDP, rng: np.random.Generator) -> TabularMDP:
        """A `model` of these counts as another log of this size might have made it: the Bayesian bootstrap."""
        tried = np.zeros((model.states, model.actions))
        np.add.at(tried, (self.state, self.action), self.count)
        counts = model.probability * np.maximum(tried[model.pair_state, model.pair_action], 1)[model.outcome_pair]
        weight, start = rng.gamma(counts), rng.gamma(self.starts)
        probability = weight / np.add.reduceat(weight, model.first_outcome[:-1])[model.outcome_pair]
        return replace(model, probability=probability, start=start / start.sum())
