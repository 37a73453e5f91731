"""A problem that is known only from recorded episodes."""

import math
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.maths.discounting import Discounting
from varq_torch.mdp.model import TabularMDP
from varq_torch.offline.empirical import UNSEEN, Empirical, Models
from varq_torch.offline.ends import settled
from varq_torch.offline.later import marks_of, overlaps, rebased, renumbered
from varq_torch.offline.log import Log, Rows
from varq_torch.offline.reader import read_with_rows
from varq_torch.problems.base import Problem, Starts
from varq_torch.problems.make import GYMNASIUM_GAMMA, discounting_of
from varq_torch.settings.commands import TrainSettings
from varq_torch.simulation.simulators import ModelSimulator, Simulator
from varq_torch.spaces.features import Feature, Features
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, about
from varq_torch.support.seeds import Stream

HOLDOUT = 0.2
LEAST_TRIED = 5  # an action that was tried less often in a state counts as unseen there
_DOUBT, _FADED = 1.0, 0.01
_START_SAMPLES = 256
MERGING = 0.01  # merging like rewards moves no return by more than this share of the returns' spread


@dataclass(frozen=True)
class Split:
    training: Log
    held_out: Log | None
    logged: tuple[np.ndarray, np.ndarray]  # `Log.returns` of all the episodes
    whole: Log
    doubts: list[str]  # reasons to give no bound
    width: float  # within which rewards may be merged
    later: str | None = None  # the log's name, if it is not the one that the run learned from
    loose: bool = False  # as for `Rows`


@dataclass(frozen=True, eq=False)
class LogProblem(Problem):
    """A saved run keeps what its policy needs, but not the log: `data` is None until that is passed again."""

    facts: dict[str, Any]  # the log's digest, its columns, and how it was split
    data: Split | None
    counts: Empirical | None  # of the training episodes, if states are discrete
    support: Any = None  # otherwise an `nn.support.Support`

    @cached_property
    def _doubted(self) -> Models | None:
        """What is learned from: it doubts each action the more, the less it was tried."""
        if self.counts is None:
            return None
        (usual, closing), own = self.counts.models(self.interface.actions.count, LEAST_TRIED, _DOUBT), self.interface
        assert own.state_ids is not None and own.action_ids is not None
        ids = np.append(own.state_ids.astype(str), UNSEEN)
        return Models(replace(usual, state_ids=ids, action_ids=own.action_ids), closing)

    @property
    def tabular(self) -> TabularMDP | None:
        return self._doubted.usual if self._doubted else None

    @property
    def closing(self) -> TabularMDP | None:
        return self._doubted.closing if self._doubted else None

    @cached_property
    def empirical(self) -> Models:
        """What policies are tried on."""
        self.known_model("try policies")
        assert self.counts
        return self.counts.models(self.interface.actions.count, LEAST_TRIED)

    @property
    def record(self) -> dict[str, Any]:
        return self.facts

    def source(self, table: bool) -> str:
        return "sweep" if table and self.estimator() == "model" else "log"

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        return 0

    def calibration_episodes(self) -> int:
        return 100_000 if self.estimator() == "model" else 0  # the log's own error is larger

    def estimator(self) -> str | None:
        if self.tabular and not self.facts["masks_vary"]:
            return "model"
        return None if self.log.probability is None else "weights"

    def with_data(self, data: Any, named: dict[str, Any] | None = None, later: bool = False) -> Self:
        facts = self.facts
        named = (named or facts["named"] or {}) if _is_table(data) else None
        readings: list[tuple[Any, ...]] = [(named,)]
        if named is not None and facts["columns"]:  # as they were read then, whatever would be made of them now
            then = {role: facts["columns"].get(role) for role in ("observation", "time", "action_mask")}
            then = {role: titles for role, titles in then.items() if titles or role != "observation"}
            readings.insert(0, (then | named, self.interface.features))
        for reading in readings:
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                if (log := read_with_rows(data, *reading)[1]).digest() == facts["digest"]:
                    return replace(
                        self, data=split(self.name, rebased(log, self.interface), self.discounting, facts, new=False)
                    )
        name, log, rows = self.read_alike(data, named)
        if not later:
            raise InputError(f"This is not the log that the run was trained on, {self.name}.")
        with about(name) as warn:
            log, doubts = renumbered(log, self.interface, warn), []
        if overlaps(log, facts["marks"]):
            doubts.append("Some of its rows were in the log that the run learned from. Leave those out.")
            warnings.warn(f"{name}: there will be no bound. {doubts[0]}", stacklevel=4)
        own = facts | {"doubts": facts["doubts"] + doubts, "holdout": 0, "loose": rows.loose}
        whole = split(name, log, self.discounting, own, new=False)
        return replace(self, data=replace(whole, held_out=whole.whole, later=name))

    def read_alike(self, data: Any, named: dict[str, Any] | None) -> tuple[str, Log, Rows]:
        """Another log, with the same columns taken for the observation, and read alike."""
        columns, features = self.facts["columns"], self.interface.features
        named = (named or self.facts["named"] or {}) if _is_table(data) else None
        if named is not None and (role := next((each for each in ("observation", "state") if each in columns), None)):
            named = {role: columns[role]} | named
            features = features or (Features(list(map(Feature, columns[role]))) if role == "observation" else None)
        return read_with_rows(data, named, features)

    def for_acting(self) -> Self:
        vars(shell := super().for_acting()).update(data=None)
        return shell

    def known_model(self, purpose: str) -> TabularMDP:
        if self.tabular is None:
            raise InputError(f"To {purpose}, a log needs discrete states, and those of {self.name} are numbers.")
        return self.tabular

    def simulator(self) -> Simulator:
        return ModelSimulator(*self.empirical, self.discounting.steps)

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return self.tabular.action_mask[observation] if self.tabular else self.support.allowed(observation)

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


def make_log_problem(settings: TrainSettings, like: Problem | None = None) -> LogProblem:
    """Its observations are read `like` those of an earlier problem, if one is given."""
    name, log, rows = (like.read_alike if isinstance(like, LogProblem) else read_with_rows)(
        settings.data, settings.columns
    )
    discounting = discounting_of(
        settings, GYMNASIUM_GAMMA, _loose_horizon(settings) if rows.loose else int(np.diff(log.first).max())
    )
    if rows.single and discounting.steps > 1:
        raise InputError(f"{name} has no episodes, which a --horizon needs. Name their column with --columns.")
    facts: dict[str, Any] = {"digest": log.digest(), "columns": rows.columns, "named": settings.columns}
    facts |= {"seed": settings.seed, "holdout": HOLDOUT if settings.holdout is None else settings.holdout}
    facts |= {"doubts": list(rows.doubts), "masks_vary": _masks_vary(log)}
    facts |= {"mask_places": _mask_places(log, rows), "loose": rows.loose, "marks": marks_of(log)}
    with about(name):
        log = rebased(log, like.interface) if like else log
    data = split(name, log, discounting, facts, new=True)
    actions, own = Discrete(len(log.action_ids)), rows.columns.get("observation") or rows.columns.get("state")
    known: dict[str, Any] = {"action_ids": log.action_ids, "offered": rows.offered}
    known["masked"] = facts["masks_vary"] and not facts["mask_places"]
    known["columns"] = [own] if isinstance(own, str) else own
    known["features"] = None if rows.features is None or rows.features.plain else rows.features
    if log.state_ids is not None:
        interface = Interface(Discrete(len(log.state_ids) + 1), actions, state_ids=log.state_ids, **known)
        return LogProblem(name, discounting, interface, None, facts, data, Empirical.of(data.training, data.width)[0])
    shape = log.observation.shape[1:]
    space = Box(0, 255, shape, np.uint8) if log.observation.dtype == np.uint8 else Box(-np.inf, np.inf, shape)
    if rows.space is not None and (key := rows.mask_key):
        known |= {"mask_key": key, "masked": False}
    interface = Interface(space if rows.space is None else rows.space, actions, offset=log.offset, **known)
    support = new_support(interface, facts, data)
    return LogProblem(name, discounting, interface, None, facts, data, None, support)


def _loose_horizon(settings: TrainSettings) -> int | None:
    """Nothing says how long its episodes are, so they last until the discount has faded."""
    gamma = GYMNASIUM_GAMMA if settings.gamma is None else settings.gamma
    return None if gamma == 1 else math.ceil(math.log(_FADED, gamma)) if gamma else 1


def _mask_places(log: Log, rows: Rows) -> list[int] | None:
    """Where each action's flag lies in the observation, if they all do. A policy then reads its mask there."""
    titles = rows.features.owners if rows.features else []
    flags = [titles.index(title) for title in rows.columns.get("action_mask", []) if title in titles]
    if log.mask is None or not flags:
        return None
    found = [[place for place in flags if np.array_equal(log.observation[:, place], valid)] for valid in log.mask.T]
    return [places[0] for places in found] if all(found) else None


def _masks_vary(log: Log) -> bool:
    """Whether recorded masks say more than which actions each state has."""
    if log.mask is None or log.state_ids is None:
        return log.mask is not None and not log.mask.all()
    by_state = np.zeros((len(log.state_ids), log.mask.shape[1]), bool)
    by_state[log.observation] = log.mask
    return bool((by_state[log.observation] != log.mask).any())


def split(name: str, log: Log, discounting: Discounting, facts: dict[str, Any], new: bool) -> Split:
    """Only a `new` run is refused an unclear log. One that exists already just gets no bound from it."""
    doubts = list(facts["doubts"])

    def refuse(question: str) -> None:
        raise InputError(f"{name}: {question}")

    def warn(note: str) -> None:
        warnings.warn(f"{name}: {note}", stacklevel=2)

    log = settled(log, discounting, warn, doubts.append, refuse if new else doubts.append)
    for doubt in doubts * new:
        warn(f"there will be no bound. {doubt}")
    count, logged = min(int(facts["holdout"] * log.episodes), log.episodes - 1), log.returns(discounting)
    held = Stream.HOLDING_OUT.rng(facts["seed"]).permutation(log.episodes) < count
    spread = min(logged[0].std(), np.ptp(np.quantile(logged[0], [0.25, 0.75])))
    width = float(MERGING * spread / discounting.worth(discounting.steps))
    return Split(
        log.only(~held),
        log.only(held) if held.any() else None,
        logged,
        log,
        doubts,
        width,
        None,
        facts.get("loose", False),
    )


def new_support(interface: Interface, facts: dict[str, Any], data: Split | None) -> Any:
    """Fitted to the `data`, if it is there."""
    import torch

    from varq_torch.nn.support import Support

    rng, threads = Stream.TRAINING.rng(facts["seed"], 4), torch.get_num_threads()
    torch.set_num_threads(1)  # so that the same seed gives the same weights anywhere
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            support = Support(interface.observation_space, interface.actions.count, facts["mask_places"])
        if data:
            support.fit(data.training.observation, data.training.action, rng)
    finally:
        torch.set_num_threads(threads)
    return support


def _is_table(data: Any) -> bool:
    if isinstance(data, str | os.PathLike):
        return not os.fspath(data).lower().endswith(".npz")
    return not isinstance(data, Mapping) and not hasattr(data, "iterate_episodes")
