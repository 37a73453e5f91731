import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.plain import plain_shortfall
from varq_torch import InputError, QTable, TabularMDP, Transitions, ablate, evaluate, load, solve, train
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.support.confidence import chance_lower_bound, cvar_lower_bound

# The first step pays 0 or 10. Then take 1, or gamble on 9 against -3. At α = 0.75 the best plan gambles only after
# the 0: its returns are -3, 9, 11 and 11, for a CVaR of 17/3. The best Markov plan, never gambling, has 13/3.
ROWS = [(0, 0, 1, 0.5, 0), (0, 0, 1, 0.5, 10), (1, 0, 2, 1, 1), (1, 1, 2, 0.5, 9), (1, 1, 2, 0.5, -3)]
TASK = {"env": TabularMDP.from_rows(*zip(*ROWS, strict=True)), "gamma": 1, "horizon": 2, "risk": "cvar"}
TASK |= {"alpha": 0.75, "episodes": 4000}


def plan(policy):
    """The second action after each first reward."""
    policy.start([0, 0])
    return policy.step([0, 10], [1, 1]).tolist()


def test_the_solver_serves_every_level_and_a_weight_on_the_mean():
    report = (solution := solve(**TASK)).report
    assert (report.lower, report.upper) == pytest.approx((17 / 3, 17 / 3), abs=2e-3) and report.level_gap is None
    assert (report.risk, report.cvar_bound) == ("cvar", "exact") and report.cvar_lower_bound < 17 / 3
    assert plan(solution.policy()) == [1, 0]
    assert plan(solution.policy(0.1)) == [0, 1]  # after the 10 the target is safe, so the better mean wins the tie
    assert plan(solve(**TASK, mean_weight=0.9).policy()) == [1, 1]


def test_the_solver_meets_a_tolerance_and_agrees_with_a_plain_version():
    solution = solve("machine", risk="cvar", horizon=15, tolerance=0.02, quantiles=50, episodes=0)
    report, problem = solution.report, solution._problem
    assert report.upper - report.lower <= 0.02 and report.quantiles > 50 and not report.stopped
    coarse = solve("machine", risk="cvar", horizon=15, quantiles=300, episodes=0).report
    assert plain_shortfall(problem.mdp, problem.discounting, 300, 0.25, True) == pytest.approx(coarse.lower, abs=0.01)
    assert "max-quantiles" in solve("machine", risk="cvar", tolerance=1e-9, max_quantiles=99, episodes=0).report.stopped


def test_with_no_horizon_the_bracket_holds_the_endless_return():
    report = solve(TabularMDP.from_rows([0], [0], [0], [1], [2]), risk="cvar", horizon=np.inf, quantiles=8).report
    assert report.lower <= 20 <= report.upper < report.lower + 1e-6


@pytest.mark.parametrize("floor", [0, 0.2])
def test_the_gradient_is_the_excess_of_the_shortfall(floor):
    q = QTable(states=2, actions=2, quantiles=6).double()
    table = nn.init.normal_(q.embedding.weight).detach().numpy().reshape(2, 2, 6)
    algorithm, zero = ShortfallQ(q, 0.5, floor), torch.zeros(2, dtype=torch.long)
    algorithm(
        Transitions(zero, torch.arange(2), torch.full((2,), 0.3), zero + 1, torch.tensor([False, True]))
    ).backward()

    offsets = algorithm.offsets
    heights, knots = np.maximum(offsets, floor * offsets), np.sort(table[1].max(axis=0) + offsets)
    needed = (table[0, 0] + offsets - 0.3) / 0.5
    below = heights[0] - (floor or 1) * (knots[0] - needed)
    going = np.interp(needed, knots, heights) + np.maximum(needed - knots[-1], 0)
    going = 0.5 * np.where(needed < knots[0], below if floor else np.maximum(below, 0), going)
    ended = np.maximum(short := table[0, 1] + offsets - 0.3, floor * short)
    expected = (np.stack([going, ended]) - heights) / (np.abs(offsets) + 0.02 * algorithm.scale.typical) / 12
    assert q.embedding.weight.grad[:2].numpy() == pytest.approx(expected)


class Own(nn.Module):
    def __init__(self, space, actions, horizon):
        super().__init__()
        self.values = nn.Parameter(torch.zeros(3, 16, actions))

    def forward(self, observation, levels, steps_left):
        return self.values[observation[:, None], (levels * 16).long()]


@pytest.mark.parametrize(
    "settings",
    [{"quantiles": 64}, {"source": "online", "steps": 6000, "lr": 0.1}, {"model": "mlp", "steps": 6000},
     {"model": Own, "steps": 6000, "lr": 0.1, "quantiles": 16}],
)  # fmt: skip
def test_one_run_learns_every_level(settings):
    run = train(**TASK, **settings, calibration=9000)
    assert run.report.cvar == pytest.approx(17 / 3, abs=0.3) == run.report.lower
    assert run.report.predicted == pytest.approx(17 / 3, abs=0.8)
    again = load(run.directory, model=Own if settings.get("model") is Own else None)
    assert evaluate(again, risk="cvar") == run.report
    assert (plan(again.policy()), plan(again.policy(0.1))) == ([1, 0], [0, 1])


def test_a_weight_on_the_mean_is_learned_for_one_level():
    run = train(**TASK, mean_weight=0.9, steps=500, quantiles=64, calibration=0)
    assert plan(run.policy()) == [1, 1] and run.report.predicted == pytest.approx(run.report.lower, abs=0.1)
    assert run.report.objective == pytest.approx(0.9 * run.report.mean + 0.1 * run.report.cvar)
    with pytest.raises(InputError, match="only its own α"):
        run.policy(0.1)


def test_the_ablation_judges_by_cvar():
    done = ablate(**TASK, steps=300, seeds=1, workers=1, settings={"quantiles": 32, "calibration": 0})
    earned = {row["variant"]: row["cvar"] for row in done.rows}
    assert earned == pytest.approx({"varq": 17 / 3, "iqn-cvar": 13 / 3, "iqn-neutral": 13 / 3}, abs=0.3)
    assert done.comparisons[0].difference == pytest.approx(earned["varq"] - earned["iqn-cvar"]) and "CVaR" in done.table


@pytest.mark.parametrize(("floor", "least"), [(0.0, 0.95), (None, 0.93)])
def test_the_bounds_have_their_coverage(floor, least):
    """Of an exponential, the worst quarter averages 1 + 3·ln(3/4). With no floor it is negated, for a long tail."""
    samples = np.random.default_rng(0).exponential(size=(1500, 400)) * (-1 if floor is None else 1)
    true = -(1 + np.log(4)) if floor is None else 1 + 3 * np.log(0.75)
    bounds = np.array([cvar_lower_bound(sample, 0.25, floor) for sample in samples])
    assert np.mean(bounds <= true) >= least and true - np.median(bounds) < 0.3
    assert chance_lower_bound(59, 59) == pytest.approx(0.05 ** (1 / 59))


def test_a_threshold_needs_no_new_training(history, varq):
    run = train(**history, steps=600, quantiles=40, calibration=9000)
    for threshold, chance in ((4, 1), (11, 0.75), (15, 0.25), (30, 0)):
        report = varq("evaluate", run.directory, threshold=threshold)
        assert report["chance"] == pytest.approx(chance, abs=0.02) and report["chance_lower_bound"] <= chance
        assert report["best_chance_lower"] == pytest.approx(chance, abs=1e-3) and report["level_gap"] is None
    assert varq("evaluate", run.directory, threshold=10)["predicted_chance"] == pytest.approx(0.75, abs=0.03)
    policy = run.policy(threshold=15)
    assert [policy.start(0), policy.step(8, 1)] == [0, 1]
    aimed = train(**history, steps=600, quantiles=40, calibration=9000, threshold=15)
    assert evaluate(aimed.directory) == aimed.report and aimed.report.chance > 0.2
    assert evaluate(aimed.directory, alpha=0.3).var == 11


@pytest.mark.parametrize(
    ("words", "message"),
    [("solve --mean-weight 0.5", "no meaning with --risk var"), ("solve --risk cvar --method mean", "one method"),
     ("solve --risk cvar --threshold 1", "no meaning"), ("solve --method mean --threshold 1", "no meaning"),
     ("solve --risk cvar --bound upper", "no meaning"), ("train --risk cvar --mean-weight 2", "mean_weight"),
     ("train --risk cvar --threshold 1", "no meaning"), ("train --algo iqn --threshold 1", "Markov"),
     ("train --risk cvar --kappa 0.1", "shortfalls"), ("train --risk cvar --preset paper", "shortfalls"),
     ("train --threshold nan", "threshold"), ("ablate --risk cvar --ladder", "ladder"), ("frontier", "Name one"),
     ("frontier --env CartPole-v1", "must be known")],
)  # fmt: skip
def test_bad_combinations_are_refused_before_any_work(varq, tmp_path, words, message):
    assert message in varq(*words.split(), fails=True) and not (tmp_path / "runs").exists()


def test_a_run_serves_only_its_own_measure(history):
    brief = history | {"steps": 5, "quantiles": 4, "episodes": 0}
    with pytest.raises(InputError, match="train with --risk cvar"):
        evaluate(train(**brief), risk="cvar")
    with pytest.raises(InputError, match="CVaR run"):
        train(**brief, risk="cvar").policy(threshold=1)
