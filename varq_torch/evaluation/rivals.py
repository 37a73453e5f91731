"""How each kind of policy that is not ours is called, so that it earns what it would in a plain loop."""

import copy
import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varq_torch.envs.simulators import Simulator
from varq_torch.evaluation.memory import MemoryCheck
from varq_torch.spaces.actions import batch_of, row_of, with_rows
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.reading import numbers_of_batch, numbers_of_each, sizes_in
from varq_torch.support.errors import InputError, warn

_WITH_MEMORY = "A rule with memory can be an object with start(observation) and step(reward, observation)."
_CHECKED_ROWS = 3  # of a batch, on which a module's answer is compared with its answers one by one


@dataclass(frozen=True)
class Batched:
    function: Callable[[Any], Any]

    def __call__(self, observations: Any) -> Any:
        return self.function(observations)


class Turn(NamedTuple):
    """A batch of episodes that waits for its actions."""

    simulator: Simulator
    step: int  # from 0
    live: np.ndarray  # the rows whose episodes are not over
    reward: np.ndarray  # of the last step, for every row
    masks: Callable[[np.ndarray], Any]  # gives some rows' masks as the environment lays them out, or None


class PlayInTurn(Exception):
    """The policy keeps memory, so its episodes have to be played again, one after another."""


class Rival(ABC):
    """Calls one kind of policy."""

    in_turn = False  # whether it must play one episode at a time

    def __init__(self, policy: Any, interface: Interface) -> None:
        self._policy = policy
        self._interface = interface
        self._space = interface.action_space

    @abstractmethod
    def actions(self, turn: Turn) -> np.ndarray:
        """Return the numbers [live rows, width] of its actions."""

    def finish(self) -> None:  # noqa: B027
        """All episodes have been played. This may raise `PlayInTurn`."""


class Function(Rival):
    """A function of one observation. Episodes share it side by side, unless it is found to keep memory."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._call = policy
        self._check: MemoryCheck | None = MemoryCheck(policy, self._answer)

    def actions(self, turn: Turn) -> np.ndarray:
        if turn.step == 0 and self._check and self._check.calls:  # the first batch is over
            self.finish()
        observations = turn.simulator.each_shown(turn.live)
        noted = []
        if self._check and len(turn.simulator.over) > 1:
            noted = copy.deepcopy(observations[: np.searchsorted(turn.live, MemoryCheck.EPISODES)])
        numbers = numbers_of_each(self._space, self._called(observations))
        if self._check:
            self._check.calls += zip(noted, numbers, strict=False)
        return numbers

    def finish(self) -> None:
        check, self._check = self._check, None
        if check and check.finds_memory():
            self.in_turn = True
            warn(
                "The policy keeps memory between calls, so its episodes are played one after another, as in a plain "
                f"loop. That is slow, and the memory is not cleared between them. {_WITH_MEMORY}"
            )
            raise PlayInTurn

    def _called(self, observations: list[Any]) -> list[Any]:
        """Call it on each. A rule may hand out one buffer again and again, so each answer is copied."""
        answers = []
        for observation in observations:
            try:
                answer = self._call(observation)
            except (IndexError, TypeError) as error:
                if self._takes_batches(observation):
                    raise InputError(
                        f"The policy fails on one observation, and works on a batch: {error!r}. Mark it with "
                        "varq_torch.batched."
                    ) from error
                raise
            answers.append(_own_copy(answer))
        return answers

    def _answer(self, observation: Any) -> np.ndarray:
        return numbers_of_each(self._space, [self._call(observation)])[0]

    def _takes_batches(self, observation: Any) -> bool:
        with suppress(Exception):
            numbers_of_batch(self._space, self._call(batch_of([observation] * 2)), 2)
            return True
        return False


class Module(Function):
    """A torch module. It gets tensors: whole batches, for as long as it answers them as it does one by one."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._call = None
        self._in_batches = True
        self._turns = 0

    def actions(self, turn: Turn) -> np.ndarray:
        with _evaluating(self._policy):
            if self._call is None:
                self._call = self._working_call(turn.simulator.each_shown(turn.live[:1])[0])
            self._turns += 1
            numbers = self._of_batch(turn) if self._in_batches else None
            if numbers is not None:
                return numbers
            self._in_batches = False
            return super().actions(turn)

    def finish(self) -> None:
        with _evaluating(self._policy):
            super().finish()

    def _of_batch(self, turn: Turn) -> np.ndarray | None:
        """Return its answer to the whole batch, or None if that is not what it would answer one by one."""
        try:
            batch = _as_tensors(self._policy, turn.simulator.shown(turn.live))
            numbers = numbers_of_batch(self._space, self._policy(batch), len(turn.live))
        except Exception:  # a module that was written for one observation fails in many ways
            return None
        if self._turns.bit_count() == 1:  # ever more seldom
            places = np.unique(np.linspace(0, len(turn.live) - 1, _CHECKED_ROWS).astype(int))
            alone = [self._answer(each) for each in turn.simulator.each_shown(turn.live[places])]
            if not np.allclose(numbers[places], alone, rtol=1e-4, atol=1e-6):
                return None
        return numbers

    def _working_call(self, observation: Any) -> Callable[[Any], Any]:
        """Return the first way to call it that gives an action: with a tensor, a batch of one, or what was shown."""
        module = self._policy
        calls: list[Callable[[Any], Any]] = [
            lambda seen: module(_as_tensors(module, seen)),
            lambda seen: row_of(module(_as_tensors(module, batch_of([seen]))), 0),
            module,
        ]
        errors = []
        for call in calls:
            try:
                numbers_of_each(self._space, [call(copy.deepcopy(observation))])
                return call
            except Exception as error:
                errors.append(error)
        cause = next((each for each in errors if isinstance(each, InputError)), errors[0])
        raise InputError(
            f"The module {type(module).__name__} gives no action for a tensor of one observation, nor for a batch: "
            f"{cause} Wrap it in a function that does."
        ) from cause


class OnBatches(Rival):
    """A policy that takes a batch. An episode keeps its row to the end, so that a memory stays with its episode.

    One that is over shows its last observation and mask again, and its action is not read.
    """

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._observations: Any = None
        self._masks: Any = None
        self._tried = False

    def actions(self, turn: Turn) -> np.ndarray:
        simulator = turn.simulator
        count = len(simulator.over)
        if turn.step == 0 or len(turn.live) == count:
            self._observations = simulator.shown(np.arange(count))
            self._masks = self._wanted_masks(turn, np.arange(count))
        else:
            self._observations = with_rows(self._observations, turn.live, simulator.shown(turn.live))
            self._masks = self._with_live_masks(turn)
        if not self._tried:
            self._tried = True
            self._check_orientation(count)
        answer = self._answer(self._observations, self._masks, turn.step, turn.reward)
        return numbers_of_batch(self._space, answer, count)[turn.live]

    @abstractmethod
    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any: ...

    def _wanted_masks(self, turn: Turn, rows: np.ndarray) -> Any:
        return None

    def _with_live_masks(self, turn: Turn) -> Any:
        """Return every row's mask. An environment may give none at some steps, and ended rows then get a live one's."""
        live = self._wanted_masks(turn, turn.live)
        if self._masks is None and live is not None:
            self._masks = row_of(live, np.zeros(len(turn.simulator.over), int))
        return with_rows(self._masks, turn.live, live)

    def _check_orientation(self, count: int) -> None:
        """With as many episodes as an action has numbers, columns would pass for rows. So try another count first."""
        sizes = sizes_in(self._space) | sizes_in(self._interface.observation_space)
        if count > 1 and count in sizes:
            other = next(size for size in range(2, max(sizes) + 2) if size not in sizes)
            rows = np.arange(other) % count
            masks = None if self._masks is None else row_of(self._masks, rows)
            answer = self._answer(row_of(self._observations, rows), masks, 0, np.zeros(other))
            numbers_of_batch(self._space, answer, other)


class BatchFunction(OnBatches):
    """A function that was marked with `batched`. If it is a torch module, it gets tensors if it can take them."""

    def __init__(self, policy: Batched, interface: Interface) -> None:
        super().__init__(policy.function, interface)
        self._gets_tensors: bool | None = None if _is_module(self._policy) else False
        self._check = MemoryCheck(self._policy, self._answer_again)
        self._batches = 0

    def actions(self, turn: Turn) -> np.ndarray:
        self._batches += turn.step == 0
        if self._batches == 1:
            self._rows = len(turn.simulator.over)
        try:
            return super().actions(turn)
        except (ValueError, IndexError) as error:
            if turn.step or len(turn.simulator.over) == self._rows or isinstance(error, InputError):
                raise
            raise InputError(
                f"The policy worked on {self._rows} episodes, and fails on the next {len(turn.simulator.over)}: "
                f"{error!r}. {_WITH_MEMORY}"
            ) from error

    def finish(self) -> None:
        if self._check.finds_memory():
            warn(
                "The batched policy keeps memory between calls. Each episode keeps its row, but nothing tells the "
                f"policy when new episodes begin. {_WITH_MEMORY}"
            )

    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any:
        if not (self._batches == 1 and len(reward) == self._rows and step < MemoryCheck.BATCH_STEPS):
            return self._call(observations)
        noted = copy.deepcopy(observations)
        answer = self._call(observations)
        self._check.calls.append((noted, numbers_of_batch(self._space, answer, self._rows).copy()))
        return answer

    def _answer_again(self, observations: Any) -> np.ndarray:
        return numbers_of_batch(self._space, self._call(observations), self._rows)

    def _call(self, observations: Any) -> Any:
        if self._gets_tensors is False:
            return self._policy(observations)
        with _evaluating(self._policy):
            try:
                answer = self._policy(_as_tensors(self._policy, observations))
            except (TypeError, AttributeError):
                if self._gets_tensors:
                    raise
                self._gets_tensors = False  # it converts arrays by itself
                return self._policy(observations)
        self._gets_tensors = True
        return answer


class Predictor(OnBatches):
    """A model with Stable-Baselines3's `predict`. It gets observations through the normaliser that it trained with."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        parameters = inspect.signature(policy.predict).parameters
        self._takes = set(parameters)
        if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            self._takes.add("deterministic")
        self._state: Any = None  # of a recurrent model
        self._normaliser = _normaliser_of(policy)
        own = getattr(getattr(policy, "observation_space", None), "shape", None)
        shown = interface.observation_space.shape
        if own is not None and shown is not None and np.prod(own) != np.prod(shown):
            raise InputError(
                f"The model was trained on observations of the shape {own}, and the environment's have {shown}. Give "
                "the environment the wrappers that the model was trained with."
            )

    def _wanted_masks(self, turn: Turn, rows: np.ndarray) -> Any:
        return turn.masks(rows) if "action_masks" in self._takes else None

    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any:
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        offered = {
            "deterministic": True,
            "state": self._state if step else None,
            "episode_start": np.full(len(reward), step == 0),
            "action_masks": masks,
        }
        answer = self._policy.predict(observations, **{name: offered[name] for name in offered.keys() & self._takes})
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
        return answer


class Stepper(OnBatches):
    """An object with `start(observation)` and `step(reward, observation)`, as our policies have."""

    def __init__(self, policy: Any, interface: Interface) -> None:
        super().__init__(policy, interface)
        self._takes_masks = {name: _takes(getattr(policy, name), "action_mask") for name in ("start", "step")}
        self._has_stepped = False

    def _wanted_masks(self, turn: Turn, rows: np.ndarray) -> Any:
        return turn.masks(rows) if any(self._takes_masks.values()) else None

    def _answer(self, observations: Any, masks: Any, step: int, reward: np.ndarray) -> Any:
        name = "step" if step else "start"
        method = getattr(self._policy, name)
        if masks is not None and self._takes_masks[name]:
            method = partial(method, action_mask=masks)
        try:
            answer = method(reward.copy(), observations) if step else method(observations)
        except (TypeError, ValueError, IndexError) as error:
            if self._has_stepped or isinstance(error, InputError):
                raise
            raise InputError(
                f"The policy's {name} fails: {error!r}. It is called as start(observation) and step(reward, "
                f"observation), with a batch of {len(reward)} episodes, and must give an action for each."
            ) from error
        self._has_stepped |= step > 0
        return answer


def kind_of(policy: Any) -> type[Rival] | None:
    """Return the class that calls this policy, or None if it is no policy."""
    if isinstance(policy, type):
        return None
    if callable(getattr(policy, "predict", None)):
        return Predictor
    if callable(getattr(policy, "start", None)) and callable(getattr(policy, "step", None)):
        return Stepper
    if isinstance(policy, Batched):
        return BatchFunction
    if _is_module(policy):
        return Module
    return Function if callable(policy) else None


def _takes(method: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(method).parameters
    return name in parameters or any(each.kind == each.VAR_KEYWORD for each in parameters.values())


def _own_copy(answer: Any) -> Any:
    if isinstance(answer, np.ndarray):
        return answer.copy()
    if isinstance(answer, int | float | np.generic):
        return answer
    if isinstance(answer, list | tuple):
        return [_own_copy(each) for each in answer]
    if isinstance(answer, Mapping):
        return {key: _own_copy(each) for key, each in answer.items()}
    return answer.detach().clone() if hasattr(answer, "detach") else answer


def _normaliser_of(model: Any) -> Any:
    """Return the `VecNormalize` that a model of Stable-Baselines3 holds, if any."""
    find = getattr(model, "get_vec_normalize_env", None)
    if find is None:
        return None
    normaliser = find()
    # An on-policy model keeps the raw observations only under a normaliser, and saves them with its weights.
    if normaliser is None and hasattr(model, "gae_lambda") and getattr(model, "_last_original_obs", None) is not None:
        warn(
            "The model was trained under VecNormalize and no longer holds it, so it gets raw observations, and may "
            "earn far less than it should. Load it with its normaliser: load(path, env=VecNormalize.load(...))."
        )
    return normaliser


def _is_module(policy: Any) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def _as_tensors(module: Any, observation: Any) -> Any:
    """Return the observation as tensors on the module's device. Real numbers get the type of its weights."""
    import torch

    if isinstance(observation, Mapping):
        return {key: _as_tensors(module, part) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(_as_tensors(module, part) for part in observation)
    tensor = torch.tensor(np.asarray(observation))
    weight = next((each for each in module.parameters() if each.is_floating_point()), None)
    if weight is None:
        return tensor
    return tensor.to(weight) if tensor.is_floating_point() else tensor.to(weight.device)


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    """Switch dropout and running statistics off within the block, and then leave the module as it was."""
    training = [each for each in module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True
