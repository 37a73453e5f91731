"""This package holds known finite MDPs and the solvers for them. None of it imports torch.

The models:
    model       `TabularMDP`, which defines the words *pair* and *outcome* that all solvers use.
    files       Reads a model from a CSV or an .npz file.
    domains     Generates the built-in models.
    sampling    Draws a model's outcomes, for simulation.

The solvers for VaR:
    bounds      Brackets the optimal quantile function on a grid of J levels. `merge` has its kernels.
    exact       Finds the optimal quantile function with no grid, for small models.
    soft        Finds the fixed point of the κ-soft operator, which VaR-Q-learning converges to.
    q_values    Finds the quantiles of every action, where those solvers keep only the best.
    reference   Caches the bounds that reports compare a policy with.

The solvers for other objectives:
    shortfall   Brackets the optimal CVaR.
    threshold   Finds the greatest probability that the return exceeds a threshold.
    priced      Maximises the mean plus a price times the probability of reaching a target.
    baselines   Has the methods that the paper compares with.
"""
