# TEMP-ALIAS: this whole file
from varq_torch.envs.tasks.insurer import Insurer  # noqa
