"""Nested batches."""

from varq_torch.spaces.actions import row_of as take_rows  # noqa: F401
from varq_torch.spaces.actions import with_rows as replace_rows  # noqa: F401
from varq_torch.spaces.actions import batch_of as stack_batch  # noqa: F401
