"""The episode state is all that changes in a policy while it acts."""

from dataclasses import dataclass, field

import numpy as np

from varq_torch.support.types import Action


@dataclass
class EpisodeState:
    """This holds where a policy stands in its batch of episodes. Its arrays are replaced at each step, never edited.

    Attributes:
        expects_mask: True while the policy has yet to warn that it was trained with masks and is acting without one.
        count: The number of episodes in the batch. It is 0 until the first `start`.
        steps_left: The steps for which the episodes are still planned.
        target: [B], the return that each episode still needs.
        action: The last action, in the environment's form.
        last_input: The last packed observations, their mask, and whether they came as a single observation.
    """

    expects_mask: bool
    count: int = 0
    steps_left: int = 0
    target: np.ndarray = field(default_factory=lambda: np.zeros(0))
    action: Action = None
    last_input: tuple[np.ndarray, np.ndarray | None, bool] | None = None
