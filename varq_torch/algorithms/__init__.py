"""An algorithm is a loss module: it takes a batch of `Transitions`, and gives the loss of a Q-function.

The numbers are those of Hau et al., *Q-learning for Quantile MDPs*.

| In the paper                        | Here                                                                   |
|-------------------------------------|------------------------------------------------------------------------|
| Algorithm 1, acting on a target     | `functional.action_for_target` and `functional.next_target`            |
| Algorithm 2, VaR-Q with every level | `VaRQ` without `samples`                                               |
| Algorithm 3, VaR-Q with sampled τ   | `VaRQ` with `samples`                                                  |
| Algorithm 4, IQN                    | `IQN`                                                                  |

Algorithms 2 to 4 share the steps of `base.Algorithm.forward`, and differ in the backup, `next_value`. Two more go
beyond the paper: `ShortfallQ` learns CVaR, and `ActorCritic` learns continuous actions.
"""

from varq_torch.algorithms.actor_critic import ActorCritic
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.algorithms.transitions import Transitions
from varq_torch.algorithms.varq import VaRQ

__all__ = ["IQN", "ActorCritic", "ShortfallQ", "Transitions", "VaRQ"]
