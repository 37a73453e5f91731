"""Where a warm start begins, and falling back on that."""

import copy
from dataclasses import dataclass, replace
from typing import Any

from varq_torch.algorithms.base import Algorithm
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration import Aim, Calibrated
from varq_torch.evaluation.history import History
from varq_torch.evaluation.risks import Risk
from varq_torch.evaluation.rollout import rollout
from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError, warn
from varq_torch.support.seeds import Stream


@dataclass(frozen=True)
class Start:
    weights: dict[str, Any]
    scale: ReturnScale
    aim: Aim | None  # as the earlier run calibrated it
    histories: list[History]  # the days that the weights have seen

    def put_in(self, algorithm: Algorithm) -> None:
        try:
            algorithm.q.load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"The earlier run's weights do not fit these spaces. {error}") from None
        algorithm.scale = self.scale
        algorithm.update_target(1.0)


def keep_the_better(start: Start, algorithm: Algorithm, agent: Agent, risk: Risk) -> bool:
    """Let the calibrated policy and the `start` meet the same luck. True if the start won, and is now in place."""
    trained = replace(start, weights=copy.deepcopy(algorithm.q.state_dict()), scale=algorithm.scale)
    chosen = agent.aim(risk, calibrating=True)
    problem, before = agent.problem, agent.problem.env_steps

    def score(aim: Aim, caution: float) -> float:
        rng = Stream.CALIBRATION.rng(agent.recipe.seed, 8)
        return risk.score(rollout(problem, agent.player(risk, aim), max(chosen.episodes // 3, 1), rng).returns, caution)

    new = score(chosen.aim, 0.0)
    start.put_in(algorithm)
    aim = start.aim or agent.aim(risk, calibrating=False).aim
    won = bool(score(aim, 0.5) > new)
    if won:
        warn("Training made the policy worse, so the run keeps the weights that it began with. More --steps may help.")
    else:
        trained.put_in(algorithm)
    steps = (chosen.steps or 0) + problem.env_steps - before
    agent.calibrated = {risk: Calibrated(aim if won else chosen.aim, chosen.episodes, steps)}
    agent.note(kept_start=won)
    return won
