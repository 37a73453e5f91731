# TEMP-ALIAS: this whole file
from varq_torch.envs.tasks.wealth import Wealth  # noqa
