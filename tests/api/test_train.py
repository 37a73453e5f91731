import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import varq_torch
from benchmarks.trainer import make_trainer
from varq_torch import InputError, TabularMDP, evaluate, load, solve, train
from varq_torch.exceptions import LearningWarning

SHORT = {"steps": 40, "quantiles": 8, "calibration": 3000}


@pytest.mark.parametrize("settings", [{}, {"levels": "lower"}, {"samples": 8}])
def test_the_learner_uses_the_history(history, settings):
    report = train(**history, **settings, steps=400, quantiles=40, calibration=20_000).report
    assert report.var == report.var_lower_bound == report.lower == 11
    assert report.time_index and report.level_gap == 0


def test_learner_and_solver_earn_17_on_two_step(shared):
    problem = {"env": shared / "small" / "two-step.csv", "gamma": 1, "horizon": 2, "alpha": 0.3}
    assert train(**problem, steps=400).report.var == solve(**problem).report.var == 17


def test_the_paper_preset():
    trainer = make_trainer(env="machine", preset="paper")
    recipe, table = trainer.learner.recipe, trainer.learner.q.embedding.weight
    assert [recipe.learning.learning_rate(i / 20_000) for i in (0, 777, 19_999)] == pytest.approx(
        [100 * 0.1 ** (0.0003 * i) for i in (0, 777, 19_999)]
    )
    assert tuple(map(recipe.to_dict().get, ("quantiles", "target", "time_index", "calibration"))) == (
        256,
        "reset",
        "off",
        0,
    )
    trainer.learner.initialize(trainer.source.scaling)
    assert (table[:, 1:] == 0).all()  # the best return, since no reward is positive
    for _ in zip(range(50), trainer.updates(), strict=False):
        pass
    assert (table[:, 0] == -10).all()  # pinned to -20 / (1 - 0.9), in units of the reward range


@pytest.mark.parametrize(("env", "index"), [("FrozenLake-v1", "on"), ("Taxi-v4", "off"), ("CliffWalking-v1", "off")])
def test_the_time_index_is_used_where_the_horizon_matters(env, index):
    assert make_trainer(env=env, quantiles=2).learner.recipe.q_function.time_index == index


def test_the_same_seed_gives_the_same_run():
    before = torch.get_rng_state()
    first, again, other = (train("machine", **SHORT, samples=3, episodes=200, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.q.embedding.weight, again.q.embedding.weight)
    assert not torch.equal(first.q.embedding.weight, other.q.embedding.weight)
    assert replace(first.report, run_dir="") == replace(again.report, run_dir="")
    assert [run.directory.name for run in (first, again, other)] == ["machine", "machine-2", "machine-3"]
    assert torch.equal(before, torch.get_rng_state())


def test_the_folder_is_all_that_loading_needs(history):
    run = train(**history | {"alpha": np.float32(0.25)}, **SHORT, seed=np.int64(3))
    Path(history["env"]).unlink()
    shutil.move(run.directory, "moved")
    loaded = load("moved")
    assert torch.equal(loaded.q.embedding.weight, run.q.embedding.weight)
    assert loaded.report == evaluate("moved") == replace(run.report, run_dir="moved")
    assert loaded.policy(alpha=0.6).first_target == run.policy(alpha=0.6).first_target
    assert {path.suffix for path in Path("moved").iterdir() if "tfevents" not in path.name} == {".json", ".safetensors"}


def test_tensorboard_gets_curves_pictures_and_hyperparameters(history):
    events = EventAccumulator(str(train(**history, **SHORT).directory)).Reload()
    curves = {"train/loss", "train/step_size", "values/w1_to_dp", "values/crossing_rate", "eval/var", "eval/mean"}
    assert all(len(events.Scalars(tag)) >= 10 for tag in curves)
    assert set(events.Tags()["images"]) == {"pictures/quantile_function", "pictures/returns", "pictures/greedy_action"}
    assert events.PluginTagToContent("hparams")


def test_a_run_never_overwrites():
    Path("mine").mkdir()
    Path("mine/notes").write_text("keep")
    with pytest.raises(InputError, match="not empty"):
        train(out="mine")
    assert [path.name for path in Path("mine").iterdir()] == ["notes"]


def test_damaged_and_newer_runs_are_named(history):
    folder = train(**history, **SHORT).directory
    (folder / "weights.safetensors").write_bytes(b"nonsense")
    with pytest.raises(InputError, match=r"weights\.safetensors is damaged"):
        load(folder)
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        load(folder)


def test_every_public_name_loads():
    assert all(getattr(varq_torch, name) for name in varq_torch.__all__)
    with pytest.raises(InputError, match="Did you mean 'quantiles'"):
        train(quantile=3)


def test_returns_far_from_zero_are_reached():
    rows = [(0, 0, 0, 1, 1000), (0, 1, 0, 1, 1010)]
    model = TabularMDP.from_rows(*zip(*rows, strict=True))
    report = train(model, steps=600, quantiles=4, episodes=10, calibration=0).report
    assert report.level_gap == 0 and report.predicted == pytest.approx(10_100, abs=5)


def test_skipped_calibration_is_reported_and_can_follow_later(history):
    run = train(**history | {"episodes": 0}, **SHORT, device=torch.device("cpu"))
    assert (run.report.calibration_episodes, run.report.first_target) == (0, run.report.predicted)
    assert evaluate(run.directory, episodes=100).calibration_episodes == 3000
    assert evaluate(run.directory, episodes=100, alpha=0.002).calibration_episodes == 0


def test_a_long_view_does_not_lift_values_past_any_return():
    run = train("FrozenLake-v1", horizon=30, quantiles=8, steps=300, episodes=0, lr=0.3, final_lr=0.01)
    assert run.q.embedding.weight.max() < 1.1


def test_the_time_index_follows_var_and_not_the_mean():
    """The best mean gambles at once, whatever the horizon. For VaR, an endless annuity of 1 would beat a sure 15."""
    rows = [(0, 0, 2, 0.5, 400), (0, 0, 2, 0.5, 0), (0, 1, 1, 1, 1), (0, 2, 2, 1, 15), (1, 0, 1, 1, 1)]
    model = TabularMDP.from_rows(*zip(*rows, strict=True))
    report = train(model, gamma=0.99, horizon=10, steps=600, quantiles=8, episodes=500, calibration=3000).report
    assert report.time_index and report.var == 15


def test_a_run_that_has_learned_nothing_says_so(history):
    with pytest.warns(LearningWarning, match="learned nothing"):
        run = train("MountainCar-v0", horizon=20, steps=500, quantiles=4, hidden=(8,), episodes=10, calibration=0)
    assert run.report.learned_nothing and evaluate(run.directory) == run.report
    assert not train(**history, source="online", steps=3000, calibration=3000).report.learned_nothing


def test_a_policy_shows_its_values_in_the_users_units(history):
    policy = train(**history, steps=600, quantiles=4, calibration=0).policy()
    assert policy.values(1, steps_left=1) == pytest.approx(np.array([[3, 3, 3, 3], [-4, -4, 10, 10]]), abs=0.05)
    assert policy.values([0, 0]).shape == (2, 2, 4) and np.isnan(policy.values(0)[1]).all()


def test_the_harmonic_schedule_of_algorithm_2():
    trainer = make_trainer(env="machine", quantiles=4, optimizer="sgd", schedule="harmonic", lr=0.5, final_lr=0.1)
    assert [trainer.learning_rate(progress) for progress in (0, 0.25, 1)] == pytest.approx([0.5, 0.25, 0.1])
    assert np.isfinite(next(trainer.updates()))
