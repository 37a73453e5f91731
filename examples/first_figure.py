"""The manual's first figure: the returns of a hand rule and of VaR-Q on `hedge`, each with its VaR marked."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import tyro
from matplotlib.figure import Figure

import varq_torch

EPISODES, DAYS, BAND = 40_000, 30, 0.05  # that band is the best for VaR
LEAST = -2.5


def returns(act: Callable[[Any, np.ndarray, np.ndarray | None], np.ndarray]) -> np.ndarray:
    envs: Any = gymnasium.make_vec("varq_torch/hedge-v0", EPISODES)
    seen = envs.reset(seed=0)[0]
    reward = None
    total = np.zeros(EPISODES)
    for _ in range(DAYS):
        seen, reward, *_ = envs.step(act(envs.task, seen, reward))
        total += reward
    return total


def by_hand(task: Any, seen: np.ndarray, reward: np.ndarray | None) -> np.ndarray:
    delta = task.option(seen[:, 0], seen[:, 2])[1]
    return seen[:, 1].clip(delta - BAND, delta + BAND)


def main(run: Path, out: Path = Path("docs/pictures/returns.png"), /) -> None:
    """The run is that of `varq train --env hedge --alpha 0.05`."""
    policy = varq_torch.load(run).policy()
    figure = Figure((7.5, 3.1), layout="constrained")

    def learned(task: Any, seen: np.ndarray, reward: np.ndarray | None) -> np.ndarray:
        return policy.start(seen) if reward is None else policy.step(reward, seen)

    panels = figure.subplots(2, sharex=True)
    names = ("Delta hedging with a band", "VaR-Q")
    for axes, act, name, colour in zip(panels, (by_hand, learned), names, ("0.5", "#0072b2"), strict=True):
        var = varq_torch.value_at_risk(earned := returns(act), 0.05)
        axes.hist(earned.clip(LEAST), np.linspace(LEAST, 1.5, 101), color=colour)
        axes.axvline(var, color="#d55e00", linewidth=2)
        place = {"transform": axes.get_xaxis_transform(), "va": "top", "ha": "right"}
        axes.text(var - 0.05, 0.97, f"19 in 20 lose at most {-var:.2f}", color="#d55e00", **place)
        axes.text(var - 0.05, 0.8, f"the rest {-earned[earned < var].mean():.2f} on average", color="0.3", **place)
        axes.text(1.5, 0.97, f"{name}\nmean {earned.mean():.2f}", color=colour, weight="bold", **place)
        axes.spines[["left", "top", "right"]].set_visible(False)
        axes.set_yticks([])
    panels[1].set_xlabel("Profit from hedging a short call for 30 days; the first bar holds all that is worse")
    figure.savefig(out, dpi=120)


if __name__ == "__main__":
    tyro.cli(main)
