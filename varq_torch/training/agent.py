"""A Q-function with its loss and its way to act, built from a recipe."""

import torch

from varq_torch.algorithms.varq import VaRQ
from varq_torch.envs.problem import Problem
from varq_torch.errors import InputError, check_memory
from varq_torch.evaluation.calibration import calibrate
from varq_torch.nn.scale import ReturnScale
from varq_torch.nn.table import QTable
from varq_torch.policies.base import Policy
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.target import TargetPolicy
from varq_torch.training.recipe import Recipe

_BYTES_PER_CELL = 64  # the weight, its gradient, Adam's moments, and a sweep's temporaries


class Agent:
    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.problem, self.recipe = problem, recipe
        self.device = _device(recipe.device)
        mdp, horizon = problem.mdp, problem.objective.horizon if recipe.time_index == "on" else None
        check_memory(
            f"A table of {mdp.states:,} states, {mdp.actions:,} actions, {recipe.quantiles:,} quantiles "
            f"and {horizon or 1:,} time steps",
            _BYTES_PER_CELL * mdp.states * mdp.actions * recipe.quantiles * (horizon or 1),
            "Lower --quantiles or --horizon, or set --time-index off.",
        )
        self.q = QTable(mdp.states, mdp.actions, recipe.quantiles, horizon)
        self.algorithm = VaRQ(
            self.q,
            problem.objective.gamma,
            levels=recipe.levels,
            kappa=recipe.kappa,
            samples=recipe.samples,
            least_reward=mdp.reward_range[0],
            scale=ReturnScale(mdp.reward_unit),
        )
        self._fill_table()
        self.algorithm.to(self.device)

    def values(self) -> LearnedValues:
        """A view of the Q-function as it is now."""
        return LearnedValues(self.problem, self.q, self.algorithm.grid, self.algorithm.scale)

    def predict(self, values: LearnedValues, alpha: float) -> float:
        """VaR according to the values."""
        return values.start().var(values.grid.start_level(alpha))

    def policy(self, values: LearnedValues, first_target: float) -> Policy:
        return TargetPolicy(self.problem, values, first_target, reset=self.recipe.target == "reset")

    def calibrate(self, values: LearnedValues, alpha: float) -> float:
        """The first target for `alpha`, chosen on simulated episodes."""
        return calibrate(
            self.problem,
            lambda target: self.policy(values, target),
            values.start(),
            values.grid.start_level(alpha),
            alpha,
            self.recipe.calibration,
            self.recipe.seed,
        )

    @torch.no_grad()
    def _fill_table(self) -> None:
        horizon, mdp = self.q.horizon, self.problem.mdp
        layers = self.q.embedding.weight.view(horizon or 1, -1, self.q.quantiles)
        if self.recipe.initial == "best":
            for steps, layer in enumerate(layers, start=1):
                worth = self.problem.objective.worth(steps if horizon else None)
                layer.fill_(mdp.reward_range[1] * worth / mdp.reward_unit)
        if self.recipe.levels == "lower":
            # Exactly on its floor, cell 0 has no gradient, so it stays pinned at any step size.
            layers[:, :, 0] = self.algorithm.floor[:, None]


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from None
    return device
