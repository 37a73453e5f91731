"""This module builds the empirical tabular model of a log with discrete states.

The model has one more state than the log, the *unseen state*. It stands for all that the log does not show, and for
ever pays the lower of 0 and the least reward that was seen.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from varq_torch.offline.log import Log
from varq_torch.offline.statistics import dense_index
from varq_torch.tabular.model import TabularMDP

UNSEEN_STATE_ID = "(unseen)"
# If a state and action have more distinct outcomes than this on average, similar rewards are merged.
_MAX_OUTCOMES = 256
# This pseudo-count changes no result, but keeps a state that pays only at the last step from counting as terminal.
_NEGLIGIBLE_COUNT = 1e-12


class EmpiricalModels(NamedTuple):
    """This holds the model of ordinary steps, and that of the last step before the horizon if it differs."""

    usual: TabularMDP
    closing: TabularMDP | None  # it has the same pairs


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
    """This holds each distinct transition of a log, and how often it was seen. A run saves it by its fields' names."""

    state: np.ndarray  # [outcomes], as are all but the last field
    action: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    count: np.ndarray
    closing: np.ndarray  # True for an outcome of the steps that `Log.closing` marks
    starts: np.ndarray  # [states + 1]: how many episodes start in each state

    @classmethod
    def from_log(cls, log: Log, merge_width: float) -> tuple[Self, float]:
        """Count the log's transitions. If its rewards are many, those in one bin of `merge_width` become their mean.

        Returns:
            The counts, and the most by which merging has raised any reward.
        """
        assert log.state_ids is not None and log.closing is not None
        states = len(log.state_ids)
        pair = dense_index(log.pair)
        destination = np.where(log.terminated, states + 1, log.next_observation)
        move = dense_index(2 * (pair * (states + 2) + destination) + log.closing)

        reward = log.reward
        first_rows, outcome, count = _group_outcomes(move, reward)
        if merge_width and len(count) > _MAX_OUTCOMES * (pair.max() + 1):
            first_rows, outcome, count = _group_outcomes(move, np.floor(reward / merge_width))
            reward = (np.bincount(outcome, reward) / count)[outcome]

        counts = cls(
            state=log.observation[first_rows],
            action=log.action[first_rows],
            next_state=log.next_observation[first_rows],
            reward=reward[first_rows],
            terminated=log.terminated[first_rows],
            count=count,
            closing=log.closing[first_rows],
            starts=np.bincount(log.observation[log.first[:-1]], minlength=states + 1),
        )
        return counts, float((reward - log.reward).max(initial=0))

    def visits(self, actions: int, outcomes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return how often each state and action [states + 1, actions] was tried, among the selected `outcomes`."""
        visits = np.zeros((len(self.starts), actions))
        np.add.at(visits, (self.state[outcomes], self.action[outcomes]), self.count[outcomes])
        return visits

    def outcomes_by_model(self, actions: int) -> list[np.ndarray]:
        """Return a mask [outcomes] for the usual model, and one for the closing model if there is one.

        A state and action that has no outcome of its own in one of the models takes those of the other.
        """
        phases = [~self.closing]
        if self.closing.any():
            phases.append(self.closing)

        masks = []
        for in_phase in phases:
            untried = self.visits(actions, in_phase) == 0
            masks.append(in_phase | untried[self.state, self.action])
        return masks

    def models(self, actions: int, min_visits: int, unseen_count: float = 0.0) -> EmpiricalModels:
        """Return the models that a policy is learned and calibrated on.

        A state offers the actions that were tried there `min_visits` times, or else its most tried ones. A state that
        was never acted in offers the log's commonest action, which leads to the unseen state.

        Args:
            actions: The number of actions.
            min_visits: How often an action must have been tried.
            unseen_count: Every action also leads to the unseen state, as if it had done so this many times. So an
                action is trusted the less, the less it was tried.
        """
        visits = self.visits(actions)
        known = visits >= np.clip(visits.max(axis=1, keepdims=True), 1, min_visits)
        is_commonest = np.arange(actions) == visits.sum(axis=0).argmax()
        unknown = ~known.any(axis=1, keepdims=True) & is_commonest
        return self._build_models(known, unknown, unseen_count, worst_reward=0.0)

    def pessimistic_models(self, actions: int, min_visits: int, worst_reward: float) -> EmpiricalModels:
        """Return the models that a policy is judged on, in which every state offers every action.

        An action that was tried under `min_visits` times leads only to the unseen state. That pays no more than
        `worst_reward`, which may come from a larger log.
        """
        known = self.visits(actions) >= min_visits
        return self._build_models(known, unknown=~known, unseen_count=0.0, worst_reward=worst_reward)

    def _build_models(
        self, known: np.ndarray, unknown: np.ndarray, unseen_count: float, worst_reward: float
    ) -> EmpiricalModels:
        """Build models in which `known` pairs follow the counts, and `unknown` ones lead to the unseen state.

        Both are masks [states + 1, actions]. A pair that is in neither does not exist.
        """
        states, actions = known.shape
        if not unseen_count and self.closing.any():
            unseen_count = _NEGLIGIBLE_COUNT

        # Each of these pairs gets one more outcome, which leads to the unseen state.
        extra_state, extra_action = np.nonzero(unknown | (known & (unseen_count > 0)))
        extra_count = np.where(unknown[extra_state, extra_action], 1.0, unseen_count)
        extra_next_state = np.full(len(extra_state), states - 1)
        extra_reward = np.full(len(extra_state), self.reward.min(initial=min(0.0, worst_reward)))

        def build(outcomes: np.ndarray) -> TabularMDP:
            kept = outcomes & known[self.state, self.action]
            state = np.append(self.state[kept], extra_state)
            action = np.append(self.action[kept], extra_action)
            totals = np.where(unknown, 1.0, self.visits(actions, outcomes) + unseen_count)
            return TabularMDP.from_rows(
                state=state,
                action=action,
                next_state=np.append(self.next_state[kept], extra_next_state),
                probability=np.append(self.count[kept], extra_count) / totals[state, action],
                reward=np.append(self.reward[kept], extra_reward),
                terminated=np.append(self.terminated[kept], np.zeros(len(extra_state), bool)),
                start=dict(enumerate(self.starts / self.starts.sum())),
                shape=(states, actions),
            )

        usual, *closing = map(build, self.outcomes_by_model(actions))
        return EmpiricalModels(usual, closing[0] if closing else None)

    def resample(self, models: EmpiricalModels, rng: np.random.Generator) -> EmpiricalModels:
        """Draw the `models` of these counts as another log of this size might have given them: a Bayesian bootstrap."""
        usual, closing = models
        outcomes = self.outcomes_by_model(usual.actions)
        usual_probability = self._draw_probabilities(usual, outcomes[0], rng)
        start_weights = rng.gamma(self.starts)

        if closing is not None:
            closing_probability = self._draw_probabilities(closing, outcomes[1], rng)
            # A pair with the same outcomes in both models gets the same draw in both.
            differing_visits = self.visits(usual.actions, outcomes[0] != outcomes[1])
            shared = (differing_visits == 0)[usual.pair_state, usual.pair_action]
            closing_probability[shared[closing.outcome_pair]] = usual_probability[shared[usual.outcome_pair]]
            closing = replace(closing, probability=closing_probability)

        usual = replace(usual, probability=usual_probability, start=start_weights / start_weights.sum())
        return EmpiricalModels(usual, closing)

    def _draw_probabilities(self, model: TabularMDP, outcomes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each pair's probabilities from the Dirichlet distribution that has its counts as parameters."""
        visits = np.maximum(self.visits(model.actions, outcomes)[model.pair_state, model.pair_action], 1)
        weights = rng.gamma(model.probability * visits[model.outcome_pair])
        return weights / np.add.reduceat(weights, model.first_outcome[:-1])[model.outcome_pair]


def _group_outcomes(move: np.ndarray, reward_key: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the steps that agree in `move` and `reward_key`, both [N].

    Returns:
        Each group's first step [outcomes], each step's group [N], and each group's size [outcomes].
    """
    reward_index = dense_index(reward_key)
    keys = move * (reward_index.max() + 1) + reward_index
    _, first_rows, outcome, count = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    return first_rows, outcome, count
