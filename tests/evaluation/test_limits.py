"""The best mean within a limit."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from scipy.stats import norm

from varq_torch import ArrayEnv, InputError, Quantiles, evaluate, frontier, load, solve, train
from varq_torch.exceptions import LimitWarning
from varq_torch.policies.builtin_rules import Weighted, WeightedShortfall


class Funds(ArrayEnv):
    """One choice of how much risk to take. A share x earns x + 2x·N(0, 1), whose VaR at 0.1 is −1.563x."""

    horizon = 1
    actions = Discrete(5)

    def begin(self, count, rng):
        return {}

    def move(self, state, action, rng):
        return action / 4 * rng.normal(1, 2, len(action))

    def observe(self, state):
        return [state["step"]]


BRIEF = {"alpha": 0.1, "steps": 20_000, "update_every": 32, "hidden": (64, 64), "lr": 0.03, "episodes": 4000}
TAIL = {"var": 1 + 2 * norm.ppf(0.1), "cvar": 1 - 2 * norm.pdf(norm.ppf(0.1)) / 0.1}


@pytest.mark.parametrize("risk", ["var", "cvar"])
def test_it_takes_as_much_risk_as_the_limit_allows(risk):
    """benchmarks/checks/limits.py checks the same with continuous actions."""
    run = train(Funds(), risk=risk, **BRIEF, out="run")
    limit = 0.62 * TAIL[risk]
    report = evaluate(run, limit=limit)
    action = run.policy(limit=limit).start([0.0])
    assert 0.45 < action / 4 <= 0.62
    assert report.limit_met and getattr(report, risk) > limit and report.objective == report.mean
    assert report.limit_confirmed == (getattr(report, f"{risk}_lower_bound") >= limit)
    assert ("confirmed by the fresh episodes" if report.limit_confirmed else "NOT CONFIRMED") in str(report)
    assert pickle.loads(pickle.dumps(run.policy(limit=limit))).start([0.0]) == action
    least_mean = 0.9 if risk == "var" else 0.7  # A CVaR run's boldest policy is not the risk-neutral one.
    assert evaluate(run, limit=-100).mean > least_mean
    with pytest.warns(LimitWarning, match="limit of 0.5 cannot be met"):
        unmet = evaluate(run, limit=0.5)
    assert (unmet.limit_met, unmet.limit_confirmed, unmet.var) == (False, False, run.report.var)


def check_refuses_rewards_that_are_not_finite(session):
    """An export takes seconds, so this check shares the next test's."""
    inputs = {"observation": np.zeros((1, 1), np.float32), "action_mask": np.ones((1, 5), bool)}
    memory = session.run(None, inputs | {"reward": np.zeros(1), "memory": np.zeros((1, 2))})[1]
    for reward in (np.nan, np.inf, -np.inf):
        with pytest.raises(Exception, match="out of data bounds"):
            session.run(None, inputs | {"reward": np.array([reward]), "memory": memory})


def test_a_run_keeps_its_own_limit_and_exports_what_was_measured():
    pytest.importorskip("torch", minversion="2.13")
    runtime = pytest.importorskip("onnxruntime")
    report = train(Funds, limit=-1, **BRIEF, out="run").report
    run = load("run")
    assert run.report == report and run.settings["limit"] == -1 and run.policy().start([0.0]) == 2
    run.policy().to_onnx("policy.onnx")
    session = runtime.InferenceSession("policy.onnx")
    notes = {name: json.loads(text) for name, text in session.get_modelmeta().custom_metadata_map.items()}
    assert json.loads(Path("policy.onnx.json").read_text("utf-8")) == notes
    assert notes["measured"]["var"] == report.var
    check_refuses_rewards_that_are_not_finite(session)
    assert (notes["measure"], notes["alpha"], notes["limit"], notes["run"]["name"]) == ("var", 0.1, -1, "run")
    assert (notes["measured"]["mean"], notes["measured"]["limit_confirmed"]) == (report.mean, True)
    with pytest.raises(InputError, match="pass the environment again"):
        run.policy(limit=-0.5)

    rows = frontier("run", env=Funds, alpha=0.1, limits=(-0.5, -1.1)).limits_rows
    assert [row["mean"] for row in rows] == pytest.approx([1, 0.5, 0.25, 0], abs=0.1)
    assert all(row["mean_low"] <= row["mean"] <= row["mean_high"] for row in rows)


@pytest.mark.parametrize(
    ("trained", "asked", "words"),
    [
        ({"algo": "iqn"}, {}, "A limit needs VaR-Q's values"),
        ({"risk": "cvar", "mean_weight": 0.5}, {}, "without --mean-weight"),
        ({}, {"threshold": 1}, "Give one of them"),
        ({}, {"calibrate": False}, "kept by calibration"),
        ({}, {"limit": float("nan")}, "limit must lie in"),
    ],
)
def test_what_cannot_keep_a_limit_says_why(trained, asked, words):
    with pytest.raises(InputError, match=words):
        train(Funds, steps=50, hidden=(4,), episodes=0, **trained).policy(**{"limit": 0} | asked)


def test_a_solved_model_gambles_only_as_far_as_the_limit_allows(history):
    """With a prize of 12 the gamble has the better mean. Gambling only after the 8 keeps a VaR of 4."""
    (file := Path(history["env"])).write_text(file.read_text().replace("0.5,10", "0.5,12"))
    settings = history | {"alpha": 0.1}
    report = solve(**settings, limit=4).report
    assert (report.var, report.mean, report.limit_confirmed) == (4, pytest.approx(8, abs=0.1), True)
    assert solve(**settings, limit=-5).report.mean == pytest.approx(8.5, abs=0.1)
    with pytest.warns(LimitWarning, match="cannot be met"):
        assert solve(**settings, limit=4.5).report.limit_met is False


def test_the_rules_score_what_they_say():
    """On quantiles of normal returns, whose chances and shortfalls are known."""
    means, deviations = np.array([0.0, 1.0, 2.0]), np.array([0.5, 1.5, 4.0])
    values = means[:, None] + deviations[:, None] * norm.ppf((np.arange(2000) + 0.5) / 2000)
    quantiles, lead = Quantiles(torch.tensor(values)[None], torch.ones(1, 3, dtype=bool)), (means + 1) / deviations
    target, shortfall = torch.tensor([[-1.0]]).double(), deviations * (norm.pdf(lead) - lead * norm.cdf(-lead))
    for price in (0.5, 3, 10, 40, 300):
        assert Weighted(price).choose(quantiles, target) == np.argmax(means + price * norm.cdf(lead))
        assert WeightedShortfall(price).choose(quantiles, target) == np.argmax(means - price * shortfall)
