import numpy as np
import pytest
import torch
from scipy.stats import norm

from benchmarks.plain import pairwise_loss
from varq_torch import IQN, InputError, QTable, Transitions, evaluate, load, quantile_huber_loss, train
from varq_torch.support.distortions import cell_weights

STATES = 4
ACTIONS = 3
CELLS = 6
GAMMA = 0.8
KAPPA = 0.4
BETAS = {
    "var": lambda u: np.full_like(u, 0.3),
    "cvar": lambda u: 0.3 * u,
    "wang": lambda u: norm.cdf(norm.ppf(u) - 0.75),
    "cpw": lambda u: u**0.71 / (u**0.71 + (1 - u) ** 0.71) ** (1 / 0.71),
    "neutral": lambda u: u,
}


def sampled_weights(distortion):
    levels = BETAS[distortion]((np.arange(100_000) + 0.5) / 100_000)
    return np.bincount((levels * CELLS).astype(int), minlength=CELLS) / len(levels)


@pytest.mark.parametrize("distortion", BETAS)
def test_weights_are_where_distorted_levels_fall(distortion):
    np.testing.assert_allclose(cell_weights(distortion, CELLS, 0.3), sampled_weights(distortion), atol=1e-4)


@pytest.mark.parametrize("kappa", [0, 1e-6, 1, 5])
def test_the_huber_loss_equals_the_pairwise_one(kappa):
    prediction, target, levels = (torch.randn(5, size, dtype=torch.float64) for size in (7, 11, 7))
    inputs = prediction.mul(4).requires_grad_(), target, levels.sigmoid(), kappa
    ours = quantile_huber_loss(*inputs, reduction="none")
    plain = pairwise_loss(*inputs, soft=False)
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(*(torch.autograd.grad(loss.sum(), inputs[0]) for loss in (ours, plain)))


def test_the_huber_loss_equals_that_of_sb3_contrib():
    theirs = pytest.importorskip("sb3_contrib.common.utils").quantile_huber_loss
    prediction = torch.randn(5, 7, requires_grad=True)
    target = 3 * torch.randn(5, 11)
    levels = torch.rand(5, 7)
    losses = 7 * quantile_huber_loss(prediction, target, levels), theirs(prediction, target, levels[..., None])
    torch.testing.assert_close(*losses)  # they sum over the 7 predictions, and we average
    torch.testing.assert_close(*(torch.autograd.grad(loss, prediction) for loss in losses))


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("distortion", BETAS)
def test_the_expected_gradient_is_the_update_of_algorithm_4(distortion, double):
    q, other = (QTable(STATES, ACTIONS, CELLS).double() for _ in range(2))
    table, critic = (
        torch.nn.init.normal_(each.embedding.weight).detach().view(STATES, ACTIONS, CELLS) for each in (q, other)
    )
    rows = [(0, 2, 0.5, 1, False, [1, 0, 1]), (1, 0, -1.0, 3, False, [1, 1, 1]), (2, 1, 2.0, 0, True, [0, 0, 0]),
            (3, 1, 0.0, 2, False, [0, 1, 1])]  # fmt: skip
    step = torch.zeros_like(table)
    for state, action, reward, following, ended, mask in rows:
        scores = [
            float(np.sort(table[following, a]) @ sampled_weights(distortion)) if mask[a] else -np.inf for a in range(3)
        ]
        future = (critic if double else table)[following, np.argmax(scores)] * (not ended)
        for j in range(CELLS):
            error, tau = reward + GAMMA * future - table[state, action, j], (j + 0.5) / CELLS  # τ's mean in cell j
            step[state, action, j] = ((tau - (error < 0) * 1.0).abs() * (error / KAPPA).clamp(-1, 1)).mean()

    batch = Transitions(*(torch.tensor(column * 20_000) for column in zip(*rows, strict=True)))
    options = {"kappa": KAPPA, "samples": 4, "target_q": other if double else None}
    IQN(q, GAMMA, distortion=distortion, alpha=0.3, **options)(batch).backward()
    torch.testing.assert_close(-q.embedding.weight.grad.view_as(step) * 4 * CELLS, step, atol=0.02, rtol=0)


def test_iqn_ignores_the_history(history):
    assert train(**history, algo="iqn", steps=400).report.var == 4


def test_on_two_step_varq_earns_17_and_iqn_7(shared):
    problem = {"env": shared / "small" / "two-step.csv", "gamma": 1, "horizon": 2, "alpha": 0.3, "episodes": 4000}
    assert [train(**problem, steps=400, algo=algo).report.var for algo in ("varq", "iqn")] == [17, 7]


@pytest.mark.parametrize("model", ["table", "mlp", "implicit"])
def test_an_iqn_run_serves_one_level(history, model):
    run = train(**history | {"episodes": 50}, algo="iqn", model=model, source="online", steps=300, quantiles=8)
    assert (run.report.algo, run.report.first_target, run.report.calibration_episodes) == ("iqn", None, 0)
    assert evaluate(run.directory) == run.report
    with pytest.raises(InputError, match=r"IQN run was trained for α = 0\.3 alone"):
        load(run.directory).policy(alpha=0.5)


def test_a_distortion_without_a_level_acts_the_same_at_any(history):
    run = train(**history, algo="iqn", distortion="wang", steps=50, quantiles=8)
    with pytest.warns(UserWarning, match="wang distortion"):
        assert evaluate(run, alpha=0.6).mean == run.report.mean


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"acting": "target"}, "Markov policy"), ({"eta": 1}, "no meaning"), ({"calibration": 9}, "no meaning"),
     ({"distortion": "cpw", "eta": 0.1}, "eta of cpw"), ({"distortion": "cvra"}, "Did you mean 'cvar'")],
)  # fmt: skip
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        train(algo="iqn", **settings)


def test_the_target_sorts_crossed_quantiles_as_the_policy_does():
    """Sorted, action 0 has a CVaR of 0 and loses to a sure 1. The pinball loss of 0 against 1 averages a half."""
    q = QTable(states=2, actions=2, quantiles=4)
    zero = torch.zeros(1, dtype=torch.long)
    q.embedding.weight.data[2:] = torch.tensor([[10.0, 10, 0, 0], [1, 1, 1, 1]])
    iqn = IQN(q, gamma=1, distortion="cvar", alpha=0.5, levels="mid", kappa=0)
    assert iqn(Transitions(zero, zero, torch.zeros(1), zero + 1, zero == 1)).item() == 0.5
