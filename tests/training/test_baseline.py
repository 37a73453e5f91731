"""A baseline is a change of variables: it changes what the weights hold, and no answer."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

import varq_torch
from benchmarks.disguises import CashHedge, Disguise, make
from benchmarks.trainer import make_trainer
from varq_torch import ArrayEnv, InputError, QTable, Transitions, VaRQ, load, train
from varq_torch._kernels.baseline import baseline_values
from varq_torch.config.constants import BaselineConstants
from varq_torch.envs.registry import TASKS
from varq_torch.nn import QuantileMLP, ReturnScale
from varq_torch.nn.baseline import Baseline
from varq_torch.support.returns import Discounting
from varq_torch.training.sources.lstd import fit_baseline, shaped_rewards

BRIEF = {"steps": 3000, "hidden": (16,), "quantiles": 16, "episodes": 200, "calibration": 0, "update_every": 40}


class Walk(ArrayEnv):
    """A walk pays its position, a fee and some noise, and may end early. Its second column is only noise."""

    horizon = 6
    independent_rows = True

    def __init__(self, fee=1000.0, ending=0.0, continuous=False, horizon=6, shock=0.03):
        self.shock = shock
        self.fee = fee
        self.ending = ending
        self.horizon = horizon
        self.actions = Box(0, 1, (1,)) if continuous else Discrete(2)

    def begin(self, count, rng):
        return {"at": rng.normal(size=count), "noise": rng.normal(size=count), "ends": np.zeros(count, bool)}

    def move(self, state, action, rng):
        count = len(action)
        reward = self.fee + 3 * state["at"] + 0.3 * rng.normal(size=count) + 0.1 * action.reshape(count)
        state["at"] = 0.5 * state["at"] + self.shock * rng.normal(size=count)
        state["noise"] = rng.normal(size=count)
        state["ends"] = rng.random(count) < self.ending
        return reward

    def observe(self, state):
        return [state["at"], state["noise"]]

    def ended(self, state):
        return state["ends"]


def random_steps(env, **settings):
    trainer = make_trainer(env=env, **settings)
    trainer.source.gather()
    return trainer.source.replay.latest(10**6)


def at(baseline, observation, steps_left):
    return baseline.values(torch.tensor([observation]), torch.tensor([steps_left])).item()


@pytest.mark.parametrize(("gamma", "ending"), [(1, 0), (0.9, 0), (1, 0.1)])
def test_the_fit_finds_the_mean_return_that_a_hand_derivation_gives(gamma, ending):
    sample = random_steps(Walk(10, ending, shock=1))
    baseline = fit_baseline(sample, Discounting(gamma, 6), True, BaselineConstants())
    for steps_left in (1, 3, 6):
        weights = (gamma * (1 - ending)) ** np.arange(steps_left)
        for position in (-1.0, 1.0):
            expected = weights @ (10.05 + 3 * position * 0.5 ** np.arange(steps_left))
            assert at(baseline, [position, 0.0], steps_left) == pytest.approx(expected, abs=0.5 + 10 * ending)
    assert at(baseline, [1.0, 2.0], 3) == at(baseline, [1.0, -2.0], 3)  # The column of noise is left out.


def test_a_stationary_baseline_does_not_take_the_time_limit_for_an_end():
    sample = random_steps(Walk(10, shock=1))
    sample["terminated"][:] = False
    baseline = fit_baseline(sample, Discounting(0.5, 6), False, BaselineConstants())
    assert at(baseline, [1.0, 0.0], 1) == pytest.approx(10.05 / 0.5 + 3 / 0.75, abs=0.2)


def test_a_fee_goes_wholly_into_the_baseline_even_before_any_episode_has_ended():
    shaped = []
    for fee in (0, 500):
        sample = random_steps(Walk(fee, horizon=100), time_index="on", steps=100_000, envs=50)
        assert sample["steps_left"].min() > 50
        baseline = fit_baseline(sample, Discounting(1, 100), True, BaselineConstants())
        shaped.append(shaped_rewards(sample, baseline, 1))
    np.testing.assert_allclose(*shaped, atol=0.1)


def test_cash_flows_become_about_as_calm_as_marking_to_market():
    marked, cash = (random_steps(env) for env in (TASKS["hedge"](), CashHedge()))
    baseline = fit_baseline(cash, Discounting(1, 30), True, BaselineConstants())
    assert cash["reward"].std() > 50 * marked["reward"].std()
    assert shaped_rewards(cash, baseline, 1).std() < 1.2 * marked["reward"].std()


@pytest.mark.parametrize("case", ["battery-fee", "hedge-cash", "hedge-units", "hedge-noise"])
def test_a_disguise_leaves_the_returns_of_a_rule_as_they_were(case):
    env = make(case)
    plain = Disguise(TASKS[case.partition("-")[0]](), noise=env.noise)
    action = 1 if case.startswith("battery") else np.array([0.4])
    means = [varq_torch.evaluate(lambda seen: action, env=each, episodes=50).mean for each in (env, plain)]
    assert env.plain(means[0]) == pytest.approx(means[1], abs=1e-6)


def test_a_task_that_records_quantities_can_be_disguised():
    task = TASKS["perishables"]()
    orders = task.actions.high / 2
    rule = varq_torch.batched(lambda seen: np.tile(orders, (len(seen), 1)))
    means = [varq_torch.evaluate(rule, env=env, episodes=4000).mean for env in (make("perishables"), task)]
    assert means[0] == pytest.approx(means[1], rel=0.01)  # The two have different draws.


def test_the_units_do_not_follow_a_fee_and_a_useless_baseline_is_left_out():
    scalings = []
    for env in (Walk(100), Walk(1e4), "MountainCar-v0", "FrozenLake-v1"):
        trainer = make_trainer(env=env, steps=100_000, source="online")
        trainer.source.gather()
        scalings.append(trainer.source.scaling)
    assert scalings[1].scale.unit == pytest.approx(scalings[0].scale.unit, rel=0.05)
    assert [each.baseline is None for each in scalings] == [False, False, True, True]


class Noise(Walk):
    """Each step pays the fee and a noise that nothing predicts."""

    def move(self, state, action, rng):
        return self.fee + rng.normal(size=len(action)) + 0.1 * action


class RareLoss(Walk):
    """Each step costs a small premium, and seldom a large loss."""

    def move(self, state, action, rng):
        return -1 - 0.1 * action - 100 * (rng.random(len(action)) < 0.02)


class Jackpot(Walk):
    """A step pays once in 500 times, by the position."""

    def move(self, state, action, rng):
        return (5 + state["at"]) * (rng.random(len(action)) < 0.002)


def first_baseline(env):
    trainer = make_trainer(env=env, steps=100_000)
    trainer.source.gather()
    return trainer.source.scaling.baseline


@pytest.mark.parametrize("env", [Noise(fee=0, horizon=1), RareLoss(horizon=2), Jackpot()])
def test_a_baseline_that_explains_little_of_the_spread_is_left_out(env):
    assert first_baseline(env) is None


def test_a_fee_alone_is_taken_off_as_a_constant():
    baseline = first_baseline(Noise(fee=300))
    assert not baseline.reads_observations
    assert [at(baseline, [1.0, 0.0], steps) for steps in (1, 6)] == pytest.approx([300, 1800], abs=1)
    assert first_baseline(Walk(fee=300)).reads_observations


class Steadying(Walk):
    """Random play earns about nothing. A steady profit comes only with the policy that always takes 1."""

    def move(self, state, action, rng):
        return np.where(action == 1, 10, -10) + rng.normal(size=len(action))


@pytest.mark.parametrize(("latest_start", "starts"), [(0.2, False), (0.9, True)])
def test_a_baseline_that_would_pay_only_late_in_a_run_is_not_started(latest_start, starts):
    constants = {"baseline": {"refit_at": [0.8], "latest_start": latest_start, "transitions": 1000, "least_gain": 3}}
    run = train(Steadying(), **BRIEF | {"steps": 6000}, constants=constants)
    assert run.report.mean == pytest.approx(60, abs=3)
    assert (run.q._return_baseline is not None) == starts


def step_baseline(*by_steps_left):
    one = np.ones((1, 2), np.float32)
    return Baseline(np.zeros((1, 2), np.int64), one, one, 0 * one, np.float32(by_steps_left)[:, None])


@pytest.mark.parametrize("baseline", [None, step_baseline(0, -7, 12)])
def test_values_reach_the_solvers_with_a_baseline_and_without(history, baseline):
    """The first step pays 1 or 8. Then take 3, or gamble on 10 against −4."""
    q = QTable(states=3, actions=2, quantiles=8, horizon=2)
    algorithm = VaRQ(q, gamma=1)
    algorithm.scale = ReturnScale(4.0, compress=True)
    algorithm._set_baseline(baseline)
    state, action, reward = torch.tensor([[0, 0, 1], [0, 0, 8], [1, 0, 3], [1, 0, 3], [1, 1, 10], [1, 1, -4]]).T
    mask = torch.ones(6, 2, dtype=torch.bool)
    batch = Transitions(state, action, reward.float(), state + 1, state == 1, mask, steps_left=2 - state)
    optimizer = torch.optim.Adam(q.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.992)
    for _ in range(600):
        optimizer.zero_grad()
        algorithm(batch).backward()
        optimizer.step()
        schedule.step()

    levels = [0.0625, 0.3125, 0.5625, 0.8125]
    learned = q.return_scale.decode(q(torch.tensor([0]), torch.tensor(levels), torch.tensor([2])))[0, :, 0]
    solution = varq_torch.solve(history["env"], gamma=1, horizon=2, episodes=0)
    assert learned.tolist() == pytest.approx([solution.policy(level).first_target for level in levels], abs=0.05)


@pytest.mark.parametrize(("baseline", "risk", "best"), [("on", "var", 11), ("off", "var", 11), ("on", "cvar", 4)])
def test_a_whole_run_on_a_model_with_a_fee_reaches_the_optimum(history, baseline, risk, best):
    header = "idstatefrom,idaction,idstateto,probability,reward\n"
    Path("fee.csv").write_text(header + "1,1,2,0.5,31\n1,1,2,0.5,38\n2,1,3,1,33\n2,2,3,0.5,40\n2,2,3,0.5,26\n")
    settings = history | {
        "env": "fee.csv",
        "source": "online",
        "steps": 24_000,
        "update_every": 24,
        "calibration": 3000,
    }
    run = train(**settings, baseline=baseline, risk=risk)
    assert (run.q._return_baseline is not None) == (baseline == "on")
    assert run.report.objective == pytest.approx(60 + best) == pytest.approx(run.report.lower, abs=0.05)
    assert run.report.predicted == pytest.approx(60 + best, abs=0.4)


class Own(torch.nn.Module):
    def __init__(self, observation_space, actions, horizon):
        super().__init__()
        self.encoder = varq_torch.Encoder(observation_space, horizon)
        self.head = torch.nn.Linear(self.encoder.features, 2 * actions)

    def forward(self, observation, levels, steps_left):
        centre, slope = self.head(self.encoder(observation, steps_left))[:, None].chunk(2, dim=2)
        return centre + slope * levels[:, :, None]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"risk": "cvar"},
        {"algo": "iqn", "model": "implicit"},
        {"model": Own, "hidden": None},
        {"compiled": "off"},
        {"env": Walk(continuous=True)},
        {"env": Walk(continuous=True), "risk": "cvar", "compiled": "off"},
        {"env": Walk(continuous=True), "algo": "iqn"},
    ],
)
def test_every_value_is_in_the_users_units_and_is_saved(settings):
    run = train(**BRIEF | {"env": Walk()} | settings)
    assert run.report.predicted == pytest.approx(run.report.objective, abs=10)
    assert 5980 < run.report.objective < 6000
    assert run.q._return_baseline.reads_observations

    seen = torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
    loaded = load(run.directory, model=Own if settings.get("model") is Own else None)
    for q in (run.q, loaded.q, pickle.loads(pickle.dumps(run.policy()))._player.values.chooser.q):
        medians = q.return_scale.decode(q(seen, torch.tensor([0.5]), torch.tensor([6, 2])))[:, 0, 0]
        assert medians.tolist() == pytest.approx([6006, 1995.5], abs=4)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return train(Walk(), **BRIEF, out=tmp_path_factory.mktemp("walk"))


def test_a_state_dict_carries_the_baseline_into_a_new_network_and_out_again(trained):
    q = QuantileMLP(Box(-np.inf, np.inf, (2,)), 2, 16, horizon=6, hidden=(16,), octaves=2)
    untrained = copy.deepcopy(q.state_dict())
    inputs = torch.ones(1, 2), torch.tensor([0.3]), torch.tensor([4])
    q.load_state_dict(trained.q.state_dict())
    assert torch.equal(q(*inputs), trained.q(*inputs))
    q.load_state_dict(untrained)
    assert not q(*inputs).any()


def test_the_kernel_is_the_definition_even_far_outside_the_data(trained):
    baseline = trained.q._return_baseline
    seen = torch.randn(50, 2) * torch.logspace(-1, 30, 50)[:, None]
    steps_left = torch.randint(1, 7, (50,))
    expected = baseline.values(seen, steps_left)
    np.testing.assert_allclose(baseline_values(baseline, seen.numpy(), steps_left.numpy()), expected, rtol=1e-6)
    assert (expected - 1000 * steps_left).abs().max() < 100


def test_an_exported_policy_tracks_its_target_in_the_users_units(trained):
    onnxruntime = pytest.importorskip("onnxruntime")
    policy = trained.policy()
    policy.to_onnx("walk.onnx")
    session = onnxruntime.InferenceSession("walk.onnx")
    env = Walk().resized(200)
    seen, _ = env.reset(seed=0)
    memory = np.zeros((200, 2))
    reward = np.zeros(200)
    played = []
    for step in range(6):
        action = policy.step(reward, seen) if step else policy.start(seen)
        inputs = {"observation": seen, "reward": reward, "memory": memory, "action_mask": np.ones((200, 2), bool)}
        exported, memory = session.run(None, inputs)
        played.append(exported == action)
        seen, reward, *_ = env.step(action)
    assert np.mean(played) > 0.98


@pytest.mark.parametrize("stop", [0.05, 0.2, 0.6])
def test_a_resumed_run_is_the_undisturbed_one(trained, stop):
    def interrupt(at):
        if at.steps > 1000 + stop * 2000:
            raise KeyError

    constants = {"baseline": {"refit_at": [0.4, 0.6]}}
    whole = train(Walk(), **BRIEF, constants=constants)
    with pytest.raises(KeyError):
        train(Walk(), **BRIEF, constants=constants, callback=interrupt, out="run")
    resumed = train(Walk(), resume="run")
    assert resumed.report.predicted == whole.report.predicted != trained.report.predicted


def test_a_warm_start_keeps_the_baseline_until_the_books_change(trained):
    brief = {"steps": 3000, "episodes": 200, "calibration": 0, "update_every": 40, "warm_start": trained}
    same = train(Walk(), **brief, lr=1e-4)
    np.testing.assert_array_equal(same.q._return_baseline.weights, trained.q._return_baseline.weights)
    assert train(Walk(fee=-500), **brief).report.predicted == pytest.approx(-3005, abs=10)
    assert train(Walk(horizon=9), **brief).report.predicted == pytest.approx(8995, abs=15)


def test_a_network_on_a_log_has_a_baseline():
    sample = random_steps(Walk(), envs=1, steps=60_000)
    log = {"observations": sample["observation"], "actions": sample["action"], "rewards": sample["reward"]}
    log["terminals"] = sample["steps_left"] == 1
    report = train(data=log, gamma=1, horizon=6, steps=60, hidden=(16,)).report
    assert report.predicted == pytest.approx(5995, abs=8)


def test_a_baseline_is_refused_where_it_has_no_meaning():
    with pytest.raises(InputError, match="baseline"):
        train("ruin", baseline="on")
    with pytest.raises(InputError, match="baseline"):
        train("ruin", source="online", levels="lower", baseline="on")
