"""Where transitions come from. Each source is registered here, by its name for `--source`."""

from varq_torch.sources.base import Source
from varq_torch.sources.logged import Logged
from varq_torch.sources.online import Online
from varq_torch.sources.sweeps import Sweeps

SOURCES: dict[str, type[Source]] = {"sweep": Sweeps, "online": Online, "log": Logged}
