"""These wrappers give a user's own network the Q-function interface, and check that it has the right form."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from varq_torch.nn.base import QFunction, add_baseline, record_arguments
from varq_torch.support.errors import InputError

_FORWARD = "forward(observation, levels, steps_left)"

# `torch.compile` keeps the module that it wraps under this name.
_COMPILED_CHILD = "_orig_mod"


class WrapperQ(QFunction):
    """This is the base of Q-functions that wrap a `module`, which may be the user's.

    A part of the module that is frozen stays frozen. Its weights are saved under the same names whether or not it is
    wrapped in `torch.compile` or `DataParallel`.
    """

    # These name the frozen submodules, whose normalisation is not fitted.
    _frozen: tuple[str, ...] = ()

    # These name the frozen submodules that came in evaluation mode, and stay in it.
    _resting: tuple[str, ...] = ()

    def __init__(self, module: nn.Module, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__(actions, quantiles, horizon)
        if not isinstance(module, nn.Module) or not any(weight.requires_grad for weight in module.parameters()):
            raise InputError(f"The model must be a torch.nn.Module with weights to learn; got {module!r:.200}.")

        self.module = module
        frozen = _frozen_submodules(module)
        self._frozen = tuple(name for name, part in self.named_modules() if part in frozen)
        self._resting = tuple(name for name in self._frozen if not self.get_submodule(name).training)

    def learning_modules(self) -> list[nn.Module]:
        return [part for name, part in self.named_modules() if name not in self._frozen]

    def switching_modules(self) -> list[nn.Module]:
        """Return the modules that `train` switches between training and evaluation mode."""
        return [part for name, part in self.named_modules() if name not in self._resting]

    def train(self, mode: bool = True) -> Self:
        """Set the mode as `nn.Module.train` does, but leave frozen parts in evaluation mode if they came in it."""
        super().train(mode)
        for name in self._resting:
            self.get_submodule(name).training = False
        return self

    @torch.no_grad()
    def initialize(self, observation: Tensor) -> None:
        """Give any lazy layers their sizes, by one forward pass on a batch of observations."""
        if any(is_lazy(tensor) for tensor in (*self.parameters(), *self.buffers())):
            levels = torch.full((2,), 0.5)
            steps_left = torch.ones(len(observation), dtype=torch.long)
            self.eval()
            self(observation, levels, steps_left)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        """Return the state, with the names that it would have without `torch.compile` and `DataParallel`."""
        saved = super().state_dict(*arguments, **options)
        prefix = options.get("prefix", "")
        wrappers = self._wrappers(prefix)
        for name in list(saved):
            if name.startswith(prefix):
                saved[_without_wrappers(name, wrappers)] = saved.pop(name)
        return saved

    def _load_from_state_dict(self, saved: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Rename the saved entries to fit the wrappers that the module has now, and then load them."""
        wrappers = self._wrappers(prefix)
        current_names = super().state_dict(prefix=prefix, keep_vars=True).keys()
        current_name_of = {_without_wrappers(name, wrappers): name for name in current_names}

        for name in list(saved):
            if name.startswith(prefix) and name not in current_names:
                plain_name = name.replace(f"{_COMPILED_CHILD}.", "")
                saved[current_name_of.get(plain_name, name)] = saved.pop(name)
        super()._load_from_state_dict(saved, prefix, *args)

    def _wrappers(self, prefix: str) -> list[tuple[str, str]]:
        """Return the state-dict prefix of each wrapper and the name of the child that it wraps, the outermost first."""
        wrappers = []
        for name, part in self.named_modules():
            child = _wrapped_child(part)
            if child:
                wrappers.append((f"{prefix}{name}.", child))
        return wrappers


class CustomQ(WrapperQ):
    """This Q-function wraps a plain module for discrete actions. The module always gets levels [B, K]."""

    def __init__(self, module: nn.Module, actions: int, quantiles: int, horizon: int | None) -> None:
        super().__init__(module, actions, quantiles, horizon)
        check_method(module, _FORWARD)
        record_arguments(self, actions=actions, quantiles=quantiles, horizon=horizon)

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        """Return the module's values [B, K, actions], after checking their shape."""
        levels = levels.expand(observation.shape[0], -1)
        inputs, levels = match_precision(self.module, observation, levels)
        values = self.module(inputs, levels, steps_left if self.horizon else None)
        check_shape(values, (*levels.shape, self.actions), "batch, levels, actions", self.module, _FORWARD)
        return add_baseline(self, values, observation, steps_left)


def _frozen_submodules(module: nn.Module) -> set[nn.Module]:
    """Find the parts of a module that the user has frozen.

    A part with weights is frozen if none of them needs a gradient. A part without weights is frozen if it was put
    in evaluation mode while the whole is in training mode.
    """
    frozen: set[nn.Module] = set()
    for part in module.modules():
        weights = list(part.parameters())
        if weights:
            is_frozen = not any(weight.requires_grad for weight in weights)
        else:
            is_frozen = module.training and not part.training
        if is_frozen:
            frozen.update(part.modules())
    return frozen


def _wrapped_child(module: nn.Module) -> str | None:
    """Return the name of the child that `module` wraps, if it is a `torch.compile` or `DataParallel` wrapper."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return "module"
    if _COMPILED_CHILD in dict(module.named_children()):
        return _COMPILED_CHILD
    return None


def _without_wrappers(name: str, wrappers: list[tuple[str, str]]) -> str:
    """Take the wrappers out of a state-dict key, the innermost first."""
    for prefix, child in reversed(wrappers):
        if name.startswith(f"{prefix}{child}."):
            name = prefix + name.removeprefix(f"{prefix}{child}.")
    return name


def unwrap(module: nn.Module) -> nn.Module:
    """Return the module inside any `torch.compile` and `DataParallel` wrappers."""
    child = _wrapped_child(module)
    if child is None:
        return module
    return unwrap(module.get_submodule(child))


def match_precision(module: nn.Module, *inputs: Tensor) -> list[Tensor]:
    """Convert the floating-point `inputs` to float64 if the module's weights are float64."""
    if next(module.parameters()).dtype != torch.float64:
        return list(inputs)
    return [tensor.double() if tensor.is_floating_point() else tensor for tensor in inputs]


def check_shape(result: object, shape: tuple[int, ...], axes: str, module: nn.Module, method: str) -> None:
    """Refuse the result of a user's method unless it is a tensor of this three-dimensional shape.

    Args:
        result: What the method returned.
        shape: The shape that it must have.
        axes: The names of the axes, for the error message.
        module: The module that has the method.
        method: The method's name and parameters, for the error message.
    """
    if torch.compiler.is_compiling() or (isinstance(result, Tensor) and result.shape == shape):
        return

    got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
    hint = " The last two axes are swapped." if got == [shape[0], shape[2], shape[1]] else ""
    raise InputError(
        f"{type(module).__name__}.{method} must return [{axes}], here {list(shape)}; it returned {got}.{hint}"
    )


def check_method(module: nn.Module, form: str) -> None:
    """Refuse a module that lacks a method of this `form`, such as "propose(observation, steps_left)"."""
    name, _, _ = form.partition("(")
    method = getattr(unwrap(module), name, None)
    if method is None:
        raise InputError(f"For continuous actions the model needs the method {form}.")
    check_signature(method, form)


def check_signature(function: Callable[..., object], form: str) -> None:
    """Refuse a function that cannot be called with as many positional arguments as `form` lists."""
    placeholders = form.split(",")
    try:
        inspect.signature(function).bind(*placeholders)
    except TypeError as error:
        name = getattr(function, "__qualname__", repr(function))
        raise InputError(f"The model's {name} must take the form {form}: {error}.") from None
