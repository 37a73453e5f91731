"""Programs written against each released commit. Each passes on its commit as it stands, and must never be changed.

To see that: `git worktree add old COMMIT`, copy this file alone to a new folder, and run `pytest -k COMMIT` there with
`PYTHONPATH` set to the worktree.
"""

import copy
import dataclasses
import io
import json
import pickle

import numpy as np
import pytest
import torch

import varq_torch

SEEN = np.random.default_rng(0).normal(0, 0.1, (200, 4)).astype(np.float32)
pytestmark = pytest.mark.filterwarnings("ignore")


def saved_by_torch(thing):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("model", ["mlp", "implicit"])
def test_92afb5e_a_network_can_be_copied_hooked_and_changed(model):
    run = varq_torch.train("CartPole-v1", model=model, horizon=20, steps=2000, episodes=50, calibration=0)
    policy = run.policy()
    before = policy.start(SEEN)
    for clone in (pickle.loads(pickle.dumps(policy)), copy.deepcopy(policy), saved_by_torch(policy)):
        assert clone.step(np.ones(200), SEEN).tolist() == copy.deepcopy(policy).step(np.ones(200), SEEN).tolist()
    assert pickle.loads(pickle.dumps(run)).policy().start(SEEN).tolist() == before.tolist()
    for action in (0, 1):
        with run.q.register_forward_hook(lambda _, __, values, only=action: values - 50 * (torch.arange(2) != only)):
            assert set(policy.start(SEEN)) == set(copy.deepcopy(policy).start(SEEN)) == {action}
    calls, layer = [], next(each for each in run.q.modules() if isinstance(each, torch.nn.Linear))
    with layer.register_forward_pre_hook(lambda *_: calls.append(1)):
        assert policy.start(SEEN).tolist() == before.tolist() and calls
    weights = copy.deepcopy(run.q.state_dict())
    run.q.head.data.zero_()
    assert set(policy.start(SEEN)) == {0}
    run.q.load_state_dict(weights, assign=True)
    assert policy.start(SEEN).tolist() == before.tolist()
    run.q.head = torch.nn.Parameter(torch.zeros_like(run.q.head))
    assert set(policy.start(SEEN)) == set(pickle.loads(pickle.dumps(policy)).start(SEEN)) == {0}


def test_92afb5e_a_table_a_solution_and_a_loop_of_ones_own():
    run = varq_torch.train("machine", steps=100, quantiles=8, episodes=200, calibration=0, out="table")
    report, states = json.loads(json.dumps(dataclasses.asdict(run.report))), list(range(10))
    assert {"var", "var_lower_bound", "mean", "predicted", "lower", "upper", "level_gap", "run_dir"} <= report.keys()
    assert varq_torch.load("table").report == run.report and varq_torch.evaluate("table", alpha=0.5).alpha == 0.5
    for policy in (run.policy(0.1), varq_torch.solve("machine", quantiles=16, episodes=0).policy()):
        assert pickle.loads(pickle.dumps(policy)).start(states).tolist() == policy.start(states).tolist()
    with run.q.register_forward_hook(lambda _, __, values: values + 1e3 * torch.arange(2)):
        assert set(run.policy(0.1).start(states)) == {1}
    q, zeros = varq_torch.QTable(1, 1, 4), torch.zeros(8, dtype=torch.long)
    for kind in (varq_torch.VaRQ, varq_torch.IQN):
        loss = pickle.loads(pickle.dumps(kind(q, gamma=0.9)))
        loss(varq_torch.Transitions(zeros, zeros, torch.ones(8), zeros, zeros == 0)).backward()
        assert (loss.q.embedding.weight.grad < 0).all()


def test_0163738_cvar_thresholds_values_and_logs():
    run = varq_torch.train("machine", risk="cvar", steps=100, quantiles=8, episodes=200, calibration=0)
    assert copy.deepcopy(run.policy()).values(0).shape == (2, 8) and run.report.objective == run.report.cvar
    varq_torch.evaluate(run, export_log="log.csv", episodes=40)
    logged = varq_torch.train(data="log.csv", gamma=0.9, steps=50, quantiles=8, calibration=0, holdout=0.5)
    assert logged.report.logged_episodes == 40 and logged.report.columns["state"] == "state"
    assert copy.deepcopy(logged.policy(threshold=-5)).start([0, 0]).shape == (2,)
    assert varq_torch.evaluate(logged, env="machine", episodes=100, threshold=-5).chance > 0
    assert len(varq_torch.frontier(run, alpha=0.25, episodes=100).rows) == 2
