"""The learner holds a run's Q-function and the algorithm that gives its loss."""

from functools import cached_property, lru_cache

import numpy as np
import torch

from varq_torch._kernels import choose
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.policies.builtin_rules import Markov, make_rule
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.rules import ActingRule
from varq_torch.policies.task import TaskInfo
from varq_torch.support.distortions import DistortionFunction, cell_weights
from varq_torch.support.errors import InputError
from varq_torch.training.builders import make_algorithm, make_q_function
from varq_torch.training.devices import default_dtype, usable_device
from varq_torch.training.parts import Parts
from varq_torch.training.sources.base import Scaling
from varq_torch.training.storage.checkpoint import State

# Training asks for these weights again and again, and a user's distortion is slow to evaluate.
_cell_weights = lru_cache(maxsize=16)(cell_weights)

# The trial pass of `Learner.check` has about as many observations and levels as there are actions. Its output grows
# with the cube of that number, so with more actions than the first of these, the second is taken instead.
_MOST_TRIAL_SIZE = 32
_SMALL_TRIAL_SIZE = 5


class Learner:
    """A learner builds the Q-function and the algorithm that a recipe calls for, and reads policies off them.

    A pickled `Run` holds a learner, so its attributes and the method `values` must keep their names.

    Attributes:
        q: The Q-function. It stays in evaluation mode outside an update, so that dropout never reaches a policy.
        algorithm: The loss module, which holds `q` and any target network.
    """

    _distortion: DistortionFunction | None = None  # A learner that an earlier release pickled lacks this.

    def __init__(self, problem: Problem, recipe: Recipe, parts: Parts = Parts()) -> None:
        self.problem = problem
        self.recipe = recipe
        self.device = usable_device(recipe.device)
        self._acting = parts.acting
        self._distortion = parts.distortion

        # The built-in Q-functions are float32. The user's own is built as it would be anywhere in their program.
        dtype = torch.get_default_dtype() if recipe.q_function.model == "custom" else torch.float32
        with default_dtype(dtype):
            self.q = make_q_function(problem, recipe, parts).eval()
        self.algorithm = make_algorithm(self.q, problem, recipe, parts).to(self.device)

        # Action warping begins again from the initial weights.
        self._first_weights: list[torch.Tensor] = []
        if recipe.q_function.proposals:
            self._first_weights = [weight.detach().clone() for weight in self.q.parameters()]

        if recipe.q_function.sparse:
            for module in self.q.modules():
                if isinstance(module, torch.nn.Embedding):
                    module.sparse = self.device.type == "cpu"

    @property
    def compiled(self) -> bool:
        """This is true if compiled kernels may stand in for torch in this run."""
        return choose.kernels_serve(self.q, requested=self.recipe.q_function.compiled == "on")

    @cached_property
    def task(self) -> TaskInfo:
        """This is what a policy keeps of the problem."""
        return self.problem.info

    def rule(self, name: str, alpha: float) -> ActingRule:
        """Return the acting rule of this name. Only the rule "markov" depends on the level `alpha`."""
        if name == "custom":
            return make_rule(self._acting)
        if name != "markov":
            return make_rule(name)
        if isinstance(self.algorithm, IQN):  # It must act by the same weights that its backup uses.
            return self.algorithm._greedy_rule()

        learning = self.recipe.learning
        distortion = self._distortion or learning.distortion
        weights = _cell_weights(
            distortion, self.q.quantiles, alpha, learning.eta, self.recipe.mean_weight, self.q.tail_level
        )
        return Markov(weights)

    def weights(self) -> list[torch.Tensor]:
        """List what the optimiser moves: the Q-function's weights, then any that a subclass of the algorithm adds."""
        weights: list[torch.Tensor] = list(self.q.parameters())
        if not self.recipe.learning.trains_algorithm:
            return weights

        network_weights = set(weights)
        if self.algorithm.target_q:
            network_weights.update(self.algorithm.target_q.parameters())
        for weight in self.algorithm.parameters():
            if weight.requires_grad and weight not in network_weights:
                weights.append(weight)
        return weights

    def values(self, rule_name: str | None = None, alpha: float | None = None) -> LearnedValues:
        """Return a view that acts on the Q-function by an acting rule.

        Its `decide` reads the live weights. Its lookup tables are cached, so for those take a new view after an update.

        Args:
            rule_name: By default it is the first of the run's acting rules.
            alpha: The level of a Markov rule. By default it is the run's own.
        """
        rule = self.rule(rule_name or self.recipe.evaluation.ways[0], alpha or self.recipe.alpha)
        chooser = self.algorithm.chooser(self.task, rule)
        values_class = choose.values_class(self.compiled)
        return values_class(chooser, frozen=True)

    @torch.no_grad()
    def check(self, observation: np.ndarray) -> None:
        """Run the Q-function once on the first `observation`, so that a wrong shape shows before any work is done."""
        # The numbers of actions, observations and levels all differ, so that swapped axes cannot go unnoticed.
        size = self.q.actions if self.q.actions <= _MOST_TRIAL_SIZE else _SMALL_TRIAL_SIZE
        batch_size = size + 1
        level_count = size + 2

        observations = torch.from_numpy(observation[:1].repeat(batch_size, axis=0))
        levels = torch.linspace(0.1, 0.9, level_count).float()
        steps_left = torch.ones(batch_size).long()
        try:
            self.q(observations.to(self.device), levels.to(self.device), steps_left.to(self.device))
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"The model fails on observations of {observations.dtype} {list(observations.shape)} and levels "
                f"[{batch_size}, {level_count}]: {error}"
            ) from error

    @torch.no_grad()
    def initialize(self, scaling: Scaling) -> None:
        """Set the Q-function up for a newly fitted scaling, before it is updated in that scaling.

        This fits the normalisation of observations, sets any action warping, and gives a table its initial values.
        """
        q = self.q
        q.fit_encoders(torch.from_numpy(scaling.observations).to(self.device))

        if scaling.warping is not None:
            q.get_buffer("focus").copy_(scaling.warping)
            # What was learned before the warping is a worse start than nothing.
            for weight, initial in zip(q.parameters(), self._first_weights, strict=True):
                weight.copy_(initial)

        worst_values = None
        if self.recipe.learning.levels == "lower":
            worst_values = scaling.scale.encode(self.algorithm.floor)
        q.begin_at(scaling.scale.encode(self._initial_returns(scaling)), worst_values)
        self.algorithm.update_target(1.0)

    def _initial_returns(self, scaling: Scaling) -> torch.Tensor:
        """Return the values that a table starts from: one for each number of steps left, or one if it has no clock."""
        discounting = self.problem.discounting
        least_reward, most_reward = scaling.reward_range
        if self.recipe.q_function.initial == "best":
            reward = most_reward
        else:
            # Take the possible reward nearest to 0. Where every step pays about 1000, a return of 0 is too far away.
            reward = min(max(0.0, least_reward), most_reward)

        if self.q.horizon:
            return torch.tensor([reward * discounting.annuity(steps) for steps in range(1, self.q.horizon + 1)])
        steps = None if discounting.gamma < 1 else discounting.horizon
        return torch.tensor([reward * discounting.annuity(steps)])


def restore_extra_state(algorithm: Algorithm, state: State | None) -> None:
    """Load the state that a subclass has added to the algorithm, if any was saved."""
    if not state:
        return
    expected = algorithm._subclass_state()
    if expected.keys() != state.keys():
        raise InputError(f"The run's algorithm had the entries {sorted(state)}, and this one has {sorted(expected)}.")
    try:
        algorithm.load_state_dict(algorithm.state_dict() | state)
    except RuntimeError as error:
        raise InputError(f"The saved parameters do not fit the algorithm. {error}") from None
