"""VaR-Q and risk-neutral IQN on tasks that others wrote, with any model hidden from learning and calibration."""

import json
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from benchmarks.newsvendor import NewsvendorRule
from varq_torch.api.train import execute
from varq_torch.config.settings import ProblemSettings, TrainSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import ModelProblem
from varq_torch.evaluation.measuring.measurer import measure
from varq_torch.evaluation.optimum import solve_optimum
from varq_torch.training.learner import Learner
from varq_torch.training.planning.defaults import make_recipe
from varq_torch.training.session import Plan

ALGORITHMS: dict[str, dict[str, Any]] = {"varq": {}, "iqn": {"algo": "iqn", "distortion": "neutral"}}


@dataclass(frozen=True)
class Task:
    id: str
    settings: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    seeds: int = 5
    rule: type | None = None

    def make(self) -> gymnasium.Env:
        if self.id.startswith("MinAtar") and self.id not in gymnasium.registry:
            import minatar.gym

            minatar.gym.register_envs()
        if self.id.startswith("or_gym_inventory"):
            return gymnasium.make(f"or_gym_inventory:{self.id}")
        if self.id.startswith("MiniGrid"):
            from minigrid.wrappers import ImgObsWrapper

            return ImgObsWrapper(gymnasium.make(self.id))
        return gymnasium.Wrapper(gymnasium.make(self.id, **self.arguments))  # an unknown wrapper hides unwrapped.P


_LIMIT = {"max_episode_steps": 200}
TASKS = {
    "cartpole": Task("CartPole-v1", {"steps": 100_000}),
    "acrobot": Task("Acrobot-v1", {"steps": 100_000}),
    "mountaincar": Task("MountainCar-v0", {"steps": 120_000}),
    "lander": Task("LunarLander-v3", {"steps": 100_000}),
    "lander-wind": Task("LunarLander-v3", {}, {"enable_wind": True}, seeds=3),
    "lake-table": Task("FrozenLake8x8-v1", {}, _LIMIT),
    "lake-mlp": Task("FrozenLake8x8-v1", {"model": "mlp"}, _LIMIT),
    "cliff-table": Task("CliffWalkingSlippery-v1", {}, _LIMIT),
    "cliff-mlp": Task("CliffWalkingSlippery-v1", {"model": "mlp"}, _LIMIT),
    "taxi-rain": Task("Taxi-v4", {}, {"is_rainy": True}),
    "breakout": Task("MinAtar/Breakout-v1", {"steps": 50_000, "horizon": 1000}, seeds=3),
    "lavagap": Task("MiniGrid-LavaGapS5-v0", {"steps": 50_000, "horizon": 100}, seeds=3),
    "newsvendor": Task("or_gym_inventory/Newsvendor-v0", {"gamma": 1}, seeds=3, rule=NewsvendorRule),
    "supply-chain": Task("or_gym_inventory/InvManagementLostSales-v0", {"gamma": 1}, seeds=3),
}


@cache
def _true_model(name: str) -> ModelProblem:
    problem = make_problem(ProblemSettings(TASKS[name].id, TASKS[name].arguments))
    return ModelProblem.of(name, problem.discounting, problem.known_model("judge"))


def trial(name: str, algorithm: str, seed: int, settings: dict[str, Any]) -> dict[str, Any]:
    """The report, with the returns' deviation and the seconds that `train` took."""
    warnings.simplefilter("ignore")
    task = TASKS[name]
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        checked = TrainSettings.of(env=task.make, seed=seed, **task.settings | ALGORITHMS[algorithm] | settings)
        problem = make_problem(checked)
        recipe = make_recipe(checked, problem)
        run, agent, measured = execute(Plan(problem, recipe, resume=Path(out)))
        figures = vars(run.report) | {"seconds": time.perf_counter() - begun}
    figures["deviation"] = float(measured[run.report.alpha][1].std())
    figures["share"] = None
    if task.rule:  # It plays the same episodes.
        by_hand = varq_torch.evaluate(task.rule(), env=task.make, gamma=1, episodes=run.report.episodes, seed=seed)
        figures["rule_var"] = by_hand.var
        figures["share"] = figures["var"] / by_hand.var
    if isinstance(problem.interface.observation_space, gymnasium.spaces.Discrete):
        true = _true_model(name)  # only now, to judge the finished policy
        judge = Learner(true, recipe)
        objective = agent.objective()
        choice = agent.choose_rule(objective, calibrating=True).choice
        judge.q.load_state_dict(run.q.state_dict())
        player = agent.player(objective, choice, judge.values(choice.rule))
        exact = measure(true, player, objective, None, 30_000, seed, [solve_optimum(objective, true)]).metrics
        figures |= {key: exact[key] for key in ("level_gap", "level_gap_upper")}
    return figures | {"task": name, "algorithm": algorithm, "seed": seed}


def main(
    tasks: tuple[str, ...] = tuple(TASKS),
    algorithms: tuple[str, ...] = tuple(ALGORITHMS),
    first_seed: int = 0,
    seeds: int | None = None,
    settings: str = "{}",
    log: Path | None = None,
) -> None:
    """Print the median and the worst seed. The defaults were tuned on seeds from 100 up.

    Args:
        settings: More settings of train, as JSON.
        log: A file to which each run's figures are added, as a line of JSON.
    """
    groups = [(name, algorithm, min(seeds or 5, TASKS[name].seeds)) for name in tasks for algorithm in algorithms]
    jobs = [(*group, first_seed + seed, json.loads(settings)) for *group, count in groups for seed in range(count)]
    results = iter(in_parallel(trial, jobs))
    print_header(
        "Task",
        "Learner",
        "Score",
        "VaR",
        "Share of the hand rule's",
        "Level gap",
        "Predicted − VaR, in deviations",
        "Acting rules",
        "Seconds",
    )
    for name, algorithm, count in groups:
        runs = [next(results) for _ in range(count)]
        if log:
            with log.open("a") as file:
                file.writelines(json.dumps(run) + "\n" for run in runs)
        cells = [
            _spread([run[key] for run in runs], worst)
            for key, worst in (("score", min), ("var", min), ("share", min), ("level_gap", max))
        ]
        error = np.median([(run["predicted"] - run["var"]) / max(run["deviation"], 1e-12) for run in runs])
        ways = " ".join(run["acting"] for run in runs)
        seconds = np.median([run["seconds"] for run in runs])
        print_row(name, algorithm, *cells, f"{error:.2g}", ways, f"{seconds:.0f}")


def _spread(values: list[Any], worst: Any) -> str:
    return "" if None in values else f"{np.median(values):.3g} ({worst(values):.3g})"


if __name__ == "__main__":
    tyro.cli(main)
