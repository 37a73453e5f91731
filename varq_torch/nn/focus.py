# TEMP-ALIAS (the whole file)
from varq_torch.nn.warping import unwarp as inward  # noqa: F401
from varq_torch.nn.warping import warp as outward  # noqa: F401
