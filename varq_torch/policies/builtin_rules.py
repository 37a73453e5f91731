"""Built-in rules."""

from varq_torch.policies.rules import rule_of as make_rule  # noqa: F401
from varq_torch.policies.rules import name_of as rule_name  # noqa: F401
from varq_torch.policies.rules import ACTING_RULES as ACTING_RULES  # noqa: F401
from varq_torch.policies.rules import NEAR_MISS as NEAR_MISS  # noqa: F401
from varq_torch.policies.rules import Target as Target  # noqa: F401
from varq_torch.policies.rules import Fallback as Fallback  # noqa: F401
from varq_torch.policies.rules import Smooth as Smooth  # noqa: F401
from varq_torch.policies.rules import Markov as Markov  # noqa: F401
from varq_torch.policies.rules import Level as Level  # noqa: F401
from varq_torch.policies.rules import Weighted as Weighted  # noqa: F401
from varq_torch.policies.rules import WeightedShortfall as WeightedShortfall  # noqa: F401
