"""The tabular model that a Gymnasium environment exposes, checked against its real steps."""

from collections import Counter, defaultdict
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv

from varq_torch.envs.instance import TRANSPARENT, Instance, Make, layers_of, opened
from varq_torch.envs.pool import simulator_of
from varq_torch.envs.seeding import global_chance_kept
from varq_torch.envs.tabular import TabularEnv
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import warn
from varq_torch.tabular.model import TabularMDP

_WALKED = 4000  # steps of random episodes
_PLACED = 20_000  # steps from states that the environment is put in, shared among all states and actions
_FALSE_ALARM = 1e-9
_Outcome = tuple[int, float, bool]  # the next state, the reward, and whether the episode ended
_Seen = defaultdict[tuple[int, int], Counter[_Outcome]]  # by state and action


def checked_model(env: gymnasium.Env, steps: int) -> TabularMDP | str:
    """The model, if real episodes of up to so many steps bear it out; otherwise the reason why there is none."""
    model = model_of(env)
    if isinstance(model, str) or type(env.unwrapped) is TabularEnv:
        return model
    if fault := contradiction(env, model, steps):
        warn(f"unwrapped.P is ignored, since it is not what the environment does: {fault}.")
        return f"unwrapped.P is not what it does: {fault}. Correct P, or use train, which then learns from episodes"
    return model


def has_model(make: Make, mdp: TabularMDP) -> bool:
    with opened(make) as env:
        return not isinstance(model := model_of(env), str) and model.same_as(mdp)


def model_of(env: gymnasium.Env) -> TabularMDP | str:
    """The model that the environment claims, or the reason why there is none."""
    *wrappers, inner = layers_of(env)
    if isinstance(env, VectorEnv):
        return "it is a vector environment"
    if not (isinstance(inner, TabularEnv) or hasattr(inner, "P")):
        return "it does not expose unwrapped.P"
    for layer in wrappers:
        if not isinstance(layer, TRANSPARENT):
            return f"its {type(layer).__name__} wrapper may change what unwrapped.P describes"
    if isinstance(inner, TabularEnv):
        return inner.mdp
    states = env.observation_space
    actions = env.action_space
    if not (isinstance(states, Discrete) and isinstance(actions, Discrete)) or states.start or actions.start:
        return "its states and actions are not numbered from 0"
    if getattr(inner, "fickle_passenger", False):
        return "a fickle passenger is not part of unwrapped.P"
    start = getattr(inner, "initial_state_distrib", None)
    interface = Interface(states, actions)
    firsts = set()
    simulator = simulator_of(Instance(env), interface, 1)
    rng = np.random.default_rng(0)
    for _ in range(200 if start is None else 1):
        simulator.start(1, rng)
        firsts.add(int(simulator.observation[0]))
    if start is None:
        if len(firsts) > 1:
            return "it starts at random and has no unwrapped.initial_state_distrib"
        start = np.arange(states.n) == firsts.pop()

    table = inner.P
    mask_of = getattr(inner, "action_mask", None)
    if not callable(mask_of) and interface.masked:
        return "it masks actions, and has no unwrapped.action_mask(state) to say which"
    try:
        rows = [
            (state, action, reached, chance, reward, ended)
            for state in range(states.n)
            for action in (np.flatnonzero(mask_of(state)) if callable(mask_of) else range(actions.n))
            for chance, reached, reward, ended in table[state][action]
        ]
    except (TypeError, ValueError, LookupError):
        return "unwrapped.P[s][a] is not a list of (probability, next state, reward, terminated) for every s and a"
    *columns, ended = zip(*rows, strict=True)
    shape = int(states.n), int(actions.n)
    return TabularMDP.from_rows(*columns, terminated=ended, start=dict(enumerate(start)), shape=shape)


def contradiction(env: gymnasium.Env, mdp: TabularMDP, steps: int) -> str | None:
    """How real steps differ from `mdp`, if they do.

    Whole episodes show the starts, and anything that depends on the past. They seldom get everywhere, so where the
    environment keeps its state in an attribute, it is also put in each state in turn.
    """
    with global_chance_kept(0):
        walked, starts, names = _walk(env, mdp, steps)
        fault = _misfit("reset() starts in state", starts, dict(enumerate(mdp.start))) or _first_misfit(mdp, walked)
        if fault or not names:
            return fault
        try:
            placed = _place(env, mdp, names)
        except Exception:  # it cannot be put in a state, whatever the reason
            return None
    # Where steps that were right in episodes go wrong now, the attribute was not the whole state.
    wrong = [any(outcome not in _chances(mdp, *pair, placed[pair]) for outcome in placed[pair]) for pair in walked]
    return None if 2 * sum(wrong) > len(wrong) else _first_misfit(mdp, placed)


def _walk(env: gymnasium.Env, mdp: TabularMDP, steps: int) -> tuple[_Seen, Counter[int], set[str]]:
    """Also gives the starts, and the attributes that always equalled the observation."""
    inner = env.unwrapped
    rng = np.random.default_rng(0)
    seen = _Seen(Counter)
    starts = Counter[int]()
    simulator = simulator_of(Instance(env), Interface(env.observation_space, env.action_space), steps)
    names: set[str] | None = None
    taken = 0
    while taken < _WALKED:
        simulator.start(1, rng)
        state = int(simulator.observation[0])
        starts[state] += 1
        taken += 1
        for step in range(1, 1 + min(steps, _WALKED // 4)):
            if simulator.over[0] or mdp.terminal[state]:
                break
            action = int(rng.choice(np.flatnonzero(mdp.action_mask[state])))
            reward = float(simulator.step(np.array([action]))[0])
            ended = bool(simulator.terminated[0] or (simulator.over[0] and step < steps))
            outcomes = seen[state, action]
            state = int(simulator.observation[0])
            outcomes[state, reward, ended] += 1
            equal = {
                name for name, value in vars(inner).items() if isinstance(value, int | np.integer) and value == state
            }
            names = equal if names is None else names & equal
            taken += 1
    return seen, starts, names or set()


def _place(env: gymnasium.Env, mdp: TabularMDP, names: set[str]) -> _Seen:
    inner = env.unwrapped
    seen = _Seen(Counter)
    draws = min(200, max(2, _PLACED // mdp.pairs))
    env.reset(seed=0)
    for pair in np.flatnonzero(_reachable(mdp)[mdp.pair_state] & ~mdp.terminal[mdp.pair_state]):
        state = int(mdp.pair_state[pair])
        action = int(mdp.pair_action[pair])
        for _ in range(draws):
            inner.reset()
            for name in names:
                setattr(inner, name, state)
            reached, reward, ended, *_ = inner.step(action)
            seen[state, action][int(reached), np.asarray(reward, float).item(), bool(ended)] += 1
    return seen


def _reachable(mdp: TabularMDP) -> np.ndarray:
    """[states], True where an episode can have to act."""
    source = mdp.pair_state[mdp.outcome_pair]
    reached = mdp.start > 0
    count = 0
    while count < reached.sum():
        count = reached.sum()
        reached[mdp.next_state[reached[source] & ~mdp.ends]] = True
    return reached


def _outcomes(mdp: TabularMDP, state: int, action: int) -> slice:
    first, last = mdp.first_pair[state : state + 2]
    pair = first + np.searchsorted(mdp.pair_action[first:last], action)
    return slice(*mdp.first_outcome[pair : pair + 2])


def _chances(mdp: TabularMDP, state: int, action: int, seen: Counter[_Outcome]) -> dict[Any, float]:
    """The model's chance of each outcome that was seen, where it has one."""
    rows = _outcomes(mdp, state, action)
    chances = {}
    for reached, reward, ended in seen:
        # Nothing more is earned in a terminal state, whether or not the environment says that the episode is over.
        match = (mdp.next_state[rows] == reached) & ((mdp.terminated[rows] == ended) | mdp.terminal[reached])
        match &= np.abs(mdp.reward[rows] - reward) <= 1e-6 * abs(reward) + 1e-12
        if match.any():
            chances[reached, reward, ended] = mdp.probability[rows][match].sum()
    return chances


def _first_misfit(mdp: TabularMDP, seen: _Seen) -> str | None:
    """Each state and action by itself, then all together: a small shift everywhere shows only in their sum."""
    from scipy.special import ndtri

    surplus = variance = 0.0
    for (state, action), counts in seen.items():
        chances = _chances(mdp, state, action, counts)
        what = f"in state {state}, action {action} gave (next state, reward, ended) ="
        if fault := _misfit(what, counts, chances):
            return fault
        rows = _outcomes(mdp, state, action)
        reach = np.bincount(mdp.next_state[rows], mdp.probability[rows])
        hits = sum(count for (reached, *_), count in counts.items() if reached == reach.argmax())
        chance = reach.max()
        surplus = surplus + hits - counts.total() * chance
        variance = variance + counts.total() * chance * (1 - chance)
    if variance > 100 and abs(surplus) > -ndtri(_FALSE_ALARM) * variance**0.5:
        return f"the likeliest next states came {abs(surplus):,.0f} times too {'often' if surplus > 0 else 'seldom'}"
    return None


def _misfit(what: str, counts: Counter[Any], chances: dict[Any, float]) -> str | None:
    from scipy.special import bdtr, bdtrc

    draws = counts.total()
    for outcome, count in counts.items():
        chance = min(1.0, chances.get(outcome, 0.0))
        if min(bdtr(count, draws, chance), bdtrc(count - 1, draws, chance)) < _FALSE_ALARM:
            return f"{what} {outcome} in {count:,} of {draws:,} tries, against a chance of {chance:.3g} in the model"
    return None
