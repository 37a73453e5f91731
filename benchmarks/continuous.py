"""Continuous actions: scores on standard tasks, portfolios against their optima, and speed against SAC."""

import tempfile
import time
import warnings
from typing import Any

import gymnasium
import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, median_seconds, print_header, print_row
from varq_torch.envs.tasks.wealth import Wealth

LANDER = "LunarLanderContinuous-v3"
GOAL = 200


def ten_assets() -> dict[str, Any]:
    """Arguments of `wealth`: from bonds to shares, with a market and two sectors that they share."""
    deviation = np.array([0.04, 0.06, 0.08, 0.10, 0.12, 0.14, 0.16, 0.19, 0.22, 0.26])
    means = np.array([0.040, 0.047, 0.046, 0.060, 0.058, 0.072, 0.066, 0.085, 0.078, 0.098])
    market = np.linspace(-0.2, 0.8, 10)
    sector = np.where(np.arange(10)[:, None] % 2 == np.arange(2), 0.4, 0.0)
    correlation = np.outer(market, market) + sector @ sector.T
    np.fill_diagonal(correlation, 1)
    return {
        "weights": True,
        "means": means.tolist(),
        "covariance": (correlation * np.outer(deviation, deviation)).tolist(),
    }


TASKS: dict[str, dict[str, Any]] = {
    "pendulum": {"env": "Pendulum-v1", "steps": 50_000},
    "lander": {"env": LANDER, "steps": 300_000},
    "three": {"env": "wealth", "env_kwargs": {"weights": True}, "alpha": 0.05},
    "ten": {"env": "wealth", "env_kwargs": ten_assets(), "alpha": 0.05},
    "walker": {"env": "BipedalWalker-v3", "episodes": 100},  # measuring is slow
}


def trial(name: str, seed: int) -> Any:
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        return varq_torch.train(**TASKS[name], seed=seed, out=out).report


def best_constant(arguments: dict[str, Any], alpha: float) -> float:
    """The VaR of the best portfolio that never changes. Its final wealth is lognormal."""
    from scipy.special import ndtri

    task = Wealth(**arguments)
    drift, deviation = task.growth(task.efficient)
    return float(100 * np.exp(task.horizon * drift + task.horizon**0.5 * deviation * ndtri(alpha)).max())


def quality(names: tuple[str, ...], seeds: tuple[int, ...]) -> None:
    own_seeds = {name: seeds[:1] if name == "walker" else seeds for name in names}
    results = iter(in_parallel(trial, [(name, seed) for name in names for seed in own_seeds[name]]))
    print_header("Task", "Score, or VaR", "Optimum", "Share of it", "Best constant portfolio")
    for name in names:
        reports = [next(results) for _ in own_seeds[name]]
        figures = np.array([each.var if each.upper else each.score for each in reports])
        best = reports[0].upper
        more = ["", "", ""]
        if best:
            shares = f"{np.median(figures) / best:.1%} ({figures.min() / best:.1%})"
            more = [f"{best:.4g}", shares, f"{best_constant(TASKS[name]['env_kwargs'], reports[0].alpha):.4g}"]
        print_row(name, f"{np.median(figures):.4g} ({figures.min():.4g})", *more)


def _score(start: Any, step: Any) -> float:
    """On twenty fresh episodes."""
    env = gymnasium.make(LANDER)
    total = 0.0
    for seed in range(20):
        action = start(env.reset(seed=10_000 + seed)[0])
        over = False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(action)
            action = step(reward, observation)
            over = terminated or truncated
            total = total + float(reward)
    return total / 20


def _ours(seed: int) -> tuple[float, int, float]:
    """Seconds and steps until the score is reached, and that score. Judging it takes none of the time."""
    from benchmarks.trainer import make_trainer
    from varq_torch.policies.objectives import VaR
    from varq_torch.policies.player import Player
    from varq_torch.policies.policy import Policy

    trainer = make_trainer(**TASKS["lander"], seed=seed)
    seconds = 0.0
    judged = 0
    begun = time.perf_counter()
    problem = trainer.learner.problem
    score = -np.inf
    starts = problem.starts(seed)
    for _ in trainer.updates():
        if trainer.source.steps >= judged + 10_000:
            seconds = seconds + time.perf_counter() - begun
            judged = trainer.source.steps
            values = trainer.learner.values()
            target = values.start_distribution(starts).var(0.25)
            policy = Policy(problem.info, Player(values, problem.discounting.gamma, target), VaR(0.25))
            if (score := _score(policy.start, policy.step)) >= GOAL:
                break
            begun = time.perf_counter()
    return seconds, judged, score


def _sac(seed: int, most_seconds: float) -> tuple[float, int, float]:
    """With rl-baselines3-zoo's settings for the lander, whose step size falls over 500,000 steps."""
    from stable_baselines3 import SAC

    zoo: dict[str, Any] = {"batch_size": 256, "buffer_size": 1_000_000, "tau": 0.01, "learning_starts": 10_000}
    steps = 0
    seconds = 0.0
    score = -np.inf
    model = SAC(
        "MlpPolicy",
        LANDER,
        lambda _: 7.3e-4 * (1 - steps / 500_000),
        policy_kwargs={"net_arch": [400, 300]},
        seed=seed,
        **zoo,
    )

    def act(*seen: Any) -> Any:
        return model.predict(seen[-1], deterministic=True)[0]

    while score < GOAL and seconds < most_seconds:
        begun = time.perf_counter()
        model.learn(10_000, reset_num_timesteps=False)
        seconds = seconds + time.perf_counter() - begun
        steps = steps + 10_000
        score = _score(act, act)
    return seconds, steps, score


def speed(seed: int, patience: float) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    from benchmarks.trainer import make_trainer

    torch.set_num_threads(1)
    threadpool_limits(1)
    calls = []
    for width in (3, 30):
        assets = {
            "weights": True,
            "means": np.linspace(0.03, 0.09, width).tolist(),
            "covariance": (0.02 * np.eye(width)).tolist(),
        }
        next((trainer := make_trainer(env="wealth", env_kwargs=assets)).updates())
        calls.append(lambda trainer=trainer: trainer.update(trainer.source.batch(), 1e-4))
    few, many = median_seconds(*calls)
    print(f"\nAn update: {few * 1e3:.2f} ms with 3 amounts, and {many * 1e3:.2f} ms with 30: {many / few:.2f}×\n")
    print_header("Learner", "Seconds", "Steps", "Score", "Ratio")
    own = _ours(seed)
    for name, find in (("VaR-Q", lambda: own), ("SAC", lambda: _sac(seed, patience * own[0]))):
        seconds, steps, score = find()
        print_row(name, f"{seconds:.0f}", f"{steps:,}", f"{score:.0f}", f"{seconds / own[0]:.1f}×")


def main(
    parts: tuple[str, ...] = ("quality", "speed"),
    tasks: tuple[str, ...] = tuple(TASKS),
    seeds: tuple[int, ...] = (0, 1, 2),
    patience: float = 20,
) -> None:
    """Print medians and the worst seed. The defaults were tuned on seeds from 100 up.

    Args:
        patience: SAC is stopped once it has taken so many times as long as VaR-Q.
    """
    if "quality" in parts:
        quality(tasks, seeds)
    if "speed" in parts:
        speed(seeds[0], patience)


if __name__ == "__main__":
    tyro.cli(main)
