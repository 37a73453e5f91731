"""Presets, the settings of each method, and the constants."""

import json
import shutil
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import get_args

import pytest

from varq_torch import InputError, load, train
from varq_torch.config.constants import Constants
from varq_torch.config.presets import PRESETS, RULE_KEYS
from varq_torch.config.settings import PresetName, ProblemSettings, TrainSettings
from varq_torch.envs.make import make_problem
from varq_torch.training.planning.defaults import make_recipe, resolved_settings
from varq_torch.training.storage.upgrades import as_fingerprinted

SAVED = Path(__file__).parents[1] / "storage"
TINY = {"steps": 160, "episodes": 0, "calibration": 0, "batch": 32, "quantiles": 16}
RUNS = {
    "table": {"env": "machine", "source": "online", "horizon": 4, "gamma": 1},
    "network": {"env": "trading", "hidden": 8},
    "actor": {"env": "hedge", "env_kwargs": {"days": 3}, "hidden": 8, "alpha": 0.05},
}


@cache
def problem(env):
    return make_problem(ProblemSettings(env))


def recipe(env, **settings):
    return make_recipe(TrainSettings.of(**settings), problem(env))


def weights(run):
    return [each.tolist() for each in run.q.parameters()]


@cache
def usual_weights(kind):
    return weights(train(**TINY | RUNS[kind]))


@pytest.mark.parametrize(
    ("env", "settings", "preset"),
    [("machine", {"alpha": 0.01}, "swept-table"), ("machine", {"source": "online"}, "table"),
     ("machine", {"source": "online", "alpha": 0.05}, "table-low-alpha"), ("trading", {"alpha": 0.1}, "network"),
     ("trading", {"alpha": 0.0999}, "network-low-alpha"), ("hedge", {}, "actor-critic"),
     ("hedge", {"alpha": 0.05, "risk": "cvar"}, "actor-critic-low-alpha")],
)  # fmt: skip
def test_the_task_and_the_level_choose_a_preset(env, settings, preset):
    assert recipe(env, **settings).preset == preset


def test_the_flag_offers_every_preset():
    assert set(get_args(PresetName)) == set(PRESETS)


def test_a_preset_holds_only_settings_that_default_to_none():
    """Any other default counts as given, and would override the preset."""
    open_settings = {field.name for field in fields(TrainSettings) if field.default is None}
    for preset in PRESETS.values():
        assert preset.keys() | preset["for_cvar"].keys() <= open_settings | RULE_KEYS.keys()


@pytest.mark.parametrize(("env", "preset"), [("hedge", "actor-critic"), ("trading", "network-low-alpha")])
def test_with_a_named_preset_only_the_level_differs(env, preset):
    above, below = (recipe(env, alpha=alpha, preset=preset) for alpha in (0.1, 0.0999))
    assert replace(above, alpha=0.0999) == below


def test_a_preset_can_be_undone_setting_by_setting():
    usual = recipe("hedge", alpha=0.0999, preset="actor-critic")
    settings = resolved_settings(usual, problem("hedge")) | {"preset": "actor-critic-low-alpha"}
    assert replace(recipe("hedge", **settings), preset="actor-critic") == usual


def test_the_run_says_which_preset_it_took(capsys):
    run = train("machine", steps=2, quantiles=4, episodes=0, progress=True)
    assert "Preset: swept-table" in capsys.readouterr().err
    saved = json.loads((run.directory / "run.json").read_text())
    assert run.report.preset == saved["recipe"]["preset"] == saved["report"]["preset"] == "swept-table"


@pytest.mark.parametrize(
    ("kind", "change"),
    [("actor", {"tail_weight": 0}), ("actor", {"return_scale": 3}), ("actor", {"countdown": 0}),
     ("actor", {"proposals": 1}), ("actor", {"tail": 0}), ("actor", {"constants": {"noise": {"shift": 0.1}}}),
     ("network", {"interpolate": False}), ("network", {"octaves": 0}), ("network", {"early_kappa": 0.3}),
     ("network", {"time_weight": 0.5}),
     ("network", {"constants": {"optimizer": {"betas": (0.5, 0.9)}}}), ("table", {"pool_time": "off"}),
     ("table", {"constants": {"online": {"least_warm_up": 10}}})],
    ids=str,
)  # fmt: skip
def test_each_setting_changes_what_is_learned(kind, change):
    assert weights(train(**TINY | RUNS[kind] | change)) != usual_weights(kind)


def test_values_are_clipped_unless_that_is_turned_off(history):
    def highest(clip):
        settings = history | {"episodes": 0, "quantiles": 4, "samples": 0, "lr": 5.0, "final_lr": 5.0}
        return train(**settings, steps=20, clip=clip).q.embedding.weight.max()

    assert highest("off") > highest("on")


def test_calibration_chooses_among_the_ways_that_are_given():
    report = train("machine", steps=2, quantiles=4, horizon=3, episodes=10, calibration=400, ways="soft").report
    assert (report.acting, report.calibration_episodes) == ("soft", 400)


def test_calibration_heeds_its_constants():
    def episodes(**constants):
        settings = {"steps": 2, "quantiles": 4, "horizon": 3, "episodes": 10, "calibration": 400}
        return train("machine", **settings, constants={"calibration": constants}).report.calibration_episodes

    assert (episodes(), episodes(tail_episodes=1000)) == (400, 0)


def test_turning_a_method_off_is_never_refused():
    off = {"tail_weight": 0, "return_scale": 1, "countdown": 0, "action_warping": False, "octaves": 0, "tail": 0}
    assert recipe("machine", **off) == recipe("machine")


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [("trading", {"tail_weight": 0.5}, "no meaning with discrete actions"),
     ("hedge", {"preset": "network"}, "choose actor-critic or actor-critic-low-alpha"),
     ("hedge", {"tail_weight": 0.5, "risk": "cvar"}, "no meaning with --risk cvar"),
     ("trading", {"tail": 0.01, "risk": "cvar"}, "shortfalls"), ("trading", {"ways": ["level"]}, "continuous actions"),
     ("trading", {"fresh_lr": 0.1}, "without --warm-start"), ("machine", {"calibration_steps": 100}, "a model"),
     ("machine", {"tail": 0.9}, "tail must lie"), ("hedge", {"proposals": 0}, "at least 1"),
     ("hedge", {"proposals": 1, "acting": "level"}, "only one"),
     ("machine", {"constants": {"onlin": {}}}, "Did you mean 'online'"),
     ("machine", {"constants": {"online": {"warm_up": 2}}}, "warm_up must lie"),
     ("machine", {"constants": {"optimizer": {"betas": [0.9, 1]}}}, "two numbers"),
     ("machine", {"learning_rate": 0.1}, "Here it is 'lr'"), ("machine", {"n_step": 3}, "Here it is 'lookahead'"),
     ("machine", {"batch_size": 3}, "Here it is 'batch'"), ("machine", {"total_timesteps": 3}, "Here it is 'steps'")],
)  # fmt: skip
def test_bad_settings_are_named(env, settings, message):
    with pytest.raises(InputError, match=message):
        recipe(env, **settings)


def test_a_run_resumes_with_its_own_constants():
    settings = TINY | RUNS["network"] | {"constants": {"online": {"exploration_decay": 0.9}}}
    with pytest.raises(ZeroDivisionError):
        train(**settings, out="cut", callback=lambda at: 1 / (at.steps < 100))
    with pytest.raises(InputError, match="began with --constants"):
        train(resume="cut", constants={})
    assert weights(train(resume="cut")) == weights(train(**settings)) != usual_weights("network")


def test_an_old_run_keeps_its_constants_when_the_defaults_change(monkeypatch):
    for group in fields(Constants):
        monkeypatch.setattr(group.type.__init__, "__defaults__", None)
    settings = load(shutil.copytree(SAVED / "format-5" / "tail", "old")).settings
    assert settings["constants"]["online"]["warm_up"] == 0.02
    assert (settings["action_warping"], settings["clip"]) == ("on", "on")


def test_a_released_ablation_sees_only_what_has_changed():
    def fingerprinted(**settings):
        return as_fingerprinted(recipe("hedge", **settings).to_dict(), settings)

    usual = fingerprinted()
    assert not usual.keys() & {"fresh_lr", "clip", "action_warping", "own", "task"}
    assert "constants" in usual  # Two of them differ from version 5's, and serve only continuous actions.
    assert not as_fingerprinted(recipe("ruin").to_dict(), {}).keys() & {"constants", "baseline", "span_lead_time"}
    assert usual["preset"] is None
    for change in ({"action_warping": "off"}, {"warped_lookahead": 3}, {"constants": {"noise": {"last": 1}}}):
        assert fingerprinted(**change) != usual
