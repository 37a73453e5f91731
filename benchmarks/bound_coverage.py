"""How often a 95% bound is false, where it is most likely to be: continuous rewards, rare losses and heavy tails."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import tyro
from scipy.optimize import brentq
from scipy.stats import norm

from benchmarks import dependent_episodes, grown_log
from benchmarks.common import in_parallel, print_header, print_row
from varq_torch.evaluation.logs import off_policy
from varq_torch.offline.assumptions import find_false_probabilities, find_hidden_state
from varq_torch.offline.problem import MIN_VISITS
from varq_torch.offline.reader import read_log
from varq_torch.offline.splitting import split_log
from varq_torch.policies.player import Player, SolvedValues, StepFunctions
from varq_torch.support.confidence import cvar_lower_bound, var_lower_bound
from varq_torch.support.returns import Discounting, Distribution

LOSS = 60.0
NOISES: dict[str, Callable[[np.random.Generator, Any], np.ndarray]] = {
    "Normal": lambda rng, size: rng.normal(size=size),
    "A loss of 60, once in 200": lambda rng, size: rng.normal(size=size) - LOSS * (rng.random(size) < 0.005),
    "Student's t, 3 degrees": lambda rng, size: rng.standard_t(3, size),
    "Lognormal losses, σ = 1.5": lambda rng, size: -rng.lognormal(0, 1.5, size),
    "Pareto losses, index 1.5": lambda rng, size: -rng.pareto(1.5, size),
}
ALPHAS = (0.05, 0.25)
SIZES = (200, 2000)
LOW_ALPHAS, TAILS = (0.001, 0.005, 0.01), (10, 100)  # there a sample has so many returns in its tail


def _count(bounds: Sequence[float | None], true: float) -> str:
    given = [bound for bound in bounds if bound is not None]
    return f"{sum(bound > true for bound in given)} of {len(given)}"


def sampled(noise: str, alpha: float, samples: int, seed: int) -> list[str]:
    """The bounds on fresh episodes. Training has shown the rare loss, if there is one."""
    rng = np.random.default_rng(seed)
    draw = NOISES[noise]
    known = LOSS * ("60" in noise)
    true = Distribution.of(draw(rng, 20_000_000))
    cells = []
    for size in SIZES:
        each = draw(rng, (samples, size))
        cells += [_count([var_lower_bound(returns, alpha) for returns in each], true.var(alpha))]
        cells += [_count([cvar_lower_bound(returns, alpha, None, known) for returns in each], true.cvar(alpha))]
    return cells


def jumping(rng: np.random.Generator, size: int, chance: float, loss: float) -> np.ndarray:
    return rng.normal(size=size) - loss * (rng.random(size) < chance)


def truth_with_jumps(alpha: float, chance: float, loss: float) -> tuple[float, float]:
    """The VaR and CVaR of `jumping`."""
    weights = np.array([1 - chance, chance])
    shifts = np.array([0, loss])
    var = brentq(lambda level: weights @ norm.cdf(level + shifts) - alpha, -loss - 10, 10)
    gaps = var + shifts
    return var, var - weights @ (gaps * norm.cdf(gaps) + norm.pdf(gaps)) / alpha


def missed(alpha: float, loss: float, shown: bool, sizes: Sequence[int], samples: int, seed: int) -> list[str]:
    """The worst case for CVaR: a loss that comes once in a sample on average, so that over a third of them miss it."""
    rng = np.random.default_rng(seed)
    cells = []
    for size in sizes:
        bounds = []
        for _ in range(samples):
            returns = jumping(rng, size, 1 / size, loss)
            bounds.append((var_lower_bound(returns, alpha), cvar_lower_bound(returns, alpha, None, loss * shown)))
        for each, true in zip(zip(*bounds, strict=True), truth_with_jumps(alpha, 1 / size, loss), strict=True):
            cells.append(_count(each, true))
    return cells


def _episodes(noise: str, count: int, steps: int, keeps: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Three states that action 0 mostly climbs and action 1 resets. It plays 0 with the chance `keeps`."""
    action = (rng.random((count, steps)) > keeps).astype(int)
    state = np.zeros((count, steps + 1), int)
    for step in range(steps):
        state[:, step + 1] = np.minimum(state[:, step] + (rng.random(count) < 0.6), 2) * (1 - action[:, step])
    reward = NOISES[noise](rng, (count, steps)) * (1 + state[:, :-1]) / 2 + 0.5 * state[:, :-1] - action
    columns = {"observations": state[:, :-1], "next_observations": state[:, 1:], "actions": action, "rewards": reward}
    columns |= {"action_probabilities": np.where(action, 1 - keeps, keeps), "terminals": 0 * action}
    return {name: each.ravel() for name, each in columns.items()} | {"episodes": np.repeat(np.arange(count), steps)}


def logged(noise: str, alpha: float, estimator: str, logs: int, seed: int) -> str:
    """A fixed policy is judged from each log, as a learned one is from the episodes that were held out."""
    rng = np.random.default_rng(seed)
    (count, steps) = (300, 10) if estimator == "model" else (3000, 3)
    returns = _episodes(noise, 1_000_000, steps, 1.0, rng)["rewards"].reshape(-1, steps).sum(axis=1)
    player = Player(SolvedValues([StepFunctions.markov(np.zeros(4, int))]), 1.0)
    discounting = Discounting(1.0, steps)
    bounds: list[float | None] = []
    for _ in range(logs):
        log = read_log(_episodes(noise, count, steps, 0.7, rng), None)[1]
        data = split_log("", log, discounting)
        if estimator == "model":
            refuted = find_hidden_state(data.whole, 1.0)
            estimate = off_policy.estimate_by_model(
                data.whole, discounting, player, alpha, MIN_VISITS, rng, 0.0, data.merge_width
            )
        else:
            refuted = find_false_probabilities(data.whole)
            estimate = off_policy.estimate_by_weights(data.whole, discounting, player, alpha)
        bounds.append(None if refuted else estimate.estimated_var_lower_bound)
    return _count(bounds, Distribution.of(returns).var(alpha))


def _row(noise: str, alpha: float, samples: int, logs: int, seed: int) -> list[str]:
    from_logs = (
        [logged(noise, alpha, estimator, logs, seed) for estimator in ("model", "weights")] if logs else ["", ""]
    )
    return [noise, str(alpha), *sampled(noise, alpha, samples, seed), *from_logs]


def _missed_row(alpha: float, loss: float, shown: bool, samples: int, seed: int) -> list[str]:
    sizes = [round(tail / alpha) for tail in TAILS] if alpha in LOW_ALPHAS else SIZES
    noise = f"A loss of {loss:g}, once in a sample, {'seen' if shown else 'unseen'} in training"
    level = f"{alpha} ({sizes[0]:,} and {sizes[1]:,} returns)"
    return [noise, level, *missed(alpha, loss, shown, sizes, samples, seed), "", ""]


def noise_table(samples: int, logs: int, seed: int) -> None:
    print_header("Noise", "α", "VaR, 200", "CVaR, 200", "VaR, 2,000", "CVaR, 2,000", "Log, `model`", "Log, `weights`")
    for row in in_parallel(_row, [(noise, alpha, samples, logs, seed) for noise in NOISES for alpha in ALPHAS]):
        print_row(*row)
    jumps = [(LOSS, False), (5 * LOSS, False), (5 * LOSS, True)]
    for row in in_parallel(
        _missed_row, [(alpha, *jump, samples, seed) for jump in jumps for alpha in (*LOW_ALPHAS, 0.05)]
    ):
        print_row(*row)


def _dependent_row(task: str, alpha: float, samples: int) -> list[str]:
    return [task, str(alpha), *(_count(*each) for each in dependent_episodes.bounds(task, alpha, samples))]


def dependence_table(samples: int) -> None:
    print_header("Episodes", "α", "VaR", "CVaR")
    jobs = [(task, alpha, samples) for task in dependent_episodes.TASKS for alpha in ALPHAS]
    for row in in_parallel(_dependent_row, jobs):
        print_row(*row)
    print_row("A warm start on a grown log", grown_log.ALPHA, "{} of {}".format(*grown_log.false_bounds(samples)), "")


def main(
    parts: tuple[Literal["noise", "dependence"], ...] = ("noise", "dependence"),
    samples: int = 1000,
    runs: int = 200,
    logs: int = 200,
    seed: int = 0,
) -> None:
    """Print how many bounds were false, of those that were given. `runs` are the samples of whole runs."""
    if "noise" in parts:
        noise_table(samples, logs, seed)
    if "dependence" in parts:
        dependence_table(runs)


if __name__ == "__main__":
    tyro.cli(main)
