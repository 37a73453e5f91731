"""This module tests the tabular model that an environment claims against the steps that it really takes."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import gymnasium
import numpy as np

from varq_torch.envs.instance import Instance
from varq_torch.envs.probing.trials import simulator_for
from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.spaces.interface import Interface
from varq_torch.tabular.model import TabularMDP

# Random episodes take this many steps in all, and no episode more than a quarter of them.
_EPISODE_STEPS = 4000

# This many steps are taken from states that the environment is put in, shared among all states and actions.
_FORCED_STEPS = 20_000
_MIN_DRAWS_PER_PAIR = 2
_MAX_DRAWS_PER_PAIR = 200

# Each test rejects a true model with at most about this probability.
_FALSE_ALARM = 1e-9

# The test of all pairs together uses the normal approximation, so it needs more variance than this.
_MIN_VARIANCE = 100

# An outcome is the next state, the reward, and whether the episode ended.
_Outcome: TypeAlias = tuple[int, float, bool]

# These count how often each outcome followed each state and action.
_Counts: TypeAlias = defaultdict[tuple[int, int], Counter[_Outcome]]

_Event = TypeVar("_Event")


class _Episodes(NamedTuple):
    """This is what random episodes showed."""

    counts: _Counts
    starts: Counter[int]
    state_attributes: set[str]  # These attributes of the environment always equalled the observation.


def find_contradiction(env: gymnasium.Env, mdp: TabularMDP, steps: int) -> str | None:
    """Return a clause that says how real steps differ from `mdp`, or None if they do not.

    Whole episodes, of up to so many `steps`, show the starts and anything that depends on the past. They seldom get
    everywhere, so where the environment keeps its state in an attribute, it is also put in each state in turn.
    """
    with preserve_global_rngs(0):
        episodes = _play_episodes(env, mdp, steps)
        fault = _test_frequencies("reset() starts in state", episodes.starts, dict(enumerate(mdp.start)))
        if not fault:
            fault = _test_transitions(mdp, episodes.counts)
        if fault or not episodes.state_attributes:
            return fault

        try:
            forced = _step_from_each_state(env, mdp, episodes.state_attributes)
        except Exception:  # It cannot be put in a state, whatever the reason.
            return None

    # If most of the steps that were right in episodes go wrong now, the attribute was not the whole state.
    now_wrong = sum(_has_impossible_outcome(mdp, pair, forced[pair]) for pair in episodes.counts)
    if 2 * now_wrong > len(episodes.counts):
        return None
    return _test_transitions(mdp, forced)


def _play_episodes(env: gymnasium.Env, mdp: TabularMDP, steps: int) -> _Episodes:
    """Play episodes of random valid actions, and count what happens."""
    rng = np.random.default_rng(0)
    simulator = simulator_for(Instance(env), Interface(env.observation_space, env.action_space), steps)
    counts: _Counts = defaultdict(Counter)
    starts: Counter[int] = Counter()
    state_attributes: set[str] | None = None

    taken = 0
    while taken < _EPISODE_STEPS:
        simulator.start(1, rng)
        state = int(simulator.observation[0])
        starts[state] += 1
        taken += 1

        for step in range(1, 1 + min(steps, _EPISODE_STEPS // 4)):
            if simulator.over[0] or mdp.terminal[state]:
                break
            action = int(rng.choice(np.flatnonzero(mdp.action_mask[state])))
            reward = float(simulator.step(np.array([action]))[0])
            next_state = int(simulator.observation[0])
            truncated_early = simulator.over[0] and step < steps
            ended = bool(simulator.terminated[0] or truncated_early)
            counts[state, action][next_state, reward, ended] += 1
            state = next_state
            taken += 1

            matching = _attributes_equal_to(env.unwrapped, state)
            if state_attributes is None:
                state_attributes = matching
            else:
                state_attributes &= matching
    return _Episodes(counts, starts, state_attributes or set())


def _attributes_equal_to(env: gymnasium.Env, state: int) -> set[str]:
    return {name for name, value in vars(env).items() if isinstance(value, int | np.integer) and value == state}


def _step_from_each_state(env: gymnasium.Env, mdp: TabularMDP, state_attributes: set[str]) -> _Counts:
    """Put the environment in each reachable state by setting its attributes, and try each action a few times."""
    inner = env.unwrapped
    counts: _Counts = defaultdict(Counter)
    draws = min(_MAX_DRAWS_PER_PAIR, max(_MIN_DRAWS_PER_PAIR, _FORCED_STEPS // mdp.pairs))
    must_act = _reachable_states(mdp) & ~mdp.terminal

    env.reset(seed=0)
    for pair in np.flatnonzero(must_act[mdp.pair_state]):
        state = int(mdp.pair_state[pair])
        action = int(mdp.pair_action[pair])
        for _ in range(draws):
            inner.reset()
            for name in state_attributes:
                setattr(inner, name, state)
            next_state, reward, terminated, *_ = inner.step(action)
            outcome = (int(next_state), np.asarray(reward, float).item(), bool(terminated))
            counts[state, action][outcome] += 1
    return counts


def _reachable_states(mdp: TabularMDP) -> np.ndarray:
    """Return [states] flags, True where an episode can start, or can arrive without ending."""
    origin = mdp.pair_state[mdp.outcome_pair]
    reached = mdp.start > 0
    count = 0
    while count < reached.sum():
        count = reached.sum()
        reached[mdp.next_state[reached[origin] & ~mdp.ends]] = True
    return reached


def _outcome_rows(mdp: TabularMDP, state: int, action: int) -> slice:
    """Return where the outcomes of a state and an action lie in the model's arrays."""
    first, end = mdp.first_pair[state : state + 2]
    pair = first + np.searchsorted(mdp.pair_action[first:end], action)
    return slice(mdp.first_outcome[pair], mdp.first_outcome[pair + 1])


def _model_probabilities(mdp: TabularMDP, state: int, action: int, seen: Counter[_Outcome]) -> dict[_Outcome, float]:
    """Return the model's probability of each outcome that was seen, leaving out those that it does not have."""
    rows = _outcome_rows(mdp, state, action)
    probabilities = {}
    for outcome in seen:
        next_state, reward, ended = outcome
        same_state = mdp.next_state[rows] == next_state
        # Nothing more is earned in a terminal state, whether or not the environment says that the episode is over.
        same_end = (mdp.terminated[rows] == ended) | mdp.terminal[next_state]
        same_reward = np.abs(mdp.reward[rows] - reward) <= 1e-6 * abs(reward) + 1e-12  # It may have been a float32.
        matches = same_state & same_end & same_reward
        if matches.any():
            probabilities[outcome] = mdp.probability[rows][matches].sum()
    return probabilities


def _has_impossible_outcome(mdp: TabularMDP, pair: tuple[int, int], seen: Counter[_Outcome]) -> bool:
    state, action = pair
    possible = _model_probabilities(mdp, state, action, seen)
    return any(outcome not in possible for outcome in seen)


def _test_transitions(mdp: TabularMDP, counts: _Counts) -> str | None:
    """Test each state and action by itself, and then all together. Return a clause on the first test that fails."""
    for (state, action), seen in counts.items():
        subject = f"in state {state}, action {action} gave (next state, reward, ended) ="
        fault = _test_frequencies(subject, seen, _model_probabilities(mdp, state, action, seen))
        if fault:
            return fault
    return _test_likeliest_states(mdp, counts)


def _test_likeliest_states(mdp: TabularMDP, counts: _Counts) -> str | None:
    """Test how often the likeliest next states came, over all pairs. A small shift everywhere shows only in the sum."""
    from scipy.special import ndtri

    surplus = 0.0
    variance = 0.0
    for (state, action), seen in counts.items():
        rows = _outcome_rows(mdp, state, action)
        by_next_state = np.bincount(mdp.next_state[rows], mdp.probability[rows])
        likeliest = by_next_state.argmax()
        probability = by_next_state.max()
        hits = sum(count for (next_state, _, _), count in seen.items() if next_state == likeliest)
        surplus = surplus + hits - seen.total() * probability
        variance += seen.total() * probability * (1 - probability)

    if variance > _MIN_VARIANCE and abs(surplus) > -ndtri(_FALSE_ALARM) * variance**0.5:
        direction = "often" if surplus > 0 else "seldom"
        return f"the likeliest next states came {abs(surplus):,.0f} times too {direction}"
    return None


def _test_frequencies(subject: str, seen: Counter[_Event], probabilities: Mapping[_Event, float]) -> str | None:
    """Give each event's count a binomial test. Return a clause, beginning with `subject`, on the first that fails."""
    from scipy.special import bdtr, bdtrc

    draws = seen.total()
    for event, count in seen.items():
        probability = min(1.0, probabilities.get(event, 0.0))
        so_few = bdtr(count, draws, probability)
        so_many = bdtrc(count - 1, draws, probability)
        if min(so_few, so_many) < _FALSE_ALARM:
            return (
                f"{subject} {event} in {count:,} of {draws:,} tries, against a chance of {probability:.3g} in the model"
            )
    return None
