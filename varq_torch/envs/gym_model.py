"""The tabular model behind a Gymnasium environment, where it exposes one."""

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv

from varq_torch.envs.habits import simulator_of
from varq_torch.envs.instance import Instance
from varq_torch.envs.member import TRANSPARENT, layers_of
from varq_torch.envs.model_check import contradiction
from varq_torch.envs.tabular import TabularEnv
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import warn
from varq_torch.tabular.model import TabularMDP


def checked_model(env: gymnasium.Env, steps: int) -> TabularMDP | str:
    """The model, if real episodes of up to so many steps bear it out; otherwise the reason why there is none."""
    model = model_of(env)
    if isinstance(model, str) or type(env.unwrapped) is TabularEnv:
        return model
    if fault := contradiction(env, model, steps):
        warn(f"unwrapped.P is ignored, since it is not what the environment does: {fault}.")
        return f"unwrapped.P is not what it does: {fault}. Correct P, or use train, which then learns from episodes"
    return model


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
    states, actions = env.observation_space, env.action_space
    if not (isinstance(states, Discrete) and isinstance(actions, Discrete)) or states.start or actions.start:
        return "its states and actions are not numbered from 0"
    if getattr(inner, "fickle_passenger", False):
        return "a fickle passenger is not part of unwrapped.P"
    start, interface, firsts = getattr(inner, "initial_state_distrib", None), Interface(states, actions), set()
    simulator, rng = simulator_of(Instance(env), interface, 1), np.random.default_rng(0)
    for _ in range(200 if start is None else 1):
        simulator.start(1, rng)
        firsts.add(int(simulator.observation[0]))
    if start is None:
        if len(firsts) > 1:
            return "it starts at random and has no unwrapped.initial_state_distrib"
        start = np.arange(states.n) == firsts.pop()

    table, mask_of = inner.P, getattr(inner, "action_mask", None)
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
