import runpy
import shutil
from pathlib import Path

import gymnasium
import pytest
import torch
from gymnasium.spaces import Discrete
from torch import nn

from models.monotone import Monotone
from models.residual import Residual
from varq_torch import InputError, QTable, Transitions, VaRQ, load, train
from varq_torch.nn.custom import CustomQ
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP, mix_actions

MODELS = Path(__file__).parents[2] / "models"
SHORT = {"steps": 200, "envs": 8, "batch": 16, "episodes": 8, "calibration": 0}
SIZES = Discrete(6), 3, 7, 4  # observations, actions, quantiles, horizon
MAKERS = {
    "table": lambda: QTable(6, *SIZES[1:]),
    "mlp": lambda: QuantileMLP(*SIZES, (16,)),
    "implicit": lambda: ImplicitQuantile(*SIZES, (16,)),
    "residual": lambda: CustomQ(Residual(Discrete(6), 3, 4), *SIZES[1:]),
    "monotone": lambda: CustomQ(Monotone(Discrete(6), 3, 4), *SIZES[1:]),
}


def scrambled(kind):
    q = MAKERS[kind]()
    for weight in q.parameters():
        nn.init.normal_(weight, std=0.3)
    return q


@pytest.mark.parametrize("shape", [(2,), (5, 2)])
@pytest.mark.parametrize("kind", MAKERS)
def test_each_value_belongs_to_its_own_row_level_and_action(kind, shape):
    q, levels = scrambled(kind), torch.rand(shape)
    observation, action, steps = torch.arange(5), torch.tensor([2, 0, 1, 1, 2]), torch.tensor([1, 4, 2, 3, 4])
    values = q(observation, levels, steps)
    for b in range(5):
        for k in range(2):
            alone = q(observation[b, None], levels.expand(5, 2)[b, k, None], steps[b, None])
            torch.testing.assert_close(values[b, k], alone[0, 0], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(q.of_action(observation, action, levels, steps), values[observation, :, action])


@pytest.mark.parametrize("kind", ["mlp", "implicit", "residual", "monotone"])
def test_networks_recover_skewed_quantiles(kind):
    q, ones = MAKERS[kind](), torch.ones(128, dtype=torch.long)
    loss, optimizer = VaRQ(q, gamma=1), torch.optim.Adam(q.parameters())
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 300)
        optimizer.zero_grad()
        loss(Transitions(ones, ones, torch.empty(128).exponential_(), ones, ones == 1, steps_left=ones)).backward()
        optimizer.step()
    torch.testing.assert_close(q(ones, loss.levels, ones)[0, :, 1], -torch.log(1 - loss.levels), atol=0.15, rtol=0)


def test_the_monotone_example_never_crosses():
    values = scrambled("monotone")(torch.arange(6), torch.linspace(0, 1, 101), torch.ones(6, dtype=torch.long))
    assert values.diff(dim=1).min() >= -1e-5


def test_double_q_picks_with_one_function_and_values_with_the_other():
    q, target_q = QTable(2, 3, 2), QTable(2, 3, 2)
    q.embedding.weight.data[3:] = torch.tensor([[1.0, 2], [0, 3], [9, 9]])  # action 2 would win, but is masked
    target_q.embedding.weight.data[3:] = torch.tensor([[10.0, 50], [70, 20], [99, 99]])
    zero = torch.tensor([0])
    batch = Transitions(zero, zero, zero.float(), zero + 1, zero == 1, torch.tensor([[True, True, False]]))
    algorithm = VaRQ(q, gamma=1, kappa=0, target_q=target_q)
    assert algorithm(batch).item() == pytest.approx(0.5 * (10 + 20) / 2)
    algorithm.update_target(0.5)
    assert target_q.embedding.weight[3].tolist() == [5.5, 26]


def test_loading_needs_the_class_again_and_never_runs_the_file(varq):
    shutil.copy(MODELS / "monotone.py", "mine.py")
    with Path("mine.py").open("a") as file:
        file.write("open('executed', 'w').close()\n")
    trained = varq("train", env="trading", model="mine.py:Monotone", out="run", **SHORT)
    Path("executed").unlink()
    assert "Pass it again" in varq("evaluate", "run", fails=True)
    assert not Path("executed").exists()
    assert varq("evaluate", "run", model="mine.py:Monotone") == trained
    with pytest.raises(InputError, match="do not fit"):
        load("run", model=runpy.run_path(str(MODELS / "residual.py"))["Residual"])


class Linear(nn.Module):
    def __init__(self, arrange, inputs=3):
        super().__init__()
        self.layers, self.arrange = nn.Sequential(nn.Linear(inputs, 21), nn.Dropout()), arrange

    def forward(self, observation, levels, steps_left):
        return self.arrange(self.layers(observation)[:, None] * levels[..., None])


def test_a_module_is_trained_in_place_and_acts_without_dropout():
    module = Linear(lambda values: values)
    before = module.layers[0].weight.clone()
    run = train("trading", model=module, **SHORT)
    assert not torch.equal(before, module.layers[0].weight)
    assert (
        load(run.directory, model=Linear(lambda values: values)).policy(0.4).first_target
        == run.policy(0.4).first_target
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [(Linear(lambda values: values.mT), "axes are swapped"), (Linear(lambda values: values[:, 0]), r"\[22, 23, 21\]"),
     (Linear(lambda values: values, inputs=4), r"fails on observations of torch.float32 \[22, 3\]"),
     (nn.Linear(3, 21), r"forward\(observation, levels, steps_left\)"),
     (nn.ReLU, "observation_space, actions, horizon"),
     ("none.py:Net", "no file none.py"), (f"{MODELS}/residual.py:Residuals", "Did you mean 'Residual'")],
)  # fmt: skip
def test_a_wrong_model_is_explained_at_start_up(model, message):
    with pytest.raises(InputError, match=message):
        train("trading", model=model, **SHORT)
    assert not Path("runs").exists()


@pytest.mark.parametrize("actions", [257, 1024])
def test_the_fast_transform_over_many_actions_is_the_product_with_their_basis(actions):
    basis = QuantileMLP(gymnasium.spaces.Discrete(2), actions, quantiles=2, hidden=(2,)).action_waves
    stored = torch.randn(actions, 5, requires_grad=True)
    weights = torch.randn(actions, 5)
    fast, plain = mix_actions(basis, stored), basis @ stored
    torch.testing.assert_close(fast, plain, atol=1e-3, rtol=0)
    gradients = [torch.autograd.grad((weights * each).sum(), stored)[0] for each in (fast, plain)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)
