"""The tabular model behind a Gymnasium environment, where it exposes one."""

from collections.abc import Iterator

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Discrete

from varq_torch.envs.tabular import TabularEnv
from varq_torch.mdp.model import TabularMDP

# Any other wrapper may change rewards, observations or actions, and then `P` no longer describes the task.
_TRANSPARENT = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)


def layers_of(env: gymnasium.Env) -> Iterator[gymnasium.Wrapper]:
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def model_of(env: gymnasium.Env) -> TabularMDP | str:
    """The model, or the reason why there is none."""
    inner, states, actions = env.unwrapped, env.observation_space, env.action_space
    if not (isinstance(inner, TabularEnv) or hasattr(inner, "P")):
        return "it does not expose unwrapped.P"
    for layer in layers_of(env):
        if not isinstance(layer, _TRANSPARENT):
            return f"its {type(layer).__name__} wrapper may change what unwrapped.P describes"
    if isinstance(inner, TabularEnv):
        return inner.mdp
    if not (isinstance(states, Discrete) and isinstance(actions, Discrete)) or states.start or actions.start:
        return "its states and actions are not numbered from 0"
    if getattr(inner, "fickle_passenger", False):
        return "a fickle passenger is not part of unwrapped.P"
    start = getattr(inner, "initial_state_distrib", None)
    if start is None:
        firsts = {int(env.reset(seed=seed)[0]) for seed in range(200)}
        if len(firsts) > 1:
            return "it starts at random and has no unwrapped.initial_state_distrib"
        start = np.arange(states.n) == firsts.pop()

    table, mask_of = inner.P, getattr(inner, "action_mask", None)
    if not callable(mask_of) and "action_mask" in env.reset(seed=0)[1]:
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
