# TEMP-ALIAS
from varq_torch.api.evaluator import Evaluator as Entry  # noqa: F401
from varq_torch.api.evaluator import Scenario as Place  # noqa: F401
