"""The algorithms and Q-functions behave as other torch modules do."""

import copy
from dataclasses import fields

import pytest
import torch
from gymnasium.spaces import Box
from torch import func, nn

from varq_torch import IQN, ActorCritic, Encoder, QTable, ShortfallQ, Transitions, VaRQ, load, train
from varq_torch.nn import ActorCriticMLP, ImplicitQuantile, ProposingQ, QuantileMLP, ReturnScale
from varq_torch.training.monitoring.events import read_scalars

SPACE = Box(-1, 1, (3,))
ROWS = 6
BRIEF = {"horizon": 3, "steps": 300, "batch": 16, "quantiles": 16, "episodes": 0, "calibration": 0}


def network(kind=QuantileMLP):
    return kind(SPACE, 2, 8, hidden=(8,))


def pair():
    return ProposingQ(ActorCriticMLP(SPACE, 1, 3, 8, hidden=(8,)), 1, 3, 8)


KINDS = {
    "varq": lambda: VaRQ(network(), 0.9, target_q=network()),
    "table": lambda: VaRQ(QTable(4, 2, 8), 0.9, levels="lower", least_reward=-3),
    "tail": lambda: VaRQ(network(), 0.9, tail=0.01, balance=True),
    "iqn": lambda: IQN(network(ImplicitQuantile), 0.9, levels="mid"),
    "shortfall": lambda: ShortfallQ(network(), 0.9),
    "actor-critic": lambda: ActorCritic(pair(), 0.9),
}


@pytest.fixture(params=KINDS)
def case(request):
    """An algorithm with random weights, and a batch for it."""
    algorithm = KINDS[request.param]()
    algorithm.scale = ReturnScale(0.5, compress=True)
    for weight in algorithm.parameters():
        nn.init.normal_(weight, std=0.5)
    return algorithm, batch_for(algorithm.q)


def batch_for(q):
    seen, following = torch.randint(4, (2, ROWS)) if isinstance(q, QTable) else torch.randn(2, ROWS, 3)
    action = torch.rand(ROWS, 1) if isinstance(q, ProposingQ) else torch.arange(ROWS) % 2
    return Transitions(seen, action, torch.randn(ROWS), following, torch.arange(ROWS) % 3 == 0)


def columns(batch):
    return [getattr(batch, field.name) for field in fields(batch)[:5]]


def one_by_one(batch):
    return [Transitions(*(column[row, None] for column in columns(batch))) for row in range(ROWS)]


def gradients(loss, algorithm):
    weights = dict(algorithm.q.named_parameters(prefix="q"))
    return torch.autograd.grad(loss, weights, retain_graph=True, materialize_grads=True)


def test_each_transition_has_its_own_loss(case):
    algorithm, batch = case
    each = algorithm(batch, reduction="none")
    mean = algorithm(batch)
    torch.testing.assert_close(each, torch.stack([algorithm(one) for one in one_by_one(batch)]))
    torch.testing.assert_close(each.mean(), mean)
    torch.testing.assert_close(gradients(each.mean(), algorithm), gradients(mean, algorithm))


@pytest.mark.filterwarnings("error")
def test_torch_func_gives_the_gradient_of_each_transition(case):
    algorithm, batch = case
    weights = {name: each.detach() for name, each in algorithm.q.named_parameters(prefix="q")}

    def loss(weights, *columns):
        return func.functional_call(algorithm, weights, Transitions(*columns))

    torch.testing.assert_close(func.grad(loss)(weights, *columns(batch)), gradients(algorithm(batch), algorithm))
    rows = [column[:, None] for column in columns(batch)]
    found = func.vmap(func.grad(loss), (None, *[0] * 5))(weights, *rows)
    for row, one in enumerate(one_by_one(batch)):
        own = {name: each[row] for name, each in found.items()}
        torch.testing.assert_close(own, gradients(algorithm(one), algorithm), atol=1e-4, rtol=1e-4)


def test_an_ensemble_is_one_call_of_vmap(case):
    algorithm, batch = case
    members = [algorithm, copy.deepcopy(algorithm)]
    for weight in members[1].parameters():
        weight.data.mul_(0.5)
    losses = func.vmap(lambda state: func.functional_call(algorithm, state, batch))(func.stack_module_state(members))
    torch.testing.assert_close(losses, torch.stack([member(batch) for member in members]))


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_autocast_changes_the_loss_only_by_rounding(case, reduction):
    algorithm, batch = case
    exact = algorithm(batch, reduction)
    with torch.autocast("cpu", torch.bfloat16):
        rough = algorithm(batch, reduction)
        others = algorithm.losses(batch)
    assert {each.dtype for each in (rough, *others.values())} == {torch.float32}
    torch.testing.assert_close(rough, exact, rtol=0.1, atol=0.02)
    slopes = [torch.cat([*map(torch.ravel, gradients(each.sum(), algorithm).values())]) for each in (rough, exact)]
    assert torch.cosine_similarity(*slopes, dim=0) > 0.98


@pytest.mark.parametrize("make", [lambda: QTable(4, 2, 8), network, pair])
def test_a_state_dict_holds_the_units_and_the_cells(make):
    saved, loaded = (VaRQ(make(), 0.9, tail=tail) for tail in (0.001, None))
    blank = copy.deepcopy(loaded.state_dict())
    batch = batch_for(saved.q)
    before, saved.scale = loaded(batch), ReturnScale(7.0, compress=True)
    for weight in saved.parameters():
        nn.init.normal_(weight)
    torch.save(saved.state_dict(), "saved.pt")
    loaded.load_state_dict(torch.load("saved.pt"))
    assert (loaded.q.return_scale, loaded.q.tail_level) == (ReturnScale(7.0, True), 0.001)
    assert loaded.policy().levels.tolist() == saved.policy().levels.tolist() and loaded(batch) == saved(batch)
    loaded.load_state_dict(blank)
    assert (loaded.q.return_scale, loaded.q.tail_level, loaded(batch)) == (ReturnScale(), None, before)


class Net(nn.Module):
    def __init__(self, *_, body=None):
        super().__init__()
        self.body, self.head = body or nn.Linear(4, 4), nn.Linear(4, 2)

    def forward(self, observation, levels, steps_left):
        return self.head(self.body(observation))[:, None] + levels[..., None]


@pytest.mark.parametrize("compiled", ["on", "off"])
def test_a_frozen_part_stays_as_it_was(compiled):
    body = nn.Sequential(Encoder(Box(-9, 9, (4,))), nn.Linear(4, 4), nn.BatchNorm1d(4)).requires_grad_(False).eval()
    net = Net(body=body)
    seen = torch.randn(5, 4)
    features = body(seen)
    head = net.head.weight.clone()
    train("CartPole-v1", model=net, compiled=compiled, **BRIEF)
    assert body(seen).equal(features) and not net.head.weight.equal(head)


def lazy(*_):
    return Net(body=nn.LazyLinear(4))


@pytest.mark.parametrize("model", [lazy, lambda *_: nn.DataParallel(Net())], ids=["lazy", "wrapped"])
def test_a_lazy_or_wrapped_module_trains_and_opens_either_way(model):
    run = train("CartPole-v1", model=model, **BRIEF)
    seen = torch.randn(5, 4).numpy()
    for opening in (model, Net):
        assert load(run.directory, model=opening).policy().values(seen).tolist() == run.policy().values(seen).tolist()


def test_a_subclass_of_a_released_program_keeps_its_backup():
    class Halved(VaRQ):
        def _next_value(self, batch, levels):
            values = self.q(batch.next_observation, levels, batch.next_steps_left)
            return (values + self._penalty(batch.next_mask)[:, None]).amax(dim=2) / 2

    q = QTable(1, 2, 1)
    zero = torch.zeros(1, dtype=torch.long)
    q.embedding.weight.data[:, 0] = torch.tensor([4.0, 100])
    batch = Transitions(zero, zero, torch.ones(1), zero, zero == 1, next_mask=torch.tensor([[True, False]]))
    assert Halved(q, 0.5, kappa=0)(batch).item() == 0.5 * abs(1 + 0.5 * 4 / 2 - 4)


def test_varq_on_a_continuous_runs_q_function_trains_its_actor_too():
    q = train("hedge", hidden=(8,), **BRIEF).q
    batch = Transitions(*columns(batch_for(q)), steps_left=torch.full((ROWS,), 2))
    released = VaRQ(q, gamma=1)
    parted = ActorCritic(q, gamma=1)
    assert released(batch).item() == pytest.approx(parted(batch).item())
    found = gradients(released(batch), released)
    torch.testing.assert_close(found, gradients(parted(batch) + parted.actor_loss(batch), parted))
    assert found["q.module.actor_head.weight"].any()


def test_the_actors_loss_is_logged_alike_with_and_without_kernels():
    runs = [train("hedge", hidden=(8,), compiled=each, interpolate=False, **BRIEF) for each in ("on", "off")]
    fast, plain = ([loss for _, loss in read_scalars(run.directory)["train/actor_loss"][:5]] for run in runs)
    assert any(plain) and fast == pytest.approx(plain, rel=0.01, abs=1e-5)
