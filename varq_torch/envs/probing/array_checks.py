"""These checks find the usual mistakes in an `ArrayEnv`. They run while it is probed, and cost nothing later."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from varq_torch.envs.arrays import ArrayEnv, State, active_checker
from varq_torch.envs.seeding import global_generators, rng_fingerprint
from varq_torch.exceptions import BoundWarning, EnvWarning
from varq_torch.support.errors import warn
from varq_torch.support.types import Action

# A whole number that is drawn and is at least this large is taken to seed another generator.
_MIN_SEED = 2**15


class _CountingGenerator(np.random.Generator):
    """This generator draws from another's stream, and counts the draws of a single number."""

    single_draws = 0

    def __getattribute__(self, name: str) -> Any:
        attribute = super().__getattribute__(name)
        if name.startswith("_") or not callable(attribute):
            return attribute

        def counting(*arguments: object, **options: object) -> object:
            drawn = attribute(*arguments, **options)
            if isinstance(drawn, int | float | np.generic | np.ndarray) and np.size(drawn) == 1:
                is_seed = name == "integers" and int(np.asarray(drawn).item()) >= _MIN_SEED
                if not is_seed:
                    self.single_draws += 1
            return drawn

        return counting


class ArrayChecker:
    """A checker calls an `ArrayEnv`'s `begin` and `move` in its place, and notes the mistakes that they make.

    Attributes:
        uses_global_rng: True if one of the methods has drawn from a global generator.
        draws: True if one has drawn from its own `rng`.
    """

    def __init__(self) -> None:
        self.uses_global_rng = False
        self.draws = False
        self._messages: list[str] = []
        self._declares_independent_rows = False
        # For each method, these are the distinct numbers of single draws that its calls have made.
        self._single_draws: dict[str, set[int]] = {"begin": set(), "move": set()}

    @property
    def shares_draws(self) -> bool:
        """This is True if every `begin`, or every `move`, makes the same few single draws, which all rows share."""
        return any(len(counts) == 1 and counts != {0} for counts in self._single_draws.values())

    def begin(self, env: ArrayEnv, argument: Any, rng: np.random.Generator) -> State:
        """Call `env.begin` with the count of episodes, or a history's with their first days, and check what it does."""
        count = len(argument) if np.ndim(argument) else argument
        with self._watch_draws(env, "begin", count, rng) as counting_rng:
            state = env.begin(argument, counting_rng)
        if isinstance(state, dict) and np.any(state.get("step", 0)):
            self._note(env, 'begin gives an entry "step", which is replaced by the count of steps. Rename yours.')
        return state

    def move(self, env: ArrayEnv, state: State, action: Action, rng: np.random.Generator) -> np.ndarray:
        """Call `env.move`, and check what it does."""
        step = state["step"]
        step_before = step.copy()
        shapes_before = {name: np.shape(entry) for name, entry in state.items()}
        numbers_before = _number_attributes(env)

        with self._watch_draws(env, "move", env.num_envs, rng) as counting_rng:
            reward = env.move(state, action, counting_rng)

        if not np.array_equal(step, step_before):
            self._note(env, 'move changes state["step"]. Steps are counted for you, so that change is not kept.')
        self._check_shapes(env, state, shapes_before)
        self._check_attributes(env, numbers_before)
        return reward

    def check_ended(self, env: ArrayEnv, flags: np.ndarray | bool) -> None:
        """Check what `env.ended` has returned."""
        if env.num_envs > 1 and np.ndim(flags) == 0 and flags is not False:
            self._note(env, "ended gives one flag, so it ends all episodes at once. Give one for each, without any().")

    def warn(self) -> None:
        """Warn of each mistake that was noted."""
        for message in self._messages:
            warn(message, EnvWarning)
        if self.shares_draws and self._declares_independent_rows:
            warn(
                "The environment sets independent_rows, but draws a single number for all rows, so there is no "
                "confidence bound. Draw one for each row. If the rows do share a shock, leave independent_rows False.",
                BoundWarning,
            )

    @contextmanager
    def _watch_draws(
        self, env: ArrayEnv, method: str, rows: int, rng: np.random.Generator
    ) -> Iterator[np.random.Generator]:
        """Yield a stand-in for `rng`, and note what the block draws from it and from the global generators."""
        counting_rng = _CountingGenerator(rng.bit_generator)
        globals_before = rng_fingerprint(global_generators())
        state_before = rng_fingerprint([rng])
        yield counting_rng

        self.draws |= rng_fingerprint([rng]) != state_before
        if rng_fingerprint(global_generators()) != globals_before:
            self.uses_global_rng = True
            self._note(
                env,
                f"{method} draws from a global generator, such as np.random. A seed then no longer repeats a run, and "
                "policies may not meet the same draws. Draw from rng.",
            )
        if rows > 2:
            # A loop that makes a single draw for each row shares none, so only the remainder counts.
            self._single_draws[method].add(counting_rng.single_draws % rows)
        self._declares_independent_rows = env.independent_rows

    def _check_shapes(self, env: ArrayEnv, state: State, shapes_before: dict[str, tuple[int, ...]]) -> None:
        """Note each entry of the state that had a value for each row, and now mixes the rows."""
        if env.num_envs <= 1:
            return
        for name, before in shapes_before.items():
            if name not in state or before[:1] != (env.num_envs,):
                continue
            now = np.shape(state[name])
            if _mixes_rows(before, now):
                self._note(env, f'move turns state["{name}"] from the shape {before} into {now}, which mixes the rows.')

    def _check_attributes(self, env: ArrayEnv, numbers_before: dict[str, float]) -> None:
        """Note a number that `move` changes outside the state. It does harm only if rows can end at different steps."""
        changed = [name for name, now in _number_attributes(env).items() if numbers_before.get(name, now) != now]
        overrides_ended = type(env).ended is not ArrayEnv.ended
        if changed and overrides_ended:
            self._note(
                env,
                f"move changes self.{changed[0]}, which all rows share. In training, a row that has ended begins again "
                "while the others go on. Keep what changes in the state.",
            )

    def _note(self, env: ArrayEnv, message: str) -> None:
        """Keep a message that begins with a method's name, unless it has been noted before."""
        message = f"{type(env).__name__}.{message}"
        if message not in self._messages:
            self._messages.append(message)


@contextmanager
def checking(checker: ArrayChecker | None) -> Iterator[None]:
    """Have every `ArrayEnv` report to this checker within the block."""
    token = active_checker.set(checker)
    try:
        yield
    finally:
        active_checker.reset(token)


def _mixes_rows(before: tuple[int, ...], now: tuple[int, ...]) -> bool:
    """Return whether an entry's shapes show that it was summed over the rows, or broadcast against a column."""
    rows = before[0]
    summed = now[:1] != (rows,)
    broadcast = before in ((rows,), (rows, 1)) and now == (rows, rows)
    return summed or broadcast


def _number_attributes(env: ArrayEnv) -> dict[str, float]:
    """Return the attributes that are single numbers. NaN is left out, since it would always seem to have changed."""
    numbers: dict[str, float] = {}
    for name, value in vars(env).items():
        if isinstance(value, int) or (isinstance(value, float) and not math.isnan(value)):
            numbers[name] = value
    return numbers
