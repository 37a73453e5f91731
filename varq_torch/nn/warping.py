"""Action warping."""

from varq_torch.nn.focus import outward as warp  # noqa: F401
from varq_torch.nn.focus import inward as unwarp  # noqa: F401
