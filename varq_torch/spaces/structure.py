"""Spaces' parts."""

from varq_torch.spaces.observations import UNKNOWN as UNKNOWN_SPACE  # noqa: F401
from varq_torch.spaces.observations import simple_parts as all_leaves  # noqa: F401
from varq_torch.spaces.observations import leaves as numeric_leaves  # noqa: F401
from varq_torch.spaces.observations import width as flat_size  # noqa: F401
from varq_torch.spaces.observations import lowest_ids as discrete_starts  # noqa: F401
from varq_torch.spaces.observations import position_names as position_names  # noqa: F401
from varq_torch.spaces.observations import layout as layout  # noqa: F401
from varq_torch.spaces.observations import check_space as check_space  # noqa: F401
from varq_torch.spaces.observations import space_to_json as space_to_json  # noqa: F401
from varq_torch.spaces.observations import space_from_json as space_from_json  # noqa: F401
