import csv
import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from html.parser import HTMLParser
from itertools import pairwise
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from varq_torch import IQN, InputError, ablate, load
from varq_torch.cli.main import main
from varq_torch.config.settings import AblateSettings
from varq_torch.exceptions import RunWarning
from varq_torch.experiments.ablation.analysis import Cell, SeedResult, compare_cells
from varq_torch.experiments.ablation.plan import plan_trials
from varq_torch.experiments.ablation.variants import choose_variants
from varq_torch.support.workers import Failure, run_locally
from varq_torch.training.monitoring.events import read_scalars
from varq_torch.training.monitoring.logger import Logger

ROOT = Path(__file__).parents[2]
TINY = {"env": "machine", "alpha": 0.25, "horizon": 5, "steps": 20, "episodes": 50, "seeds": 1, "workers": 1}
COARSE = {"quantiles": 8, "calibration": 1100}


@pytest.fixture(autouse=True)
def skip_figures(request, monkeypatch):
    if "report" not in request.node.name:
        monkeypatch.setattr("varq_torch.experiments.ablation.report.png", lambda figure: b"")


def results(folder):
    """Return the rows of results.csv, without their timings."""
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


def test_the_ladder_changes_one_thing_at_a_time():
    done = ablate(**TINY | {"steps": 4, "horizon": 3}, ladder=True, settings=COARSE)
    recipes = [json.loads(Path(done.out, row["run"], "run.json").read_text())["recipe"] for row in done.rows]
    following = {"ways", "next_samples", "level_draws", "updates_per_sweep", "lazy"}  # from acting, and from samples
    steps = [*pairwise(recipes[:-1]), (recipes[-3], recipes[-1])]
    changes = [{name for name in low if low[name] != high[name]} - following for low, high in steps]
    assert changes.pop(-2) == {"samples"}
    assert changes == [{"kappa"}, {"algo"}, {"loss"}, {"levels"}, {"acting", "calibration"}, {"acting"}, {"levels"}]
    pairs = [(each.policy, each.against) for each in done.comparisons]
    assert {
        ("tracking, uncalibrated", "mid-levels"),
        ("tracking", "tracking, uncalibrated"),
        ("varq", "tracking"),
        ("all-levels", "varq"),
        ("lower-levels", "varq"),
    } < set(pairs)


def test_every_level_has_its_results_and_curves_and_only_iqn_at_var_trains_for_each():
    done = ablate(**TINY | {"alpha": [0.1, 0.25]}, settings=COARSE)
    runs = {row["run"].split("/")[1] for row in done.rows}
    assert runs == {"varq", "iqn-alpha-0.1", "iqn-alpha-0.25", "iqn-neutral"} and len(done.rows) == 6
    assert [row["calibration_episodes"] for row in results(done.out)] == ["1100"] * 2 + ["0"] * 4

    var = {(row["variant"], row["alpha"]): row["var"] for row in done.rows}
    first = done.comparisons[0]
    assert (first.policy, first.against, first.verdict) == ("varq", "iqn", "too few seeds")
    assert first.difference == pytest.approx(var["varq", 0.1] - var["iqn", 0.1])
    assert load(Path(done.out, done.rows[0]["run"])).report.var == var["varq", 0.25]

    for row in done.rows:
        folder = Path(done.out, row["run"])
        scalars = read_scalars(folder)
        assert len(scalars[f"eval/var_at_{row['alpha']}"]) == 20
        assert scalars[f"result/var_at_{row['alpha']}"][0][1] == pytest.approx(row["var"])

        # Every trial lists all of TensorBoard's columns.
        content = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")["_hparams_/experiment"]
        experiment = HParamsPluginData.FromString(content).experiment
        assert {"result/var_at_0.1", "result/var_at_0.25"} < {info.name.tag for info in experiment.metric_infos}
        assert "variant" in {info.name for info in experiment.hparam_infos}


def test_the_report_is_self_contained_and_names_stay_text():
    custom = {"<b>x": {"algo": "iqn"}, "=1+1": {"lr": 0.1}, "$\\x$": {}}
    done = ablate(**TINY, variants="varq", custom=custom, settings=COARSE)
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed(Path(done.out, "report.html").read_text("utf-8"))
    assert set(custom) < set(texts) and not {"b", "script", "link"} & {name for name, _ in tags}
    sources = [dict(attributes)["src"] for name, attributes in tags if name == "img"]
    assert len(sources) == 2 and all(source.startswith("data:image/png;base64,iVBOR") for source in sources)
    assert [row["variant"] for row in results(done.out)] == ["varq", "<b>x", "'=1+1", "$\\x$"]


def test_an_interrupted_ablation_carries_on(monkeypatch):
    settings, record = TINY | {"settings": COARSE | {"checkpoint_every": 0}}, Logger.record

    def interrupt(logger, *losses):
        if logger._agent.recipe.learning.algo == "iqn" and logger._step == 10:
            raise KeyboardInterrupt
        record(logger, *losses)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Logger, "record", interrupt)
        ablate(**settings, out="broken")
    again = ablate(**settings, out="broken")
    assert (again.ran, again.skipped) == (2, 1)
    assert results("broken") == results(ablate(**settings, out="calm").out)
    Path("broken/machine/varq/seed-0/trial.json").unlink()
    assert ablate(**settings, out="broken").ran == 1 and results("broken") == results("calm")
    with pytest.warns(RunWarning, match="2 more trials"):
        assert ablate(**settings | {"seeds": 2}, variants="varq", out="broken").skipped == 1
    with pytest.raises(InputError, match="other settings"):
        ablate(**settings | {"steps": 30}, out="broken")


def test_an_environments_arguments_count_as_settings():
    def make(gravity):
        env = gymnasium.make("CartPole-v1")
        env.unwrapped.gravity = gravity
        return env

    ablate(**TINY | {"env": make}, variants="iqn", settings={"env_kwargs": {"gravity": 9}})
    with pytest.raises(InputError, match="other settings"):
        ablate(**TINY | {"env": make}, variants="iqn", settings={"env_kwargs": {"gravity": 1}})


def test_a_script_with_no_main_guard_is_told_so():
    Path("script.py").write_text("from varq_torch.support.workers import *\nlist(run_locally(abs, [1, 2], 2))\n")
    assert (
        '`if __name__ == "__main__":`'
        in subprocess.run([sys.executable, "script.py"], capture_output=True, text=True).stderr
    )


def test_a_failed_trial_is_named_and_the_rest_finish(capsys):
    flags = [f"--{name}={value}" for name, value in TINY.items()]
    custom = json.dumps({"wild": {"optimizer": "sgd", "lr": 1e30, "kappa": 1}})
    assert main(["ablate", *flags, "--variants", "iqn", "--custom", custom]) == 1
    assert "Failed: machine/wild/seed-0: The loss became" in capsys.readouterr().out
    assert [row["variant"] for row in results("runs/ablation")] == ["iqn"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"variants": "iqn-nuetral"}, "Did you mean 'iqn-neutral'"), ({"custom": {"x": {"gamma": 0.5}}}, "same test"),
     ({"custom": {"x": {"seed": 1}}}, "cannot set seed"), ({"custom": {"x": {"lr": -1}}}, "positive"),
     ({"custom": {"x": {"warm_start": "runs/ruin"}}}, "learn from nothing"),
     ({"custom": {"iqn": {}}}, "name of its own"), ({"alpha": [0.1, 25]}, "95% VaR"), ({"episodes": 0}, "one episode")],
)  # fmt: skip
def test_bad_settings_stop_it_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        ablate(**TINY | settings)
    assert not Path("runs").exists()


def test_a_process_that_dies_fails_only_its_own_job():
    def work(job):
        return os._exit(3) if job == 1 else (6 // job, os.environ["OMP_NUM_THREADS"])

    done = dict(run_locally(work, [1, 0, 2, 3], workers=2))
    assert "status 3" in done[1].cause and isinstance(done[0], Failure) and (done[2][0], done[3][0]) == (3, 2)


def verdict(ours, theirs):
    cells = []
    for name, objectives in (("a", ours), ("b", theirs)):
        seeds = [SeedResult(seed, objective) for seed, objective in enumerate(objectives)]
        cells.append(Cell(env="e", alpha=0.1, policy=name, variant=name, results=seeds))
    return compare_cells(cells, [("a", "b")])[0].verdict


def test_a_winner_needs_an_interval_that_excludes_zero():
    assert verdict([1, 2, 3, 4, 5], [0.9, 1.8, 2.9, 3.7, 4.9]) == "wins"
    assert verdict([0] * 5, [1] * 5) == "loses"
    assert verdict([1, 2, 3, 4, 5], [2, 1, 1, 5, 4]) == verdict([0.1 + 0.2] * 5, [0.3] * 5) == "ties"
    assert verdict([9] * 4, [0] * 4) == "too few seeds"


@pytest.mark.parametrize("noise", ["normal", "uniform", "exponential", "poisson"])
def test_five_seeds_call_a_false_winner_at_most_one_time_in_twenty(noise):
    pairs = getattr(np.random.default_rng(0), noise)(size=(4000, 2, 5))
    assert np.mean([verdict(*pair) != "ties" for pair in pairs.tolist()]) <= 0.05


class Pay(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

    def __init__(self, pay=1.0):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.pay, True, False, {}


def paying(pay):
    return lambda: gymnasium.wrappers.TransformReward(Pay(), lambda _: pay)


@pytest.mark.parametrize("make", [Pay, paying, lambda pay: lambda: Pay(pay)])
def test_a_trial_is_reused_only_for_the_same_object_or_closure(make):
    settings = TINY | {"variants": "iqn", "horizon": 1}
    assert ablate(**settings | {"env": make(1.0)}).rows[0]["var"] == 1
    assert ablate(**settings | {"env": make(1.0)}).skipped == 1
    with pytest.raises(InputError, match="another environment"):
        ablate(**settings | {"env": make(-50.0)})


def test_a_trial_is_not_reused_for_another_network_of_the_same_name():
    def network(width):
        class Network(torch.nn.Linear):
            def __init__(self, space, actions, horizon):
                super().__init__(1, actions)

            def forward(self, observation, levels, steps_left):
                return width * super().forward(levels[..., None])

        return Network

    ablate(**TINY, variants="iqn", model=network(1))
    assert ablate(**TINY, variants="iqn", model=network(1)).skipped == 1
    with pytest.raises(InputError, match="or network"):
        ablate(**TINY, variants="iqn", model=network(2))


def test_an_id_registered_here_reaches_the_workers(monkeypatch):
    class Local(gymnasium.Env):
        observation_space, action_space = Pay.observation_space, Pay.action_space

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, 7.0, True, False, {}

    spec = gymnasium.envs.registration.EnvSpec("Local-v0", Local, max_episode_steps=5)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)

    class Own(IQN):
        pass

    done = ablate(**TINY | {"env": spec.id, "workers": 2}, variants="own", custom={"own": {"algo": Own}})
    assert load(Path(done.out, done.rows[0]["run"]), algo=Own).report.algo == "iqn"
    assert not done.failed and done.rows[0]["var"] == 7


def test_planning_for_a_cluster_needs_no_local_gpu():
    settings = AblateSettings.of(**TINY | {"workers": None}, ray="127.0.0.1:6399", settings={"device": "cuda"})
    assert {trial.recipe.device for trial in plan_trials(settings, choose_variants(settings))} == {"cuda"}


# The namespaces have only loopback, and take Ray's processes with them when they end.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
CLUSTER = """
set -e
ip link set lo up
common="--node-ip-address=127.0.0.1 --disable-usage-stats --object-store-memory=100000000"
node() { (cd "$THERE" && unshare --mount sh -c "mount -t tmpfs none '$HERE' && ray start $common $*"); }
node --head --port=6399 --num-cpus=0 --include-dashboard=false --temp-dir="$THERE"
node --address=127.0.0.1:6399 --num-cpus=1
"$@" --ray 127.0.0.1:6399
"""


@pytest.mark.full_size
def test_a_ray_cluster_gives_the_local_results(tmp_path, history):
    """The nodes cannot see this folder, which holds the MDP, the network and the results."""
    pytest.importorskip("ray")
    probe = [*ISOLATED, "sh", "-c", "ip link set lo up && mount -t tmpfs none ."]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("no network namespace can be made here")
    shutil.copy(ROOT / "models" / "monotone.py", "network.py")
    flags = ["ablate", "--env", history["env"], "--horizon=2", "--alpha=0.3", "--steps=40", "--episodes=200"]
    flags += ["--seeds=1", "--variants", "varq", "iqn", "--model=network.py:Monotone", "--settings", json.dumps(COARSE)]
    assert main([*flags, "--workers=1", "--out=local"]) == 0
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "HERE": str(tmp_path), "RAY_USAGE_STATS_ENABLED": "0"}
    environment["RAY_AUTH_TOKEN"] = secrets.token_hex(32)  # for this cluster alone
    environment["RAY_worker_niceness"] = "0"  # or other tests would starve it
    command = [*ISOLATED, "sh", "-c", CLUSTER, "sh", sys.executable, "-m", "varq_torch", *flags, "--out=remote"]
    with tempfile.TemporaryDirectory() as environment["THERE"]:  # short, for the paths of Ray's sockets
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    assert results("remote") == results("local") and len(results("local")) == 2
    assert read_scalars(Path("remote", results("remote")[0]["run"]))["train/loss"]
