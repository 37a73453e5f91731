"""Export."""

from varq_torch.policies.policy import check_export as check_export  # noqa: F401
