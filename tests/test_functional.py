"""The pure functions, against loops over plain numbers."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch

from varq_torch import InputError, functional, value_at_risk
from varq_torch._kernels.losses import expected_shortfalls
from varq_torch.losses import weighted_quantile_loss

ROWS = 12
CELLS = 5
ACTIONS = 4


@pytest.fixture(params=["masked", "unmasked"])
def case(request):
    """Values, a target network's, a mask, and each row's valid actions."""
    values, others = torch.randn(2, ROWS, CELLS, ACTIONS, dtype=torch.float64)
    if request.param == "unmasked":
        return values, others, None, [range(ACTIONS)] * ROWS
    mask = (torch.rand(ROWS, ACTIONS) < 0.4) | (torch.arange(ROWS)[:, None] % ACTIONS == torch.arange(ACTIONS))
    return values, others, mask, [np.flatnonzero(row) for row in mask]


def test_each_level_takes_its_own_best_action(case):
    values, others, mask, valid = case
    single = functional.var_backup(values, mask)
    double = functional.var_backup(values, mask, others)
    actions = functional.best_action(values, mask)
    for row, cell in product(range(ROWS), range(CELLS)):
        best = max(valid[row], key=values[row, cell].__getitem__)
        assert actions[row, cell] == best
        assert (single[row, cell], double[row, cell]) == (values[row, cell, best], others[row, cell, best])


def test_iqn_takes_one_action_for_all_levels(case):
    values, others, mask, valid = case
    weights = torch.tensor([0.5, 0.3, 0.2, 0, 0], dtype=torch.float64)
    single, double = (functional.iqn_backup(values, weights, mask, each) for each in (None, others[:, :3]))
    for row in range(ROWS):
        _, best = max((np.sort(values[row, :, action]) @ weights.numpy(), action) for action in valid[row])
        assert single[row].equal(values[row, :, best]) and double[row].equal(others[row, :3, best])


def test_a_target_gets_the_action_of_the_lowest_level_that_reaches_it(case):
    values, _, mask, valid = case
    values = values.sort(dim=1).values
    targets = torch.cat([2 * torch.randn(ROWS, 6), values[:, 2]], dim=1)  # some are met exactly
    read, actions = (
        each(values, targets, mask) for each in (functional.values_at_target, functional.action_for_target)
    )
    for row, k in product(range(ROWS), range(10)):
        reaching = [j for j in range(CELLS) if any(values[row, j, a] >= targets[row, k] for a in valid[row])]
        cell = min(reaching, default=CELLS - 1)
        assert read[row, k].equal(values[row, cell])
        assert actions[row, k] == max(valid[row], key=values[row, cell].__getitem__)


def test_a_target_out_of_reach_takes_the_lowest_level_with_the_top_value():
    values = torch.tensor([[[0.0, 1], [2, 5], [5, 5]]])
    assert functional.action_for_target(values, torch.tensor([[9.0]])).item() == 1


def test_a_mask_sinks_only_invalid_actions_and_must_fit():
    values = torch.tensor([[[1.0, 2], [3, 4]]])
    assert functional.masked(values, torch.tensor([[1, 0]])).tolist() == [[[1, -np.inf], [3, -np.inf]]]
    with pytest.raises(InputError, match="1 columns for 2 actions"):
        functional.masked(values, torch.tensor([[True]]))


def test_reading_between_cells_is_linear_interpolation():
    values = torch.randn(ROWS, CELLS)
    shifts = torch.linspace(-0.5, 0.5, ROWS)[:, None]
    for row, shift, read in zip(values, shifts, functional.between_cells(values, shifts), strict=True):
        assert read.numpy() == pytest.approx(np.interp(np.arange(5) + shift.item(), range(5), np.sort(row)), abs=1e-6)


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_the_next_target_is_what_is_still_needed(kind):
    targets = kind(np.array([11.0, 0.3]))
    rewards = kind(np.array([1.0, 0.1 + 0.2]))
    needed = functional.next_target(targets, rewards, 0.5).tolist()
    assert needed == pytest.approx([20, 0]) and needed[1] <= 0
    assert functional.next_target(targets, rewards, 0).tolist() == [0, 0]


def test_the_losses_by_hand():
    """Errors of 3 and -0.25 at level 0.25, with κ = 0.5: one beyond the band, and one within it."""
    given = torch.tensor([[1.0]]), torch.tensor([[4.0, 0.75]]), torch.tensor([0.25])
    over = 0.25 * (0.25 + 2.5)
    under = 0.75 * 0.25**2
    bend = 0.25 * 0.5 * 2.5**2 / 2
    assert functional.quantile_huber_loss(*given, 0.5).item() == (over + under) / 2
    assert functional.soft_quantile_loss(*given, 0.5).item() == (over + bend + under) / 2
    assert functional.quantile_loss(*given, 0.5, 0.5).item() == (over + bend + under) / 2
    assert functional.quantile_loss(*given, 0.5, 0, torch.tensor([1.5, 0.5])).item() == 0.75 * over + 0.25 * under


@pytest.mark.parametrize(("kappa", "curvature"), [(0.0, 0.0), (0.3, 0.0), (0.3, 0.3)])
@pytest.mark.parametrize("least", [1.0, 0.1])
def test_the_kernel_of_the_weighted_loss_is_the_plain_one(kappa, curvature, least):
    prediction = torch.randn(ROWS, CELLS, requires_grad=True)
    target = torch.randn(ROWS, CELLS)
    levels = torch.tensor([0.01, 0.05, 0.2, 0.5, 0.9])
    masses = torch.tensor([0.1, 0.4, 1, 1.5, 2])
    plain = functional.quantile_loss(prediction, target, levels, kappa, curvature, masses)
    plain = (plain / (levels * (1 - levels)).clamp(min=least)).mean()
    fast = weighted_quantile_loss(
        functional.quantile_loss, prediction, target, levels, kappa, curvature, masses, least, True
    )
    assert type(fast.grad_fn).__name__ == "QuantileLossBackward"
    torch.testing.assert_close(*[(each, torch.autograd.grad(each, prediction)) for each in (fast, plain)])


@pytest.mark.parametrize("floor", [0.0, 0.2])
def test_the_expected_shortfall_of_atoms_and_its_kernel(floor):
    """With its knots at the atoms, it is exact at every target."""
    atoms = torch.randn(1, CELLS, dtype=torch.float64).sort().values
    targets = torch.linspace(-5, 5, 41).double()[None]

    def expected(targets):
        shortfalls = targets[:, :, None] - atoms[:, None]
        return torch.maximum(shortfalls, floor * shortfalls).mean(dim=2)

    heights = expected(atoms)
    torch.testing.assert_close(functional.expected_shortfall(targets, atoms, heights, floor), expected(targets))
    some = targets[:, 12:32:4].contiguous()
    fast = expected_shortfalls(some.numpy(), atoms.numpy(), heights[0].numpy(), np.ones(1), floor)
    assert fast == pytest.approx(expected(some).numpy())


def test_the_shortfall_falls_to_zero_below_its_knots():
    knots = torch.tensor([[0.0, 4]])
    heights = torch.tensor([[1.0, 3]])
    assert functional.expected_shortfall(torch.tensor([[-3, -0.5]]), knots, heights).tolist() == [[0, 0.5]]


def test_value_at_risk_leaves_gaps_out():
    gappy = [4, None, 1, 3, None, None, 2, None]
    masked = np.ma.masked_equal([each or 99 for each in gappy], 99)
    for form in (gappy, np.array(gappy, float), masked, pd.Series(gappy, dtype="Int64"), pd.DataFrame({"a": gappy})):
        assert [value_at_risk(form, alpha) for alpha in (0.1, 0.25, 0.5, 0.9)] == [1, 2, 3, 4]
    with pytest.raises(InputError, match="no returns"):
        value_at_risk([np.nan, None], 0.5)


@pytest.mark.parametrize(
    "table", [np.ones((5, 2)), pd.DataFrame({"a": [1, 2], "b": 3}), pd.DataFrame({"a": [1], "b": 3})]
)
def test_value_at_risk_never_pools_columns(table):
    with pytest.raises(InputError, match="one column at a time"):
        value_at_risk(table, 0.5)


def test_the_next_target_works_in_float32():
    assert functional.next_target(torch.tensor([5.0, 3e38]), torch.tensor([1.0, 0.0]), 0.5).tolist() == pytest.approx(
        [8, 1e30]
    )
