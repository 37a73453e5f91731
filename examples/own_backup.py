"""A new backup, against plain VaR-Q in an ablation. The report is runs/own-backup/report.html."""

from typing import Any

from torch import Tensor

import varq_torch
from varq_torch import functional


class Gentle(varq_torch.VaRQ):
    """Each level takes a soft maximum over the actions, as expected Sarsa would, so that it collects less noise."""

    temperature = 0.02  # in the Q-function's units

    def next_value(self, batch: varq_torch.Transitions, levels: Tensor) -> Tensor:
        inputs = batch.next_observation, levels, batch.next_steps_left
        values = self.q(*inputs)  # [batch, levels, actions]
        chances = (functional.masked(values, batch.next_mask) / self.temperature).softmax(dim=2)
        if self.target_q is not None:
            values = self.target_q(*inputs)
        return (chances * values).sum(dim=2)


def main(**settings: Any) -> Any:
    defaults: dict[str, Any] = {"env": "trading", "alpha": 0.25, "steps": 50_000, "out": "runs/own-backup"}
    return varq_torch.ablate(variants=["varq"], custom={"gentle": {"algo": Gentle}}, **defaults | settings)


if __name__ == "__main__":
    print(main(progress=True).table)
