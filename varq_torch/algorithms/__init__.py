"""A batch of transitions in, a loss out."""

from varq_torch.algorithms.actor_critic import ActorCritic
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.algorithms.transitions import Transitions
from varq_torch.algorithms.varq import VaRQ
from varq_torch.support import originals

__all__ = ["IQN", "ActorCritic", "ShortfallQ", "Transitions", "VaRQ"]

originals.remember(__name__)  # TEMP-ALIAS
