"""This module defines a problem that is known only from a log of recorded episodes, and makes one from the settings."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box, Discrete

from varq_torch.config.constants import Constants
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.make import GYMNASIUM_GAMMA, make_discounting
from varq_torch.envs.problem import Problem, Starts
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.offline.alignment import align_log, align_offset
from varq_torch.offline.empirical import UNSEEN_STATE_ID, EmpiricalModels, OutcomeCounts
from varq_torch.offline.facts import LogFacts, NamedColumns
from varq_torch.offline.log import Log
from varq_torch.offline.no_bound import NoBound
from varq_torch.offline.overlap import COINCIDENCE_RATE, Fingerprint, find_overlap, learned_rows, make_fingerprint
from varq_torch.offline.reader import LoadedLog, LogSource, read_log
from varq_torch.offline.reading.roles import USER_ROLES, Role, as_titles
from varq_torch.offline.reading.rows import Rows
from varq_torch.offline.splitting import DEFAULT_HOLDOUT, LogSplit, choose_held_out, split_log, warn_of_doubts
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.features import Feature, Features
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError, about
from varq_torch.support.returns import Discounting
from varq_torch.support.seeds import Stream, TrainingPart
from varq_torch.support.types import JsonObject
from varq_torch.tabular.model import TabularMDP

if TYPE_CHECKING:
    from varq_torch.nn.support import Support

# An action that was tried less often than this in a state counts as unseen there.
MIN_VISITS = 5
# In the model that is learned from, every action has led to the unseen state this many times.
_UNSEEN_COUNT = 1.0
# Calibration plays this many episodes in the empirical model. The log's own error is larger than theirs.
_CALIBRATION_EPISODES = 100_000
# Single transitions get the horizon at which the discount has fallen to this.
_NEGLIGIBLE_DISCOUNT = 0.01
# This many first observations stand for the start distribution, if the observations are numbers.
_START_SAMPLES = 256


class Estimator(StrEnum):
    """This names a way to judge a policy from held-out episodes. The values are those of the setting `estimator`."""

    MODEL = "model"  # play the policy in their empirical model
    WEIGHTS = "weights"  # weigh them by importance


@dataclass(frozen=True, eq=False)
class LogProblem(Problem):
    """A log problem stands in for an environment when there are only recorded episodes.

    Attributes:
        facts: What identifies the log, and how it was read and split.
        data: The episodes. A saved run does not keep them, so this is None until the log is passed again.
        counts: The transitions of the training episodes, if the states are discrete.
        support: Otherwise, a classifier of the actions that the recorded policy plays.
    """

    facts: LogFacts
    data: LogSplit | None
    counts: OutcomeCounts | None
    support: "Support | None" = None

    @property
    def log(self) -> Log:
        """Return the episodes that are learned from, or raise an `InputError` that asks for the log."""
        if self.data is None:
            raise InputError(f"This needs the log, {self.name}. Pass it again: --data, or data= in Python.")
        return self.data.training

    @cached_property
    def empirical(self) -> EmpiricalModels:
        """Return the plain empirical models, on which policies are tried."""
        self.known_model("try policies")
        assert self.counts is not None
        return self.counts.models(self.interface.actions.count, MIN_VISITS)

    @cached_property
    def _cautious(self) -> EmpiricalModels | None:
        """Return the models that are learned from, which trust an action the less, the less it was tried."""
        if self.counts is None:
            return None
        interface = self.interface
        assert interface.state_ids is not None and interface.action_ids is not None
        usual, closing = self.counts.models(interface.actions.count, MIN_VISITS, _UNSEEN_COUNT)
        state_ids = np.append(interface.state_ids.astype(str), UNSEEN_STATE_ID)
        return EmpiricalModels(replace(usual, state_ids=state_ids, action_ids=interface.action_ids), closing)

    # What every `Problem` answers.

    @property
    def tabular(self) -> TabularMDP | None:
        return self._cautious.usual if self._cautious else None

    @property
    def closing(self) -> TabularMDP | None:
        return self._cautious.closing if self._cautious else None

    @property
    def record(self) -> JsonObject:
        return self.facts.to_json()

    @property
    def info(self) -> TaskInfo:
        return replace(super().info, support=self.support, no_model=f"the states of {self.name} are numbers")

    def source(self, table: bool) -> str:
        return "sweep" if table and self.estimator() == Estimator.MODEL else "log"

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        return 0

    def calibration_episodes(self) -> int:
        return _CALIBRATION_EPISODES if self.estimator() == Estimator.MODEL else 0

    def estimator(self) -> str | None:
        """Return the name of the best estimator that this log allows, or None if it allows neither."""
        if self.tabular is not None and not self.facts.masks_vary:
            return Estimator.MODEL.value
        if self.log.probability is not None:
            return Estimator.WEIGHTS.value
        return None

    def known_model(self, purpose: str) -> TabularMDP:
        if self.tabular is None:
            raise InputError(f"To {purpose}, a log needs discrete states, and those of {self.name} are numbers.")
        return self.tabular

    def simulator(self) -> Simulator:
        return ModelSimulator(self.empirical.usual, self.empirical.closing, self.discounting.steps)

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        """Return a mask [B, actions] of the actions that the log supports for each observation."""
        if self.tabular is not None:
            return self.tabular.action_mask[observation]
        assert self.support is not None
        return self.support.allowed(observation)

    def starts(self, seed: int) -> Starts:
        """Return the training episodes' distribution of first states, or a sample of their first observations."""
        if self.tabular is not None:
            states = np.flatnonzero(self.tabular.start)
            return Starts(states, self.allowed(states), self.tabular.start[states])
        rng = Stream.TRAINING.rng(seed, TrainingPart.START_STATES)
        observation = self.log.observation[rng.choice(self.log.first[:-1], _START_SAMPLES)]
        return Starts(observation, self.allowed(observation), np.full(_START_SAMPLES, 1 / _START_SAMPLES))

    # Giving a saved run a log again.

    def with_data(self, data: LogSource, named: NamedColumns | None = None, later: bool = False) -> Self:
        """Return the problem with its own log, split as it was, or with another log to judge by if `later` is set."""
        named = named or self.facts.named or {}
        recognised = self._recognise(data, named)
        if recognised is not None:
            log, doubts = recognised
            return self._with_own_log(log, doubts)

        loaded = self.read_with_same_columns(data, named)
        if not later:
            raise InputError(f"This is not the log that the run was trained on, {self.name}.")
        return self._with_later_log(loaded)

    def with_unknown_overlap(self) -> Self:
        """Return the problem marked as a warm start of an old format, which may have held out rows that it had seen."""
        return replace(self, facts=replace(self.facts, overlap=[NoBound.ROWS_UNKNOWN.explain()]))

    def read_with_same_columns(
        self, data: LogSource, named: NamedColumns | None, old_run: LogFacts | None = None
    ) -> LoadedLog:
        """Read a log with the same columns for its state or observation as this one has, and the same features."""
        named = named or self.facts.named or {}
        columns = self.facts.columns
        if Role.OBSERVATION in columns:
            features = self.interface.features
            if features is None:
                features = Features([Feature(title) for title in columns[Role.OBSERVATION]])
            return read_log(data, named, features, old_run)
        if columns:
            named = {Role.STATE.value: columns[Role.STATE], **named}
        return read_log(data, named, None, old_run)

    def _recognise(self, data: LogSource, named: NamedColumns) -> tuple[Log, list[str]] | None:
        """Return the run's own log and its reasons to give no bound, if `data` is that log, or else None."""
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            _, log, rows = self.read_with_same_columns(data, named)
            if log.digest() == self.facts.digest:
                return log, list(rows.doubts)

        is_old_format = self.learned_rows is None
        if is_old_format:
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                log = self.read_with_same_columns(data, self._columns_as_found() | named, old_run=self.facts).log
                if log.digest() == self.facts.digest:
                    return log, [NoBound.READ_BY_OLD_RULES.explain()]
        return None

    def _columns_as_found(self) -> NamedColumns:
        """Return the setting `columns` that gives each role just the columns that it had in the run's own log."""
        found = self.facts.columns
        if not found:
            return {}
        named: NamedColumns = {role.value: found.get(role) for role in USER_ROLES}
        if Role.OBSERVATION not in found:
            del named[Role.OBSERVATION]
        return named

    def _with_own_log(self, log: Log, doubts: list[str]) -> Self:
        """Return the problem with its own log, of which the same episodes are held out as in training."""
        facts = self.facts
        log = align_offset(log, self.interface)
        if self.learned_rows:
            held_out = ~learned_rows(self.learned_rows[-1])[log.first[:-1]]
        else:
            held_out = choose_held_out(log.episodes, facts.holdout, facts.seed)
        doubts = facts.doubts + facts.overlap + doubts
        data = split_log(
            self.name, log, self.discounting, held_out=held_out, doubts=doubts, loose=facts.loose, new_run=False
        )
        return replace(self, data=data)

    def _with_later_log(self, loaded: LoadedLog) -> Self:
        """Return the problem with another log, all of whose episodes judge the policy."""
        name, log, rows = loaded
        seen, doubts, _ = _find_seen_episodes(log, self)
        max_coincidences = min(2 + 2 * COINCIDENCE_RATE * log.episodes, 0.1 * log.episodes)
        with about(name) as warn:
            if seen.sum() > max_coincidences:
                doubts = [NoBound.ROWS_LEARNED_FROM.explain()]
            elif seen.any():
                warn(f"{seen.sum()} of its episodes match some that the run learned from, and are left out.")
                log = log.select(~seen)
            log = align_log(log, self.interface, warn)
        doubts = [*doubts, *rows.doubts]
        warn_of_doubts(name, doubts)

        doubts = self.facts.doubts + doubts
        data = split_log(name, log, self.discounting, doubts=doubts, loose=rows.loose, new_run=False)
        return replace(self, data=replace(data, held_out=data.whole, later_name=name))


def make_log_problem(settings: TrainSettings, like: Problem | None = None) -> LogProblem:
    """Read and split the log that the settings name, and fit its empirical model or its classifier of actions.

    For a warm start, `like` is the earlier run's problem. The observations are then read as its were, and no episode
    is held out that its weights have learned from.
    """
    named = settings.columns or None
    if isinstance(like, LogProblem):
        named = named or like.facts.named
        name, log, rows = like.read_with_same_columns(settings.data, named)
    else:
        name, log, rows = read_log(settings.data, named)
    discounting = _choose_discounting(settings, name, log, rows)
    seen = _find_seen_episodes(log, like)

    # An earlier run's columns are not searched for leaks again, so its suspicions still stand.
    leaks = list(rows.leaks)
    if isinstance(like, LogProblem) and not settings.columns:
        leaks = like.facts.doubts

    facts = LogFacts(
        digest=log.digest(),
        columns=rows.columns,
        named=named,
        loose=rows.loose,
        seed=settings.seed,
        holdout=DEFAULT_HOLDOUT if settings.holdout is None else settings.holdout,
        masks_vary=_do_masks_vary(log),
        mask_places=_find_mask_in_observation(log, rows),
        overlap=seen.doubts,
        doubts=leaks,
    )

    held_out = choose_held_out(log.episodes, facts.holdout, facts.seed, seen.episodes)
    with about(name) as warn:
        if like is not None:
            log = align_offset(log, like.interface)
        if held_out.sum() < choose_held_out(log.episodes, facts.holdout, facts.seed).sum():
            count = held_out.sum()
            warn(f"only {count:,} episodes are held out, since the earlier weights have learned from all others.")
    doubts = [*facts.doubts, *facts.overlap, *rows.doubts]
    data = split_log(name, log, discounting, held_out=held_out, doubts=doubts, loose=rows.loose)

    fingerprints = None
    if seen.fingerprints is not None:
        fingerprints = (*seen.fingerprints, make_fingerprint(log, held_out))

    interface = _make_interface(log, rows, facts)
    counts = None
    support = None
    if log.state_ids is not None:
        counts, _ = OutcomeCounts.from_log(data.training, data.merge_width)
    else:
        support = _fit_support(data.training, interface, facts, settings)
    return LogProblem(name, discounting, interface, None, facts, data, counts, support, learned_rows=fingerprints)


class _SeenEpisodes(NamedTuple):
    """This says which episodes of a log an earlier run's weights have learned from."""

    episodes: np.ndarray  # [episodes], a mask
    doubts: list[str]  # a reason to give no bound, if they may have learned from more
    fingerprints: tuple[Fingerprint, ...] | None  # those that a new run must keep; None if they are not known


def _find_seen_episodes(log: Log, earlier: Problem | None) -> _SeenEpisodes:
    """Find the episodes that the weights of the `earlier` problem's run have learned from."""
    fingerprints = () if earlier is None else earlier.learned_rows
    facts = earlier.facts if isinstance(earlier, LogProblem) else None

    # A run in an environment may rightly have no fingerprints. One from a log has at least its own.
    if fingerprints is not None and (fingerprints or facts is None):
        overlap = find_overlap(log.hashes, fingerprints)
        doubts = [] if overlap.certain else [NoBound.ROWS_INDISTINGUISHABLE.explain()]
        return _SeenEpisodes(overlap.seen, doubts, overlap.still_needed)

    # An older format kept none. All that can be known is how the run split its own log.
    if facts is not None and facts.digest == log.digest() and not facts.overlap:
        return _SeenEpisodes(~choose_held_out(log.episodes, facts.holdout, facts.seed), [], ())
    return _SeenEpisodes(np.zeros(log.episodes, bool), [NoBound.ROWS_UNKNOWN.explain()], None)


def _choose_discounting(settings: TrainSettings, name: str, log: Log, rows: Rows) -> Discounting:
    """Return the discount and the horizon. By default the horizon is the longest episode's length."""
    horizon: int | None = int(log.step.max()) + 1
    if rows.loose:  # nothing says how long its episodes are, so they last until the discount is negligible
        gamma = GYMNASIUM_GAMMA if settings.gamma is None else settings.gamma
        if gamma == 1:
            horizon = None
        elif gamma == 0:
            horizon = 1
        else:
            horizon = math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, gamma))

    discounting = make_discounting(settings, GYMNASIUM_GAMMA, horizon)
    if rows.single_steps and discounting.steps > 1:
        raise InputError(f"{name} has no episodes, which a --horizon needs. Name their column with --columns.")
    return discounting


def _do_masks_vary(log: Log) -> bool:
    """Return whether the recorded masks say more than which actions each state has."""
    if log.mask is None:
        return False
    if log.state_ids is None:
        return not log.mask.all()
    mask_by_state = np.zeros((len(log.state_ids), log.mask.shape[1]), bool)
    mask_by_state[log.observation] = log.mask
    return bool((mask_by_state[log.observation] != log.mask).any())


def _find_mask_in_observation(log: Log, rows: Rows) -> list[int] | None:
    """Return the index of each action's flag in the observation, if all are there. A policy reads its mask there."""
    if log.mask is None or rows.features is None:
        return None
    titles = rows.features.source_columns
    candidates = [titles.index(title) for title in rows.columns.get(Role.ACTION_MASK, []) if title in titles]

    indices = []
    for is_valid in log.mask.T:
        matching = [index for index in candidates if np.array_equal(log.observation[:, index], is_valid)]
        if not matching:
            return None
        indices.append(matching[0])
    return indices


def _observation_space(log: Log, rows: Rows) -> Space:
    """Return the space of the log's observations. Discrete states get one more, the unseen state."""
    if log.state_ids is not None:
        return Discrete(len(log.state_ids) + 1)
    if rows.space is not None:
        return rows.space
    shape = log.observation.shape[1:]
    if log.observation.dtype == np.uint8:
        return Box(0, 255, shape, np.uint8)
    return Box(-np.inf, np.inf, shape)


def _make_interface(log: Log, rows: Rows, facts: LogFacts) -> Interface:
    """Return the interface by which a policy reads rows as the log has them, and answers with the log's own actions."""
    titles = as_titles(rows.columns.get(Role.OBSERVATION) or rows.columns.get(Role.STATE))
    mask_is_in_observation = bool(facts.mask_places or rows.mask_key)
    needs_features = rows.features is not None and not rows.features.is_identity
    return Interface(
        _observation_space(log, rows),
        Discrete(len(log.action_ids)),
        mask_key=rows.mask_key,
        masked=facts.masks_vary and not mask_is_in_observation,
        offset=log.offset,
        state_ids=log.state_ids,
        action_ids=log.action_ids,
        columns=titles or None,
        offered=rows.offered,
        features=rows.features if needs_features else None,
    )


def _fit_support(training: Log, interface: Interface, facts: LogFacts, settings: TrainSettings) -> "Support":
    """Fit the classifier of the recorded policy's actions to the training episodes."""
    from varq_torch.offline.behaviour import make_support  # it imports torch, which solving must not

    return make_support(
        interface.observation_space,
        len(training.action_ids),
        facts.mask_places,
        facts.seed,
        Constants.of(settings.constants).behaviour,
        examples=(training.observation, training.action),
    )
