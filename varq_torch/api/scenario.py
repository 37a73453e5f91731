from varq_torch.api.evaluator import Scenario  # noqa: F401
