"""On a history, training keeps the weights that did best on the calibration period, and not simply the last ones.

A network that is trained for long learns its training days by heart, and then does worse on any others.
"""

from dataclasses import replace

from varq_torch.algorithms.base import Algorithm
from varq_torch.evaluation.agent import Agent
from varq_torch.training.storage.checkpoint import State
from varq_torch.training.warm_start import StartingPoint

# The weights are tried this many times in the course of a run.
_TRIALS = 20


class EarlyStopping:
    """This tries the weights on the calibration period from time to time, and remembers the best.

    Args:
        agent: It plays the current weights.
        algorithm: It holds them.
        state: What `state` returned, if the run is resumed.

    Attributes:
        best_step: The number of steps after which the best weights were taken.
        env_steps: The steps that the trials have taken in the user's environment.
    """

    def __init__(self, agent: Agent, algorithm: Algorithm, state: State | None) -> None:
        self._agent = agent
        self._algorithm = algorithm
        state = state or {"best": None, "score": None, "best_step": 0, "tried_at": 0, "env_steps": 0}
        self._best = StartingPoint.from_state(state["best"]) if state["best"] else None
        self._best_score = tuple(state["score"] or ())
        self._tried_at: int = state["tried_at"]
        self.best_step: int = state["best_step"]
        self.env_steps: int = state["env_steps"]

    def try_if_due(self, steps: int) -> None:
        """Try the current weights if training has passed one of the points for that."""
        total_steps = self._agent.recipe.experience.steps
        if steps * _TRIALS // total_steps > self._tried_at * _TRIALS // total_steps:
            self._try(steps)

    def restore_best(self, steps: int) -> None:
        """Try the last weights too, and then put the best ones into the algorithm."""
        if steps > self._tried_at:
            self._try(steps)
        if self._best:
            self._best.load_into(self._algorithm)

    def state(self) -> State:
        """Return what a checkpoint keeps."""
        return {
            "best": self._best.to_state() if self._best else None,
            "score": list(self._best_score),
            "best_step": self.best_step,
            "tried_at": self._tried_at,
            "env_steps": self.env_steps,
        }

    def _try(self, steps: int) -> None:
        """Score the current weights, and keep a copy of them unless earlier ones did better."""
        agent = self._agent
        objective = replace(agent.objective(), limit=None)
        steps_before = agent.problem.env_steps
        score = agent.calibrator(objective.alpha).score_on_history(objective)
        self.env_steps += agent.problem.env_steps - steps_before
        self._tried_at = steps

        if score >= self._best_score:
            self._best = StartingPoint.copied_from(self._algorithm)
            self._best_score = score
            self.best_step = steps
