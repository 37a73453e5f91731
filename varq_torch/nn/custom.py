"""A user's own network."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from varq_torch.nn.base import QFunction, note_built
from varq_torch.support.errors import InputError

_FORWARD = "forward(observation, levels, steps_left)"


class Holding(QFunction):
    """A Q-function round a `module` that may be the user's.

    A part of it that is frozen stays so. Its weights are saved under their plain names, whether or not it is wrapped in
    `torch.compile` or `DataParallel`.
    """

    _frozen: tuple[str, ...] = ()  # the names of the parts whose scaling is not fitted
    _resting: tuple[str, ...] = ()  # and of those that are never put in training mode

    def __init__(self, module: nn.Module, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__(actions, quantiles, horizon)
        if not isinstance(module, nn.Module) or not any(weight.requires_grad for weight in module.parameters()):
            raise InputError(f"The model must be a torch.nn.Module with weights to learn; got {module!r:.200}.")
        self.module: Any = module
        frozen = set()
        for part in module.modules():
            learns = [weight.requires_grad for weight in part.parameters()]
            if not any(learns) and (learns or (module.training and not part.training)):
                frozen |= set(part.modules())
        self._frozen = tuple(name for name, part in self.named_modules() if part in frozen)
        self._resting = tuple(name for name in self._frozen if not self.get_submodule(name).training)

    def learning_modules(self) -> list[nn.Module]:
        return [part for name, part in self.named_modules() if name not in self._frozen]

    def switching_modules(self) -> list[nn.Module]:
        """Those whose mode `train` sets."""
        return [part for name, part in self.named_modules() if name not in self._resting]

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in self._resting:
            self.get_submodule(name).training = False
        return self

    @torch.no_grad()
    def initialize(self, observation: Tensor) -> None:
        """Give lazy layers their sizes, from a batch of observations."""
        if any(map(is_lazy, (*self.parameters(), *self.buffers()))):
            self.eval()(observation, torch.full((2,), 0.5), torch.ones(len(observation), dtype=torch.long))

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        saved = super().state_dict(*arguments, **options)
        prefix = options.get("prefix", "")
        plain = self._plain_name(prefix)
        for name in [name for name in saved if name.startswith(prefix)]:
            saved[plain(name)] = saved.pop(name)
        return saved

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *more: Any) -> None:
        plain = self._plain_name(prefix)
        own = {plain(name): name for name in super().state_dict(prefix=prefix, keep_vars=True)}
        for name in [name for name in saved if name.startswith(prefix) and name not in own.values()]:
            saved[own.get(name.replace("_orig_mod.", ""), name)] = saved.pop(name)
        super()._load_from_state_dict(saved, prefix, *more)

    def _plain_name(self, prefix: str) -> Callable[[str], str]:
        """Takes the wrappers out of a name, the innermost first."""
        wrappers = [(f"{prefix}{name}.", _inner_name(part)) for name, part in self.named_modules() if _inner_name(part)]

        def plain(name: str) -> str:
            for outer, inner in reversed(wrappers):
                if name.startswith(f"{outer}{inner}."):
                    name = outer + name.removeprefix(f"{outer}{inner}.")
            return name

        return plain


def _inner_name(module: nn.Module) -> str | None:
    """Of the module that this one only wraps, if it does."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return "module"
    return "_orig_mod" if "_orig_mod" in dict(module.named_children()) else None


def unwrapped(module: nn.Module) -> nn.Module:
    inner = _inner_name(module)
    return unwrapped(module.get_submodule(inner)) if inner else module


class CustomQ(Holding):
    """Gives a plain module the Q-function interface. It always gets levels [B, K]."""

    def __init__(self, module: nn.Module, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__(module, actions, quantiles, horizon)
        check_method(module, _FORWARD)
        note_built(self, actions=actions, quantiles=quantiles, horizon=horizon)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        levels = levels.expand(observation.shape[0], -1)
        values = self.module(*widened(self.module, observation, levels), steps_left if self.horizon else None)
        return checked_shape(values, self.module, _FORWARD, "batch, levels, actions", *levels.shape, self.actions)


def checked_shape(result: Any, module: nn.Module, form: str, axes: str, *wanted: int) -> Tensor:
    if torch.compiler.is_compiling() or (isinstance(result, Tensor) and result.shape == wanted):
        return result
    got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
    swapped = " The last two axes are swapped." if got == [wanted[0], wanted[2], wanted[1]] else ""
    raise InputError(
        f"{type(module).__name__}.{form} must return [{axes}], here {list(wanted)}; it returned {got}.{swapped}"
    )


def widened(module: nn.Module, *inputs: Tensor) -> list[Tensor]:
    """A module whose weights are float64 gets its real numbers as float64."""
    if next(module.parameters()).dtype != torch.float64:
        return list(inputs)
    return [each.double() if each.is_floating_point() else each for each in inputs]


def check_method(module: nn.Module, form: str) -> None:
    """`form` is its name and its arguments, as in "propose(observation, steps_left)"."""
    method = getattr(unwrapped(module), form.partition("(")[0], None)
    if method is None:
        raise InputError(f"For continuous actions the model needs the method {form}.")
    check_signature(method, form)


def check_signature(function: Any, form: str) -> None:
    try:
        inspect.signature(function).bind(*form.split(","))
    except TypeError as error:
        name = getattr(function, "__qualname__", repr(function))
        raise InputError(f"The model's {name} must take the form {form}: {error}.") from None


WrapperQ = Holding
