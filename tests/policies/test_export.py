import csv
from pathlib import Path

import pytest

from varq_torch import InputError, TabularMDP, solve, train
from varq_torch.envs.tabular import TabularEnv


def read(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


class FromFile:
    """Acts from the file by the manual's rule alone."""

    def __init__(self, rows, horizon):
        self.rows, self.steps_left, self.rule = rows, horizon, rows[0]
        self.target = float(self.rule.get("first_target", 0))

    def act(self, state):
        layer = str(min(self.steps_left, int(self.rule["steps_left"])))
        rows = [row for row in self.rows if (row["steps_left"], row["state"]) == (layer, str(state))]
        row = next((row for row in rows if float(row.get("target_up_to", "inf")) >= self.target - 1e-9), rows[-1])
        if self.rule.get("reset") == "1":
            self.target = float(row["target_up_to"])
        return int(row["action"])

    def learn(self, reward):
        self.steps_left -= 1
        self.target = (self.target - float(self.rule.get("slack", 0)) - reward) / float(self.rule.get("gamma", 1))


@pytest.mark.parametrize("method", ["var", "mean", "target", "fallback", "firm", "soft"])
def test_the_file_acts_as_the_policy_does(method):
    problem = {"env": "ruin", "horizon": 8, "quantiles": None if method == "mean" else 16, "episodes": 0}
    result = (
        solve(**problem, method=method)
        if method in ("var", "mean")
        else train(**problem, steps=100, calibration=0, acting=method)
    )
    policy, env = result.policy(0.4), TabularEnv("ruin")
    policy.to_csv("policy.csv")
    mdp, rows = env.mdp, read("policy.csv")
    for seed in range(30):
        player, (state, _) = FromFile(rows, 8), env.reset(seed=seed)
        action = policy.start(state)
        for _ in range(8):
            assert player.act(mdp.state_ids[state]) == mdp.action_ids[action]
            state, reward, over, _, _ = env.step(action)
            if over:
                break
            player.learn(reward)
            action = policy.step(reward, state)


def test_the_commands_export_and_never_overwrite(varq, history):
    varq("solve", **history, export_policy="solved.csv")
    varq(
        "evaluate",
        train(**history, steps=400, quantiles=20, calibration=3000, acting="target").directory,
        export_policy="learned.csv",
    )
    for name in ("solved.csv", "learned.csv"):
        assert [row["action"] for row in read(name) if (row["steps_left"], row["state"]) == ("1", "2")] == ["1", "2"]
    assert "never overwritten" in varq("solve", export_policy="solved.csv", fails=True)


def test_ids_stay_text_and_a_model_is_needed():
    model = TabularMDP.from_rows(["=1+1"], ["-1"], ["=1+1"], [1], [1])
    solve(model, method="mean", horizon=1, episodes=0).policy().to_csv("policy.csv")
    assert read("policy.csv") == [{"steps_left": "1", "state": "'=1+1", "action": "-1"}]
    with pytest.raises(InputError, match="must be known"):
        train("trading", steps=50, episodes=0, calibration=0).policy().to_csv("other.csv")
