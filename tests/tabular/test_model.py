import numpy as np
import pytest
from scipy.sparse import csr_array

from varq_torch import InputError, TabularMDP, solve
from varq_torch.tabular.sampling import draw_outcomes, find_pairs


@pytest.fixture
def gaps():
    return TabularMDP.from_rows(
        [70, 5, 5, 5, 5, 70],
        [9, 9, 2, 2, 2, 4],
        [10**12, 70, 70, 70, 5, 5],
        [1, 1, 0.25, 0.75, 0, 1],
        [1, 2, 3, 4, 5, 6],
    )


def test_ids_with_gaps_become_positions(gaps):
    assert gaps.state_ids.tolist() == [5, 70, 10**12] and gaps.action_ids.tolist() == [2, 4, 9]
    assert gaps.action_mask[:2].tolist() == [[True, False, True], [False, True, True]]
    assert gaps.terminal.tolist() == [False, False, True]
    assert gaps.reward.tolist() == [3, 4, 2, 6, 1]  # repeated rows stay apart, impossible ones go
    assert gaps.reward_range == (0, 6)


def test_pairs_and_outcomes(gaps):
    states, actions = np.divmod(np.arange(9), 3)
    assert find_pairs(gaps, states, actions).tolist() == [0, -1, 1, -1, 2, 3, -1, -1, -1]
    assert draw_outcomes(gaps, np.array([0, 0, 0, 3]), np.array([0.24, 0.25, 0.999, 0.5])).tolist() == [0, 1, 1, 4]


@pytest.mark.parametrize(
    ("chances", "rewards", "message"),
    [([0.5, 0.4], [0, 0], "state 3, action 7 sum to 0.9"), ([1.5, -0.5], [0, 0], "not negative"),
     ([np.nan, 1], [0, 0], "finite"), ([0.5, 0.5], [0, np.inf], "Rewards must be finite.*: state 3, action 7")],
)  # fmt: skip
def test_bad_numbers_are_refused(chances, rewards, message):
    with pytest.raises(InputError, match=message):
        TabularMDP.from_rows([3, 3], [7, 7], [3, 4], chances, rewards)


def test_bad_starts_are_refused(gaps):
    with pytest.raises(InputError, match="start state 6 is not"):
        gaps.starting_at(6)
    with pytest.raises(InputError, match="sum to 1"):
        gaps.starting_at({5: 0.5, 70: 0.4})


P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
R = np.array([[0.0, 0], [0, 1], [4, 2]])


@pytest.mark.parametrize("form", ["by pair", "by outcome", "sparse", "npz"])
def test_dense_arrays(form):
    value = np.zeros(3)
    for _ in range(100):
        value = (R.T + 0.9 * P @ value).max(axis=0)
    by_outcome = np.repeat(R.T[:, :, None], 3, axis=2)
    np.savez("forest.npz", P=P, R=R, start=[0.5, 0, 0.5])
    start = {0: 0.5, 2: 0.5}
    env = {
        "by pair": TabularMDP.from_dense(P, R, start=start),
        "by outcome": TabularMDP.from_dense(P, by_outcome, start=start),
        "sparse": TabularMDP.from_dense([csr_array(p) for p in P], [csr_array(r) for r in by_outcome], start=start),
        "npz": "forest.npz",
    }[form]
    assert solve(env, method="mean", episodes=0).report.predicted == pytest.approx(value[[0, 2]].mean())


def test_bad_dense_arrays_are_refused():
    with pytest.raises(InputError, match=r"P must be \[actions, states, states\]"):
        TabularMDP.from_dense(P.transpose(1, 0, 2), R)
    with pytest.raises(InputError, match="R must be one of"):
        TabularMDP.from_dense(P, R.T)
    np.savez("pickled.npz", P=np.array([{}], dtype=object), R=R)
    with pytest.raises(InputError, match=r"pickled\.npz.*never unpickled"):
        solve("pickled.npz")
