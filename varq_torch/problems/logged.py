"""A problem that is known only from recorded episodes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.envs.interface import Interface
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.logs.empirical import UNSEEN, Empirical
from varq_torch.logs.log import Log
from varq_torch.logs.reader import read_log
from varq_torch.maths.discounting import Discounting
from varq_torch.mdp.model import TabularMDP
from varq_torch.problems.base import Problem, Starts
from varq_torch.problems.make import GYMNASIUM_GAMMA, discounting_of
from varq_torch.settings.commands import TrainSettings
from varq_torch.support.errors import InputError
from varq_torch.support.seeds import Stream

HOLDOUT = 0.2
LEAST_TRIED = 5  # an action that was tried less often in a state counts as unseen there
_DOUBT = 1.0
_START_SAMPLES = 256


@dataclass(frozen=True)
class Split:
    training: Log
    held_out: Log | None
    logged: tuple[np.ndarray, np.ndarray]  # `Log.returns` of all the episodes


@dataclass(frozen=True, eq=False)
class LogProblem(Problem):
    """A saved run keeps what its policy needs, but not the log: `data` is None until that is passed again."""

    facts: dict[str, Any]  # the log's digest, its columns, and how it was split
    data: Split | None
    counts: Empirical | None  # of the training episodes, if states are discrete
    support: Any = None  # otherwise an `nn.support.Support`

    @cached_property
    def tabular(self) -> TabularMDP | None:
        """What is learned from: it doubts each action the more, the less it was tried."""
        if self.counts is None:
            return None
        model, interface = self.counts.model(self.interface.actions.count, LEAST_TRIED, _DOUBT), self.interface
        assert interface.state_ids is not None and interface.action_ids is not None
        return replace(
            model, state_ids=np.append(interface.state_ids.astype(str), UNSEEN), action_ids=interface.action_ids
        )

    @cached_property
    def empirical(self) -> TabularMDP:
        """What policies are tried on."""
        self.known_model("try policies")
        assert self.counts
        return self.counts.model(self.interface.actions.count, LEAST_TRIED)

    def known_model(self, purpose: str) -> TabularMDP:
        if self.tabular is None:
            raise InputError(f"To {purpose}, a log needs discrete states, and those of {self.name} are numbers.")
        return self.tabular

    def simulator(self) -> Simulator:
        return ModelSimulator(self.empirical)

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return self.tabular.action_mask[observation] if self.tabular else self.support.allowed(observation)

    @property
    def restricts(self) -> bool:
        return True

    @property
    def log(self) -> Log:
        if self.data is None:
            raise InputError(f"This needs the log, {self.name}. Pass it again: --data, or data= in Python.")
        return self.data.training

    def starts(self, seed: int) -> Starts:
        if self.tabular:
            states = np.flatnonzero(self.tabular.start)
            return Starts(states, self.allowed(states), self.tabular.start[states])
        first = self.log.observation[Stream.TRAINING.rng(seed, 2).choice(self.log.first[:-1], _START_SAMPLES)]
        return Starts(first, self.allowed(first), np.full(_START_SAMPLES, 1 / _START_SAMPLES))


def make_log_problem(settings: TrainSettings) -> LogProblem:
    name, log, columns = read_log(settings.data, settings.columns)
    discounting = discounting_of(settings, GYMNASIUM_GAMMA, int(np.diff(log.first).max()))
    facts: dict[str, Any] = {
        "digest": log.digest(),
        "columns": columns,
        "named": settings.columns,
        "seed": settings.seed,
    }
    facts["holdout"] = HOLDOUT if settings.holdout is None else settings.holdout
    data = split(log, discounting, facts)
    if not data.training.whole.any():
        raise InputError(f"{name}: no step has a next observation, or ends its episode. Add next_state or terminated.")
    actions = Discrete(len(log.action_ids))
    if log.state_ids is not None:
        interface = Interface(
            Discrete(len(log.state_ids) + 1), actions, state_ids=log.state_ids, action_ids=log.action_ids
        )
        return LogProblem(name, discounting, interface, None, facts, data, Empirical.of(data.training))
    shape = log.observation.shape[1:]
    space = Box(0, 255, shape, np.uint8) if log.observation.dtype == np.uint8 else Box(-np.inf, np.inf, shape)
    interface = Interface(space, actions, offset=log.offset, action_ids=log.action_ids)
    return LogProblem(
        name, discounting, interface, None, facts, data, None, new_support(interface, settings.seed, data)
    )


def split(log: Log, discounting: Discounting, facts: dict[str, Any]) -> Split:
    held = Stream.HOLDING_OUT.rng(facts["seed"]).permutation(log.episodes) < min(
        int(facts["holdout"] * log.episodes), log.episodes - 1
    )
    return Split(log.only(~held), log.only(held) if held.any() else None, log.returns(discounting))


def new_support(interface: Interface, seed: int, data: Split | None) -> Any:
    """Fitted to the `data`, if it is there."""
    import torch

    from varq_torch.nn.support import Support

    rng, threads = Stream.TRAINING.rng(seed, 4), torch.get_num_threads()
    torch.set_num_threads(1)  # so that the same seed gives the same weights anywhere
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            support = Support(interface.observation_space, interface.actions.count)
        if data:
            support.fit(data.training.observation, data.training.action, rng)
    finally:
        torch.set_num_threads(threads)
    return support


def with_log(problem: LogProblem, data: Any, named: dict[str, Any] | None = None) -> LogProblem:
    """A saved problem with its log, which the user has passed again."""
    _, log, _ = read_log(data, named or (problem.facts["named"] if hasattr(data, "iloc") or _is_table(data) else None))
    if log.digest() != problem.facts["digest"]:
        raise InputError(f"This is not the log that the run was trained on, {problem.name}.")
    return replace(problem, data=split(log, problem.discounting, problem.facts))


def _is_table(data: Any) -> bool:
    return not isinstance(data, dict) and not hasattr(data, "iterate_episodes") and not str(data).endswith(".npz")
