"""Features work together: every pair of values in `FACTORS` meets in a run, or is a refusal that the manual lists.

A new feature joins by adding its factor, and by heeding it in `settings_for` or `carried_out`.
"""

import random
from collections import Counter
from functools import partial
from itertools import combinations, product
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.vector import SyncVectorEnv
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from varq_torch import ArrayEnv, HistoryEnv, InputError, compare, evaluate, load, train

# The cheapest value comes first, and fills the places that no pair needs.
FACTORS = {
    "action": ("discrete", "multi", "box", "mixed"),
    "observation": ("discrete", "box", "dict", "image"),
    "origin": ("plain", "vector", "arrays", "model", "log", "history"),
    "measure": ("var", "cvar", "threshold", "limit"),
    "algorithm": ("varq", "iqn"),
    "horizon": ("given", "found"),
    "episodes": ("short", "long"),
    "test_env": (False, True),
    "warm_start": (False, True),
    "resume": (False, True),
    "export": (False, True),
    "compared": (False, True),
}


def pairs_in(row):
    return {frozenset(pair) for pair in combinations(row.items(), 2)}


def refusals(words, **values):
    return {frozenset(zip(values, each, strict=True)): words for each in product(*values.values())}


REFUSED = (
    refusals("must be known", origin=["model"], observation=["box", "dict", "image"])
    | refusals("must be known", origin=["model"], action=["multi"])
    | refusals("needs discrete actions", origin=["model"], action=["box", "mixed"])
    | refusals("Only one discrete action a step", origin=["log"], action=["multi"])
    | refusals("continuous actions are not learned from a log", origin=["log"], action=["box"])
    | refusals("actions is a dictionary", origin=["log"], action=["mixed"])
    | refusals("A threshold needs VaR-Q's values", algorithm=["iqn"], measure=["threshold"])
    | refusals("A limit needs VaR-Q's values", algorithm=["iqn"], measure=["limit"])
    | refusals("a log cannot play any", origin=["log"], measure=["limit"])
)
PAIRS = {
    frozenset({(first, one), (second, other)})
    for first, second in combinations(FACTORS, 2)
    for one, other in product(FACTORS[first], FACTORS[second])
}


def next_row(missing, rng):
    """From one missing pair, each other factor takes the value that covers the most."""
    row = dict(rng.choice(sorted(map(sorted, missing))))
    for name in rng.sample(list(FACTORS), len(FACTORS)):
        if name not in row:
            allowed = [row | {name: value} for value in FACTORS[name]]
            allowed = [each for each in allowed if pairs_in(each).isdisjoint(REFUSED)]
            if not allowed:
                return {}
            row = max(allowed, key=lambda each: len(pairs_in(each) & missing))
    return {name: row[name] for name in FACTORS}


def covering_rows():
    rng, missing, rows = random.Random(0), PAIRS - REFUSED.keys(), []
    while missing:
        row = max((next_row(missing, rng) for _ in range(30)), key=lambda each: len(pairs_in(each) & missing))
        assert row, f"No row without a refusal holds any of {missing}."
        rows.append(row)
        missing -= pairs_in(row)
    # A value that only repeats what other rows cover gives way to the cheapest.
    for name, row in product(reversed(FACTORS), rows):
        counts = Counter(pair for each in rows for pair in pairs_in(each))
        cheaper = row | {name: FACTORS[name][0]}
        lost = pairs_in(row) - pairs_in(cheaper)
        if pairs_in(cheaper).isdisjoint(REFUSED) and all(counts[pair] > 1 for pair in lost):
            row.update(cheaper)
    return rows


ROWS = covering_rows()
ACTIONS = {
    "discrete": Discrete(3),
    "multi": MultiDiscrete([2, 2]),
    "box": Box(0, 2, (1,)),
    "mixed": Dict({"coarse": Discrete(2), "fine": Box(0, 1, (1,))}),
}
OBSERVATIONS = {
    "discrete": Discrete(3),
    "box": Box(-1, 3, (2,)),
    "dict": Dict({"level": Box(-1, 3, (1,)), "odd": Box(0, 1, (1,))}),
    "image": Box(0, 255, (8, 8, 1), np.uint8),
}
LENGTHS = {"short": 3, "long": 80}  # a long one is learned from transitions of several steps
EPISODES, STEPS, UPDATES = 100, 400, 30


class Orders(gymnasium.Env):
    """Order what is wanted: 0, 1 or 2. The pay is noisy, and each step may be the last."""

    def __init__(self, row, bonus=0.0):
        self.action_space, self.observation_space = ACTIONS[row["action"]], OBSERVATIONS[row["observation"]]
        self.kind, self.bonus, self.ending = row["observation"], bonus, 1 / LENGTHS[row["episodes"]]
        # Stragglers would take most of the time. A model has no clock to stop them by.
        self.longest = np.inf if row["origin"] == "model" else LENGTHS[row["episodes"]] + 10
        if row["origin"] == "model":
            self.initial_state_distrib = np.full(3, 1 / 3)
            self.P = {wanted: {order: self.outcomes(wanted, order) for order in range(3)} for wanted in range(3)}

    def outcomes(self, wanted, order):
        return [
            ((self.ending if ends else 1 - self.ending) / 6, following, self.pay(wanted, order, luck), ends)
            for following, luck, ends in product(range(3), (-0.5, 0.5), (False, True))
        ]

    def pay(self, wanted, order, luck):
        return float(self.bonus + 1 - abs(order - wanted) + luck)

    def show(self, draw):
        self.s = int(3 * draw)
        if self.kind == "discrete":
            return self.s
        if self.kind == "image":
            return np.full((8, 8, 1), 100 * self.s, np.uint8)
        numbers = np.float32([3 * draw - 0.5, self.s % 2])
        return numbers if self.kind == "box" else {"level": numbers[:1], "odd": numbers[1:]}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.show(self.np_random.random()), {}

    def step(self, action):
        order = action["coarse"] + action["fine"][0] if isinstance(action, dict) else np.sum(action)
        draw, luck, end = self.np_random.random(3)
        reward = self.pay(self.s, order, 0.5 if luck < 0.5 else -0.5)
        self.steps += 1
        return self.show(draw), reward, bool(end < self.ending or self.steps == self.longest), False, {}


class OrdersOnArrays(ArrayEnv):
    """The same task, for many episodes at once."""

    independent_rows = True

    def __init__(self, row, bonus=0.0):
        self.one = Orders(row, bonus)
        self.actions = self.one.action_space
        self.observations = self.one.observation_space
        self.horizon = self.one.longest

    def begin(self, count, rng):
        return {"draw": rng.random(count), "ends": np.zeros(count, bool)}

    def move(self, state, action, rng):
        order = action["coarse"] + action["fine"][:, 0] if isinstance(action, dict) else action
        order = order.reshape(self.num_envs, -1).sum(axis=1)
        wanted = (3 * state["draw"]).astype(int)
        state["draw"], luck, end = rng.random((3, self.num_envs))
        state["ends"] = end < self.one.ending
        return self.one.bonus + 1 - abs(order - wanted) + np.where(luck < 0.5, 0.5, -0.5)

    def observe(self, state):
        return stacked(self.observations, [self.one.show(each) for each in state["draw"]])

    def ended(self, state):
        return state["ends"]


class OrdersOnDays(HistoryEnv, OrdersOnArrays):
    """The same task, where what is wanted was recorded. Its test period has `EPISODES` first days."""

    def __init__(self, row, bonus=0.0):
        OrdersOnArrays.__init__(self, row, bonus)
        self.days = 5 * (EPISODES + self.horizon)
        self.draws = np.random.default_rng(0).random(self.days)

    def begin(self, day, rng):
        return {"draw": self.draws[day], "ends": np.zeros(len(day), bool)}

    def move(self, state, action, rng):
        reward = super().move(state, action, rng)
        state["draw"] = self.draws[state["day"] + 1]
        return reward


def maker_of(row, bonus):
    if row["origin"] == "history":
        return partial(OrdersOnDays, row, bonus)
    make = partial(OrdersOnArrays if row["origin"] == "arrays" else Orders, row, bonus)
    return (lambda: SyncVectorEnv([make] * 5)) if row["origin"] == "vector" else make


def stacked(space, members):
    return concatenate(space, members, create_empty_array(space, len(members)))


def log_of(row):
    """Episodes of random orders."""
    env, steps = Orders(row), []
    env.action_space.seed(0)
    for episode in range(3000 // LENGTHS[row["episodes"]]):
        seen, ended = env.reset(seed=episode)[0], False
        while not ended:
            action = env.action_space.sample()
            following, reward, ended, _, _ = env.step(action)
            steps.append((seen, action, reward, ended))
            seen = following
    seen, actions, rewards, ends = zip(*steps, strict=True)
    seen, actions = stacked(env.observation_space, seen), stacked(env.action_space, actions)
    if row["observation"] == "dict":  # a column for each entry
        return as_frame(seen).assign(action=actions, reward=rewards, terminated=ends)
    return {"observations": seen, "actions": actions, "rewards": np.array(rewards), "terminals": np.array(ends)}


def as_frame(seen):
    return pd.DataFrame({name: entry[:, 0] for name, entry in seen.items()})


def places_for(row):
    """Where the run learns and is measured. A saved run has to be given these again."""
    places = {"data": log_of(row)} if row["origin"] == "log" else {"env": maker_of(row, 0.0)}
    return places | ({"test_env": maker_of(row, 2.0)} if row["test_env"] else {})


def settings_for(row):
    """Only budgets are set. How it learns is left to the defaults."""
    settings = {
        "algo": row["algorithm"],
        "steps": UPDATES if row["origin"] in ("model", "log") else STEPS,
    }
    settings |= {"var": {}, "cvar": {"risk": "cvar"}, "threshold": {"threshold": 1.0}, "limit": {"limit": -0.5}}[
        row["measure"]
    ]
    if row["horizon"] == "given":
        settings["horizon"] = LENGTHS[row["episodes"]]
    if row["origin"] == "model":
        settings |= {"source": "sweep", "gamma": 0.9}  # at 0.99 the solver would take most of the time
    if row["origin"] != "log" or row["test_env"]:
        settings["episodes"] = EPISODES
    if row["origin"] != "log" and row["algorithm"] == "varq" and not row["warm_start"]:  # that one gets the default
        settings["calibration"] = 60
    return settings


class Interrupted(Exception):
    pass


def carried_out(row, places):
    settings = settings_for(row) | places
    if row["warm_start"]:
        few = {"episodes": 5} if "episodes" in settings else {}  # only the later run's figures are checked
        settings["warm_start"] = train(**settings | few, seed=1, out="earlier")
    export = {"export_policy": "policy.onnx"} if row["export"] else {}
    if not row["resume"]:
        return train(**settings, **export, out="run")

    def interrupt(at):
        if at.steps > 0.6 * settings["steps"]:
            raise Interrupted

    with pytest.raises(Interrupted):
        train(**settings, out="run", callback=interrupt)
    return train(resume="run", **places, **export)


def plain_loop(row, policy, gamma):
    """The returns of a policy, and for each step what it was told and what it played."""
    envs = [Orders(row, 2.0 if row["test_env"] else 0.0) for _ in range(EPISODES)]
    space, batched = envs[0].observation_space, batch_space(envs[0].action_space, EPISODES)
    seen = [env.reset(seed=10_000 + number)[0] for number, env in enumerate(envs)]
    returns, rewards, over, steps = np.zeros(EPISODES), np.zeros(EPISODES), np.zeros(EPISODES, bool), []
    while not over.all() and len(steps) != settings_for(row).get("horizon"):
        shown = stacked(space, seen)
        if (row["origin"], row["observation"]) == ("log", "dict"):
            shown = as_frame(shown)
        actions = list(iterate(batched, policy.step(rewards, shown) if steps else policy.start(shown)))
        steps.append((list(seen), rewards, actions))
        rewards = np.zeros(EPISODES)
        for number in np.flatnonzero(~over):
            seen[number], rewards[number], over[number], _, _ = envs[number].step(actions[number])
        returns += gamma ** (len(steps) - 1) * rewards
    return returns, steps


def numbers_of(member):
    """Side by side, as an exported file takes and gives them."""
    return np.concatenate([np.ravel(part) for part in (member.values() if isinstance(member, dict) else [member])])


def check_export(steps):
    import onnxruntime

    session, memory = onnxruntime.InferenceSession("policy.onnx"), np.zeros((EPISODES, 2))
    wanted = {each.name: each for each in session.get_inputs()}
    dtype = wanted["observation"].type[len("tensor(") : -1].replace("float", "float32")
    for seen, rewards, actions in steps[:5]:
        observation = np.array([numbers_of(each) for each in seen], dtype).reshape(-1, *wanted["observation"].shape[1:])
        inputs = {"observation": observation, "reward": rewards, "memory": memory}
        if "action_mask" in wanted:
            inputs["action_mask"] = np.ones((EPISODES, wanted["action_mask"].shape[1]), bool)
        played, memory = session.run(None, inputs)
        np.testing.assert_allclose(played.reshape(EPISODES, -1), [numbers_of(each) for each in actions], atol=1e-3)


def check_comparison(row, run, returns):
    bonus, space = 2.0 if row["test_env"] else 0.0, ACTIONS[row["action"]]
    nothing = next(iterate(batch_space(space, 1), create_empty_array(space, 1)))
    policies = {"nothing": lambda seen: nothing, "ours": run}
    idle, ours = compare(policies, env=maker_of(row, bonus), episodes=EPISODES, curve=False).rows
    error = 4 * returns.std() * (2 / EPISODES) ** 0.5
    assert ours["mean"] == pytest.approx(returns.mean(), abs=error)
    if row["origin"] == "history" and ours["mean_gain_low"] is None:  # Its test period holds too few blocks.
        return
    assert ours["mean_gain_low"] <= ours["mean"] - idle["mean"] + 1e-9 <= ours["mean_gain_high"] + 2e-9


def check_tail(report, returns):
    """The reported VaR lies at its level among the plain loop's returns, and the CVaR is theirs."""
    alpha = report.alpha
    error = 4 * (2 * alpha * (1 - alpha) / EPISODES) ** 0.5
    assert np.mean(returns < report.var - 1e-6) - error <= alpha <= np.mean(returns <= report.var + 1e-6) + error
    var = np.sort(returns)[int(alpha * EPISODES)]
    terms = var + np.minimum(returns - var, 0) / alpha
    spread = max(terms.std(), (report.var - report.cvar) / alpha**0.5)
    assert report.cvar == pytest.approx(
        terms.mean(), abs=4 * spread * (2 / EPISODES) ** 0.5 + abs(report.var - var) + 1e-6
    )


def name_of(values):
    return "-".join(name if value is True else value for name, value in dict(values).items() if value)


def test_every_pair_is_in_a_row_that_trains_or_is_itself_refused():
    trained = set().union(*map(pairs_in, ROWS))
    assert trained == PAIRS - REFUSED.keys()
    assert all(list(row) == list(FACTORS) for row in ROWS)


@pytest.mark.parametrize("row", ROWS, ids=name_of)
def test_a_saved_run_opens_and_reports_what_a_plain_loop_earns(row, monkeypatch):
    monkeypatch.setattr("varq_torch.envs.scheduling._LEAST_RESETS", EPISODES // 5)  # so all five rows of a vector play
    monkeypatch.setattr("varq_torch.evaluation.calibration.limits._LEAST_IN_TAIL", 30)
    monkeypatch.setattr("varq_torch.envs.problem.ModelProblem.calibration_episodes", lambda self: 300)
    if row["export"]:
        pytest.importorskip("torch", minversion="2.13")
    places = places_for(row)
    report = carried_out(row, places).report
    run = load("run")
    assert run.report == report
    if row["origin"] == "log" and not row["test_env"]:  # nothing has been played yet
        report = evaluate("run", env=partial(Orders, row), episodes=EPISODES)
    returns, steps = plain_loop(row, run.policy(), report.gamma)
    assert report.mean == pytest.approx(returns.mean(), abs=4 * returns.std() * (2 / EPISODES) ** 0.5)
    check_tail(report, returns)
    if row["export"]:
        check_export(steps)
    if row["compared"]:
        monkeypatch.setattr("varq_torch.experiments.comparison.pictures._PROBES", 8)
        monkeypatch.setattr("varq_torch.experiments.comparison.pictures._POINTS", 30)
        check_comparison(row, run, returns)


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "-".join(f"{name}={value}" for name, value in sorted(pair)))
def test_a_refusal_is_listed_in_the_manual(pair):
    row = {name: values[0] for name, values in FACTORS.items()} | dict(pair)
    with pytest.raises(InputError, match=REFUSED[pair]):
        carried_out(row, places_for(row))
    assert not Path("run").exists()
    assert REFUSED[pair] in (Path(__file__).parents[1] / "docs" / "reference" / "failures.md").read_text("utf-8")
