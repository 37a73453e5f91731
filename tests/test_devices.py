"""Training, resuming, acting and exporting on CUDA, and what can be checked of that without a GPU."""

import copy
import io
import pickle

import gymnasium
import numpy as np
import pytest
import torch

from benchmarks.disguises import make
from benchmarks.trainer import make_trainer
from varq_torch import QTable, load, soft_quantile_loss, train
from varq_torch.training.optimizer import Adam, LazyAdam
from varq_torch.training.updates import transitions_of

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
ON_CUDA = {"device": "cuda", "episodes": 200, "calibration": 0}
ONLINE = {"steps": 400, "batch": 16}


class Own(torch.nn.Linear):
    def __init__(self, space, actions, horizon):
        super().__init__(3, actions)

    def forward(self, observation, levels, steps_left):
        return super().forward(observation)[:, None] + levels[..., None]


RUNS = {
    "algorithm 3": {"env": "machine", "steps": 30},
    "algorithm 2": {"env": "machine", "steps": 30, "samples": 0},
    "paper": {"env": "machine", "steps": 30, "preset": "paper", "samples": 4},
    "iqn": {"env": "machine", "steps": 30, "algo": "iqn"},
    "cvar": {"env": "machine", "steps": 30, "risk": "cvar"},
    "online table": ONLINE | {"env": "machine", "source": "online"},
    "mlp": ONLINE | {"env": "trading", "hidden": (8,)},
    "implicit": ONLINE | {"env": "trading", "hidden": (8,), "model": "implicit"},
    "own network": ONLINE | {"env": "trading", "model": Own},
    "actor": ONLINE | {"env": "hedge", "hidden": (8,)},
}
RUNS = {name: settings | {"horizon": 4, "quantiles": 16} for name, settings in RUNS.items()}


class Reads(torch.overrides.TorchFunctionMode):
    found = ()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("item", "tolist", "__int__", "__float__", "__bool__", "nonzero"):
            self.found += (function.__name__,)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", RUNS)
def test_an_update_reads_no_number_back(name):
    """A tensor on the meta device has no numbers, so any read of one raises. On the CPU, the reads are counted."""
    trainer = make_trainer(**RUNS[name], compiled="off")
    next(trainer.updates())
    trainer.source.gather()
    with Reads() as reads:
        trainer.learner.algorithm.losses(transitions_of(trainer.source.batch(), trainer.learner.algorithm))
    assert not reads.found
    algorithm = copy.deepcopy(trainer.learner.algorithm).to("meta")
    for module in algorithm.modules():
        module.sparse = False
    batch = transitions_of(trainer.source.batch(), algorithm)
    for kind in (Adam, LazyAdam):
        sum(algorithm.losses(batch).values()).backward()
        assert all(weight.grad.is_meta for weight in algorithm.q.parameters())
        kind(algorithm.q.parameters(), 1e-8).step(0.1)


def test_away_from_the_cpu_a_bad_index_is_moved_past_the_table():
    class Elsewhere(torch.Tensor):
        is_cpu = False

    q = QTable(2, 2, 4, horizon=3)
    levels = torch.tensor([0.5])
    assert q(torch.tensor([1]).as_subclass(Elsewhere), levels, torch.tensor([3])).shape == (1, 1, 2)
    for state in (-1, 2):
        with pytest.raises(IndexError):
            q(torch.tensor([state]).as_subclass(Elsewhere), levels, torch.tensor([2]))


def stop_halfway(steps):
    def callback(at):
        if at.steps > steps // 2:
            raise KeyError

    return callback


@needs_cuda
@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.PolicyWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_cuda_trains_resumes_and_acts(name, monkeypatch):
    settings = RUNS[name] | ON_CUDA
    parts = {"model": Own} if name == "own network" else {}
    run = train(**settings)
    assert all(weight.is_cuda for weight in run.q.parameters())
    with pytest.raises(KeyError):
        train(**settings, out="stopped", callback=stop_halfway(settings["steps"]))
    resumed = train(resume="stopped", **parts)
    assert resumed.report.predicted == pytest.approx(run.report.predicted, rel=0.05, abs=0.05)  # CUDA adds in any order

    seen = gymnasium.make(f"varq_torch/{settings['env']}-v0").reset(seed=0)[0]
    policy = run.policy()
    policy.start(seen)
    values = policy.values(seen)
    np.testing.assert_allclose(load(run.directory, **parts).policy().values(seen), values, rtol=1e-3, atol=1e-3)

    pickled = pickle.dumps(policy)
    load_tensor = torch.load
    places = []

    def noting(storage, place):
        places.append(place)
        return storage

    monkeypatch.setattr(torch, "load", lambda file, **options: load_tensor(file, map_location=noting, **options))
    np.testing.assert_allclose(pickle.load(io.BytesIO(pickled)).values(seen), values, rtol=1e-3, atol=1e-3)
    assert set(places) == {"cpu"}


@needs_cuda
@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.PolicyWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_cuda_exports(name):
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("torch", minversion="2.13")
    policy = train(**RUNS[name] | ON_CUDA).policy()
    seen = gymnasium.make(f"varq_torch/{RUNS[name]['env']}-v0").reset(seed=0)[0]
    action = policy.start(seen)
    policy.to_onnx("policy.onnx")
    session = onnxruntime.InferenceSession("policy.onnx")
    given = {"observation": np.array([seen]), "reward": np.zeros(1), "memory": np.zeros((1, 2))}
    for each in session.get_inputs():
        if each.name == "action_mask":
            given[each.name] = np.ones((1, each.shape[1]), bool)
    np.testing.assert_allclose(session.run(None, given)[0][0], action, atol=1e-3)


@needs_cuda
@pytest.mark.parametrize("settings", [{}, {"risk": "cvar"}, {"algo": "iqn"}])
def test_a_baseline_on_cuda_gives_the_values_that_it_does_on_the_cpu(settings):
    settings = settings | ON_CUDA | {"steps": 3000, "update_every": 40, "hidden": (16,)}
    runs = [train(make("battery-fee"), **settings | {"device": device}) for device in ("cpu", "cuda")]
    assert all(run.q._return_baseline is not None for run in runs)
    assert runs[1].report.predicted == pytest.approx(runs[0].report.predicted, abs=2)


@needs_cuda
def test_the_loss_on_cuda_is_that_on_the_cpu():
    tensors = torch.randn(5, 7, requires_grad=True), torch.randn(5, 9), torch.rand(7)
    found = [soft_quantile_loss(*(each.to(device) for each in tensors), 0.1).cpu() for device in ("cpu", "cuda")]
    torch.testing.assert_close(*[(loss, torch.autograd.grad(loss, tensors[0])) for loss in found])
