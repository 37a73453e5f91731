"""This module mirrors `LearnedValues` and the `Chooser` inside it, so that a policy acts with few calls into torch.

B is the batch, A the number of actions and J that of cells.
"""

from functools import lru_cache

import numpy as np
import torch

from varq_torch import functional
from varq_torch._kernels import acting_rules
from varq_torch._kernels.backups import decode_values
from varq_torch._kernels.baseline import baseline_values
from varq_torch._kernels.mirrors import Mirror, make_mirror
from varq_torch._kernels.proposing import ActorCriticMirror
from varq_torch._kernels.watcher.code import CodeWatch
from varq_torch._kernels.watcher.modules import ModuleWatch, has_global_hooks
from varq_torch.nn.baseline import Baseline
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.chooser import Chooser, Decision, ProposingChooser
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.rules import Quantiles, as_float64


class FastValues(LearnedValues):
    """These values act as `LearnedValues` do, through kernels wherever the torch code is as it was written.

    The Q-function and the acting rule are judged apart. A user's own network runs in torch, and a built-in rule may
    still pick its actions in a kernel; or the other way round.
    """

    compiled = True

    def __init__(self, chooser: Chooser, frozen: bool = False) -> None:
        super().__init__(chooser, frozen)
        self._q = chooser.q
        self._actions = chooser.q.actions

        # These three are made on first use, and again whenever the Q-function's modules have changed.
        self._watch: ModuleWatch | None = None
        self._mirror: Mirror | None = None
        self._code: CodeWatch | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out the watches and the mirror, which refer to this very Q-function and its memory."""
        return {**super().__getstate__(), "_watch": None, "_mirror": None, "_code": None}

    def decide(
        self,
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        mask: np.ndarray | None,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> Decision:
        """Pick an action for each of the `targets` [B, K], as `Chooser.decide` does."""
        chooser = self.chooser
        if not self._kernels_serve():
            return super().decide(observation, steps_left, mask, targets, cells)

        values = self._sorted_values(observation, steps_left)
        valid = self.valid(observation, mask)
        if isinstance(chooser, ProposingChooser):
            quantiles = self._to_quantiles(values, valid)
            if isinstance(self._mirror, ActorCriticMirror):
                proposals = torch.from_numpy(self._mirror.last_proposals)
            else:
                proposals = self._call(chooser.proposals, observation, steps_left)
            filled_targets = quantiles.filled(torch.tensor(targets), None if cells is None else torch.from_numpy(cells))
            decision = chooser.mix_proposals(quantiles, proposals, filled_targets)
            return Decision(*(tensor.numpy() for tensor in decision))

        if not acting_rules.is_mirrored(chooser.rule):
            return super().decide(observation, steps_left, mask, targets, cells)
        return Decision(*acting_rules.decide(chooser.rule, self.grid, chooser.offsets, values, valid, targets, cells))

    def quantiles(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> Quantiles:
        """Return what an acting rule reads, as `Chooser.quantiles` does."""
        if not self._kernels_serve():
            return super().quantiles(observation, steps_left, mask)
        return self._to_quantiles(self._sorted_values(observation, steps_left), self.valid(observation, mask))

    def valid(self, observation: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """Return which actions [B, A] are allowed, as `Chooser.valid` does. Only the simple cases avoid torch."""
        task = self.chooser.task
        if task.support is not None or (task.valid is not None and mask is not None):
            return super().valid(observation, mask)
        if task.valid is not None:
            return task.valid[observation]
        if mask is None:
            return _all_valid(len(observation), self._actions)
        if task.interface.actions.dimension:  # The mask is of the discrete choices, and each has several proposals.
            return mask.repeat(self._actions // mask.shape[1], axis=1)
        return mask

    @property
    def _state_size(self) -> int:
        """The count of numbers that one state's actions need. The kernel holds J times fewer than torch does."""
        if acting_rules.is_mirrored(self.chooser.rule) and self._kernels_serve():
            return super()._state_size // self.grid.cells
        return super()._state_size

    def _kernels_serve(self) -> bool:
        """Return whether the torch code is still what is mirrored here, and renew the mirror if a module changed."""
        if self._watch is None or self._code is None or not self._watch.unchanged():
            modules = list(self._q.modules())
            self._mirror = make_mirror(self._q, self.grid.positions)
            self._watch = ModuleWatch(*modules)
            classes = [type(each) for each in (*modules, self.chooser, self.chooser.rule)]
            self._code = CodeWatch(functional, Quantiles, ReturnScale, Baseline, *classes)

        built_in_chooser = type(self.chooser) in (Chooser, ProposingChooser)
        return built_in_chooser and self._code.unchanged() and not has_global_hooks()

    def _sorted_values(self, observation: np.ndarray, steps_left: int | np.ndarray) -> np.ndarray:
        """Return the values [B, A, J] of `Chooser.quantiles`: float64 in the rewards' units, and ascending in J."""
        steps_left = np.full(len(observation), steps_left)
        baseline = None
        if self._mirror is None:
            raw = self.read(observation, steps_left)
        else:
            self._mirror.sync()
            raw = self._mirror.values(observation, steps_left)
            baseline = self._q._return_baseline  # A mirror's values are less the baseline.

        offsets = self.chooser.offsets
        if offsets is None:  # Decoding keeps the order, and sorting is quicker in float32.
            raw = np.sort(raw)
        scale = self._q.return_scale
        if not scale.compress:
            raw = raw.astype(float)
        values = decode_values(scale, raw).astype(float, copy=False)
        if baseline:
            values += baseline_values(baseline, observation, steps_left)[:, None, None]

        terminal = self.chooser.task.terminal
        if terminal is not None:
            values[terminal[observation]] = 0
        if offsets is not None:
            values = np.sort(values + offsets)
        return values

    def _to_quantiles(self, values: np.ndarray, valid: np.ndarray) -> Quantiles:
        """Wrap sorted values and their mask for an acting rule that runs in torch."""
        offsets = self.chooser.offsets
        offset_tensor = None if offsets is None else as_float64(offsets)
        return Quantiles(torch.from_numpy(values), torch.tensor(valid), offset_tensor, self.grid.tail)


@lru_cache(8)
def _all_valid(rows: int, actions: int) -> np.ndarray:
    """Return a mask that allows every action. It is shared between calls, so it must not be written to."""
    return np.ones((rows, actions), bool)
