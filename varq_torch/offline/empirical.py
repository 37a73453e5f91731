"""The tabular model that a log of discrete states suggests."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from varq_torch.offline.log import Log
from varq_torch.tabular.model import TabularMDP

UNSEEN = "(unseen)"
_MOST_OUTCOMES = 256  # for a state and action on average, before similar rewards are merged


class Models(NamedTuple):
    usual: TabularMDP
    closing: TabularMDP | None  # for the last step before the horizon, if that differs. It has the same pairs


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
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
    closing: np.ndarray  # as in `Log`
    starts: np.ndarray  # [states + 1], counts

    @classmethod
    def of(cls, log: Log, width: float) -> tuple[Self, float]:
        """Where rewards are many, those less than `width` apart may be merged. Also gives the most that one rose."""
        assert log.state_ids is not None and log.closing is not None
        states = len(log.state_ids)
        pair = log.pair
        reward = log.reward
        reached = np.where(log.terminated, states + 1, log.next_observation)
        move = np.unique(2 * (_numbered(pair) * (states + 2) + reached) + log.closing, return_inverse=True)[1]

        def outcomes(kind: np.ndarray) -> tuple[np.ndarray, ...]:
            return np.unique(move * (kind.max() + 1) + kind, True, True, True)[1:]

        first, outcome, count = outcomes(_numbered(reward))
        if width and len(count) > _MOST_OUTCOMES * len(np.unique(pair)):
            first, outcome, count = outcomes(_numbered(np.floor(reward / width)))
            reward = (np.bincount(outcome, reward) / count)[outcome]
        columns = log.observation, log.action, log.next_observation, reward, log.terminated
        starts = np.bincount(log.observation[log.first[:-1]], minlength=states + 1)
        counts = cls(*(column[first] for column in columns), count, log.closing[first], starts)  # type: ignore[call-arg]
        return counts, float((reward - log.reward).max(initial=0))

    def tried(self, actions: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """[states + 1, actions]: how often, in these outcomes."""
        tried = np.zeros((len(self.starts), actions))
        np.add.at(tried, (self.state[rows], self.action[rows]), self.count[rows])
        return tried

    def phases(self, actions: int) -> list[np.ndarray]:
        """The outcomes of each of the `Models`. A pair that has none in one of them takes the other's."""
        kinds = [~self.closing, self.closing] if self.closing.any() else [~self.closing]
        return [own | (self.tried(actions, own) == 0)[self.state, self.action] for own in kinds]

    def models(self, actions: int, least: int, doubt: float = 0.0, worst: float | None = None) -> Models:
        """Only actions that were tried at `least` so often are taken as seen, or else a state's most tried one.

        Each also leads to the unseen state as if it had `doubt` times. With the `worst` reward of a larger log, all
        others lead only there, however often a state's most tried one was.
        """
        unseen = len(self.starts) - 1
        tried = self.tried(actions)
        every_action = worst is not None
        seen = tried >= (least if every_action else np.clip(tried.max(axis=1, keepdims=True), 1, least))
        commonest = np.arange(actions) == tried.sum(axis=0).argmax()
        blind = ~seen if every_action else ~seen.any(axis=1, keepdims=True) & commonest
        if not doubt and self.closing.any():
            doubt = 1e-12  # otherwise a state that pays only at the last step would count as an end
        state, action = np.nonzero(blind | (seen & (doubt > 0)))

        def model(rows: np.ndarray) -> TabularMDP:
            kept = rows & seen[self.state, self.action]
            total = np.where(blind, 1.0, self.tried(actions, rows) + doubt)
            pairs = np.append(self.state[kept], state), np.append(self.action[kept], action)
            return TabularMDP.from_rows(
                *pairs,
                np.append(self.next_state[kept], np.full(len(state), unseen)),
                np.append(self.count[kept], np.where(blind[state, action], 1.0, doubt)) / total[pairs],
                np.append(self.reward[kept], np.full(len(state), self.reward.min(initial=min(worst or 0.0, 0.0)))),
                terminated=np.append(self.terminated[kept], np.zeros(len(state), bool)),
                start=dict(enumerate(self.starts / self.starts.sum())),
                shape=(unseen + 1, actions),
            )

        usual, *closing = map(model, self.phases(actions))
        return Models(usual, closing[0] if closing else None)

    def redrawn(self, models: Models, rng: np.random.Generator) -> Models:
        """The `models` of these counts as another log of this size might have made them: the Bayesian bootstrap."""
        (usual, closing) = models
        phases = self.phases(models.usual.actions)

        def chances(model: TabularMDP, rows: np.ndarray) -> np.ndarray:
            tried = np.maximum(self.tried(model.actions, rows)[model.pair_state, model.pair_action], 1)
            weight = rng.gamma(model.probability * tried[model.outcome_pair])
            return weight / np.add.reduceat(weight, model.first_outcome[:-1])[model.outcome_pair]

        probability = chances(usual, phases[0])
        start = rng.gamma(self.starts)
        if closing:  # pairs that are not counted apart get the same draw in both
            own = chances(closing, phases[1])
            shared = (self.tried(usual.actions, phases[0] != phases[1]) == 0)[usual.pair_state, usual.pair_action]
            own[shared[closing.outcome_pair]] = probability[shared[usual.outcome_pair]]
            closing = replace(closing, probability=own)
        return Models(replace(usual, probability=probability, start=start / start.sum()), closing)


def _numbered(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


Empirical = OutcomeCounts  # TEMP-ALIAS
