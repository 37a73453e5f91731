"""A tabular policy as CSV. docs/models.md says how to act from it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.policies.player import Player
from varq_torch.support.files import check_new_file, write_csv
from varq_torch.support.machine import check_memory
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Values


def write_policy(path: Path, mdp: TabularMDP, player: Player) -> None:
    check_new_file(path)
    rule = None
    if player.first_target is not None:
        rule = {"first_target": player.first_target, "gamma": player.gamma}
        rule |= {"reset": int(player.reset), "slack": player.slack}
    header = ["steps_left", "state", "action", *(["target_up_to", *rule] if rule else [])]
    write_csv(path, header, _rows(mdp, player.values, rule))


def _rows(mdp: TabularMDP, values: Values, rule: dict[str, Any] | None) -> Iterator[list[Any]]:
    written = 0
    for steps_left in range(values.depth, 0, -1):
        functions = values.layer(steps_left)
        state = np.repeat(np.arange(mdp.states), np.diff(functions.first))
        # A stretch of one action needs only its top value, unless the target is reset to each value.
        last = (np.diff(state, append=-1) != 0) | (np.diff(functions.actions, append=-1) != 0)
        keep = (last | bool(rule and rule["reset"])) & ~mdp.terminal[state]
        check_memory("The policy's file", 300 * (written := written + keep.sum()), "Lower --quantiles.")
        columns = mdp.state_ids[state[keep]], mdp.action_ids[functions.actions[keep]], functions.values[keep]
        for name, action, value in zip(*(column.tolist() for column in columns), strict=True):
            yield [steps_left, name, action, *([value, *rule.values()] if rule else [])]
