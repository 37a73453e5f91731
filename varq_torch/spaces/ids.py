"""Ids."""

from varq_torch.spaces.features import joined_ids as join_ids  # noqa: F401
from varq_torch.spaces.features import spelled_like as match_spelling  # noqa: F401
from varq_torch.spaces.features import plain_id as normalize_id  # noqa: F401
from varq_torch.spaces.features import SEPARATOR as SEPARATOR  # noqa: F401
