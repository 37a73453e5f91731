"""The kernels act as the torch code does, and all works without them."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from varq_torch import load, train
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


@pytest.mark.parametrize(
    ("settings", "seen"),
    [({"env": "machine", "source": "online", "horizon": 9, "batch": 32}, np.arange(10)),
     ({"env": "trading", "hidden": (16,)}, np.random.default_rng(0).random((10, 3), np.float32))],
)  # fmt: skip
def test_a_run_trains_acts_and_exports_without_them(monkeypatch, settings, seen):
    runtime = pytest.importorskip("onnxruntime")
    with monkeypatch.context() as patch:
        for name in ("acting", "acting_rules", "adam", "mirrors", "sweeps", "updates"):
            patch.setitem(sys.modules, f"varq_torch._kernels.{name}", None)
        budget = {"steps": 600, "quantiles": 8, "episodes": 50, "calibration": 400}
        run = train(**settings, **budget, compiled="off", export_policy="policy.onnx")
        assert not run._agent.values(None, 0.25).compiled and run.report.var is not None
        actions = run.policy().start(seen)
        values = run.policy().values(seen)
    inputs = {"observation": seen, "reward": np.zeros(10), "memory": np.zeros((10, 2))}
    inputs["action_mask"] = np.ones(values.shape[:2], bool)
    assert runtime.InferenceSession("policy.onnx").run(None, inputs)[0].tolist() == actions.tolist()
    np.testing.assert_allclose(load(run.directory).policy().values(seen), values, atol=1e-4)


def test_only_the_solvers_keep_kernels_elsewhere():
    package = Path(acting_rules.__file__).parents[1]
    homes = {
        path.relative_to(package).parts[0] for path in package.rglob("*.py") if "@compiled(" in path.read_text("utf-8")
    }
    assert homes == {"_kernels", "tabular", "policies"}
