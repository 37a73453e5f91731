"""The compiled pieces at sizes that take their other branches, against NumPy and torch."""

import numpy as np
import pytest
import torch

from varq_torch import QTable, train
from varq_torch._kernels import backups, layers
from varq_torch._kernels.tables import TableMirror
from varq_torch.nn.scale import ReturnScale


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"), [(0, 5, 3), (1, 5, 3), (48, 7, 9), (641, 128, 64), (99, 65, 672)]
)
def test_a_product_is_numpys_however_it_is_cut_up(rows, inputs, outputs):
    left = normal(rows, inputs)
    weights = normal(outputs, inputs)
    np.testing.assert_allclose(layers.linear(left, weights), left.astype(float) @ weights.T, atol=1e-4)


@pytest.mark.parametrize("width", [1, 33])
def test_chosen_values_are_picked_from_those_of_all_actions(width):
    hidden = normal(200, 17)
    weights = normal(4, 33, 17)
    actions = np.random.default_rng(0).choice([0, 1, 3], (200, width)).astype(np.int32)
    expected = np.take_along_axis(np.einsum("bh,ajh->baj", hidden, weights), actions[:, None], axis=1)[:, 0]
    np.testing.assert_allclose(layers.action_values(hidden, weights, actions), expected, atol=1e-4)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_arrays_are_decoded_as_tensors_are(kind):
    scale = ReturnScale(0.7, compress=True)
    values = np.array([[-np.inf, -500, -3], [0, 121, np.nan]], kind).T
    decoded = backups.decode_values(scale, values)
    assert decoded.dtype == kind
    np.testing.assert_allclose(decoded, scale.decode(torch.from_numpy(values)), rtol=1e-5)


@pytest.mark.parametrize("state", [-1, 3])
def test_a_tables_mirror_refuses_a_state_that_it_lacks(state):
    with pytest.raises(IndexError, match="no such state"):
        TableMirror(QTable(3, 2, 4)).values(np.array([state]), np.array([1]))


class Half(torch.nn.Linear):
    def __init__(self, observation_space, actions, horizon):
        super().__init__(4, actions)

    def forward(self, observation, levels, steps_left):
        return (super().forward(observation)[:, None] + levels[..., None]).half()


def test_a_network_may_answer_in_half_precision():
    run = train("CartPole-v1", model=Half, steps=400, horizon=10, batch=16, quantiles=4, episodes=0, calibration=0)
    assert run.policy().values(np.zeros(4)).shape == (2, 4)


def test_a_policy_takes_observations_in_column_order():
    policy = train("CartPole-v1", steps=400, horizon=10, batch=16, quantiles=4, episodes=0, calibration=0).policy()
    np.testing.assert_array_equal(policy.values(np.asfortranarray(normal(60, 4))), policy.values(normal(60, 4)))
