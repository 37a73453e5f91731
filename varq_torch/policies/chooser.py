"""The chooser."""

from varq_torch.policies.learned import Chooser as Chooser  # noqa: F401
from varq_torch.policies.learned import ProposingChooser as ProposingChooser  # noqa: F401
from varq_torch.policies.learned import Decision as Decision  # noqa: F401
