"""`Chooser` and the built-in acting rules."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch

from varq_torch import functional
from varq_torch._kernels.backups import decoded
from varq_torch._kernels.mirrors import Mirror, make_mirror
from varq_torch._kernels.proposing import ActorCriticMirror
from varq_torch._kernels.watcher.code import CodeWatch
from varq_torch._kernels.watcher.modules import ModuleWatch, has_global_hooks
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import Chooser, Decision, LearnedValues, ProposingChooser
from varq_torch.policies.rules import NEAR_MISS, Fallback, Markov, Quantiles, Smooth, Target, Weighted, exact
from varq_torch.support.kernels import FAST, compiled
from varq_torch.support.levels import Grid

_TARGET, _FALLBACK, _SMOOTH, _MARKOV = range(4)
_KINDS: dict[type, int] = {Target: _TARGET, Fallback: _FALLBACK, Smooth: _SMOOTH, Weighted: _SMOOTH, Markov: _MARKOV}
_NONE = np.zeros(0)
_NO_CELLS = np.zeros(0, np.int64)


class FastValues(LearnedValues):
    compiled = True

    def __init__(self, chooser: Chooser, frozen: bool = False) -> None:
        super().__init__(chooser, frozen)
        self._q = chooser.q
        self._actions = chooser.q.actions
        self._watch: ModuleWatch | None = None
        self._mirror: Mirror | None = None
        self._code: CodeWatch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_watch": None, "_mirror": None, "_code": None}

    def decide(
        self,
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        mask: np.ndarray | None,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> Decision:
        chooser = self.chooser
        if not self._serves():
            return super().decide(observation, steps_left, mask, targets, cells)
        values = self._values(observation, steps_left)
        valid = self.valid(observation, mask)
        if isinstance(chooser, ProposingChooser):
            quantiles = self._wrapped(values, valid)
            mirror = self._mirror
            if isinstance(mirror, ActorCriticMirror):
                proposals = torch.from_numpy(mirror.proposals)
            else:
                proposals = self._call(chooser.proposals, observation, steps_left)
            aims = quantiles.filled(torch.tensor(targets), None if cells is None else torch.from_numpy(cells))
            return Decision(*(each.numpy() for each in chooser.mixed(quantiles, proposals, aims)))
        if not knows(chooser.rule):
            return super().decide(observation, steps_left, mask, targets, cells)
        return Decision(*decide(chooser.rule, self.grid, chooser.offsets, values, valid, targets, cells))

    def quantiles(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> Quantiles:
        if not self._serves():
            return super().quantiles(observation, steps_left, mask)
        return self._wrapped(self._values(observation, steps_left), self.valid(observation, mask))

    def valid(self, observation: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        task = self.chooser.task
        if task.support is not None or (task.valid is not None and mask is not None):
            return super().valid(observation, mask)
        if task.valid is not None:
            return task.valid[observation]
        if mask is None:
            return _all_valid(len(observation), self._actions)
        return mask.repeat(self._actions // mask.shape[1], axis=1) if task.interface.actions.width else mask

    @property
    def _state_size(self) -> int:
        return super()._state_size // (self.grid.cells if knows(self.chooser.rule) and self._serves() else 1)

    def _serves(self) -> bool:
        """Whether the torch code is still the one that is copied here."""
        if not (self._watch and self._code and self._watch.unchanged()):
            modules = list(self._q.modules())
            self._watch, self._mirror = ModuleWatch(*modules), make_mirror(self._q, self.grid.places)
            used = (*modules, self.chooser, self.chooser.rule)
            self._code = CodeWatch(functional, Quantiles, ReturnScale, *map(type, used))
        return type(self.chooser) in (Chooser, ProposingChooser) and self._code.unchanged() and not has_global_hooks()

    def _values(self, observation: np.ndarray, steps_left: int | np.ndarray) -> np.ndarray:
        """Those of `Chooser.quantiles`."""
        scale = self._q.return_scale
        offsets = self.chooser.offsets
        terminal = self.chooser.task.terminal
        if self._mirror is None:
            raw = self.read(observation, steps_left)
        else:
            self._mirror.follow()
            raw = self._mirror.values(observation, np.full(len(observation), steps_left))
        raw = np.sort(raw) if offsets is None else raw  # sooner done in float32
        values = decoded(scale, raw if scale.compress else raw.astype(float)).astype(float, copy=False)
        if terminal is not None:
            values[terminal[observation]] = 0
        return values if offsets is None else np.sort(values + offsets)

    def _wrapped(self, values: np.ndarray, valid: np.ndarray) -> Quantiles:
        offsets = self.chooser.offsets
        return Quantiles(
            torch.from_numpy(values), torch.tensor(valid), None if offsets is None else exact(offsets), self.grid.tail
        )


def knows(rule: Any) -> bool:
    return type(rule) in _KINDS and not any(map(callable, vars(rule).values()))


def decide(
    way: Any,
    grid: Grid,
    offsets: np.ndarray | None,
    values: np.ndarray,
    valid: np.ndarray,
    targets: np.ndarray,
    cells: Any,
) -> tuple[np.ndarray, ...]:
    kind = _KINDS[type(way)]
    weights = _weights(grid)
    if kind == _MARKOV and way.weights is not None:
        worth = (values * way.weights).sum(axis=2)
    else:
        worth = _means(values, weights) if offsets is None else values[:, :, -1] - offsets[-1]
    blur = (way.ladder, way.band, way.mean_weight, way.price) if kind == _SMOOTH else (_NONE, 1.0, 0.0, 1.0)
    given = (
        np.array(targets, float, order="C"),
        _NO_CELLS if cells is None else cells,
        _NONE if offsets is None else offsets,
    )
    return _decide(kind, values, np.ascontiguousarray(valid), worth, *given, weights, *grid.eighths, *blur)


@lru_cache(8)
def _all_valid(rows: int, actions: int) -> np.ndarray:
    return np.ones((rows, actions), bool)


@cache
def _weights(grid: Grid) -> np.ndarray:
    return np.ones(grid.cells) if grid.masses is None else grid.cells * grid.masses


@compiled(fastmath=FAST)
def _means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    means = np.empty(values.shape[:2])
    for i in range(len(values)):
        for action in range(values.shape[1]):
            total = 0.0
            for j in range(values.shape[2]):
                total += values[i, action, j] * weights[j]
            means[i, action] = total / values.shape[2]
    return means


@compiled(error_model="numpy")
def _decide(
    kind: int, values: np.ndarray, valid: np.ndarray, worth: np.ndarray, targets: np.ndarray, cells: np.ndarray,
    offsets: np.ndarray, weights: np.ndarray, low: int, high: int, ladder: np.ndarray, band: float, mean_weight: float,
    price: float,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    actions = np.zeros(targets.shape, np.int64)
    aimed = targets.copy()
    best = np.empty(values.shape[2])
    regret = np.empty_like(worth)
    for i in range(len(values)):
        best[:] = -np.inf
        most = -np.inf
        for action in range(values.shape[1]):
            if valid[i, action]:
                most = max(most, worth[i, action])
                for j in range(len(best)):
                    best[j] = values[i, action, j] if values[i, action, j] > best[j] else best[j]
        for action in range(values.shape[1]):
            regret[i, action] = most - worth[i, action]
        plain = np.sort(best - offsets) if len(offsets) else best
        spread = max(plain[high] - plain[low], (plain[-1] - plain[0]) / 4, 1e-6 * abs(plain[0]) + 1e-30)
        for k in range(targets.shape[1]):
            if len(cells) and np.isnan(targets[i, k]):
                targets[i, k] = best[cells[i]]
            target = targets[i, k]
            top = -np.inf
            cell = 0
            rung = 0
            while best[cell] < min(target, best[-1]):
                cell += 1
            while rung < len(ladder) - 1 and best[0] + spread * ladder[rung] < target:
                rung += 1
            aimed[i, k] = best[cell] if kind <= _FALLBACK else target
            for action in range(values.shape[1]):
                if kind == _SMOOTH:
                    score = _blurred(
                        values[i, action],
                        weights,
                        best[0] + spread * ladder[rung],
                        band * spread,
                        mean_weight / spread + 2 / price,
                    )
                elif kind == _MARKOV or (kind == _FALLBACK and target > best[-1] + NEAR_MISS * spread):
                    score = worth[i, action]
                elif kind == _FALLBACK and target <= best[0]:
                    score = worth[i, action] if values[i, action, 0] >= target else -np.inf
                else:
                    score = values[i, action, cell]
                if valid[i, action] and score > top:
                    top = score
                    actions[i, k] = action
    return actions, targets, aimed, regret


@compiled(fastmath=FAST, error_model="numpy")
def _blurred(values: np.ndarray, weights: np.ndarray, target: float, band: float, weight: float) -> float:
    score = 0.0
    inverse = 1 / band
    for j in range(len(values)):
        above = values[j] - target
        x = min(max(above * inverse + 1, -2.0), 2.0)
        score += (x - x * abs(x) / 4 + weight * above) * weights[j]
    return score
