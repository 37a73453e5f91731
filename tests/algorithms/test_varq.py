import numpy as np
import pytest
import torch

from varq_torch import InputError, QTable, Transitions, VaRQ

STATES = 4
ACTIONS = 3
CELLS = 6
HORIZON = 2
GAMMA = 0.8
KAPPA = 0.3


def batch(copies=1):
    columns = {
        "observation": [0, 1, 2, 3, 1],
        "action": [2, 0, 1, 1, 2],
        "reward": [0.5, -1.0, 2.0, 0.0, 1.0],
        "next_observation": [1, 3, 0, 2, 2],
        "terminated": [False, False, True, False, False],
        "next_mask": [[1, 0, 1], [0, 1, 0], [0, 0, 0], [1, 1, 1], [0, 1, 1]],
        "steps_left": [2, 2, 2, 1, 2],
    }
    return Transitions(**{name: torch.tensor(column * copies) for name, column in columns.items()})


def random_table(horizon):
    q = QTable(STATES, ACTIONS, CELLS, horizon).double()
    torch.nn.init.normal_(q.embedding.weight)
    return q


def algorithm_2_step(q, form):
    """The paper's update with a step size of 1, written out entry by entry."""
    table = q.embedding.weight.detach().numpy().reshape(-1, STATES, ACTIONS, CELLS)
    step = np.zeros_like(table)
    data = batch()
    for i in range(5):
        left = int(data.steps_left[i]) if q.horizon else None
        now, then = (left - 1, left - 2) if left else (0, 0)
        future = np.zeros(CELLS)
        if not data.terminated[i] and left != 1:
            future = table[then, data.next_observation[i]][data.next_mask[i].bool().numpy()].max(axis=0)
        for j in range(CELLS):
            entry = now, int(data.observation[i]), int(data.action[i]), j
            level = (j + 0.5 * (form == "mid")) / CELLS
            if level == 0:
                floor = -1 * (1 - GAMMA ** (left or np.inf)) / (1 - GAMMA)
                step[entry] += 2 * (floor - table[entry])
                continue
            for error in float(data.reward[i]) + GAMMA * future - table[entry]:
                if error < -KAPPA:
                    step[entry] += (1 - level) * (KAPPA * error + KAPPA**2 - 1) / CELLS
                elif error < KAPPA:
                    step[entry] += (level if error >= 0 else 1 - level) * error / KAPPA / CELLS
                else:
                    step[entry] += level * (KAPPA * error - KAPPA**2 + 1) / CELLS
    return step.reshape(-1, CELLS)


@pytest.mark.parametrize("horizon", [None, HORIZON])
@pytest.mark.parametrize("form", ["mid", "lower"])
@pytest.mark.parametrize(("samples", "copies", "tolerance"), [(None, 1, 1e-12), (4, 20_000, 0.02)])
def test_the_expected_gradient_is_the_update_of_algorithm_2(horizon, form, samples, copies, tolerance):
    q = random_table(horizon)
    VaRQ(q, GAMMA, levels=form, kappa=KAPPA, samples=samples, least_reward=-1)(batch(copies)).backward()
    step = -q.embedding.weight.grad.numpy() * 5 * CELLS
    np.testing.assert_allclose(step, algorithm_2_step(q, form), atol=tolerance, rtol=tolerance)


def test_a_loop_of_ones_own_recovers_skewed_quantiles():
    q = QTable(states=1, actions=1, quantiles=5)
    loss = VaRQ(q, gamma=0.9, samples=3)
    optimizer = torch.optim.Adam(q.parameters(), lr=0.02)
    zeros = torch.zeros(500, dtype=torch.long)
    for _ in range(400):
        optimizer.zero_grad()
        loss(Transitions(zeros, zeros, torch.empty(500).exponential_(), zeros, zeros == 0)).backward()
        optimizer.step()
    levels = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9])
    torch.testing.assert_close(q(zeros[:1], levels)[0, :, 0], -torch.log(1 - levels), atol=0.1, rtol=0)


@pytest.mark.parametrize("cells", [3, 7, 49, 100, 1000])
def test_each_level_reads_its_own_cell(cells):
    q = QTable(1, 1, cells)
    q.embedding.weight.data[0] = torch.arange(cells)
    for offset in (0, 0.5):
        levels = ((torch.arange(cells) + offset) / cells).flip(0)
        assert q(torch.tensor([0]), levels).flatten().tolist() == list(range(cells))[::-1]


def test_mistakes_are_named():
    with pytest.raises(InputError, match="least_reward"):
        VaRQ(random_table(None), GAMMA, levels="lower")
    with pytest.raises(InputError, match=r"reward must have shape \[5\]"):
        Transitions(**vars(batch()) | {"reward": torch.zeros(5, 1)})
    with pytest.raises(InputError, match="needs steps_left"):
        VaRQ(random_table(2), GAMMA)(Transitions(**vars(batch()) | {"steps_left": None}))
    with pytest.raises(InputError, match=r"action must lie in 0\.\.2"):
        VaRQ(random_table(2), GAMMA)(Transitions(**vars(batch()) | {"action": torch.full((5,), 3)}))


def test_interpolated_targets_are_spread_evenly_along_the_line_between_cells():
    """Cells of 0, 1 and 4 stand for a sixth at 0, a third on each of 0..1 and 1..4, and a sixth at 4."""
    q = QTable(2, 1, 3)
    zero = torch.zeros(40_000).long()
    q.embedding.weight.data[:] = torch.tensor([[0.25, 1.0, 3.25], [4.0, 0.0, 1.0]])
    VaRQ(q, 1.0, kappa=0, interpolate=True)(Transitions(zero, zero, 0.0 * zero, zero + 1, zero == 1)).backward()
    below = np.array([1 / 6 + 1 / 12, 1 / 2, 1 / 2 + 1 / 4])  # the share of the targets under each prediction
    assert 3 * q.embedding.weight.grad[0].numpy() == pytest.approx(below - [1 / 6, 1 / 2, 5 / 6], abs=0.004)
