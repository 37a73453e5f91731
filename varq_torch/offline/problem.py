"""A problem that is known only from recorded episodes."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch.config.constants import Constants
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.make import GYMNASIUM_GAMMA, discounting_of
from varq_torch.envs.problem import Problem, Starts
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.offline.columns import ROLES
from varq_torch.offline.empirical import UNSEEN, Models, OutcomeCounts
from varq_torch.offline.episodes import settled
from varq_torch.offline.facts import LogFacts
from varq_torch.offline.later import BY_CHANCE, marked, rebased, renumbered, seen_before
from varq_torch.offline.log import Log, Rows
from varq_torch.offline.reader import read_log
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.features import Feature, Features
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, about
from varq_torch.support.returns import Discounting
from varq_torch.support.seeds import Stream
from varq_torch.tabular.model import TabularMDP

HOLDOUT = 0.2
MIN_VISITS = 5  # an action that was tried less often in a state counts as unseen there
_DOUBT = 1.0
_FADED = 0.01
_START_SAMPLES = 256
MERGING = 0.01  # merging like rewards moves no return by more than this share of the returns' spread
UNKNOWN_ROWS = "The weights come from a run of an older format, which does not say what rows they learned from."
_SEEN_ROWS = "Some of its rows were in the log that the run learned from, or a run before it. Leave those out."
_ALIKE_ROWS = (
    "It seems that rows were in the log that the run learned from, or a run before it, and they cannot be told from "
    "the new ones. Leave them out, or give each episode an id that it keeps in every log."
)
_MISREAD = "The run read this log as an older release did, which differs from today's reading."


class _Record(dict):  # TEMP-ALIAS: for `problem.record["overlap"] = ...`
    def __init__(self, facts: LogFacts) -> None:
        super().__init__(facts.to_json())
        self._facts = facts

    def __setitem__(self, key: str, value: object) -> None:
        object.__setattr__(self._facts, key, value)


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

    facts: LogFacts  # the log's digest, its columns, and how it was split
    data: Split | None
    counts: OutcomeCounts | None  # of the training episodes, if states are discrete
    support: Any = None  # otherwise an `nn.support.Support`

    def __post_init__(self) -> None:  # TEMP-ALIAS
        if isinstance(self.facts, dict):
            object.__setattr__(self, "facts", LogFacts.from_json(self.facts))

    def with_unknown_overlap(self) -> Self:
        return replace(self, facts=replace(self.facts, overlap=[UNKNOWN_ROWS]))

    @cached_property
    def _doubted(self) -> Models | None:
        """What is learned from: it doubts each action the more, the less it was tried."""
        if self.counts is None:
            return None
        (usual, closing) = self.counts.models(self.interface.actions.count, MIN_VISITS, _DOUBT)
        own = self.interface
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
        return self.counts.models(self.interface.actions.count, MIN_VISITS)

    @property
    def record(self) -> dict[str, Any]:
        return _Record(self.facts)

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
        own = self._own_log(data, named or self.facts["named"] or {})
        if own:
            log = rebased(own[0], self.interface)
            facts = self.record | {"doubts": [*self.facts["doubts"], *self.facts.overlap, *own[1]]}
            held = self.learned_rows[-1][log.first[:-1], -1] == 0 if self.learned_rows else None
            return replace(self, data=split(self.name, log, self.discounting, facts, False, held))
        name, log, rows = self.read_alike(data, named)
        if not later:
            raise InputError(f"This is not the log that the run was trained on, {self.name}.")
        seen, doubts, _ = _seen(log, self)
        with about(name) as warn:
            if seen.sum() > min(2 + 2 * BY_CHANCE * log.episodes, 0.1 * log.episodes):
                doubts = [_SEEN_ROWS]
            elif seen.any():
                warn(f"{seen.sum()} of its episodes match some that the run learned from, and are left out.")
                log = log.only(~seen)
            log = renumbered(log, self.interface, warn)
            doubts = [*doubts, *rows.doubts]
            for doubt in doubts:
                warn(f"there will be no bound. {doubt}")
        facts = self.record | {"doubts": self.facts["doubts"] + doubts, "holdout": 0, "loose": rows.loose}
        whole = split(name, log, self.discounting, facts, new=False)
        return replace(self, data=replace(whole, held_out=whole.whole, later=name))

    def _own_log(self, data: Any, named: dict[str, Any]) -> tuple[Log, list[str]] | None:
        """The log that the run learned from, if `data` is that, and any reasons against a bound that are new."""
        columns = self.facts["columns"]
        then = {role: columns.get(role) for role in ROLES if columns and (role in columns or role != "observation")}
        for saved in (None, self.record) if self.learned_rows is None else (None,):
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                _, log, rows = self.read_alike(data, then | named if saved else named, saved)
                if log.digest() == self.facts["digest"]:
                    return log, [_MISREAD] if saved else list(rows.doubts)
        return None

    def read_alike(self, data: Any, named: dict[str, Any] | None, saved: Any = None) -> tuple[str, Log, Rows]:
        """Another log, with the same columns taken for the observation, and read alike."""
        named = named or self.facts["named"] or {}
        features = self.interface.features
        columns = self.facts["columns"]
        if "observation" in columns:
            return read_log(data, named, features or Features(list(map(Feature, columns["observation"]))), saved)
        return read_log(data, {"state": columns["state"]} | named if columns else named, None, saved)

    @property
    def info(self) -> TaskInfo:
        return replace(super().info, support=self.support, no_model=f"the states of {self.name} are numbers")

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
    earlier_log = like if isinstance(like, LogProblem) else None
    named = settings.columns or (earlier_log.facts["named"] if earlier_log else None)
    name, log, rows = (earlier_log.read_alike if earlier_log else read_log)(settings.data, named)
    horizon: int | None = int(log.step.max()) + 1
    if rows.loose:  # nothing says how long its episodes are, so they last until the discount has faded
        gamma = GYMNASIUM_GAMMA if settings.gamma is None else settings.gamma
        horizon = None if gamma == 1 else math.ceil(math.log(_FADED, gamma)) if gamma else 1
    discounting = discounting_of(settings, GYMNASIUM_GAMMA, horizon)
    if rows.single and discounting.steps > 1:
        raise InputError(f"{name} has no episodes, which a --horizon needs. Name their column with --columns.")
    facts: dict[str, Any] = {"digest": log.digest(), "columns": rows.columns, "named": named, "loose": rows.loose}
    facts |= {"seed": settings.seed, "holdout": HOLDOUT if settings.holdout is None else settings.holdout}
    seen, doubts, earlier = _seen(log, like)
    facts |= {"masks_vary": _masks_vary(log), "mask_places": _mask_places(log, rows), "overlap": doubts}
    facts["doubts"] = earlier_log.facts["doubts"] if earlier_log and not settings.columns else list(rows.leaks)
    held = _held_out(facts, seen)
    with about(name) as warn:
        log = rebased(log, like.interface) if like else log
        if held.sum() < _held_out(facts, np.zeros_like(seen)).sum():
            warn(f"only {held.sum():,} episodes are held out, since the earlier weights have learned from all others.")
    data = split(name, log, discounting, facts | {"doubts": [*facts["doubts"], *doubts, *rows.doubts]}, True, held)
    learned = None if earlier is None else (*earlier, marked(log, held))
    actions = Discrete(len(log.action_ids))
    own = rows.columns.get("observation") or rows.columns.get("state")
    known: dict[str, Any] = {"action_ids": log.action_ids, "offered": rows.offered}
    known["masked"] = facts["masks_vary"] and not (facts["mask_places"] or rows.mask_key)
    known["columns"] = [own] if isinstance(own, str) else own
    known["features"] = None if rows.features is None or rows.features.plain else rows.features
    counts = None
    support = None
    space = rows.space
    if log.state_ids is not None:
        counts = OutcomeCounts.of(data.training, data.width)[0]
        space = Discrete(len(log.state_ids) + 1)
    elif space is None:
        shape = log.observation.shape[1:]
        space = Box(0, 255, shape, np.uint8) if log.observation.dtype == np.uint8 else Box(-np.inf, np.inf, shape)
    interface = Interface(space, actions, rows.mask_key, state_ids=log.state_ids, offset=log.offset, **known)
    if not counts:
        from varq_torch.offline.behaviour import make_support  # solving must not import torch

        examples = data.training.observation, data.training.action
        constants = Constants.of(settings.constants).behaviour
        support = make_support(space, len(log.action_ids), facts["mask_places"], facts["seed"], constants, examples)
    return LogProblem(name, discounting, interface, None, facts, data, counts, support, learned_rows=learned)


def _seen(log: Log, earlier: Problem | None) -> tuple[np.ndarray, list[str], tuple[np.ndarray, ...] | None]:
    """The episodes that the `earlier` weights learned from; a doubt if there may be more; and the marks to hand on."""
    learned, facts = (earlier.learned_rows, earlier.record) if earlier else ((), None)
    if learned is not None and (learned or not facts):
        seen, sure, beyond = seen_before(log.marks, learned)
        return seen, [] if sure else [_ALIKE_ROWS], beyond
    none = np.zeros(log.episodes, bool)
    if facts and facts["digest"] == log.digest() and not facts.get("overlap"):
        return ~_held_out(facts, none), [], ()
    return none, [UNKNOWN_ROWS], None


def _held_out(facts: dict[str, Any], seen: np.ndarray) -> np.ndarray:
    """[episodes]: a share of them at random, from among those that no weights have `seen`."""
    count = min(int(facts["holdout"] * len(seen)), len(seen) - 1)
    rank = Stream.HOLDING_OUT.rng(facts["seed"]).permutation(len(seen))
    return ~seen & np.isin(rank, np.sort(rank[~seen])[:count])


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


def split(
    name: str, log: Log, discounting: Discounting, facts: dict[str, Any], new: bool, held: np.ndarray | None = None
) -> Split:
    """Only a `new` run is refused an unclear log. One that exists already just gets no bound from it."""
    doubts = list(facts["doubts"])

    def refuse(question: str) -> None:
        raise InputError(question)

    with about(name) as warn:
        log = settled(log, discounting, warn, doubts.append, refuse if new else doubts.append)
        for doubt in doubts if new else ():
            warn(f"there will be no bound. {doubt}")
    held = _held_out(facts, np.zeros(log.episodes, bool)) if held is None else held
    logged = log.returns(discounting)
    spread = min(logged[0].std(), np.ptp(np.quantile(logged[0], [0.25, 0.75])))
    width = float(MERGING * spread / discounting.worth(discounting.steps))
    held_out = log.only(held) if held.any() else None
    return Split(log.only(~held), held_out, logged, log, doubts, width, loose=facts.get("loose", False))


LEAST_TRIED = MIN_VISITS  # TEMP-ALIAS
