import sys
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.trainer import make_trainer
from varq_torch import InputError, Transitions, evaluate, load, train
from varq_torch.exceptions import PolicyWarning, PredictionWarning

SHORT = {"steps": 400, "envs": 8, "batch": 32, "quantiles": 6, "episodes": 12, "calibration": 0}
LEARN = SHORT | {"steps": 3000, "batch": 64, "lr": 0.01, "episodes": 100}


class Guess(gymnasium.Env):
    """One step: name the hidden bit that the observation shows."""

    def __init__(self, space, show, pay=1.0):
        self.observation_space, self.action_space = space, spaces.Discrete(2, start=5)
        self.show, self.pay = show, pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.bit = int(self.np_random.integers(2))
        return self.show(self.bit), {}

    def step(self, action):
        return self.show(0), self.pay * (action - 5 == self.bit), True, False, {}


class Counter(gymnasium.Env):
    """Counts up from 0 in one array, which it reuses. Only the action equal to the count's parity is valid."""

    observation_space, action_space = spaces.Box(0, 99, (1,)), spaces.Discrete(2)

    def __init__(self, end=99, reward=1.0):
        self.count, self.end, self.reward = np.zeros(1, np.float32), end, reward

    def reset(self, *, seed=None, options=None):
        self.count[0] = 0
        return self.count, {"action_mask": [1, 0]}

    def step(self, action):
        assert action == self.count[0] % 2
        self.count += 1
        return self.count, self.reward, self.count[0] == self.end, False, {"action_mask": [action, 1 - action]}


def picture(bit, shape):
    image = np.zeros(shape, np.uint8)
    image[:, 8 * bit : 8 * bit + 4] = 255
    return image


SPACES = {
    "discrete": (spaces.Discrete(2, start=-1), lambda bit: bit - 1),
    "far from zero": (spaces.Box(0, 1e5, (2,)), lambda bit: np.float32([5000 + bit, 7])),
    "unbounded counts": (spaces.Box(0, np.inf, (2,), np.int64), lambda bit: np.array([bit, 3])),
    "multi-discrete": (spaces.MultiDiscrete([3, 2000], start=[1, 0]), lambda bit: np.array([3, 1999 * bit])),
    "dict": (
        spaces.Dict(noise=spaces.Box(0, 1, (2, 2)), inner=spaces.Tuple([spaces.Discrete(3), spaces.MultiBinary(2)])),
        lambda bit: {"noise": np.ones((2, 2), np.float32), "inner": (2, np.int8([bit, 0]))},
    ),
    "image": (spaces.Box(0, 255, (10, 12, 3), np.uint8), lambda bit: picture(bit, (10, 12, 3))),
    "grey image in a dict": (
        spaces.Dict(view=spaces.Box(0, 255, (9, 12), np.uint8)),
        lambda bit: {"view": picture(bit, (9, 12))},
    ),
}


@pytest.mark.parametrize("kind", SPACES)
def test_every_kind_of_observation_is_learned_saved_and_loaded(kind):
    space, show = SPACES[kind]
    run = train(Guess(space, show), horizon=1, **LEARN | {"steps": 800, "batch": 32})
    assert run.report.mean == 1
    policy = load(run.directory).policy()
    assert [policy.start(show(bit)) for bit in (0, 1)] == [5, 6]


@pytest.mark.parametrize("model", ["mlp", "implicit"])
def test_the_size_of_rewards_does_not_matter(model):
    small, large = (train(Guess(*SPACES["discrete"], pay), horizon=1, model=model, **LEARN) for pay in (2**-10, 2**12))
    assert large.report.predicted == pytest.approx(2**12, rel=0.05)
    assert large.report.predicted == pytest.approx(small.report.predicted * 2**22)


@pytest.mark.parametrize("model", ["table", "mlp", "implicit"])
def test_online_learning_uses_the_history(history, model):
    settings = LEARN | {"steps": 6000, "quantiles": 10, "episodes": 2000, "calibration": 9000}
    settings["lr"] = 0.2 if model == "table" else 0.01
    assert train(**history | settings, model=model, source="online").report.var == 11


@pytest.mark.parametrize(
    ("env", "settings"),
    [("Taxi-v4", {"model": "mlp", "horizon": 4}), ("Blackjack-v1", {"horizon": 10}), ("CartPole-v1", {"samples": 3}),
     ("trading", {"model": "implicit", "samples": 3}), ("FrozenLake-v1", {"source": "online", "horizon": 9}),
     ("trading", {"levels": "lower", "least_reward": -40}), ("ruin", {"model": "mlp", "source": "sweep"})],
)  # fmt: skip
def test_a_run_repeats_and_reloads_without_being_rescaled(env, settings):
    short = {"steps": 5, "quantiles": 6, "episodes": 12, "calibration": 0} if env == "ruin" else SHORT
    run, again = (train(env, **short, **settings) for _ in range(2))
    assert replace(again.report, run_dir=run.report.run_dir) == run.report == evaluate(run.directory)


def source_of(**settings):
    trainer = make_trainer(**SHORT | settings)
    assert all(np.isfinite(loss) for loss in trainer.updates())
    return {name: column[: len(trainer.source.replay)] for name, column in trainer.source.replay.columns.items()}


@pytest.mark.parametrize(("end", "last"), [(99, 4), (3, 3)])
def test_replay_keeps_the_true_final_observation_its_mask_and_the_steps_left(end, last):
    replay = source_of(env=Counter(end), horizon=4, buffer=100)
    count = replay["observation"][:, 0]
    assert len(count) == 100 and count.max() == last - 1
    assert np.array_equal(replay["next_observation"][:, 0], count + 1)
    assert np.array_equal(replay["steps_left"], 4 - count)
    assert np.array_equal(replay["terminated"], count + 1 == end)  # a time limit is no termination
    assert np.array_equal(replay["next_mask"].argmax(axis=1), (count + 1) % 2)


def test_taxi_never_plays_a_masked_action():
    replay, taxi = source_of(env="Taxi-v4", model="mlp", hidden=(8,)), gymnasium.make("Taxi-v4").unwrapped
    assert all(taxi.action_mask(s)[a] for s, a in zip(replay["observation"], replay["action"], strict=True))
    assert np.array_equal(replay["next_mask"], [taxi.action_mask(s) for s in replay["next_observation"]])


def test_the_same_input_gives_the_same_action():
    policy = train("trading", model="implicit", **LEARN | {"steps": 1000}, samples=2).policy()
    observations = np.random.default_rng(0).normal(size=(200, 3))
    first = policy.start(observations, free := np.ones((200, 21)))
    assert np.array_equal(policy.start(observations, free), first) and len(set(first)) > 1


def test_overestimation_is_reported():
    run = train(Counter(), horizon=2, gamma=1, **LEARN)
    assert not run.report.overestimates
    run = load(run.directory, env=Counter(reward=np.array([0.5])))
    with pytest.warns(PredictionWarning, match="overestimate"):
        assert evaluate(run).overestimates


def test_online_curves_reach_tensorboard():
    tags = EventAccumulator(str(train("trading", **SHORT).directory)).Reload().Tags()["scalars"]
    assert {"train/episode_return", "train/exploration", "train/steps_per_second", "eval/var"} <= set(tags)


def test_a_module_that_the_run_names_is_not_imported(monkeypatch):
    Path("my_envs.py").write_text(
        "import gymnasium, pathlib\npathlib.Path('imported').touch()\n"
        "gymnasium.register('Mine-v0', 'varq_torch.envs.tasks.trading:TradingEnv', max_episode_steps=10)\n"
    )
    monkeypatch.syspath_prepend(".")
    run = train("my_envs:Mine-v0", **SHORT | {"calibration": 1100})
    Path("imported").unlink()
    del sys.modules["my_envs"], gymnasium.registry["Mine-v0"]
    with pytest.raises(InputError, match="pass the environment again"):
        evaluate(run.directory)
    with pytest.warns(PolicyWarning, match="not calibrated"):
        assert load(run.directory).policy(alpha=0.5).first_target == run.policy(0.5, calibrate=False).first_target
    assert not Path("imported").exists()
    assert evaluate(run.directory, env="my_envs:Mine-v0") == run.report
    with pytest.raises(InputError, match="observation_space"):
        load(run.directory, env="CartPole-v1")


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [("Pendulum-v1", {"model": "table"}, "needs discrete actions"),
     ("trading", {"levels": "lower"}, "--least-reward"), ("trading", {"model": "table"}, "Use --model mlp"),
     ("trading", {"levels": "lower", "least_reward": -0.1}, "less than --least-reward"),
     ("trading", {"model": "mpl"}, "Did you mean 'mlp'"), ("ruin", {}, "has no meaning with --source sweep"),
     ("trading", {"buffer": 10**12, "steps": 10**12}, "Lower --buffer"),
     (Counter(reward=np.ones(2)), {"horizon": 3}, "one number as the reward"),
     (Counter(reward=np.nan), {"horizon": 3}, "reward nan.*for action 0"),
     (Guess(spaces.Box(0, 1, (1,)), lambda bit: np.float32([np.inf])), {"horizon": 1}, "is not finite"),
     (Guess(spaces.Text(3), str), {"horizon": 1}, "not supported")],
)  # fmt: skip
def test_refusals_give_the_remedy(env, settings, message):
    with pytest.raises(InputError, match=message):
        train(env, **SHORT | settings)


def test_every_tensor_follows_the_device():
    """The meta device holds no data, but refuses to mix with CPU tensors, as a GPU does."""
    trainer = make_trainer(
        env="trading", **SHORT, model="implicit", samples=3, levels="lower", least_reward=-40, lookahead=2
    )
    trainer.source.gather()
    batch = Transitions(
        **{name: torch.from_numpy(column).to("meta") for name, column in trainer.source.batch().items()}
    )
    loss = trainer.learner.algorithm.to("meta")(batch)
    loss.backward()
    assert loss.is_meta and all(weight.grad.is_meta for weight in trainer.learner.q.parameters())
