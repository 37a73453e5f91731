"""The kernels act as the torch code does. tests/policies/test_onnx.py checks that all works without them."""

from pathlib import Path

import numpy as np
import pytest
import torch

from varq_torch._kernels import acting_rules
from varq_torch.policies.builtin_rules import ACTING_RULES, Markov
from varq_torch.policies.rules import Quantiles

RULES = [*ACTING_RULES.values(), Markov(np.arange(16.0))]
MIRRORED_RULES = [rule for rule in RULES if acting_rules.is_mirrored(rule)]


@pytest.mark.parametrize(("shortfalls", "tail"), [(False, None), (True, None), (False, 0.001)])
@pytest.mark.parametrize("rule", MIRRORED_RULES)
def test_each_rule_is_the_plain_one(rule, shortfalls, tail):
    rng = np.random.default_rng(0)
    values = np.sort(rng.normal(size=(60, 5, 16)) * rng.random((60, 5, 1)))
    targets = 2 * rng.normal(size=(60, 40))
    valid = (rng.random((60, 5)) < 0.7) | (np.arange(5) == 2)
    offsets = np.geomspace(0.01, 1, 16) if shortfalls else None
    plain = Quantiles(
        torch.tensor(values), torch.tensor(valid), None if offsets is None else torch.tensor(offsets), tail
    )
    actions, _, aimed, regret = acting_rules.decide(rule, plain.grid, offsets, values, valid, targets, None)
    assert np.array_equal(actions, rule.choose(plain, torch.tensor(targets)))
    assert np.array_equal(aimed, rule.aimed(plain, torch.tensor(targets)))
    np.testing.assert_allclose(regret, (rule.worth(plain) + plain.sunk).amax(1, True) - rule.worth(plain), atol=1e-12)


def test_only_the_solvers_keep_kernels_elsewhere():
    package = Path(acting_rules.__file__).parents[1]
    homes = {
        path.relative_to(package).parts[0] for path in package.rglob("*.py") if "@compiled(" in path.read_text("utf-8")
    }
    assert homes == {"_kernels", "tabular", "policies"}
