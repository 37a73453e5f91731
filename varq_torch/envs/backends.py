# TEMP-ALIAS: this whole file
from varq_torch.envs.simulators import NeedsRestarts  # noqa
from varq_torch.envs.simulators.vector import VectorSimulator  # noqa
