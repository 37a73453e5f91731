# TEMP-ALIAS
from varq_torch._kernels.losses import expected_shortfalls as shortfalls
from varq_torch._kernels.losses import quantile_loss_rows

__all__ = ["quantile_loss_rows", "shortfalls"]
