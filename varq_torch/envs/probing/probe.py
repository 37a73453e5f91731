"""The probe makes a few copies of an environment, plays random episodes in them, and returns a `Profile`.

It proves nothing, so a wrong guess must only ever cost speed. Training plays copies side by side if a seeded replay
shows no difference. Reported metrics are measured side by side only if nothing at all is seen to survive a reset.
"""

import time
import zlib
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.factory import EnvFactory, GymEnv, open_env, takes_num_envs
from varq_torch.envs.instance import Instance
from varq_torch.envs.introspection import ITERATOR, OPAQUE, Snapshot, differences, digest, format_path, walk
from varq_torch.envs.probing.array_checks import ArrayChecker, checking
from varq_torch.envs.probing.trials import Trial, play_trials
from varq_torch.envs.profile import Carryover, Cause, Profile
from varq_torch.envs.registry import TASKS
from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.exceptions import EnvWarning
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import coerce, find_offset
from varq_torch.support.errors import warn
from varq_torch.support.machine import core_count, traced_bytes

# Where we choose a vector environment's rows, it gets at most this many.
_MAX_BATCHED_ROWS = 1024  # On arrays, more would fall out of the processor's cache.
_MAX_ASYNC_ROWS = 128  # Each row is a process, and there is one for each core.
_MAX_SYNC_ROWS = 8

# The probe itself asks for at most this many rows.
_PROBE_ROWS = 8

# This many new copies are compared, or only two if making one takes longer than so many seconds.
_COPIES_COMPARED = 10
_SLOW_COPY_SECONDS = 0.1


def probe(
    factory: EnvFactory, interface: Interface, horizon: int, *, max_envs: int | None, single: bool, independent: bool
) -> Profile:
    """Probe an environment, warn of the faults that it shows, and return its profile.

    Args:
        factory: Makes the environment.
        interface: Reads its observations and actions.
        horizon: The most steps of a trial episode.
        max_envs: The user's cap on the episodes that run at once.
        single: True if only one copy may be open at a time. Otherwise two are.
        independent: The user's word that an episode depends only on its seed, which is then not checked.
    """
    prober = _Prober(factory, _rows_to_probe(factory, max_envs), interface, horizon)
    profile = prober.inspect_new_copies()

    played = prober.play(profile.base_seed)
    _warn_of_faults(played)
    profile = replace(
        profile,
        shares_draws=played.checker.shares_draws,
        draws=played.checker.draws,
        uses_global_rng=played.checker.uses_global_rng,
        normalizes=bool(played.normalizers),
        digest=played.digest,
    )

    if not (independent or profile.built_in):
        differing = prober.compare_new_copies(profile.base_seed)
        replay = prober.replay(profile.base_seed, played, single)
        # A physics engine may keep its old contacts. The seed still gives varied episodes, and training needs no more.
        harmless = replay.starts_follow_seed and bool(played.unreadable)
        profile = replace(
            profile,
            carryover=_find_carryover(played, differing, replay),
            stateful=replay.fault is not None and not harmless,
        )

    truncations = [trial.steps for trial in played.trials if trial.truncated]
    return replace(
        profile,
        first_truncation=min(truncations, default=None),
        observation_offset=_find_observation_offset(interface, played.trials),
    )


class _Played(NamedTuple):
    """This is what one closely watched copy showed in three trials."""

    trials: list[Trial]  # They began from the seeds 1, 1 and 2.
    carried: list[str]  # These attributes outlived a seeded reset with another value.
    unreadable: list[str]  # These outlived it and cannot be inspected.
    normalizers: list[str]  # These wrappers keep running statistics.
    checker: ArrayChecker
    digest: str


class _Replay(NamedTuple):
    """This says how replays in new copies differed from the first trials."""

    fault: Cause | None
    starts_follow_seed: bool = False  # The episodes differed, but the seed did decide their first observations.


@dataclass(frozen=True)
class _Prober:
    """Each method is one step of the probe, and closes the copies that it makes."""

    factory: EnvFactory
    rows: int
    interface: Interface
    horizon: int

    def inspect_new_copies(self) -> Profile:
        """Return the part of the profile that two new copies show before they are stepped."""
        with self._open() as env:
            profile = _classify(env, takes_num_envs(self.factory))
            # Holding each object keeps its id from being used again.
            first_objects = {id(part): part for _, part in walk(env)}
            instance = Instance(env)
            identical_rows = _are_identical(instance.row_states())
            first_seeds = set(_reset(instance).initial_seeds())

        with ExitStack() as stack:
            with traced_bytes() as allocated:
                env = stack.enter_context(self._open())
                size = allocated()
            shared = {id(part) for _, part in walk(env) if id(part) in first_objects and part is not env}
            size += sum(_untraced_bytes(part) for _, part in walk(env, shared))
            # A generator that starts alike in both copies was seeded by the user.
            user_seeds = first_seeds.intersection(_reset(Instance(env)).initial_seeds())

        base_seed = zlib.crc32(repr(sorted(user_seeds)).encode())
        return replace(profile, identical_rows=identical_rows, bytes_per_copy=size, base_seed=base_seed)

    def play(self, base_seed: int) -> _Played:
        """Play three trials in one copy, and look after each for state that outlives a seeded reset."""
        checker = ArrayChecker()
        trials = []
        carried = []
        with self._open() as env:
            instance = _reset(Instance(env, base_seed, thorough=True))
            env_digest = "" if instance.is_vector else digest(env)
            for seed in (1, 1, 2):
                with checking(None if _is_built_in(env) else checker):
                    trials += play_trials(self.interface, self.horizon, (instance, seed))
                carried += instance.carried_attributes()
            normalizers = instance.normalizers()
            unreadable = instance.unreadable_attributes()
        return _Played(trials, carried, unreadable, normalizers, checker, env_digest)

    def compare_new_copies(self, base_seed: int) -> list[str]:
        """Return the attributes in which new copies differ after the same reset. Random play may never show them."""
        first_states: list[Snapshot] = []
        for number in range(_COPIES_COMPARED):
            started = time.perf_counter()
            with preserve_global_rngs(number), self._open() as env:
                states = _reset(Instance(env, base_seed)).first_states()
            if number == 0:
                first_states = states
                continue

            changed = []
            for first_state, state in zip(first_states, states, strict=True):
                changed += differences(first_state, state)
            if changed:
                return [format_path(path[1:]) for path in changed]
            if time.perf_counter() - started > _SLOW_COPY_SECONDS:
                break
        return []

    def replay(self, base_seed: int, played: _Played, single: bool) -> _Replay:
        """Replay the trials in a new copy, and then in two copies side by side unless only a `single` may be open."""
        seed_1, seed_1_again, seed_2 = played.trials
        with self._open() as env:
            instance = Instance(env, base_seed)
            [seed_2_again] = play_trials(self.interface, self.horizon, (instance, 2))
            side_by_side = [seed_1_again, seed_2_again]
            if not single:
                with self._open() as other_env:
                    other = Instance(other_env, base_seed)
                    side_by_side = play_trials(self.interface, self.horizon, (other, 1), (instance, 2))

        if seed_1_again != seed_1 or seed_2_again != seed_2:
            starts_follow_seed = (
                seed_1_again.first_observation == seed_1.first_observation
                and seed_2_again.first_observation == seed_2.first_observation
                and seed_1.first_observation != seed_2.first_observation
            )
            return _Replay(Cause.IGNORES_SEED, starts_follow_seed)
        if side_by_side != [seed_1_again, seed_2_again]:
            return _Replay(Cause.COPIES_INTERFERE)
        return _Replay(None)

    def _open(self) -> AbstractContextManager[GymEnv]:
        return open_env(self.factory, self.rows)


def _rows_to_probe(factory: EnvFactory, max_envs: int | None) -> int:
    """Return the `num_envs` for the probe's copies, if the factory takes it. A small copy shows how many suit it."""
    with open_env(factory) as env:
        max_rows = _classify(env, takes_num_envs(factory)).max_rows
    return min(max_rows or 1, max_envs or _PROBE_ROWS, _PROBE_ROWS)


def _classify(env: GymEnv, resizable: bool) -> Profile:
    """Return a profile that says only what kind of environment this is, and what an `ArrayEnv` declares."""
    if not isinstance(env, VectorEnv):
        return Profile()

    batched = not isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
    if not resizable:
        max_rows = env.num_envs
    elif batched:
        max_rows = _MAX_BATCHED_ROWS
    elif isinstance(env.unwrapped, AsyncVectorEnv):
        max_rows = min(max(2, core_count()), _MAX_ASYNC_ROWS)
    else:
        max_rows = _MAX_SYNC_ROWS

    profile = Profile(max_rows=max_rows, batched=batched, built_in=_is_built_in(env))
    if not isinstance(env, ArrayEnv):
        return profile
    return replace(
        profile, independent_rows=env.independent_rows, observation_names=env.names, action_names=env.choices
    )


def _is_built_in(env: GymEnv) -> bool:
    return type(env) in TASKS.values()


def _reset(instance: Instance) -> Instance:
    """Reset an instance from the seed 0, with the global generators seeded too, and return it."""
    with preserve_global_rngs(0):
        instance.reset(0)
    return instance


def _are_identical(row_states: list[Snapshot]) -> bool:
    """Return whether there are rows, and their states are the same and can be read in full."""
    if not row_states:
        return False
    first = row_states[0]
    readable = {OPAQUE, ITERATOR}.isdisjoint(first.values())
    return readable and all(state == first for state in row_states)


def _untraced_bytes(value: object) -> int:
    """Return the size of a torch or pyarrow array. Those libraries take memory that tracemalloc does not see."""
    module = getattr(type(value), "__module__", "")  # A C extension's class may have none, and a proxy's no string.
    library = str(module).partition(".")[0]
    if library in ("torch", "pyarrow"):
        with suppress(RuntimeError):  # A sparse tensor does not know its size.
            return getattr(value, "nbytes", 0)
    return 0


def _find_carryover(played: _Played, differing: list[str], replay: _Replay) -> Carryover | None:
    """Return the most specific reason that the probe found why an episode may depend on more than its seed."""
    if played.carried:
        return Carryover.blaming(Cause.KEEPS_STATE, played.carried)
    if differing:
        return Carryover.blaming(Cause.COPIES_DIFFER, differing)
    if replay.fault:
        return Carryover(replay.fault)
    if played.unreadable:
        return Carryover.blaming(Cause.UNREADABLE, played.unreadable)
    return None


def _find_observation_offset(interface: Interface, trials: list[Trial]) -> np.ndarray | None:
    space = interface.observation_space
    observations = [coerce(space, observation) for trial in trials for observation in trial.observations]
    return find_offset(space, observations)


def _warn_of_faults(played: _Played) -> None:
    """Warn of mistakes in an `ArrayEnv`, of normalising wrappers, and of an action space that changes."""
    played.checker.warn()

    if played.normalizers:
        warn(
            f"{' and '.join(played.normalizers)} rescales the environment by running statistics that a run does not "
            "save. The policy would meet other inputs than it learned from, or be measured in drifting units, so "
            "there is no bound. Drop the wrapper: observations and rewards are scaled for you.",
            EnvWarning,
        )

    changes = [trial.action_space_change for trial in played.trials if trial.action_space_change]
    if changes:
        warn(
            f"The environment's action space changes as it is played, {changes[0]}, and the policy keeps to the "
            "first. Declare one that stays, and act in shares of the limit: Box(0, 1), which step multiplies by the "
            "limit of the moment. For discrete actions, give a mask.",
            EnvWarning,
        )
