"""What is reported of a policy. `measuring` finds the figures."""

from dataclasses import dataclass
from typing import Any

from varq_torch.evaluation.summary import summary


@dataclass(frozen=True)
class Report:
    """How a policy did, in the rewards' own units. What was not measured, or is not known, is None.

    Trust `var` and its 95% confidence bound, `var_lower_bound`, which are measured on fresh episodes. `predicted` is
    only what the values promise. `print` shows a short table, and `dataclasses.asdict` gives every field.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.evaluate(lambda state: 0, env="riverswim", horizon=3, gamma=1, episodes=100)
        >>> report.var, report.var_lower_bound, report.mean, report.predicted
        (15.0, 15.0, 15.0, None)
    """

    env: str
    """The environment's name."""
    gamma: float
    """The discount."""
    horizon: int | None
    """The steps in an episode, or None if it has no end."""
    start: int | str | None
    """The start state of a known model, or None if the start is random."""
    alpha: float
    """The level of VaR and CVaR."""
    episodes: int
    """The fresh episodes that were measured."""
    predicted: float | None = None
    """The risk measure according to the learned or solved values. It can be wrong."""
    var: float | None = None
    """The VaR of the fresh episodes."""
    var_lower_bound: float | None = None
    """The true VaR is at least this, with 95% confidence. None if the episodes are too few, or not independent."""
    mean: float | None = None
    """Their mean return."""
    lower: float | None = None
    """The best possible value of the risk measure is at least this,"""
    upper: float | None = None
    """and at most this."""
    level_gap: float | None = None
    """The extra risk against the optimum: the policy earns the best VaR of the level α less this."""
    level_gap_upper: float | None = None
    """The same against the `upper` bound. The true gap lies between the two, up to sampling error."""
    risk: str = "var"
    """The risk measure, var or cvar."""
    mean_weight: float = 0.0
    """The weight of the mean beside CVaR."""
    objective: float | None = None
    """What the policy maximises, as measured."""
    cvar: float | None = None
    """The mean of the worst share α of the fresh episodes."""
    cvar_lower_bound: float | None = None
    """The true CVaR is at least this, with 95% confidence."""
    cvar_bound: str | None = None
    """Whether that bound is exact or approximate."""
    score: float | None = None
    """The mean return without discount, or None if some episodes did not end."""
    threshold: float | None = None
    """The return that the policy is to reach. The next five fields are chances of that."""
    predicted_chance: float | None = None
    """According to the values."""
    chance: float | None = None
    """As measured."""
    chance_lower_bound: float | None = None
    """Clopper and Pearson's 95% bound."""
    best_chance_lower: float | None = None
    """The best possible chance is at least this,"""
    best_chance_upper: float | None = None
    """and at most this."""
    measured_on: str | None = None
    """Whether the episodes came from the environment or from its model."""
    confirming_episodes: int = 0
    """The real episodes that bore out the model's."""
    measuring_steps: int | None = None
    """The steps in your environment that measuring took. Simulating a model takes none."""
    cut_episodes: int | None = None
    """So many episodes were stopped before the environment had ended them."""
    limit: float | None = None
    """The limit on VaR, or on CVaR if that is the `risk`. With it, the `objective` is the mean."""
    limit_met: bool | None = None
    """Whether calibration found a policy within the limit. If not, this is the one with the best measure."""
    limit_confirmed: bool | None = None
    """Whether the lower bound from the fresh episodes is within the limit."""
    repeats_training: bool = False
    """Whether the measured episodes replay data that training saw."""
    independent_draws: int | None = None
    """The bounds rest on so many independent draws. They are fewer than the episodes where rows may share a shock,
    or a history is replayed, and None where episodes depend on each other."""

    def __str__(self) -> str:
        """The short table that the command line prints."""
        return summary(vars(self))


@dataclass(frozen=True, kw_only=True)
class RunReport(Report):
    """The `Report` of a run. It also says how the run was trained and calibrated, and what looked wrong.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.train("ruin", horizon=5, steps=50, episodes=100, calibration=0).report
        >>> report.algo, report.preset, report.episodes
        ('varq', 'swept-table', 100)
    """

    run_dir: str
    """The run's folder."""
    algo: str
    """The algorithm's family, varq or iqn."""
    time_index: bool
    """Whether the values depend on the steps left."""
    acting: str
    """The way to act that was played."""
    first_target: float | None
    """The return that an episode sets out to earn, or None for IQN's policy."""
    calibration_episodes: int
    """At most so many episodes chose those two. It is 0 if the target is just the prediction."""
    overestimates: bool
    """Whether the prediction is well above what was measured, or the values above a known model's optimum."""
    underestimates: bool = False
    """Whether VaR-Q's values are well below a known model's optimum."""
    w1: float | None = None
    """On a known model, the W1 distance from the learned quantiles at the start to the exact ones. None for CVaR."""
    samples: int | None = None
    """K, the levels τ that were drawn for each transition (Algorithm 3), or 0 if all were used (Algorithm 2)."""
    next_samples: int | None = None
    """K', the levels τ' that were drawn for each next state."""
    price: float | None = None
    """For the weighted ways to act: the mean that the policy would give for a sure target, or a unit of shortfall."""
    preset: str | None = None
    """The preset that gave the defaults."""
    training_steps: int | None = None
    """The steps in your environment that training took."""
    monitoring_steps: int | None = None
    """Those for TensorBoard's curves."""
    calibration_steps: int | None = None
    """Those for calibration."""
    learned_nothing: bool = False
    """Whether the policy does no better than the run's first, mostly random episodes."""
    kept_start: bool = False
    """Whether a warm start did worse than its first weights, and so kept those."""
    test_env: str | None = None
    """The test environment. With one, all the figures above come from it."""
    training_objective: float | None = None
    """The same policy's `objective` in the training environment."""
    training_var: float | None = None
    """Its VaR there."""
    training_cvar: float | None = None
    """Its CVaR there."""
    training_mean: float | None = None
    """Its mean there."""
    overfits: bool = False
    """Whether training replayed a history, and the policy does far better on it than in the test."""
    columns: dict[str, Any] | None = None
    """For a log, as are all the rest: which column was taken for what."""
    test_data: str | None = None
    """The log that the policy was judged on, if that is not its own."""
    logged_episodes: int | None = None
    """The recorded episodes."""
    logged_cut: float | None = None
    """The share of them that stop before the horizon. Those lack their later rewards."""
    logged_var: float | None = None
    """The VaR of what they earned."""
    logged_cvar: float | None = None
    """Its CVaR."""
    logged_mean: float | None = None
    """Its mean."""
    held_out_episodes: int | None = None
    """Those that were kept out of training, for the estimate."""
    estimator: str | None = None
    """How the estimate was made: model or weights."""
    estimated_var: float | None = None
    """The policy's VaR, by that estimate."""
    estimated_var_lower_bound: float | None = None
    """Its 95% lower bound."""
    estimated_cvar: float | None = None
    """The policy's CVaR, by that estimate."""
    estimated_mean: float | None = None
    """Its mean."""
    coverage: float | None = None
    """The share of the policy's episodes that the held-out ones can speak for."""
    effective_sample_size: float | None = None
    """So many fresh episodes would say as much."""
    estimate_note: str | None = None
    """What the estimate assumes, or why there is no estimate or no bound."""


def exported_metrics(report: Report | None) -> dict[str, Any] | None:
    """The figures that go with an exported policy."""
    names = "env episodes var var_lower_bound cvar cvar_lower_bound mean chance limit_met limit_confirmed test_env"
    return {name: getattr(report, name, None) for name in names.split()} if report and report.episodes else None


noted = exported_metrics  # TEMP-ALIAS
