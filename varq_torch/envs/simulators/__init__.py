"""A simulator plays many episodes side by side. It is the one interface to models and to environments.

`base` has that interface, and `model` implements it on a tabular model. `env` checks what a user's environment gives,
for `plain`, which steps the plain environments in `copies`, and for `vector`, which steps a vector environment.
"""

from varq_torch.envs.simulators.base import NeedsRestarts, Simulator
from varq_torch.envs.simulators.model import ModelSimulator

__all__ = ["ModelSimulator", "NeedsRestarts", "Simulator"]
