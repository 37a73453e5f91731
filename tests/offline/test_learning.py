import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.recorded import record
from varq_torch import InputError, evaluate, load, solve, train
from varq_torch.evaluation.logs.off_policy import weighted_var_bound
from varq_torch.offline.reader import read_log
from varq_torch.training.monitoring.logger import Logger

BRIEF = {"gamma": 1, "alpha": 0.3, "steps": 400, "quantiles": 40, "calibration": 9000}


@pytest.fixture
def logged(history):
    """Random play, in the file's own ids."""
    log = record(solve(**history, method="mean"), 20_000, 0, random=1.0)
    return log | {name: log[name] + 1 for name in ("observations", "actions", "next_observations")}


@pytest.mark.parametrize("settings", [{}, {"estimator": "weights"}, {"model": "mlp", "steps": 600, "quantiles": 16}])
def test_a_log_teaches_the_use_of_the_history_and_the_estimate_is_right(history, logged, settings):
    run = train(data=logged, **BRIEF | settings)
    report, policy = run.report, load(run.directory).policy()
    assert (report.var, report.logged_var, report.estimated_var, report.coverage) == (None, 4, 11, 1)
    # Half of the episodes count, each twice, and the chance of missing 11 is only 0.05 under α.
    assert (
        report.estimated_var_lower_bound == (-3 if "estimator" in settings else 11) and report.held_out_episodes == 2000
    )
    assert policy.start([1, 1]).tolist() == [1, 1] and policy.step([1, 8], [2, 2]).tolist() == [2, 1]
    real = evaluate(run.directory, env=history["env"], episodes=4000)
    assert (real.var, real.level_gap, real.estimated_var) == (11, 0, None)
    assert evaluate(run.directory, data=logged) == report


def test_cvar_is_learned_from_a_log(history, logged):
    run = train(data=logged, **BRIEF, risk="cvar")
    assert run.report.estimated_cvar == pytest.approx(4) == evaluate(run, env=history["env"], episodes=2000).cvar


def test_the_policy_keeps_to_what_was_tried_and_takes_the_logs_own_ids():
    rows = [f"{number},home,{'walk,1' if number > 2 else 'fly,100'},1" for number in range(60)]
    Path("log.csv").write_text("\n".join(["episode,state,action,reward,terminated", *rows]))
    policy = train(data="log.csv", **BRIEF | {"steps": 50}).policy()
    assert [policy.start(state) for state in ("home", "abroad")] == ["walk", "walk"]
    assert policy.start("home", action_mask=[1, 0]) == "fly"


def test_too_little_data_gives_no_estimate():
    log = record(solve("inventory1", quantiles=8, episodes=0), 500, 0)
    for estimator, cause in (("model", "cover only"), ("weights", "too few")):
        report = train(
            data=log, gamma=0.9, horizon=100, steps=20, quantiles=4, calibration=0, estimator=estimator
        ).report
        assert report.estimated_var is report.estimated_var_lower_bound is None and cause in report.estimate_note


def test_the_weighted_bound_has_its_coverage():
    """The policy's returns are standard normal. It is followed a third of the time; the rest are anything."""
    rng = np.random.default_rng(0)
    bounds = np.array(
        [weighted_var_bound(rng.normal(size=3000), 3.0 * (rng.random(3000) < 1 / 3), 0.25) for _ in range(300)]
    )
    assert np.mean(bounds > -0.6745) <= 0.05 and np.median(bounds) > -1


def test_numeric_logs_are_exported_learned_resumed_and_measured(monkeypatch):
    source = train("trading", steps=300, quantiles=4, hidden=(8,), episodes=0, calibration=0)
    report = evaluate(source, episodes=60, export_log="played.csv")
    log = read_log("played.csv", None).log
    assert log.observation.shape == (600, 3) and log.reward.sum() == pytest.approx(60 * report.mean)
    with Path("played.csv").open() as file:
        assert next(csv.reader(file))[:3] == ["episode", "step", "observation_0"]

    settings = {"data": "played.csv", "gamma": 1, "steps": 40, "quantiles": 4, "hidden": (8,)}
    calm, recorded = train(**settings), Logger.record
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Logger, "record", lambda logger, *losses: (recorded(logger, *losses), 1 / (logger._step - 20)))
        train(**settings, out="broken", checkpoint_every=0)
    with pytest.raises(InputError, match="Pass that again"):
        train(resume="broken")
    assert replace(train(resume="broken", data="played.csv").report, run_dir=calm.report.run_dir) == calm.report
    assert evaluate(calm, env="trading", episodes=20).var is not None
    with pytest.raises(InputError, match="3 numbers"):
        evaluate(calm, env="CartPole-v1")


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"env": "ruin"}, "no meaning with --data"), ({"source": "online"}, "no environment"), ({"holdout": 2}, "holdout"),
     ({"columns": {"episode": "x"}}, "for a CSV file"), ({"data": None, "holdout": 0.1}, "without --data"),
     ({"data": "gone.csv"}, "no such file")],
)  # fmt: skip
def test_bad_combinations_are_refused(logged, settings, message):
    with pytest.raises(InputError, match=message):
        train(**{"data": logged} | settings)
