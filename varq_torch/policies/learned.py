"""`LearnedValues` lets a player and the evaluation code, which work on arrays, act on a Q-function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self, TypeVar

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from varq_torch import functional
from varq_torch._kernels import choose
from varq_torch.nn.base import QFunction
from varq_torch.policies.chooser import Chooser, Decision, ProposingChooser
from varq_torch.policies.player import StepFunctions
from varq_torch.policies.rules import ActingRule, Quantiles
from varq_torch.policies.task import Origin, StartStates, TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Distribution, start_mixture

Result = TypeVar("Result")

# A lookup table is built in chunks of states, whose intermediate tensors hold about this many numbers.
_NUMBERS_PER_CHUNK = 2**22

# That estimate allows for an acting rule with at least this many knots.
_MIN_KNOTS = 128

# With more episodes for each state than this, it pays to compute every state's actions at once and look them up.
_EPISODES_PER_STATE = 8


class _CachedLayer(NamedTuple):
    """This is a lookup table, with the raw values from which it was built. Frozen values need not keep those."""

    raw_values: np.ndarray | None
    functions: StepFunctions


class LearnedValues:
    """These are the `Values` of a Q-function. They run a `Chooser` on arrays, without gradients or dropout.

    If the states can be listed, a large batch of episodes looks its actions up in a table, which is cached.

    Args:
        chooser: The chooser, which holds the Q-function and the acting rule.
        frozen: A promise that the Q-function will not change while these values are in use. Cached tables then need
            no checking.
    """

    compiled = False  # This is True in the subclass whose kernels stand in for the chooser.

    def __init__(self, chooser: Chooser, frozen: bool = False) -> None:
        self.chooser = chooser
        self.frozen = frozen
        self.grid = chooser.grid
        self.depth = chooser.q.horizon or 1
        self._layers: dict[int, _CachedLayer] = {}

        # This counts the states of a lookup table. It stays 0 if no table can be built.
        self._listed_states = 0
        interface = chooser.task.interface
        space = interface.observation_space
        if isinstance(space, spaces.Discrete) and not interface.actions.dimension and chooser.rule.has_knots:
            self._listed_states = int(space.n)

    def __getstate__(self) -> dict[str, object]:
        state = dict(vars(self))
        state["_layers"] = {}
        return state

    @property
    def rule(self) -> ActingRule:
        """This is the acting rule."""
        return self.chooser.rule

    @property
    def offsets(self) -> np.ndarray | None:
        """These offsets [J] are added to the cells' values if the cells hold shortfalls. Otherwise this is None."""
        return self.chooser.offsets

    def with_rule(self, rule: ActingRule) -> Self:
        """Return values that read the same Q-function with another acting rule."""
        return type(self)(self.chooser.replace(rule=rule), self.frozen)

    def with_price(self, price: float | None) -> Self:
        """Return these values with another price in their `Weighted` rule. A price of None changes nothing."""
        if price is None:
            return self
        weighted_rule: Callable[..., ActingRule] = type(self.rule)
        return self.with_rule(weighted_rule(price))

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the action for each packed observation and target, and the value that the action aims at."""
        if self._listed_states and self._should_look_up(observation, steps_left, mask):
            return self.layer(steps_left).choose(observation, target)
        decision = self.decide(observation, steps_left, mask, target[:, None])
        return decision.actions[:, 0], decision.reset_targets[:, 0]

    def layer(self, steps_left: int) -> StepFunctions:
        """Return the lookup table of what is played in every state for any target, from the cache if it is current."""
        if not self._listed_states:
            raise InputError("To list a policy's actions, its acting rule needs the method `knots`.")

        steps_left = min(steps_left, self.depth)
        states = np.arange(self._listed_states)
        raw_values = None if self.frozen else self.read(states, steps_left)
        if not self._is_unpatched():
            return self._build_layer(states, steps_left)

        cached = self._layers.get(steps_left)
        if cached is None or not _same_values(cached.raw_values, raw_values):
            cached = _CachedLayer(raw_values, self._build_layer(states, steps_left))
            self._layers[steps_left] = cached
        return cached.functions

    def decide(
        self,
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        mask: np.ndarray | None,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> Decision:
        """Choose an action for each of `targets` [B, K], as `Chooser.decide` does."""
        decision = self._call(self.chooser.decide, observation, steps_left, mask, targets, cells)
        return Decision(*(tensor.numpy() for tensor in decision))

    def with_first_targets(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> np.ndarray:
        """Return `target` [B] with each NaN replaced by the first target that suits its episode."""
        if not np.isnan(target).any():
            return target
        return self._call(self.chooser.with_first_targets, observation, steps_left, mask, target).numpy()

    def quantiles(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> Quantiles:
        """Return the sorted values in the rewards' units, as an acting rule reads them."""
        return self._call(self.chooser.quantiles, observation, steps_left, mask)

    def read(self, observation: np.ndarray, steps_left: int | np.ndarray) -> np.ndarray:
        """Return the Q-function's raw values [B, actions, J], unsorted and in its own units."""
        return self._call(self.chooser.read, observation, steps_left).numpy()

    @torch.no_grad()
    def valid(self, observation: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """Return flags [B, actions] for the actions that both the mask and the task allow."""
        mask_tensor = None if mask is None else torch.tensor(mask)
        return self.chooser.valid(torch.tensor(observation), mask_tensor).numpy()

    def proposals(self, observation: np.ndarray, steps_left: int) -> np.ndarray:
        """Return the actor's continuous actions [B, proposals, dimension] as they would be played, from −1 to 1."""
        chooser = self.chooser
        assert isinstance(chooser, ProposingChooser)
        proposals = self._call(chooser.proposals, observation, steps_left)
        return chooser.apply_warping(proposals).numpy()

    def start_quantiles(self, starts: StartStates) -> Quantiles:
        """Return the values of the start states, with the whole horizon ahead."""
        return self.quantiles(starts.observation, self.chooser.task.steps, starts.mask)

    def start_distribution(self, starts: StartStates) -> Distribution:
        """Return the predicted distribution of an episode's return, as a mixture over the start states."""
        predicted = self.rule.expected(self.start_quantiles(starts)).numpy()
        return start_mixture(predicted, starts.weight, self.grid.masses)

    def quantile_function(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, levels: np.ndarray
    ) -> np.ndarray:
        """Return the predicted quantiles [B, K] of the return that is still to come, at `levels` [K]."""
        quantiles = self.quantiles(observation, steps_left, mask)
        offsets = self.offsets
        if offsets is None:
            values = self.rule.expected(quantiles).numpy()
            known_levels = np.tile(self.grid.levels, (len(values), 1))
        else:
            # The slope of the least shortfall against the target is the probability of missing that target.
            targets = quantiles.best.numpy()
            rises = np.diff(offsets)
            known_levels = np.sort(rises / np.maximum(np.diff(targets), rises))
            values = (targets[:, 1:] + targets[:, :-1]) / 2
        return np.array([np.interp(levels, known, row) for known, row in zip(known_levels, values, strict=True)])

    def crossing_rate(self, starts: StartStates) -> float:
        """Return the share of neighbouring raw quantiles that are in the wrong order.

        It covers the valid actions of all states if the task has a model, and otherwise those of the start states.
        """
        task = self.chooser.task
        mask = None
        if task.valid is None:
            observation = starts.observation
            mask = starts.mask
        else:
            observation = np.arange(len(task.valid))

        is_crossed = np.diff(self.read(observation, task.steps)) < 0
        rates = is_crossed.mean(axis=2)
        return float(rates[self.valid(observation, mask)].mean())

    def largest_product(self) -> int:
        """Estimate from above the multiplications, for each episode, in the largest matrix product of one action.

        It is 0 for a table, which has no linear layers.
        """
        q = self.chooser.q
        layers = [module for module in q.modules() if isinstance(module, nn.Linear)]
        if not layers:
            return 0

        largest_layer = max(layer.in_features * layer.out_features for layer in layers)
        if isinstance(self.chooser, ProposingChooser):  # The critic runs once for each proposal.
            return q.actions * largest_layer
        head = q.actions * self.grid.cells * max(layer.out_features for layer in layers)
        return max(largest_layer, head)

    @property
    def _state_size(self) -> int:
        """This estimates the size of the tensors that it takes to compute one state's row of a lookup table."""
        actions = self.chooser.q.actions
        knots = max(self.grid.cells + actions, _MIN_KNOTS)
        return knots * actions * self.grid.cells

    def _build_layer(self, states: np.ndarray, steps_left: int) -> StepFunctions:
        """Compute the action of each state at each of the acting rule's knots."""
        chunks = min(len(states), 1 + len(states) * self._state_size // _NUMBERS_PER_CHUNK)
        all_knots = []
        all_actions = []
        for observation in np.array_split(states, chunks):
            knots = self.rule.knots(self.quantiles(observation, steps_left)).numpy()
            all_knots.append(knots)
            all_actions.append(self.decide(observation, steps_left, None, knots).actions)
        return StepFunctions.from_grid(np.concatenate(all_knots), np.concatenate(all_actions))

    def _is_unpatched(self) -> bool:
        """Return whether lookup tables still say what the rule plays, which they do not once its code is patched."""
        return self.rule.has_knots and choose.is_unpatched(functional, type(self.rule), type(self.chooser))

    def _should_look_up(self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None) -> bool:
        """Return whether a lookup table would give this batch the same actions as the chooser, and sooner."""
        valid = self.chooser.task.valid
        is_reused = self.frozen and valid is not None and (self.depth == 1 or steps_left in self._layers)
        is_large_batch = len(observation) > _EPISODES_PER_STATE * self._listed_states
        if not (is_reused or is_large_batch) or not self._is_unpatched():
            return False

        # A table knows of no mask but the model's own.
        if mask is None:
            return True
        return valid is not None and np.array_equal(mask, valid[observation])

    @torch.no_grad()
    def _call(
        self,
        method: Callable[..., Result],
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        *others: np.ndarray | None,
    ) -> Result:
        """Call a method of the chooser in evaluation mode, with its arguments converted to tensors."""
        arrays = (observation, np.full(len(observation), steps_left), *others)
        tensors = [None if array is None else torch.tensor(array) for array in arrays]
        with _evaluation_mode(self.chooser.q):
            return method(*tensors)


def _same_values(cached: np.ndarray | None, current: np.ndarray | None) -> bool:
    """Return whether a cached table's raw values are still current. Frozen values have None, and always are."""
    if current is None:
        return True
    return cached is not None and np.array_equal(cached, current)


@contextmanager
def _evaluation_mode(q: nn.Module) -> Iterator[None]:
    """Switch off training mode within the block. A user's loop may leave it on, and dropout must not reach a policy."""
    switched = []
    if q.training:
        switched = [module for module in q.modules() if module.training]

    for module in switched:
        module.training = False
    try:
        yield
    finally:
        for module in switched:
            module.training = True


def infer_task(q: QFunction, gamma: float, env: object) -> TaskInfo:
    """Describe the task of a Q-function from a user's own training loop.

    The spaces are those of `env`, which may be a vector environment. With None, they are what `q` can tell of them.
    """
    if env is None:
        observation_space, action_space = q.spaces_expected()
    elif hasattr(env, "single_observation_space") and hasattr(env, "single_action_space"):
        observation_space = env.single_observation_space
        action_space = env.single_action_space
    elif hasattr(env, "observation_space") and hasattr(env, "action_space"):
        observation_space = env.observation_space
        action_space = env.action_space
    else:
        raise InputError(f"env must be a Gymnasium environment; got {env!r:.100}.")

    interface = Interface.of(observation_space, action_space, choices=getattr(q, "choices", 1) > 1)
    check_actions_match(q, interface)
    return TaskInfo(interface, gamma, q.horizon, steps=q.horizon or 1, origin=Origin.LOOP)


def check_actions_match(q: QFunction, interface: Interface) -> None:
    """Refuse a Q-function whose number of actions, or whose action dimension, is not that of the environment."""
    expected = Interface.of(*q.spaces_expected()).actions
    expected_count = getattr(q, "choices", expected.count)
    actual = interface.actions
    if expected_count != actual.count or expected.dimension != actual.dimension:
        raise InputError(
            f"The Q-function is for actions like {expected.space}, and the environment's are {actual.space}."
        )
