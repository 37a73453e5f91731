"""These functions read the tabular model that a Gymnasium environment exposes as `unwrapped.P`."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import cloudpickle
import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv

from varq_torch.envs.factory import EnvFactory, GymEnv, UserObject, open_env
from varq_torch.envs.instance import Instance
from varq_torch.envs.layers import TRANSPARENT_WRAPPERS, list_layers
from varq_torch.envs.probing.model_check import find_contradiction
from varq_torch.envs.probing.trials import simulator_for
from varq_torch.envs.tabular import TabularEnv
from varq_torch.exceptions import EnvWarning
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import warn
from varq_torch.tabular.model import TabularMDP

# An environment that states no start distribution must begin in the same state in this many resets.
_RESETS_COMPARED = 200


@dataclass(frozen=True)
class NoModel:
    """An environment has no usable model. The `reason` is a clause for messages, which follows a "but"."""

    reason: str


def find_shared_model(
    factory: EnvFactory, first_unwrapped: GymEnv, steps: int
) -> tuple[EnvFactory, TabularMDP | NoModel]:
    """Return the factory to use from now on, and the model that all its copies share, or why there is none.

    Args:
        factory: Makes the environment.
        first_unwrapped: The core of a copy that it made before. If it returns that again, it makes no copies.
        steps: The model is checked against real episodes of up to so many steps.
    """
    with open_env(factory) as env:
        if env.unwrapped is first_unwrapped and not isinstance(factory, UserObject):
            factory = UserObject(env)
        unpickle = _pickled_factory(env)
        model = _read_checked_model(env, steps)

    if isinstance(model, NoModel) or has_model(factory, model):
        return factory, model
    # Each call of the factory draws another model, such as a random map. Copies of one environment share its model.
    if unpickle and has_model(unpickle, model):
        return unpickle, model
    return factory, NoModel("each copy has another unwrapped.P")


def has_model(factory: EnvFactory, mdp: TabularMDP) -> bool:
    """Return whether a new copy of the environment claims this model."""
    with open_env(factory) as env:
        model = _read_model(env)
        return not isinstance(model, NoModel) and model.same_as(mdp)


def _pickled_factory(env: GymEnv) -> EnvFactory | None:
    """Return a factory of copies of `env` as it is now, if it exposes a model and can be pickled."""
    if hasattr(env.unwrapped, "P"):
        with suppress(Exception):  # Pickling fails in many ways.
            return partial(cloudpickle.loads, cloudpickle.dumps(env))
    return None


def _read_checked_model(env: GymEnv, steps: int) -> TabularMDP | NoModel:
    """Return the environment's model, if real episodes of up to so many steps bear it out."""
    model = _read_model(env)
    if isinstance(model, NoModel) or type(env.unwrapped) is TabularEnv:
        return model

    assert isinstance(env, gymnasium.Env)  # A vector environment has no model.
    fault = find_contradiction(env, model, steps)
    if not fault:
        return model
    warn(f"unwrapped.P is ignored, since it is not what the environment does: {fault}.", EnvWarning)
    return NoModel(
        f"unwrapped.P is not what it does: {fault}. Correct P, or use train, which then learns from episodes"
    )


def _read_model(env: GymEnv) -> TabularMDP | NoModel:
    """Return the model that the environment claims, without checking it against real steps."""
    if isinstance(env, VectorEnv):
        return NoModel("it is a vector environment")

    *wrappers, inner = list_layers(env)
    if not (isinstance(inner, TabularEnv) or hasattr(inner, "P")):
        return NoModel("it does not expose unwrapped.P")
    for wrapper in wrappers:
        if not isinstance(wrapper, TRANSPARENT_WRAPPERS):
            return NoModel(f"its {type(wrapper).__name__} wrapper may change what unwrapped.P describes")
    if isinstance(inner, TabularEnv):
        return inner.mdp

    states = env.observation_space
    actions = env.action_space
    if not (isinstance(states, Discrete) and isinstance(actions, Discrete)) or states.start or actions.start:
        return NoModel("its states and actions are not numbered from 0")
    if getattr(inner, "fickle_passenger", False):  # This is an option of Gymnasium's Taxi.
        return NoModel("a fickle passenger is not part of unwrapped.P")

    # The resets also show the interface whether the environment masks actions.
    interface = Interface(states, actions)
    start = getattr(inner, "initial_state_distrib", None)
    first_states = _sample_first_states(env, interface, resets=_RESETS_COMPARED if start is None else 1)
    if start is None:
        if len(first_states) > 1:
            return NoModel("it starts at random and has no unwrapped.initial_state_distrib")
        start = np.arange(states.n) == first_states.pop()

    if interface.masked and not callable(getattr(inner, "action_mask", None)):
        return NoModel("it masks actions, and has no unwrapped.action_mask(state) to say which")
    return _read_transitions(inner, int(states.n), int(actions.n), start)


def _sample_first_states(env: gymnasium.Env, interface: Interface, resets: int) -> set[int]:
    """Return the distinct states in which so many `resets` begin."""
    simulator = simulator_for(Instance(env), interface, horizon=1)
    rng = np.random.default_rng(0)
    first_states = set()
    for _ in range(resets):
        simulator.start(1, rng)
        first_states.add(int(simulator.observation[0]))
    return first_states


def _read_transitions(inner: GymEnv, states: int, actions: int, start: np.ndarray) -> TabularMDP | NoModel:
    """Return the model in `inner.P`, with only the actions that `inner.action_mask(state)` allows, if it has that."""
    table = getattr(inner, "P")  # noqa: B009
    mask_of = getattr(inner, "action_mask", None)
    rows = []
    try:
        for state in range(states):
            allowed = np.flatnonzero(mask_of(state)) if callable(mask_of) else range(actions)
            for action in allowed:
                for probability, next_state, reward, terminated in table[state][action]:
                    rows.append((state, action, next_state, probability, reward, terminated))
    except (TypeError, ValueError, LookupError):
        return NoModel(
            "unwrapped.P[s][a] is not a list of (probability, next state, reward, terminated) for every s and a"
        )

    *columns, terminations = zip(*rows, strict=True)
    return TabularMDP.from_rows(
        *columns, terminated=terminations, start=dict(enumerate(start)), shape=(states, actions)
    )
