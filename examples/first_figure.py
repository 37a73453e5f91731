"""The README's figure: the returns of VaR-Q and of risk-neutral IQN on `trading`, each with its VaR marked."""

from pathlib import Path

import gymnasium
import numpy as np
import tyro
from matplotlib.figure import Figure

import varq_torch

ENVS, ROUNDS = 5000, 10  # VaR lies at the foot of a peak, where fewer episodes would place it badly


def returns(run: Path) -> np.ndarray:
    envs, policy = gymnasium.make_vec("varq_torch/trading-v0", ENVS), varq_torch.load(run).policy()
    totals = np.zeros((ROUNDS, ENVS))
    for number, total in enumerate(totals):
        observation, info = envs.reset(seed=number * ENVS)
        action = policy.start(observation, info["action_mask"])
        for _ in range(10):
            observation, reward, _, _, info = envs.step(action)
            total += reward
            action = policy.step(reward, observation, info["action_mask"])
    return totals.ravel()


def main(varq: Path, neutral: Path, out: Path = Path("docs/returns.png"), /) -> None:
    """The runs are those of `varq train --env trading`, and of the same with `--algo iqn --distortion neutral`."""
    figure = Figure((7.5, 3.1), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for axes, run, name, colour in zip(
        panels, (neutral, varq), ("Risk-neutral IQN", "VaR-Q"), ("0.5", "#0072b2"), strict=True
    ):
        var = varq_torch.value_at_risk(earned := returns(run), 0.25)
        axes.hist(earned, np.linspace(-3, 6, 73), color=colour)
        axes.axvline(var, color="#d55e00", linewidth=2)
        place = {"transform": axes.get_xaxis_transform(), "va": "top"}
        axes.text(var - 0.25, 0.97, f"3 in 4 earn at least {var:.2f}", color="#d55e00", ha="right", **place)
        axes.text(6, 0.97, f"{name}\nmean {earned.mean():.2f}", color=colour, weight="bold", ha="right", **place)
        axes.spines[["left", "top", "right"]].set_visible(False)
        axes.set_yticks([])
    panels[1].set_xlabel("Profit from ten days of trading")
    figure.savefig(out, dpi=120)


if __name__ == "__main__":
    tyro.cli(main)
