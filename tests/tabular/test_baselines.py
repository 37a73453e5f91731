import math

import numpy as np
import pytest
from scipy.optimize import brentq

from varq_torch import solve
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Discounting, Distribution
from varq_torch.tabular import baselines
from varq_torch.tabular.domains import make_domain
from varq_torch.tabular.soft import solve_soft


@pytest.mark.parametrize(
    ("method", "earned"),
    [
        ("var", 11),
        ("exact", 11),
        ("bmax", 11),
        ("soft", 11),
        ("mean", 4),
        ("nested-var", 4),
        ("markov-var", 4),
        ("evar", 4),
    ],
)
def test_only_a_target_uses_the_history(history, method, earned):
    assert solve(**history, method=method).report.var == earned


@pytest.mark.parametrize(
    ("name", "mean"),
    [("cliff", -9.366962), ("inventory1", 245.011674), ("inventory2", 1096.558690), ("machine", -2.384952),
     ("riverswim", 58.347081), ("ruin", 5.491422)],
)  # fmt: skip
def test_optimal_means(name, mean):
    assert baselines.solve_mean(make_domain(name), Discounting(0.9, 100)).value == pytest.approx(mean, abs=1e-6)


def plain_induction(mdp, horizon, cells, back_up, choose):
    """Values [states, cells], from each pair's atoms and weights."""
    value = np.zeros((mdp.states + 1, cells))
    for _ in range(horizon):
        atoms = mdp.reward[:, None] + 0.9 * value[mdp.successor]
        weights = np.broadcast_to(mdp.probability[:, None] / cells, atoms.shape)
        own = [mdp.outcome_pair == pair for pair in range(mdp.pairs)]
        pairs = np.array([back_up(atoms[rows].ravel(), weights[rows].ravel()) for rows in own])
        value[:-1] = [choose(pairs[mdp.pair_state == state]) for state in range(mdp.states)]
    return value[mdp.start.argmax()]


@pytest.mark.parametrize("alpha", [0.1, 0.2, 0.65])
def test_nested_and_markov_var_follow_their_definitions(alpha):
    mdp, discounting, levels = make_domain("machine"), Discounting(0.9, 12), Grid(20).levels
    nested = plain_induction(mdp, 12, 1, lambda x, w: [Distribution.of(x, w).var(alpha)], lambda q: q.max(0))
    assert baselines.solve_nested_var(mdp, discounting, alpha).value == pytest.approx(nested[0])
    cell = int(alpha * 20)
    markov = plain_induction(
        mdp, 12, 20, lambda x, w: [Distribution.of(x, w).var(u) for u in levels], lambda q: q[q[:, cell].argmax()]
    )
    assert baselines.solve_markov_var(mdp, discounting, alpha, 20).value == pytest.approx(markov[cell])


def test_soft_solves_the_first_order_condition():
    mdp, kappa, grid = make_domain("machine"), 0.05, Grid(5)

    def minimisers(atoms, weights):
        def slope(guess, level):
            error = (atoms - guess) / 20  # the reward range
            clipped = np.clip(error, -kappa, kappa)
            return weights @ (np.where(error >= 0, level, 1 - level) * (clipped / kappa + kappa * (error - clipped)))

        return [brentq(slope, -300, 1, args=(level,), xtol=1e-12) for level in grid.levels]

    expected = plain_induction(mdp, 8, 5, minimisers, lambda q: q.max(0))
    assert solve_soft(mdp, Discounting(0.9, 8), grid, kappa).start.values == pytest.approx(expected, abs=1e-9)


def test_evar_finds_the_best_of_all_coefficients():
    model = make_domain("machine"), Discounting(0.9, 6)
    scores = [
        baselines.solve_entropic(*model, beta).value + math.log(0.7) / beta for beta in baselines.EVAR_COEFFICIENTS
    ]
    assert 0 < np.argmax(scores) < 3000
    assert baselines.solve_evar(*model, 0.7).value == max(scores)


def test_the_range_of_returns():
    # Ruin at once, or stay rich for ever.
    assert baselines.return_range(make_domain("ruin"), Discounting(0.5, 3)) == (0, 1.75)
