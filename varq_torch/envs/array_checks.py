"""The usual slips in an `ArrayEnv`. They are looked for while an environment is studied, and cost nothing later."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from varq_torch.envs.seeding import global_state
from varq_torch.support.errors import warn

_LEAST_SEED = 2**15  # a whole number that may be this large is taken to seed another generator


class _Counting(np.random.Generator):
    """Draws from another generator's stream, and counts the draws of a single number."""

    single_draws = 0

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        if name.startswith("_") or not callable(found):
            return found

        def counted(*arguments: Any, **options: Any) -> Any:
            drawn = found(*arguments, **options)
            if isinstance(drawn, int | float | np.generic | np.ndarray) and np.size(drawn) == 1:
                is_seed = name == "integers" and int(np.asarray(drawn).item()) >= _LEAST_SEED
                self.single_draws += not is_seed
            return drawn

        return counted


class Slips:
    """Watches the calls of an `ArrayEnv`'s own methods."""

    def __init__(self) -> None:
        self.messages: dict[str, None] = {}  # each once, in order
        self.draws_globally = False
        self._single_draws: dict[str, set[int]] = {"begin": set(), "move": set()}  # in each call
        self._independent_rows = False

    @property
    def shares_draws(self) -> bool:
        """Whether every `begin`, or every `move`, makes the same few single draws, which all rows then share."""
        return any(len(counts) == 1 and counts != {0} for counts in self._single_draws.values())

    def begin(self, env: Any, count: int, rng: np.random.Generator) -> Any:
        with self._watching(env, "begin", count, rng) as counting:
            state = env.begin(count, counting)
        if isinstance(state, dict) and np.any(state.get("step", 0)):
            self._note(env, 'begin gives an entry "step", which is replaced by the count of steps. Rename yours.')
        return state

    def move(self, env: Any, state: dict[str, Any], action: Any, rng: np.random.Generator) -> Any:
        count = env.num_envs
        step = state["step"]
        counted = step.copy()
        shapes = {name: np.shape(each) for name, each in state.items()}
        numbers = _numbers_in(env)
        with self._watching(env, "move", count, rng) as counting:
            reward = env.move(state, action, counting)
        if not np.array_equal(step, counted):
            self._note(env, 'move changes state["step"]. Steps are counted for you, so that change is not kept.')
        for name, before in shapes.items():
            now = np.shape(state.get(name, 0))
            if count > 1 and name in state and before[:1] == (count,) and _lost_its_rows(before, now):
                self._note(env, f'move turns state["{name}"] from the shape {before} into {now}, which mixes the rows.')
        changed = [name for name, each in _numbers_in(env).items() if numbers.get(name, each) != each]
        if changed and _ends_early(env):
            self._note(
                env,
                f"move changes self.{changed[0]}, which all rows share. In training, a row that has ended begins again "
                "while the others go on. Keep what changes in the state.",
            )
        return reward

    def ended(self, env: Any, flags: Any) -> None:
        if env.num_envs > 1 and np.ndim(flags) == 0 and flags is not False:
            self._note(env, "ended gives one flag, so it ends all episodes at once. Give one for each, without any().")

    def warn(self) -> None:
        for message in self.messages:
            warn(message)
        if self.shares_draws and self._independent_rows:
            warn(
                "The environment sets independent_rows, but draws a single number for all rows, so there is no "
                "confidence bound. Draw one for each row. If the rows do share a shock, leave independent_rows False."
            )

    @contextmanager
    def _watching(self, env: Any, method: str, count: int, rng: np.random.Generator) -> Iterator[np.random.Generator]:
        counting = _Counting(rng.bit_generator)
        before = global_state()
        yield counting
        if global_state() != before:
            self.draws_globally = True
            self._note(
                env,
                f"{method} draws from a global generator, such as np.random. A seed then no longer repeats a run, and "
                "policies may not meet the same draws. Draw from rng.",
            )
        if count > 2:  # one draw for each row is no shared one
            self._single_draws[method].add(counting.single_draws % count)
        self._independent_rows = env.independent_rows

    def _note(self, env: Any, message: str) -> None:
        self.messages[f"{type(env).__name__}.{message}"] = None


_watcher: ContextVar[Slips | None] = ContextVar("slips", default=None)
watcher: Callable[[], Slips | None] = _watcher.get


@contextmanager
def watching(slips: Slips | None) -> Iterator[None]:
    """Have every `ArrayEnv` report to `slips` within the block."""
    token = _watcher.set(slips)
    try:
        yield
    finally:
        _watcher.reset(token)


def _lost_its_rows(before: tuple[int, ...], now: tuple[int, ...]) -> bool:
    """Return whether an entry was summed over the rows, or was broadcast against a column."""
    count = before[0]
    return now[:1] != (count,) or (before in ((count,), (count, 1)) and now == (count, count))


def _numbers_in(env: Any) -> dict[str, float]:
    return {name: each for name, each in vars(env).items() if isinstance(each, int | float) and each == each}


def _ends_early(env: Any) -> bool:
    return not type(env).ended.__qualname__.startswith("ArrayEnv.")
