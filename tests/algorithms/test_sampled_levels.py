"""Algorithm 3: its draws, its update as the paper prints it, and its defaults."""

import warnings

import numpy as np
import pytest
import torch
from scipy.stats import kstest

from benchmarks.trainer import make_trainer
from varq_torch import InputError, QTable, ShortfallQ, Transitions, VaRQ, train
from varq_torch.exceptions import PredictionWarning
from varq_torch.training.optimizer import Adam, LazyAdam

UNMEASURED = {"episodes": 0, "calibration": 0}


def loops(rows, **levels):
    zeros = torch.zeros(rows, dtype=torch.long)
    return Transitions(zeros, zeros, torch.ones(rows), zeros, zeros.bool(), **levels)


def drawn(**options):
    """The levels τ and τ' of one loss on 2,000 transitions."""
    q = QTable(1, 1, 8)
    seen = []
    q._places = lambda levels: seen.append(levels) or levels
    VaRQ(q, 0.9, levels="tau", **options)(loops(2000))
    return seen[1], seen[0]


@pytest.mark.parametrize("level_draws", ["stratified", "uniform"])
def test_the_draws_are_uniform_and_may_differ_in_number(level_draws):
    tau, next_tau = drawn(samples=3, next_samples=5, level_draws=level_draws)
    assert (tau.shape, next_tau.shape) == ((2000, 3), (2000, 5))
    for levels in (tau, next_tau):
        count = levels.shape[1]
        assert kstest(levels.flatten(), "uniform").pvalue > 0.001
        in_own_slice = ((levels * count).long() == torch.arange(count)).float().mean()
        assert in_own_slice == pytest.approx(1 if level_draws == "stratified" else 1 / count, abs=0.02)


def test_the_loss_is_the_printed_one_for_given_draws():
    q = QTable(1, 2, 4)
    kappa = 0.5
    q.embedding.weight.data = torch.tensor([[-9.0, 1, 2, 7], [-8, 0, 3, 4]])
    batch = loops(1, tau=torch.tensor([[0.1, 0.6]]), next_tau=torch.tensor([[0.3, 0.55, 0.99]]))
    loss = VaRQ(q, 0.5, samples=2, levels="lower", least_reward=-5, kappa=kappa)(batch)
    # The best next values are 1, 3 and 7, so against q = 2 at the level 2/4 the errors are −0.5, 0.5 and 2.5.
    soft = 0.5 * (0.25 + 0.25 + (0.25 + 2 + kappa * 2**2 / 2)) / 3
    pinned = (-9 + 10) ** 2
    assert loss.item() == pytest.approx((soft + pinned) / 2)


@pytest.mark.parametrize(("quantiles", "samples"), [(16, 4), (10, 3)])
def test_an_even_sweep_draws_every_cell_and_each_cell_meets_every_next_level(quantiles, samples):
    trainer = make_trainer(env="machine", quantiles=quantiles, samples=samples)
    source = trainer.source
    met = []
    for _ in range(300):
        source.gather()
        batches = [source.batch() for _ in range(trainer.learner.recipe.learning.updates_per_sweep)]
        cells = np.hstack([(batch["tau"] * quantiles).astype(int) for batch in batches])
        if quantiles % samples == 0:
            assert (np.sort(cells) == np.arange(quantiles)).all()
        met += [batch["next_tau"][0] for batch in batches if 5 in (batch["tau"][0] * quantiles).astype(int)]
    assert kstest(np.ravel(met), "uniform").statistic < 0.02


def test_lazy_adam_moves_an_entry_as_if_the_other_updates_had_not_been():
    lazy = torch.zeros(1, 2)
    alone = torch.zeros(1, 1)
    optimizers = LazyAdam([lazy], 1e-15, updates_per_sweep=3), Adam([alone], 1e-15)
    for step, slope in enumerate(torch.randn(20).tolist()):
        lazy.grad = torch.tensor([[slope, 0.0] if step % 3 == 0 else [0.0, slope]])
        alone.grad = torch.tensor([[slope]]) if step % 3 == 0 else None
        for each in optimizers:
            each.step(0.1)
    assert lazy[0, 0].item() == pytest.approx(alone.item()) != 0


def test_the_defaults_say_which_algorithm_runs():
    def settings(**given):
        recipe = make_trainer(**{"env": "ruin"} | given).learner.recipe
        return recipe.learning.samples, recipe.learning.next_samples, recipe.experience.steps

    assert settings() == settings(algo="iqn") == (64, 64, 3000)
    assert settings(horizon=5) == (16, 16, 3000)
    assert settings(samples=16) == (16, 16, 6000) and settings(samples=16, next_samples=64) == (16, 64, 3000)
    assert settings(samples=0) == settings(risk="cvar") == (None, None, 3000)
    assert settings(preset="paper") == (None, None, 20_000) and settings(preset="paper", samples=8) == (8, 8, 20_000)
    assert settings(source="online")[0] is settings(model="mlp")[0] is None
    for samples, words in ((None, "Algorithm 3, with 4 sampled τ"), (0, "Algorithm 2, with every level")):
        run = train("machine", quantiles=16, steps=3, samples=samples, **UNMEASURED)
        assert words in str(run.report)
        assert torch.equal(train("machine", **run.settings).q.embedding.weight, run.q.embedding.weight)


THEOREM = {"time_index": "on", "optimizer": "sgd", "schedule": "harmonic", "draws": "independent", "levels": "lower"}


@pytest.mark.parametrize(
    "settings",
    [{"samples": 1}, {"level_draws": "uniform"}, {"samples": 3, "next_samples": 7}, THEOREM, THEOREM | {"samples": 0}],
    ids=str,
)
def test_every_kind_of_draw_lowers_the_loss(settings):
    """benchmarks/checks/convergence.py trains these until they reach the exact values."""
    losses = list(make_trainer(env="ruin", horizon=3, quantiles=16, steps=60, **settings).updates())
    fifth = len(losses) // 5
    assert np.mean(losses[-fifth:]) < np.mean(losses[:fifth])


def test_the_papers_learning_rate_is_for_each_draw_of_an_entry():
    """The table starts at 0, the best return. A loss then lowers level τ by β·(1 − τ), however few levels are drawn."""
    task = {"preset": "paper", "quantiles": 16, "steps": 1, "lr": 0.01, "kappa": 0, "episodes": 0}
    every, few = (
        train("machine", **task, **each).q.embedding.weight for each in ({}, {"samples": 2, "level_draws": "even"})
    )
    assert every[:, 1:].min().item() == pytest.approx(-0.01 * 15 / 16)
    torch.testing.assert_close(few.amin(dim=0), every.amin(dim=0))


@pytest.mark.parametrize(
    ("settings", "verdict"),
    [({"steps": 30}, "under"), ({"steps": 1, "initial": "best"}, "over"), ({"steps": 30, "threshold": 3}, "under"),
     ({"steps": 3, "risk": "cvar", "alpha": 0.8}, "under"), ({"steps": 1, "initial": "best", "algo": "iqn"}, "over"),
     ({"steps": 1000}, None), ({"steps": 1000, "threshold": 3}, None), ({"steps": 30, "algo": "iqn"}, None)],
    ids=str,
)  # fmt: skip
def test_a_run_far_from_the_exact_values_says_so(settings, verdict):
    with warnings.catch_warnings(record=True, action="always") as said:
        report = train("ruin", horizon=10, quantiles=32, episodes=0, **settings).report
    assert (report.underestimates, report.overestimates) == (verdict == "under", verdict == "over")
    assert ["the model's optimum" in str(each.message) for each in said] == [True] * bool(verdict)
    assert all(each.category is PredictionWarning for each in said)
    assert ("ESTIMATE" in str(report)) == bool(verdict)


@pytest.mark.parametrize(
    ("use", "message"),
    [(lambda: ShortfallQ(QTable(1, 2, 8), 0.9, samples=4), "takes no samples"),
     (lambda: VaRQ(QTable(1, 2, 8), 0.9, next_samples=4), "need samples"),
     (lambda: loops(2, tau=torch.rand(3, 4)), "tau must be"),
     (lambda: train("ruin", samples=0, level_draws="uniform"), "no meaning"),
     (lambda: train("ruin", source="online", samples=4, level_draws="even"), "a table's sweeps")],
)  # fmt: skip
def test_draws_that_make_no_sense_are_refused(use, message):
    with pytest.raises(InputError, match=message):
        use()
