"""External actions."""

from varq_torch.spaces.reading import numbers_of_each as flatten_each  # noqa: F401
from varq_torch.spaces.reading import numbers_of_batch as flatten_batch  # noqa: F401
from varq_torch.spaces.reading import as_batch as stack_actions  # noqa: F401
from varq_torch.spaces.reading import sizes_in as axis_lengths  # noqa: F401
