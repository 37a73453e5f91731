"""Logs that would be misread, or would get a false bound, if they were taken at their word."""

from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Text

from varq_torch import InputError, evaluate, load, train
from varq_torch.offline.assumptions import find_hidden_state
from varq_torch.offline.empirical import OutcomeCounts
from varq_torch.offline.reader import read_log
from varq_torch.offline.splitting import split_log
from varq_torch.policies.onnx.metadata import describe_task
from varq_torch.support.returns import Discounting

BRIEF = {"gamma": 1, "steps": 100, "quantiles": 8, "calibration": 0}


def episodes(rewards, **columns):
    """One state and one action, unless `columns` say otherwise."""
    count, length = np.shape(rewards)
    plain = {"episode": np.repeat(np.arange(count), length), "state": 0, "action": 0, "reward": np.ravel(rewards)}
    return pd.DataFrame(plain | columns).dropna(axis=1, how="all")


def prepared(frame):
    log = read_log(frame, None).log
    return split_log("log", log, Discounting(1, int(log.step.max()) + 1))


def test_a_rare_loss_keeps_its_size():
    rng = np.random.default_rng(0)
    rewards = rng.normal(0, 0.3, (1500, 30)) - 60 * (rng.random((1500, 30)) < 0.004)
    data = prepared(log := episodes(rewards, next_state=0))
    counts, raised = OutcomeCounts.from_log(data.training, data.merge_width)
    assert len(counts.reward) < rewards.size / 5 and 0 < 30 * raised < 0.01 * rewards.sum(axis=1).std()
    report = train(data=log, alpha=0.05, **BRIEF).report
    assert report.estimated_var == pytest.approx(-60, abs=1.5) and report.estimated_var_lower_bound < -59.9


@pytest.mark.parametrize("more", [{}, {"next_state": 0}, {"done": np.tile(np.arange(5) == 4, 200)}])
def test_a_last_step_that_pays_otherwise_is_learned_and_counted(more):
    action = np.random.default_rng(0).integers(2, size=(200, 5))
    run = train(
        data=episodes(action * [1, 1, 1, 1, -50] - [0, 0, 0, 0, 100], action=action.ravel(), **more),
        **BRIEF | {"steps": 600},
    )
    policy = load(run.directory).policy()
    assert [policy.start(0), *(policy.step(1, 0) for _ in range(4))] == [1, 1, 1, 1, 0]
    assert run.report.estimated_var == -96


def test_a_network_learns_from_the_last_row():
    day, action = np.tile([0, 1, 2], 600), np.random.default_rng(0).integers(2, size=1800)
    log = episodes((action * np.where(day == 2, -50, 1)).reshape(-1, 3), state=None, day=day / 2, action=action)
    policy = train(data=log, **BRIEF | {"steps": 400}).policy()
    assert [policy.start([0.0]), policy.step(1, [0.5]), policy.step(1, [1.0])] == [1, 1, 0]


def test_rewards_that_are_all_zero_but_one_give_an_estimate():
    rewards = np.zeros((50, 4))
    rewards[-1, -1] = -9
    assert train(data=episodes(rewards), **BRIEF).report.estimated_var == 0


def test_a_time_limit_is_no_chance_of_ending():
    log = episodes(-np.ones((100, 20)), next_state=0, done=np.tile(np.arange(20) == 19, 100))
    report = train(data=log, alpha=0.5, **BRIEF).report
    assert (report.estimated_var, report.estimated_var_lower_bound) == (-20, -20)
    with pytest.raises(InputError, match="give --horizon 20"):
        train(data=log, horizon=50, **BRIEF)
    with pytest.raises(InputError, match="--time-index on"):
        train(data=log, time_index="off", **BRIEF)


@pytest.fixture
def road():
    rng, rows = np.random.default_rng(0), []
    for episode in range(400):
        waits = min(rng.geometric(0.4) - 1, 10)
        rows += [(episode, "road", "wait", -1, "road")] * waits + [(episode, "road", "leave", -3, "home")] * int(
            waits < 10
        )
    return pd.DataFrame(rows, columns=["episode", "state", "action", "reward", "next_state"])


@pytest.mark.parametrize("dropped", [[], ["next_state"]])
def test_a_goal_without_a_flag_is_an_end(road, dropped):
    with pytest.warns(UserWarning, match="taken to have ended"):
        run = train(data=road.drop(columns=dropped), **BRIEF | {"steps": 300})
    assert (run.policy().start("road"), run.report.estimated_var) == ("leave", -3)


def test_other_stops_without_a_flag_are_asked_about_or_cost_the_bound(road):
    with pytest.raises(InputError, match="Add a column terminated"):
        train(data=road.drop(columns=["state", "next_state"]).assign(x=0.5), **BRIEF)
    log = episodes(np.ones((300, 6)))
    with pytest.warns(UserWarning, match="may have ended"):
        report = train(data=log[log.index % 6 <= log.episode % 6], **BRIEF).report
    assert (report.estimated_var, report.estimated_var_lower_bound) == (6, None)


def test_a_model_that_the_log_contradicts_gives_no_bound():
    rng = np.random.default_rng(0)
    kind, noise = np.where(rng.random((500, 1)) < 0.35, -1.0, 1.0), rng.normal(size=(500, 12))
    with pytest.warns(UserWarning, match="contradicts its own model"):
        assert train(data=episodes(kind + 0 * noise), **BRIEF).report.estimated_var_lower_bound is None
    for rewards in (noise + kind / 3, noise * (2 + kind), noise + np.arange(12) / 12, noise + np.roll(noise, 1, 1) / 3):
        assert find_hidden_state(prepared(episodes(rewards)).whole, 1.0)
    stops_after_a_loss = noise.cumsum(axis=1) - noise < 0  # a recorded policy may remember what it likes
    assert not find_hidden_state(
        prepared(episodes(noise * (1 + stops_after_a_loss), action=stops_after_a_loss.ravel())).whole, 1.0
    )


@pytest.mark.parametrize(
    ("chance", "cause"), [(0.2, "cannot be those"), (0.8, "weights average 0.2"), (None, "assumes")]
)
def test_the_chance_of_one_fixed_action_is_noticed(chance, cause, recwarn):
    rng = np.random.default_rng(0)
    action = 1 * (rng.random(5000) < (chance or 0.2))
    log = episodes((rng.normal(0, 10, 5000) - 30 * action)[:, None], state=None, x=rng.random(5000), action=action)
    report = train(data=log.assign(propensity=chance or np.where(action, 0.2, 0.8)), **BRIEF).report
    assert cause in report.estimate_note
    assert report.estimated_var_lower_bound is None if chance else -10 < report.estimated_var_lower_bound < -6.7


def test_coverage_counts_what_the_recorded_policy_never_does():
    size = np.random.default_rng(0).integers(1000, size=4000)
    log = episodes(5.0 * (1 - size[:, None] % 2), state=None, size=size, action=1 - size % 2, action_probability=1.0)
    run = train(data=log, **BRIEF)
    agrees = np.mean(run.policy().start(size[:, None]) == log.action)
    assert run.report.coverage == pytest.approx(agrees, abs=0.05) and run.report.estimated_var is None


@pytest.fixture
def bets():
    rng = np.random.default_rng(0)
    return episodes(rng.normal(size=(100, 4)), state=None, x=rng.random(400), action=rng.integers(2, size=400))


LEAKS = {
    "total": lambda rewards: 100 * rewards.transform("sum"),
    "to come": lambda rewards: rewards.transform("sum") - rewards.cumsum(),
    "discounted": lambda rewards: sum(0.9**ahead * rewards.shift(-ahead, fill_value=0) for ahead in range(4)),
    "so far": lambda rewards: rewards.cumsum(),
    "counter": lambda rewards: np.arange(400) + 7,
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_column_that_gives_the_future_away_is_left_out_unless_it_is_named(bets, leak):
    log = bets.assign(extra=LEAKS[leak](bets.groupby("episode").reward))
    with pytest.warns(UserWarning, match="'extra'.*left out"):
        assert read_log(log, None).rows.columns["observation"] == ["x"]
    assert read_log(log, {"observation": ["x", "extra"]}).log.observation.shape == (400, 2)


def test_a_column_that_only_may_costs_the_bound_and_the_past_is_no_leak(bets):
    rewards = bets.groupby("episode").reward
    assert "may give away" in read_log(bets.assign(won=rewards.transform("sum") > 0), None).rows.leaks[0]
    rows = read_log(bets.assign(wealth=rewards.cumsum() - bets.reward, left=3 - bets.index % 4), None).rows
    assert rows.columns["observation"] == ["x", "wealth", "left"] and not rows.leaks


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%s", None])
def test_rows_are_put_in_the_order_of_their_times(form):
    times = pd.date_range("2020-01-01", periods=600, freq="5h")
    log = episodes(np.tile([-80, 0, 100], (200, 1)), timestamp=times.strftime(form) if form else times)[::-1]
    log.to_csv("log.csv", index=False)
    for data in ("log.csv", log, log.sample(frac=1, random_state=0)):
        assert read_log(data, None).log.reward[:3].tolist() == [-80, 0, 100]


def test_what_is_unclear_or_unused_is_said():
    with pytest.raises(InputError, match="day falls in every episode"):
        read_log(log := episodes(np.ones((5, 3)), day=np.tile([3, 2, 1], 5)), None)
    with pytest.warns(UserWarning, match="not used: day"):
        read_log(log, {"time": None})
    episodes(np.ones((200, 1)), action=np.linspace(0.001, 0.999, 200)).to_csv("log.csv")
    with pytest.raises(InputError, match="200 real numbers"):
        read_log("log.csv", None)


@pytest.mark.parametrize("ids", [[2**62 + 1, 2**62 + 2], [2**63 + 10**15, 2**63 + 10**17], [3, 2**64 - 1]])
def test_large_ids_are_kept_exactly(ids):
    which, action = np.random.default_rng(0).integers(2, size=(2, 200))
    log = episodes((which == action)[:, None] * 1.0, state=np.array(ids, np.uint64)[which], action=action, next_state=0)
    policy = train(data=log.assign(terminated=True), **BRIEF).policy()
    assert [policy.start(each) for each in ids] == policy.start(ids).tolist() == [0, 1]
    assert policy.start(np.array(ids, np.uint64)).tolist() == [0, 1]


def test_keys_are_used_refused_or_named():
    zeros, last = np.zeros(20, int), np.arange(20) % 4 == 3
    arrays = {"observations": zeros, "actions": 1 * last, "rewards": zeros - 1.0, "terminals": zeros}
    for more in ({"timeouts": last}, {"truncations": last}, {"dones": last}, {"episode_starts": np.roll(last, 1)}):
        assert read_log(arrays | more, None).log.episodes == 5
    for more, cause in (({"was_cut_at_end": last}, "is unknown"), ({"action_masks": [[1, 0]] * 20}, "row 3.*forbids")):
        with pytest.raises(InputError, match=cause):
            read_log(arrays | more, None)
    with pytest.warns(UserWarning, match="not used: notes"):
        read_log(arrays | {"notes": zeros}, None)
    lists = {"observations": [[0, 1, 2, 3], [0, 1, 2]], "actions": [[0, 0, 0], [0, 0]], "rewards": [[1, 2, 3], [4, 5]]}
    log = read_log(lists, None).log
    assert (log.step.tolist(), log.next_observation.tolist()) == ([0, 1, 2, 0, 1], [1, 2, 3, 1, 2])


def test_recorded_masks_limit_next_values_and_the_estimate():
    """Waiting leads to a prize of 10 that is open one time in ten. Taking 3 now is better."""
    rng, rows = np.random.default_rng(0), []
    for episode, (waits, open_) in enumerate(zip(rng.random(3000) < 0.5, rng.random(3000) < 0.1, strict=True)):
        rows += [(episode, 0, int(waits), 3 * (not waits), not waits, "[1, 1]", 0.5)]
        rows += [(episode, 1, int(open_), 10 * open_, True, f"[{int(not open_)}, {int(open_)}]", 1.0)] * int(waits)
    titles = "episode", "state", "action", "reward", "terminated", "action_mask", "propensity"
    run = train(data=pd.DataFrame(rows, columns=titles), **BRIEF | {"steps": 600})
    assert (run.policy().start(0, [1, 1]), run.report.estimator, run.report.estimated_var) == (0, "weights", 3)


def test_a_policy_and_its_legend_go_by_the_columns_names():
    rng = np.random.default_rng(0)
    income, arrears, approved = *rng.random((2, 2000)), rng.random(2000) < 0.5
    log = episodes((approved * (income - arrears))[:, None], state=None, income=income, arrears=arrears)
    policy = load(train(data=log.assign(action=np.where(approved, "yes", "no")), **BRIEF).directory).policy()
    row = pd.Series({"arrears": 0.1, "name": "A", "income": 0.9})
    frame = row.to_frame().T
    for given in (row, dict(row), frame, [dict(row)], next(frame.itertuples()), frame.to_records(), [0.9, 0.1]):
        assert np.ravel(policy.start(given)).tolist() == ["yes"]
    with pytest.raises(InputError, match="lacks income"):
        policy.start(row.drop("income"))
    legend = describe_task(policy._task)
    assert (legend["observation"], legend["actions"]) == (
        ["income", "arrears"],
        {"ids": ["no", "yes"], "outputs": [0, 1]},
    )


@pytest.mark.filterwarnings("ignore")
def test_a_minari_set_is_packed_as_its_environment_is(monkeypatch):
    minari = pytest.importorskip("minari")
    space = Dict([("z", Box(0, 1, (1,))), ("mission", Text(5)), ("a", Discrete(2, start=5))])

    def show(bit):
        return {"z": np.float32([0]), "mission": "guess", "a": 5 + bit}

    class Guess(gymnasium.Env):
        observation_space, action_space = space, Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.bit = int(self.np_random.integers(2))
            return show(self.bit), {}

        def step(self, action):
            return show(self.bit), float(action == self.bit), True, False, {}

    buffers = [
        minari.data_collector.EpisodeBuffer(
            observations={key: [part] * 2 for key, part in show(bit).items()}, actions=[action],
            rewards=[float(action == bit)], terminations=[True], truncations=[False],
        )
        for bit in (0, 1) for action in (0, 1) for _ in range(10)
    ]  # fmt: skip
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("minari").resolve()))
    data = minari.create_dataset_from_buffers("guess-v0", buffers, observation_space=space, action_space=Discrete(2))
    run = train(data=data, **BRIEF)
    assert evaluate(run, env=Guess, episodes=50).mean == 1 == load(run.directory).policy().start(show(1))


def test_mask_columns_among_the_numbers_are_heeded_and_an_index_may_name_the_episodes(recwarn):
    rng = np.random.default_rng(0)
    open_ = rng.random(400) < 0.99
    action = 1 * (open_ & (rng.random(400) < 0.9))
    log = episodes(
        action[:, None] + rng.normal(0, 0.3, (400, 1)),
        state=None,
        x=rng.random(400),
        action=action,
        mask_0=1,
        mask_1=1 * open_,
    )
    policy = load(train(data=log.set_index("episode"), **BRIEF).directory).policy()
    assert policy.start(pd.DataFrame({"x": 0.5, "mask_0": 1, "mask_1": [1, 0]})).tolist() == [1, 0] and not recwarn
