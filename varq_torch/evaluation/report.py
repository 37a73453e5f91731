"""A report holds everything that is said about a policy. The package `measuring` computes its fields."""

from dataclasses import dataclass, fields

from varq_torch.evaluation.summary import format_report
from varq_torch.support.types import JsonObject

# An exported policy carries these fields of its report.
_EXPORTED_FIELDS = (
    "env",
    "episodes",
    "var",
    "var_lower_bound",
    "cvar",
    "cvar_lower_bound",
    "mean",
    "chance",
    "limit_met",
    "limit_confirmed",
    "test_env",
)
_PERIOD_FIELDS = ("period", "period_start", "period_end")


@dataclass(frozen=True)
class Report:
    """A report says how a policy did, in the rewards' own units. A field that was not measured or is unknown is None.

    Trust `var` and its 95% confidence bound, `var_lower_bound`, which are measured on fresh episodes. `predicted` is
    only what the values predict. `print` shows a short table, and `dataclasses.asdict` gives every field.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.evaluate(lambda state: 0, env="riverswim", horizon=3, gamma=1, episodes=100)
        >>> report.var, report.var_lower_bound, report.mean, report.predicted
        (15.0, 15.0, 15.0, None)
    """

    env: str
    """The environment's name."""
    gamma: float
    """The discount factor."""
    horizon: int | None
    """The number of steps in an episode, or None if episodes have no end."""
    start: int | str | None
    """The start state of a known model, or None if the start is random."""
    alpha: float
    """The level of VaR and CVaR."""
    episodes: int
    """The number of fresh episodes that were measured."""
    predicted: float | None = None
    """The risk measure according to the learned or solved values. It can be wrong."""
    var: float | None = None
    """The VaR of the fresh episodes."""
    var_lower_bound: float | None = None
    """A 95% lower confidence bound on the true VaR. It is None if the episodes are too few, or not independent."""
    mean: float | None = None
    """The mean return of the fresh episodes."""
    lower: float | None = None
    """A lower bound on the best value of the risk measure that any policy can earn."""
    upper: float | None = None
    """An upper bound on the best value of the risk measure that any policy can earn."""
    level_gap: float | None = None
    """The extra risk against the optimum: the policy earns the best VaR of the level α less this gap."""
    level_gap_upper: float | None = None
    """The level gap against the `upper` bound. Up to sampling error, the true gap lies between `level_gap` and this."""
    risk: str = "var"
    """The risk measure, var or cvar."""
    mean_weight: float = 0.0
    """The weight of the mean return beside CVaR in the objective."""
    objective: float | None = None
    """The measured value of what the policy maximises."""
    cvar: float | None = None
    """The mean of the worst share α of the fresh episodes."""
    cvar_lower_bound: float | None = None
    """A 95% lower confidence bound on the true CVaR. It is None if the episodes are too few, or not independent."""
    cvar_bound: str | None = None
    """The kind of `cvar_lower_bound`: exact if a known model gives the least possible return, and else approximate."""
    score: float | None = None
    """The mean return without discount, or None if some episodes did not end."""
    threshold: float | None = None
    """The return that the policy is to reach, if it maximises the chance of that."""
    predicted_chance: float | None = None
    """The chance of reaching the `threshold`, according to the learned or solved values."""
    chance: float | None = None
    """The share of the fresh episodes that reached the `threshold`."""
    chance_lower_bound: float | None = None
    """Clopper and Pearson's 95% lower confidence bound on the true chance of reaching the `threshold`."""
    best_chance_lower: float | None = None
    """A lower bound on the best chance of reaching the `threshold` that any policy has."""
    best_chance_upper: float | None = None
    """An upper bound on the best chance of reaching the `threshold` that any policy has."""
    measured_on: str | None = None
    """Where the fresh episodes were played: in the environment, on its model, or on a history."""
    confirming_episodes: int = 0
    """The number of real episodes that confirmed those of the model."""
    measuring_steps: int | None = None
    """The number of steps in your environment that measuring took. Simulating a model takes none."""
    cut_episodes: int | None = None
    """The number of episodes that were stopped before the environment had ended them."""
    limit: float | None = None
    """The limit on VaR, or on CVaR if that is the `risk`. With it, the `objective` is the mean."""
    limit_met: bool | None = None
    """True if calibration found a policy within the limit. If it did not, this policy has the best risk measure."""
    limit_confirmed: bool | None = None
    """True if the lower confidence bound from the fresh episodes is within the limit."""
    repeats_training: bool = False
    """True if the measured episodes replay recorded data that training saw."""
    independent_draws: int | None = None
    """The number of independent draws that the bounds rest on. It is below `episodes` if rows may share a shock or a
    history is replayed, and None if episodes depend on each other."""
    period: str | None = None
    """The period of a history that was backtested: test, calibration, training or all. Each of its first days was
    played once."""
    period_start: str | None = None
    """The first day of that period."""
    period_end: str | None = None
    """The last day of that period."""

    def __str__(self) -> str:
        """Return the short table that the command line prints."""
        # A report that an earlier release pickled lacks the later fields, which then have their defaults.
        return format_report({field.name: getattr(self, field.name) for field in fields(self)})


@dataclass(frozen=True, kw_only=True)
class RunReport(Report):
    """A run's `Report` also says how the run was trained and calibrated, and what looked wrong.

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
    """True if the learned values depend on the number of steps left."""
    acting: str
    """The acting rule that was played."""
    first_target: float | None
    """The return that an episode sets out to earn, or None for IQN's policy."""
    calibration_episodes: int
    """The most episodes that went into choosing the acting rule and the first target. It is 0 if the target is only
    the prediction."""
    overestimates: bool
    """True if the prediction is well above what was measured, or the values are well above a known model's optimum."""
    underestimates: bool = False
    """True if VaR-Q's values are well below a known model's optimum."""
    w1: float | None = None
    """The Wasserstein-1 distance from the learned quantiles at the start to a known model's exact ones. It is None
    for CVaR."""
    samples: int | None = None
    """K, the number of levels τ drawn for each transition (Algorithm 3), or 0 if all were used (Algorithm 2)."""
    next_samples: int | None = None
    """K', the number of levels τ' drawn for each next state."""
    price: float | None = None
    """The mean return that a weighted acting rule would give up for a sure target, or to save a unit of shortfall."""
    preset: str | None = None
    """The preset that gave the defaults."""
    training_steps: int | None = None
    """The number of steps in your environment that training took."""
    monitoring_steps: int | None = None
    """The number of steps in your environment that TensorBoard's curves took."""
    calibration_steps: int | None = None
    """The number of steps in your environment that calibration took."""
    learned_nothing: bool = False
    """True if the policy does no better than the run's first, mostly random episodes."""
    still_improving: bool = False
    """True if the measured learning curve was still rising at the end, so that a higher `effort` is likely to pay."""
    lead_time: int | None = None
    """The number of steps after an action at which its effect on the rewards sets in, if training found a delay."""
    kept_step: int | None = None
    """On a history, the number of steps after which the weights did best on the calibration period, and were kept."""
    kept_start: bool = False
    """True if training made a warm start worse, so that the run kept the weights that it began with."""
    test_env: str | None = None
    """The test environment's name. If there is one, all the measured statistics above come from it."""
    training_objective: float | None = None
    """The policy's `objective` in the training environment or period, for a run that is tested on another."""
    training_var: float | None = None
    """The policy's VaR in the training environment."""
    training_cvar: float | None = None
    """The policy's CVaR in the training environment."""
    training_mean: float | None = None
    """The policy's mean return in the training environment."""
    overfits: bool = False
    """True if training replayed recorded data, and the policy does far better on those than in the test."""
    columns: JsonObject | None = None
    """The columns of the log that were read for each role. This field and all below it are for a run from a log."""
    test_data: str | None = None
    """The log that the policy was judged on, if that is not the one that it was trained on."""
    logged_episodes: int | None = None
    """The number of episodes in the log."""
    logged_cut: float | None = None
    """The share of the logged episodes that stop before the horizon, and so lack their later rewards."""
    logged_var: float | None = None
    """The VaR of the logged episodes' returns."""
    logged_cvar: float | None = None
    """The CVaR of the logged episodes' returns."""
    logged_mean: float | None = None
    """The mean of the logged episodes' returns."""
    held_out_episodes: int | None = None
    """The number of logged episodes that were kept out of training, for the off-policy estimate."""
    estimator: str | None = None
    """How the off-policy estimate was made: model (the log's empirical one), or weights (importance sampling)."""
    estimated_var: float | None = None
    """The off-policy estimate of the policy's VaR."""
    estimated_var_lower_bound: float | None = None
    """A 95% lower confidence bound on the policy's VaR, from the off-policy estimate."""
    estimated_cvar: float | None = None
    """The off-policy estimate of the policy's CVaR."""
    estimated_mean: float | None = None
    """The off-policy estimate of the policy's mean return."""
    coverage: float | None = None
    """The share of the policy's episodes that the held-out data cover."""
    effective_sample_size: float | None = None
    """The number of fresh episodes that would be as informative as the off-policy estimate."""
    estimate_note: str | None = None
    """What the off-policy estimate assumes, or why there is no estimate or no bound."""


def exported_metrics(report: Report | None) -> JsonObject | None:
    """Return the metrics that go with an exported policy, or None if no episodes were measured."""
    if report is None or not report.episodes:
        return None
    names = _EXPORTED_FIELDS + (_PERIOD_FIELDS if report.period else ())
    return {name: getattr(report, name, None) for name in names}
