import csv
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from scipy.stats import norm

from varq_torch import ArrayEnv, InputError, batched, compare, evaluate, solve, train
from varq_torch.cli.main import main
from varq_torch.evaluation.measuring.paired import paired_intervals
from varq_torch.exceptions import BoundWarning, PolicyWarning


class Bet(ArrayEnv):
    """A stake x earns x·N(edge, 1). With `shared`, all rows meet the same random draw."""

    horizon, actions = 1, Box(-10, 30, (1,))

    def __init__(self, edge=0.5, shared=False):
        self.edge, self.shared = edge, shared

    def begin(self, count, rng):
        return {}

    def move(self, state, action, rng):
        return action[:, 0] * rng.normal(self.edge, 1, 1 if self.shared else len(action))

    def observe(self, state):
        return [state["step"]]


class Model:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic and episode_start.all() and state is None
        return np.full((len(observation), 1), 2.0), None


def test_any_kind_of_policy_meets_the_same_draws():
    policies = {"one": lambda seen: [1.0], "two": Model(), "none": batched(lambda seen: np.zeros(len(seen)))}
    scenarios = {"calm": Bet, "bad": lambda: Bet(edge=-1)}
    result = compare(policies, scenarios=scenarios, alpha=0.1, episodes=4000, out="review")
    calm = result.returns["calm"]
    assert (calm["two"] == 2 * calm["one"]).all() and not calm["none"].any()  # a stake of 0 is not rounded
    np.testing.assert_allclose(result.returns["bad"]["one"], calm["one"] - 1.5, atol=1e-12)
    truth = {"var": 0.5 + norm.ppf(0.1), "cvar": 0.5 - norm.pdf(norm.ppf(0.1)) / 0.1, "mean": 0.5}
    one, two = result.rows[:2]
    for name, gain in truth.items():
        assert two[f"{name}_gain"] == two[name] - one[name] and one[f"{name}_gain"] == 0
        assert two[f"{name}_gain_low"] < gain < two[f"{name}_gain_high"] < two[f"{name}_gain_low"] + 0.2
    assert [
        (row["scenario"], row["policy"])
        for row in csv.DictReader(Path("review/compare.csv").read_text("utf-8").splitlines())
    ] == [(scenario, policy) for scenario in scenarios for policy in policies]
    assert result.frame().shape[0] == 6 and "| bad " in str(result) and "<table>" in result._repr_html_()
    assert evaluate(Model(), env=Bet, alpha=0.1, episodes=4000).var == two["var"]
    with pytest.raises(InputError, match="never overwrites"):
        compare(policies, env=Bet, out="review")


def test_rows_that_share_their_draws_count_once():
    def width(**arguments):
        policies = {"one": batched(lambda seen: seen + 1), "two": batched(lambda seen: seen + 2)}
        row = compare(policies, env=Bet(**arguments), episodes=2500).rows[1]
        return row["mean_gain_high"] - row["mean_gain_low"]

    assert (width(), width(shared=True)) == pytest.approx((3.92 / 50, 3.92 / 10), rel=0.3)


def test_dependent_episodes_get_no_interval():
    class Drifting(gymnasium.Env):
        observation_space, action_space, level = Discrete(1), Discrete(2), 0.0

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            self.level += self.np_random.normal()
            return 0, self.level + action, True, False, {}

    with pytest.warns(BoundWarning, match="not independent"):
        result = compare({"0": lambda seen: 0, "1": lambda seen: 1}, env=Drifting, horizon=1, episodes=300)
    assert result.rows[1]["mean_gain"] == pytest.approx(1) and result.rows[1]["mean_gain_low"] is None
    assert "no interval" in str(result) and "not independent" in Path(result.html).read_text("utf-8")


@pytest.mark.parametrize("noise", [lambda rng, size: rng.normal(size=size), lambda rng, size: rng.standard_t(3, size)])
def test_intervals_cover_a_known_gain(noise, monkeypatch):
    """Two returns that differ by a shift of 1, and share most of their noise. benchmarks/ has larger samples."""
    monkeypatch.setattr("varq_torch.evaluation.measuring.paired._RESAMPLES", 200)
    rng, misses = np.random.default_rng(0), np.zeros(3)
    for _ in range(120):
        shared, own, other = noise(rng, (3, 400))
        first, second = shared + 0.3 * own, shared + 0.3 * other + 1
        low, high = np.array(list(paired_intervals(second, first, 0.1, rng).values())).T
        misses += (low > 1) | (high < 1)
    apart = np.array(list(paired_intervals(rng.permutation(second), first, 0.1, rng).values()))
    assert misses.max() <= 12 and (high - low < np.ptp(apart, axis=1)).all()


def test_a_rule_sees_and_plays_the_environments_own_things():
    played = []

    class Exact(gymnasium.Env):
        observation_space = Dict(price=Box(0, np.inf, (1,), np.float64), day=Discrete(3, start=1))
        action_space = Dict(size=Box(-7, 13, (1,), np.float64), side=Discrete(2, start=4))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return {"price": np.array([0.1 + 1e-12]), "day": 2}, {}

        def step(self, action):
            played.append((action["size"][0], action["side"]))
            return self.reset()[0], 0.0, True, False, {}

    evaluate(lambda seen: {"size": seen["price"], "side": seen["day"] + 3}, env=Exact, horizon=1, episodes=50)
    assert played[-50:] == [(0.1 + 1e-12, 5)] * 50
    with pytest.warns(PolicyWarning, match="cut to its limits"):
        evaluate(lambda seen: {"size": 99, "side": 4}, env=Exact, horizon=1, episodes=5)
    assert played[-1] == (13, 4)
    for action, words in (
        ({"size": 1, "side": 0}, "0 is not in Discrete"),
        (3, "like a sample"),
        ({"size": np.nan, "side": 4}, "finite"),
    ):
        with pytest.raises(InputError, match=words):
            evaluate(lambda seen, action=action: action, env=Exact, horizon=1, episodes=5)


class Tags(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.text = [], ""

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_the_page_has_every_part_and_names_stay_text(monkeypatch):
    monkeypatch.setattr("varq_torch.evaluation.calibration.limits._LEAST_IN_TAIL", 100)
    run = train("insurer", steps=2000, hidden=(8,), episodes=300, out="run")
    evil = "=1+1 <script>alert(1)</script> $x^$"
    result = compare({evil: "rule", "_ours": "run"}, scenarios={"<b>": {}}, episodes=300)
    assert result.rows[1]["var"] == run.report.var  # the run's own environment, level and episodes
    (page := Tags()).feed(text := Path(result.html).read_text("utf-8"))
    assert not {"script", "b", "a", "link"} & set(page.tags) and page.tags.count("img") == 9
    for words in (evil, "What safety costs", "What _ours does", "step by step", "with the seed 0", "hidden = (8,)"):
        assert words in page.text
    assert not re.search("https?:", text) and str(Path.cwd()) not in text
    assert next(csv.DictReader(Path(result.csv).read_text("utf-8").splitlines()))["policy"] == f"'{evil}"


def test_the_shell_takes_a_rule_from_a_file(history, capsys):
    Path("desk.py").write_text("def sure(state):\n    return 0\n")
    train(**history | {"steps": 300, "episodes": 0, "calibration": 2000}, out="run")
    assert main(["compare", "desk.py:sure", "best=run", "--episodes", "2000", "--curve", "off", "--json"]) == 0
    sure, best = json.loads(capsys.readouterr().out)["rows"]
    assert (sure["policy"], sure["var"], best["policy"], best["var_gain"]) == ("sure", 4, "best", 7)
    assert main(["compare", "rule", "run"]) == 2 and "hand rule of a built-in task" in capsys.readouterr().err
    assert compare({"solved": solve(**history).policy()}, env=history["env"], episodes=2000).rows[0]["var"] == 11


def test_evaluate_takes_a_rule_by_name_as_compare_does(varq):
    Path("desk.py").write_text("def idle(seen):\n    return 1\n")
    settings = {"env": "battery", "alpha": 0.05, "episodes": 300}
    rule, idle = compare(["rule", "desk.py:idle"], **settings).rows
    assert varq("evaluate", "rule", **settings)["mean"] == rule["mean"] > 100
    assert varq("evaluate", "desk.py:idle", **settings)["mean"] == idle["mean"] == 0


def test_a_stress_test_is_not_called_overfitting(recwarn):
    run = train(Bet, steps=3000, hidden=(8,), episodes=500, alpha=0.9)
    recwarn.clear()
    report = evaluate(run, test_env=lambda: Bet(edge=-3))
    assert report.var < report.training_var - 10 and not report.overfits
    assert report.overestimates == run.report.overestimates and not any(
        "carry" in str(each.message) for each in recwarn
    )


@pytest.mark.parametrize("risk", ["var", "cvar"])
def test_a_policy_gives_quantiles_from_where_it_stands(risk):
    """benchmarks/checks/predicted_quantiles.py checks that longer training makes them right."""

    class Coupon(Bet):
        horizon, actions = 4, Discrete(2)

        def move(self, state, action, rng):
            return action * rng.normal(2, 0.5, len(action))

    policy = train(Coupon, risk=risk, steps=1000, update_every=16, hidden=(8,), episodes=0, calibration=0).policy()
    with pytest.raises(InputError, match=r"Call policy\.start"):
        policy.quantiles()
    policy.start([0.0])
    at_start = policy.quantiles([0.1, 0.5, 0.9])
    assert at_start.shape == (3,) and (np.diff(at_start) >= 0).all()
    for step in (1, 2, 3):
        policy.step(2.0, [step])
    assert np.ndim(policy.quantiles(0.1)) == 0 and policy.quantiles(0.1) != at_start[0]


def test_a_scenario_may_change_the_arguments_of_a_runs_own_class():
    run = train(Bet, steps=300, hidden=(4,), calibration=0, episodes=0)
    policies = {"one": batched(lambda seen: seen + 1), "ours": run, "again": run.policy()}
    result = compare(
        policies, scenarios={"base": {}, "bad": {"edge": -1.0}, "good": lambda: Bet(2.0)}, episodes=100, curve=False
    )
    np.testing.assert_allclose(result.returns["bad"]["one"], result.returns["base"]["one"] - 1.5, atol=1e-12)
    text = Path(result.html).read_text("utf-8")
    assert "Bet (edge = 2.0)" in text and "again plays just as ours does" in text
    with pytest.raises(InputError, match="cannot be made with"):
        compare(run, scenarios={"typo": {"egde": 1}})
