"""Runs saved in each format version, which every later release must open. Never make these files again."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from varq_torch import IQN, ActingRule, HistoryEnv, InputError, VaRQ, evaluate, load, train

SAVED, SECOND = Path(__file__).parent / "format-1", Path(__file__).parent / "format-2"
SIXTH, SEVENTH, EIGHTH, NINTH = (SAVED.with_name(f"format-{version}") for version in (6, 7, 8, 9))


def figures(report):
    return report.predicted, report.var, report.mean, report.episodes


def test_a_table_opens_whole():
    run = load(SAVED / "table")
    assert (run.report.start, run.report.var, run.report.lower) == ("first", 11, 11)
    assert run.report.acting == evaluate(run).acting == evaluate(run, alpha=0.9).acting == "target"
    assert run.policy().first_target == run.report.first_target == pytest.approx(10.999845)
    assert evaluate(run).predicted == pytest.approx(run.report.predicted)
    assert (evaluate(run).var, evaluate(run, alpha=0.9).var) == (11, 18)


def test_a_network_opens_whole():
    run = load(SAVED / "network")
    assert run.report.var == pytest.approx(-13.09502)
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-3)


def test_an_unfinished_run_carries_on():
    report = train(resume=shutil.copytree(SAVED / "unfinished", "run")).report
    assert figures(report) == pytest.approx(figures(load(SAVED / "network").report), rel=1e-2)


def test_runs_of_version_2_open_whole():
    cvar, network, logged = (load(SECOND / name) for name in ("cvar", "network", "log"))
    assert (cvar.report.cvar, evaluate(cvar).cvar, evaluate(cvar).lower) == pytest.approx((4, 4, 4))
    assert (network.report.acting, network.report.var) == ("soft", pytest.approx(-8.587725))
    assert figures(evaluate(network)) == pytest.approx(figures(network.report), rel=1e-3)
    policy = logged.policy()
    policy.start([0, 0])
    assert logged.report.estimated_var == 11 and policy.step([1, 8], [1, 1]).tolist() == [1, 0]


def test_an_unfinished_run_of_version_2_carries_on():
    run = train(resume=shutil.copytree(SECOND / "unfinished", "run"))
    assert run.report.predicted == pytest.approx(load(SECOND / "network").report.predicted, rel=1e-2)


@pytest.mark.parametrize(("version", "predicted", "acting"), [(2, 0.0646965, "firm"), (3, 0.056475, "mean")])
def test_an_online_table_opens_whole(version, predicted, acting):
    run = load(SAVED.with_name(f"format-{version}") / "table")
    assert (run.report.predicted, run.report.acting) == (pytest.approx(predicted, rel=1e-5), acting)
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-5)


def test_runs_of_version_4_open_whole():
    amounts, logged = (load(SAVED.with_name("format-4") / name) for name in ("amounts", "log"))
    assert amounts.report.test_env == "hedge" and amounts.report.training_var != amounts.report.var
    assert figures(evaluate(amounts)) == pytest.approx(figures(amounts.report), rel=1e-2)
    policy = logged.policy()
    assert [policy.start({"state": 0}), policy.step(1, 0), policy.step(1, 0)] == [1, 1, 0]
    assert logged.report.estimated_var == 2


def test_runs_of_version_5_open_whole():
    tail, focus, logged = (load(SAVED.with_name("format-5") / name) for name in ("tail", "focus", "log"))
    assert (tail.report.var, tail.policy().levels[0]) == pytest.approx((-2.428998, 0.000625))
    assert figures(evaluate(tail)) == pytest.approx(figures(tail.report), rel=1e-3)
    assert focus.policy().start([[12], [28]])[:, 0] == pytest.approx([11.8955, 28.1183], abs=0.01)
    rows = [{"grade": "good", "income": None}, {"grade": "poor", "income": 1}]
    assert [logged.policy().start(row) for row in rows] == ["lend", "decline"]


@pytest.mark.parametrize(("name", "var", "acting"), [("network", 1.340955, "soft"), ("amounts", -1.128968, "level")])
def test_runs_of_version_6_open_whole(name, var, acting):
    run = load(SIXTH / name)
    assert (run.report.var, run.report.acting) == (pytest.approx(var), acting)
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-3)


def test_a_run_of_version_6_asks_for_the_users_own_parts():
    class Gentle(VaRQ):
        pass

    class Cautious(ActingRule):
        def scores(self, quantiles, targets):
            return quantiles.average((quantiles.values[:, None] - targets[:, :, None, None]).clamp(max=0))

    with pytest.raises(InputError, match="Gentle"):
        load(SIXTH / "own")
    report = evaluate(SIXTH / "own", algo=Gentle, acting=Cautious())
    assert figures(report) == pytest.approx((0.2917296, 4.272613, 4.782537, 200), rel=1e-3)


def test_an_unfinished_run_of_version_6_carries_on():
    run = train(resume=shutil.copytree(SIXTH / "unfinished", "run"))
    assert run.report.predicted == pytest.approx(load(SIXTH / "network").report.predicted, rel=1e-2)


def test_a_pickled_policy_carries_on_its_episodes():
    """A network for the two-step bet, pickled after the first action of two episodes."""
    policy = pickle.loads((SIXTH / "policy.pickle").read_bytes())
    assert policy.step([1, 8], [1, 1]).tolist() == [1, 0] and policy.first_target == pytest.approx(6.85034)
    assert policy.values(1, steps_left=1)[:, -1] == pytest.approx([3.000327, 10.000916], rel=1e-5)


def test_a_discrete_part_that_was_learned_as_a_range_stays_one():
    run = load(SIXTH / "ranges")
    action = run.policy().start([[100, 0], [40, 0]])
    assert action["treaty"].tolist() == [1, 1] and action["equity"][:, 0] == pytest.approx([0.39191, 0.40412], abs=1e-4)
    assert run.policy(0.3).first_target == pytest.approx(1.388583, rel=1e-3)  # it calibrates as it did
    assert evaluate(run, test_env_kwargs={"catastrophe": 0.15}).var == pytest.approx(59.66511, rel=1e-3)
    assert train(warm_start=run, steps=100, calibration=0, episodes=20).q.width == 2


def test_runs_of_version_7_open_whole():
    choices, limited = load(SEVENTH / "choices"), load(SEVENTH / "limit")
    assert evaluate(choices).var == pytest.approx(-58.65035, rel=1e-3) and choices.q.choices == 4
    report = evaluate(limited)
    assert (report.limit, report.price, report.var) == pytest.approx((125, 467.7877, 132.5557), rel=1e-4)
    policy = pickle.loads((SEVENTH / "policy.pickle").read_bytes())
    assert policy.quantiles(0.5) == pytest.approx([241.4118] * 2, rel=1e-4)
    assert policy.step([0, 0], [[80, 1], [140, 1]]).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("folder", "samples", "predicted", "total"),
    [(SEVENTH / "unfinished-all-levels", 0, -0.566761, -129.40626),
     (SEVENTH / "unfinished-sampled", 4, -0.729179, -126.74909),
     (EIGHTH / "unfinished", 2, -1.302947, -130.63774)],
    ids=["algorithm 2", "algorithm 3", "version 8"],
)  # fmt: skip
def test_an_unfinished_sweep_carries_on_with_the_algorithm_that_it_began_with(folder, samples, predicted, total):
    """The figures are those of the same runs, finished by the release that began them."""
    run = train(resume=shutil.copytree(folder, "run"))
    assert run.report.samples == run.settings["samples"] == samples
    assert (run.report.predicted, run.q.embedding.weight.sum().item()) == pytest.approx((predicted, total), rel=1e-3)


def test_a_run_of_version_8_keeps_its_algorithms_parameters_and_asks_for_its_distortion():
    class Tempered(IQN):
        def __init__(self, *given, **options):
            super().__init__(*given, **options)
            self.temperature = torch.nn.Parameter(torch.zeros(()))

    with pytest.raises(InputError, match="own distortion"):
        load(EIGHTH / "own", algo=Tempered)
    run = load(EIGHTH / "own", algo=Tempered, distortion=lambda tau: tau / 2)
    assert run.algorithm.temperature.item() == pytest.approx(0.6425, abs=1e-4)
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-3)


def test_pickled_solved_policies_act_and_the_later_one_has_values():
    earlier, later = (pickle.loads((folder / "solved.pickle").read_bytes()) for folder in (SEVENTH, EIGHTH))
    assert earlier.start([4, 8]).tolist() == later.start([4, 8]).tolist()
    assert later.values(8)[2] == pytest.approx([0, 0.81, 0.81, 1.71, 1.71, 1.71, 1.71, 1.71])
    with pytest.raises(InputError, match="only its best actions"):
        earlier.values(8)


def test_a_run_of_version_9_opens_whole():
    run = load(NINTH / "actor")
    assert [run.settings[name] for name in ("tail_weight", "return_scale", "warped_lookahead")] == [0.5, 3, 4]
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-3)


def test_the_settings_that_had_other_keys_up_to_version_8_keep_their_values():
    folder = Path(shutil.copytree(NINTH / "actor", "run"))
    manifest = json.loads((folder / "run.json").read_text())
    recipe = manifest["recipe"]
    recipe["care"] = recipe.pop("tail_weight")
    recipe["magnify"] = recipe.pop("return_scale")
    recipe["focused_lookahead"] = recipe.pop("warped_lookahead")
    recipe["pools_time"] = recipe.pop("pool_time")
    (folder / "run.json").write_text(json.dumps(manifest | {"format_version": 8}))
    assert load(folder).settings == load(NINTH / "actor").settings


def test_a_run_that_lacks_a_setting_of_its_own_version_is_damaged():
    folder = Path(shutil.copytree(NINTH / "actor", "run"))
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["recipe"]["exploration"]
    (folder / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="damaged"):
        load(folder)


def test_a_run_of_version_10_keeps_its_baseline_and_its_periods():
    class Fee(HistoryEnv):
        horizon = 3
        actions = Discrete(2)
        days = np.arange("2020-01-01", "2021-01-01", dtype="datetime64[D]")

        def begin(self, day, rng):
            return {}

        def move(self, state, action, rng):
            return 100 + action * np.sin(state["day"] + 1.0)

        def observe(self, state):
            return [np.sin(state["day"]), state["step"]]

    run = load(SAVED.with_name("format-10") / "history", env=Fee)
    assert (run.report.period_start, run.report.episodes) == ("2020-10-01", 89)
    assert run.report.predicted == pytest.approx(300, abs=2)
    assert run.settings["constants"]["baseline"]["latest_start"] == 1
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), abs=1e-2)


def test_a_run_of_version_11_opens_whole():
    run = load(SAVED.with_name("format-11") / "baseline")
    assert run.q._return_baseline and run.settings["constants"]["baseline"]["latest_start"] == 0.15
    assert figures(evaluate(run)) == pytest.approx(figures(run.report), rel=1e-3)
