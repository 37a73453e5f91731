"""A subclass's own parameters, figures that it only logs, and a distortion of the user's own."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

from varq_torch import IQN, InputError, QTable, Transitions, VaRQ, ablate, evaluate, load, train
from varq_torch.nn import ReturnScale
from varq_torch.training.monitoring.events import read_scalars

BRIEF = {"horizon": 4, "quantiles": 8, "steps": 60, "episodes": 0}
TASKS = {
    "sweeps": {"env": "machine"},
    "sgd": {"env": "machine", "optimizer": "sgd", "lr": 0.1},
    "own optimiser": {"env": "machine", "optimizer": torch.optim.RMSprop, "lr": 0.1},
    "online table": {"env": "machine", "source": "online", "steps": 600, "batch": 8, "update_every": 4, "lr": 0.1},
    "actor": {"env": "hedge", "steps": 600, "batch": 8, "hidden": (8,), "update_every": 4, "lr": 0.1},
}


class Tempered(VaRQ):
    def __init__(self, *given, **options):
        super().__init__(*given, **options)
        self.temperature = torch.nn.Parameter(torch.zeros(()))
        self.head = torch.nn.Linear(1, 1)
        self.register_buffer("updates", torch.zeros((), dtype=torch.long))

    def losses(self, batch):
        self.updates += 1
        extra = (self.temperature - 1) ** 2 + (self.head(torch.ones(1)) - 2).square().sum()
        return super().losses(batch) | {"extra": extra, "mean_reward": batch.reward.mean(), "size": len(batch.reward)}


def interrupt(at):
    if at.steps > 20:
        raise KeyError


@pytest.mark.parametrize("task", TASKS)
def test_a_subclasss_parameters_are_trained_saved_and_resumed(task):
    settings = BRIEF | TASKS[task] | {"algo": Tempered}
    run = train(**settings)
    assert run.algorithm.temperature.item() == pytest.approx(1, abs=0.1)
    assert run.algorithm.head(torch.ones(1)).item() == pytest.approx(2, abs=0.2)
    assert {"train/extra", "train/mean_reward", "train/size"} <= read_scalars(run.directory).keys()
    with pytest.raises(KeyError):
        train(**settings, out="stopped", callback=interrupt)
    resumed = train(resume="stopped", algo=Tempered, optimizer=settings.get("optimizer"))
    for other in (load(run.directory, algo=Tempered), resumed):
        torch.testing.assert_close(other.algorithm._subclass_state(), run.algorithm._subclass_state(), rtol=0, atol=0)


def test_a_warm_start_carries_them_on():
    first = train("machine", algo=Tempered, **BRIEF)
    second = train(warm_start=first, algo=Tempered, steps=1, episodes=0)
    assert second.algorithm.updates == first.algorithm.updates + 4
    assert second.algorithm.temperature.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("losses", "message"),
    [(lambda self, batch: {"loss": self(batch, "none")}, "must be a scalar"),
     (lambda self, batch: {"loss": self(batch).detach()}, "has a gradient"),
     (lambda self, batch: self(batch), "a dictionary")],
)  # fmt: skip
def test_losses_that_cannot_be_descended_are_refused(losses, message):
    with pytest.raises(InputError, match=message):
        train("machine", algo=type("Own", (VaRQ,), {"losses": losses}), **BRIEF)


@pytest.mark.parametrize("compress", [True, False])
def test_the_scale_has_gradients(compress):
    scale, numbers = ReturnScale(2, compress), torch.tensor([-30.0, 0, 0.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(scale.encode, numbers) and torch.autograd.gradcheck(scale.decode, numbers)
    torch.testing.assert_close(scale.encode(numbers), scale.encode(numbers.detach()))


@pytest.mark.parametrize(
    ("function", "name"),
    [(lambda tau: 0.3 * tau, "cvar"), (lambda tau: 0.3, "var"), (lambda tau: tau, "neutral"),
     (lambda tau: norm.cdf(norm.ppf(tau) - 0.75), "wang"), (lambda tau: math.fsum([0.3 * tau]), "cvar")],
)  # fmt: skip
def test_a_function_gives_the_weights_of_the_distortion_that_it_spells_out(function, name):
    own, named = (IQN(QTable(1, 1, 10), 0.9, distortion=each, alpha=0.3).weights for each in (function, name))
    torch.testing.assert_close(own, named, rtol=0, atol=1e-5)


@pytest.mark.parametrize("by", ["function", "weights"])
def test_the_backup_and_the_policy_follow_the_same_distortion(by):
    algorithm = IQN(QTable(1, 2, 4), 0.9, distortion=(lambda tau: 0.75 + tau / 4) if by == "function" else "var")
    if by == "weights":
        algorithm.weights = torch.tensor([0.0, 0, 0, 1])
    algorithm.q.embedding.weight.data[:] = torch.tensor([[1.0, 1, 1, 1], [0, 0, 0, 9]])
    zero = torch.zeros(1, dtype=torch.long)
    backup = algorithm.next_value(Transitions(zero, zero, zero.float(), zero, zero.bool()), algorithm.levels)
    assert backup.tolist() == [[0, 0, 0, 9]] and algorithm.policy().start(0) == 1


def bold(tau):
    return 0.9 + tau / 10


class Bold(IQN):
    def __init__(self, *given, **options):
        super().__init__(*given, **options)
        self.weights = torch.eye(len(self.weights))[-1]


@pytest.mark.parametrize(
    "own", [{"algo": "iqn", "distortion": bold}, {"acting": "markov", "distortion": bold}, {"algo": Bold}]
)
def test_a_run_acts_by_its_own_distortion(own, history):
    """Only a bold policy always gambles, for a mean of 7.5 and a worst return of −3."""
    settings = history | {"quantiles": 8, "steps": 100, "alpha": 0.1, "episodes": 500}
    assert train(**settings, **own).report.var == -3


def test_the_distortion_is_asked_for_again(history, varq):
    Path("mine.py").write_text("def bold(tau):\n    return 0.9 + tau / 10\n")
    folder = varq("train", **history, algo="iqn", distortion="mine.py:bold", steps=200, quantiles=8)["run_dir"]
    with pytest.raises(InputError, match="your own distortion, bold"):
        load(folder)
    with pytest.raises(InputError, match="other levels"):
        load(folder, distortion=lambda tau: tau)
    run = load(folder, distortion=bold)
    assert evaluate(run).mean == varq("evaluate", folder, distortion="mine.py:bold")["mean"] == run.report.mean
    assert torch.equal(train(history["env"], **run.settings).q.embedding.weight, run.q.embedding.weight)
    assert train(warm_start=folder, distortion=bold, steps=5).policy().start(1) == 1


def test_an_ablation_takes_a_distortion_and_reports_w1(history):
    custom = {"bold": {"algo": "iqn", "distortion": bold}}
    task = {name: history[name] for name in ("env", "gamma", "horizon", "alpha")}
    small = {"steps": 400, "episodes": 200, "settings": {"quantiles": 8, "calibration": 0}, "seeds": 1, "workers": 1}
    result = ablate(**task, **small, variants=["varq", "all-levels"], custom=custom)
    distances = {row["variant"]: row["w1"] for row in result.rows}
    # The best quantiles are 4, 11, 11 and 18. Always gambling has −3, 4, 11 and 18.
    assert distances == pytest.approx({"varq": 0, "all-levels": 0, "bold": 3.5}, abs=0.1) and "W1" in result.table


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda tau: 2 * tau, "levels in"), (lambda: 1, "one level for each"), (np.zeros(3), "a function")],
)
def test_a_bad_distortion_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        train("machine", algo="iqn", distortion=function, **BRIEF)
