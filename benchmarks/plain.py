"""Plain versions of the fast paths, written straight from the definitions.

The tests check the fast paths against these, and the benchmarks time them against these.
"""

from bisect import bisect_left
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs


def pairwise_loss(prediction: Tensor, target: Tensor, levels: Tensor, kappa: float, soft: bool = True) -> Tensor:
    """The soft-quantile loss, or without `soft` the quantile Huber loss, as a mean over targets: [B, K]."""
    error = target[:, None, :] - prediction[:, :, None]
    weight = torch.where(error >= 0, levels[..., None], 1 - levels[..., None])
    if kappa == 0:
        return (weight * error.abs()).mean(2)
    excess = error.abs() - kappa
    outside = kappa / 2 + excess + soft * kappa * excess**2 / 2
    return (weight * torch.where(excess <= 0, error**2 / (2 * kappa), outside)).mean(2)


def sorting_dp(mdp: TabularMDP, gamma: float, horizon: int, cells: int, form: str) -> np.ndarray:
    """The grid programme's values [states, J] by stable sort, cumulative sum and search."""
    levels = (np.arange(cells) + {"lower": 0, "mid": 0.5, "upper": 1}[form]) / cells
    levels += -PROBABILITY_TOLERANCE if form == "upper" else PROBABILITY_TOLERANCE
    value = np.zeros((mdp.states + 1, cells))
    for _ in range(horizon):
        discounted = gamma * value
        value = np.full_like(value, -np.inf)
        for pair, state in enumerate(mdp.pair_state):
            outcomes = slice(mdp.first_outcome[pair], mdp.first_outcome[pair + 1])
            atoms = (mdp.reward[outcomes, None] + discounted[mdp.successor[outcomes]]).ravel()
            order = np.argsort(atoms, kind="stable")
            mass = np.cumsum(np.repeat(mdp.probability[outcomes] / cells, cells)[order])
            quantiles = atoms[order[np.minimum(np.searchsorted(mass, levels, side="right"), len(mass) - 1)]]
            np.maximum(value[state], quantiles, out=value[state])
        value[np.isinf(value)] = 0
    return value[:-1]


def stepped_returns(env: gymnasium.Env, policy: Any, discounting: Discounting, episodes: int) -> np.ndarray:
    """Algorithm 1 on a solved model, one episode and one step at a time, in plain Python."""
    layers = [policy._player.values.layer(steps) for steps in range(discounting.steps, 0, -1)]
    lists = [(layer.first.tolist(), layer.values.tolist(), layer.actions.tolist()) for layer in layers]
    returns = np.zeros(episodes)
    for episode in range(episodes):
        (state, _) = env.reset(seed=None if episode else 0)
        target = policy.first_target
        for step, (first, values, actions) in enumerate(lists):
            entry = bisect_left(values, target - 1e-9, first[state], first[state + 1] - 1)
            state, paid, over, _, _ = env.step(actions[entry])
            returns[episode] += discounting.gamma**step * float(paid)
            target = (values[entry] - float(paid)) / discounting.gamma
            if over:
                break
    return returns


def plain_shortfall(mdp: TabularMDP, discounting: Discounting, knots: int, alpha: float, above: bool) -> float:
    """One end of the bracket on the optimal CVaR, on the solver's grids, a state at a time in NumPy."""
    gamma = discounting.gamma
    firsts = mdp.first_outcome[:-1]
    low, high = np.zeros((2, mdp.states + 1))
    step = np.ones(mdp.states + 1)
    values = np.tile([0.0, 1.0], (mdp.states + 1, 1))

    def bound(states: np.ndarray, targets: np.ndarray, low: np.ndarray, step: np.ndarray, values: np.ndarray) -> Any:
        beyond = targets - low[states, None]
        size = step[states, None]
        last = values.shape[1] - 1
        k = np.clip(beyond / size, 0, last - 1).astype(int)
        left = values[states[:, None], k]
        right = values[states[:, None], k + 1]
        past = np.maximum(beyond - k * size, 0)
        between = np.minimum(left + past, right) if above else np.maximum(left, right - size + past)
        return np.where(past >= size, right + past - size, between)

    for elapsed in reversed(range(discounting.steps)):
        before = (low, step, values)
        count = max(min(knots, 64), int(np.ceil(knots * gamma ** (elapsed / 2))))
        low, high = (
            np.append(best_pairs(mdp, end.reduceat(mdp.reward + gamma * value[mdp.successor], firsts))[0], 0)
            for end, value in ((np.minimum, low), (np.maximum, high))
        )
        step = np.maximum(high - low, 1e-9) / (count - 1)
        values = step[:, None] * np.arange(count)
        for state in np.flatnonzero(np.diff(mdp.first_pair)):
            edges = mdp.first_outcome[mdp.first_pair[state] : mdp.first_pair[state + 1] + 1]
            rows = slice(edges[0], edges[-1])
            needed = (low[state] + step[state] * np.arange(count) - mdp.reward[rows, None]) / gamma
            short = gamma * mdp.probability[rows, None] * bound(mdp.successor[rows], needed, *before)
            values[state] = np.add.reduceat(short, edges[:-1] - edges[0]).min(axis=0)
    starts = np.flatnonzero(mdp.start)
    targets = np.linspace(low[starts].min(), high[starts].max(), 2**15)
    return float(np.max(targets - mdp.start[starts] @ bound(starts, targets, low, step, values) / alpha))
