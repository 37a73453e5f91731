"""Ways to pick an action from learned quantiles and a target. Each is registered here, by its name for `--acting`."""

from varq_torch.policies.ways.base import Way
from varq_torch.policies.ways.fallback import Fallback
from varq_torch.policies.ways.level import Level
from varq_torch.policies.ways.markov import Markov
from varq_torch.policies.ways.smooth import Smooth
from varq_torch.policies.ways.target import Target

WAYS: dict[str, Way] = {
    "target": Target(),
    "fallback": Fallback(),
    "firm": Smooth(band=0.1, mean_weight=0.01),
    "soft": Smooth(band=0.3, mean_weight=0.1),
    "mean": Markov(),
    "level": Level(),
    "mild": Level(lost=0.85),
}
