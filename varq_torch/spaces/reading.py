# TEMP-ALIAS (the whole file)
from varq_torch.spaces.external import axis_lengths as sizes_in  # noqa: F401
from varq_torch.spaces.external import flatten_batch as numbers_of_batch  # noqa: F401
from varq_torch.spaces.external import flatten_each as numbers_of_each  # noqa: F401
from varq_torch.spaces.external import stack_actions as as_batch  # noqa: F401
