"""A policy without its run: pickled, exported, calibrated and measured."""

import pickle
import pickletools

import gymnasium
import numpy as np
import pytest
import torch

from benchmarks.recorded import record
from examples.own_loop import Bet, Network
from varq_torch import (
    IQN,
    ActingRule,
    ActorCritic,
    InputError,
    QTable,
    ShortfallQ,
    VaRQ,
    calibrate,
    evaluate,
    solve,
    train,
)
from varq_torch.nn import ActorCriticMLP, ProposingQ, QuantileMLP

pytestmark = pytest.mark.filterwarnings("ignore::varq_torch.exceptions.PolicyWarning")
BRIEF = {"horizon": 4, "steps": 300, "batch": 16, "quantiles": 16, "episodes": 0, "calibration": 0}
STATES, VECTORS = np.arange(10), np.random.default_rng(0).normal(size=(10, 3)).astype(np.float32)
SPACE = gymnasium.spaces.Box(-9, 9, (3,))


class Cautious(ActingRule):
    def scores(self, quantiles, targets):
        return quantiles.average((quantiles.values[:, None] - targets[:, :, None, None]).clamp(max=0))


class Duck:
    scores = Cautious.scores


def trained(env, **settings):
    return train(env, **BRIEF | {"hidden": (8,)} | settings).policy()


def scrambled(q):
    for weight in q.parameters():
        torch.nn.init.normal_(weight)
    return q


def network():
    return scrambled(QuantileMLP(SPACE, 3, 8, hidden=(8,)))


def of_a_log(shown=STATES):
    log = record(solve("machine", horizon=4, method="mean", episodes=0), 60, 0, random=1.0)
    log |= {name: shown[log[name]] for name in ("observations", "next_observations")}
    return train(data=log, gamma=0.9, steps=20, quantiles=8, calibration=0).policy()


KINDS = {
    "solved": (lambda: solve("machine", horizon=4, quantiles=16, episodes=0).policy(), STATES),
    "solved cvar": (lambda: solve("machine", horizon=4, quantiles=16, episodes=0, risk="cvar").policy(), STATES),
    "table": (lambda: trained("machine", source="online", hidden=None), STATES),
    "mlp": (lambda: trained("trading", alpha=0.01), VECTORS),
    "iqn": (lambda: trained("trading", algo="iqn", model="implicit"), VECTORS),
    "cvar": (lambda: trained("trading", risk="cvar"), VECTORS),
    "continuous": (lambda: trained("hedge"), VECTORS),
    "log": (of_a_log, STATES[:2]),
    "log of numbers": (lambda: of_a_log(VECTORS), VECTORS),
    "own table": (lambda: VaRQ(scrambled(QTable(10, 3, 8)), 0.9).policy(), STATES),
    "own float64": (lambda: VaRQ(scrambled(QTable(10, 3, 8)).double(), 0.9, tail=0.01).policy(), STATES),
    "own cvar": (lambda: ShortfallQ(network(), 0.9).policy(), VECTORS),
    "own rule": (lambda: VaRQ(network(), 0.9).policy(acting=Cautious()), VECTORS),
    "own scores": (lambda: VaRQ(network(), 0.9).policy(acting=Duck()), VECTORS),
    "own network": (lambda: VaRQ(Network(), 1).policy(), STATES % 3),
    "own continuous": (
        lambda: ActorCritic(scrambled(ProposingQ(ActorCriticMLP(SPACE, 2, 3, 8), 2, 3, 8)), 1).policy(),
        VECTORS,
    ),
}


def named_in(pickled):
    words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
    return {word for word in words if word.startswith("varq_torch")}


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_carries_on_its_episodes_and_names_none_of_our_classes(kind):
    make, seen = KINDS[kind]
    policy, rewards = make(), np.linspace(-2, 2, len(seen))
    first = policy.start(seen)
    pickled, generator = pickle.dumps(policy), torch.get_rng_state()
    clone = pickle.loads(pickled)
    assert named_in(pickled) == {"varq_torch"} and torch.get_rng_state().equal(generator)
    for _ in range(2):
        assert np.array_equal(clone.step(rewards, seen), policy.step(rewards, seen))
    assert np.array_equal(clone.start(seen), first)
    if "solved" not in kind:
        np.testing.assert_array_equal(clone.values(seen), policy.values(seen))
        assert np.array_equal(clone.levels, policy.levels)


def test_a_pickle_of_a_later_release_is_refused():
    restore, (data,) = VaRQ(QTable(1, 1, 4), 1).policy().__reduce__()
    with pytest.raises(InputError, match="Upgrade"):
        restore(data | {"version": data["version"] + 1})


def test_a_rule_of_ones_own_plays_in_onnx_as_in_python():
    pytest.importorskip("torch", minversion="2.13")
    runtime, rng = pytest.importorskip("onnxruntime"), np.random.default_rng(0)
    algorithm = VaRQ(network(), 0.9)
    policy, usual = algorithm.policy(acting=Cautious()), algorithm.policy()
    policy.to_onnx("policy.onnx")
    session, memory, differed = runtime.InferenceSession("policy.onnx"), np.zeros((50, 2)), False
    for step in range(3):
        seen, reward = rng.normal(size=(50, 3)).astype(np.float32), rng.normal(size=50)
        mask = np.arange(3) != rng.integers(5, size=(50, 1))
        own, other = (each.step(reward, seen, mask) if step else each.start(seen, mask) for each in (policy, usual))
        inputs = {"observation": seen, "reward": reward, "action_mask": mask, "memory": memory}
        played, memory = session.run(["action", "next_memory"], inputs)
        assert played.tolist() == own.tolist()
        differed |= (own != other).any()
    assert differed


def bet(error=0.0):
    """The bet's best values by hand, with an `error` in those of the start."""
    q = QTable(3, 2, 16)
    start = [value + error for value in (4, 11, 11, 18)]
    q.embedding.weight.data[:4] = torch.tensor([start, start, [3.0] * 4, [-4, -4, 10, 10]]).repeat_interleave(4, 1)
    return q


def test_calibration_repairs_values_that_promise_too_much():
    policy = VaRQ(bet(error=2), 1).policy(0.3, acting="target")
    before = evaluate(policy, env=Bet, horizon=2, episodes=500)
    assert (before.predicted, before.var) == (13, 4)  # for 13 it gambles after the 8 as well
    calibrated = calibrate(policy, Bet, horizon=2, episodes=4000)
    assert evaluate(calibrated, env=Bet, episodes=1000).var == 11 and np.isnan(policy.first_target)
    clone = pickle.loads(pickle.dumps(calibrated))
    clone.start([0, 0])
    assert clone.step([1, 8], [1, 1]).tolist() == [1, 0]


def test_a_policy_follows_its_q_function_and_may_be_measured_at_another_level():
    q = QTable(3, 2, 16)
    policy = VaRQ(q, 1).policy(0.3)
    assert evaluate(policy, env=Bet, horizon=2, episodes=300, alpha=0.9).var == 11  # it never gambles
    q.load_state_dict(bet().state_dict())
    assert evaluate(policy, env=Bet, horizon=2, episodes=300, alpha=0.1).var == -3


def test_iqns_policy_has_nothing_to_calibrate():
    policy = calibrate(IQN(bet(), 1, alpha=0.3).policy(), Bet, horizon=2)
    assert policy.first_target is None and evaluate(policy, env=Bet, episodes=300).var == 4


def test_a_runs_a_solved_and_a_logs_policy_are_measured_alone(history):
    env, solution = history["env"], solve(**history)
    run = train(**history, steps=400, quantiles=16, calibration=0)
    assert evaluate(run.policy(), env=env, episodes=4000).mean == run.report.mean
    log = record(solution, 8000, 0, random=1.0)
    log |= {name: log[name] + 1 for name in ("observations", "actions", "next_observations")}
    logged = train(data=log, gamma=1, alpha=0.3, steps=400, quantiles=40, calibration=4000).policy()
    for policy in (calibrate(run.policy(), env, episodes=4000), solution.policy(), logged):
        report = evaluate(pickle.loads(pickle.dumps(policy)), env=env, episodes=2000)
        assert (report.alpha, report.var, report.lower) == (0.3, 11, 11), policy._task.origin
    for policy in (solution.policy(), logged):
        with pytest.raises(InputError, match="needs no calibration"):
            calibrate(policy, env)
    assert evaluate(run.policy(), episodes=4000).mean == run.report.mean
    for policy in (run.policy(), solution.policy(), logged):
        with pytest.raises(InputError, match="holds no environment"):
            evaluate(pickle.loads(pickle.dumps(policy)))
        with pytest.raises(InputError, match=r"observations|actions"):
            evaluate(policy, env="CartPole-v1")
        with pytest.raises(InputError, match="horizon of 2"):
            evaluate(policy, env=env, horizon=3)


@pytest.mark.parametrize(
    ("call", "message"),
    [(lambda policy: evaluate(policy), "holds no environment"),
     (lambda policy: calibrate(policy, None), "env"),
     (lambda policy: calibrate(bet(), Bet), "takes a policy"),
     (lambda policy: calibrate(policy, Bet, episodes=-1), "episodes"),
     (lambda policy: calibrate(policy, "CartPole-v1"), "observations are Discrete"),
     (lambda policy: evaluate(policy, env="CartPole-v1"), "observations are Discrete"),
     (lambda policy: evaluate(policy, env=Bet, gamma=0.5), "for gamma 1"),
     (lambda policy: evaluate(policy, env=Bet, export_log="log.csv"), "for measuring a run"),
     (lambda policy: evaluate(VaRQ(QTable(3, 5, 4), 1).policy(), env=Bet, horizon=2), "for actions like"),
     (lambda policy: VaRQ(QTable(3, 5, 4), 1).policy(env=Bet()), "for actions like"),
     (lambda policy: VaRQ(bet(), 1).policy(env="CartPole-v1"), "Gymnasium environment")],
)  # fmt: skip
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(VaRQ(bet(), 1).policy(0.3))
