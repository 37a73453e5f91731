"""This module writes the end of a comparison's page: its scenarios, its policies' origins, and its warnings."""

from collections.abc import Mapping, Sequence

import varq_torch
from varq_torch.api.run import weights_are_as_reported
from varq_torch.api.scenario import Scenario
from varq_torch.envs.problem import Problem
from varq_torch.experiments import page
from varq_torch.experiments.comparison.candidates import function_name
from varq_torch.experiments.comparison.playing import CandidateResult
from varq_torch.experiments.display import Table
from varq_torch.nn.base import parameter_digest
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import Objective
from varq_torch.policies.policy import Policy
from varq_torch.support.numbers import format_exact
from varq_torch.training.parts import name_of

# The page repeats a run's own warnings in these words, by the field of its report that raised them.
_REPORT_FLAGS = {
    "overestimates": "its values predict more than it earns. The results here are measured, not predicted",
    "underestimates": "its values lie far below the model's optimum. The results here are measured, not predicted",
    "learned_nothing": "it did no better than its first, mostly random episodes",
    "overfits": "it did far better on the data that it was trained on than in its test",
    "repeats_training": "its own report was measured on data that training saw",
    "kept_start": "further training made it worse, so it kept the weights that it began with",
}

# A setting of one of these types is shown as it is.
_PLAIN_TYPES = (bool, int, float, str, tuple, list, dict)


def method_section(
    results: Mapping[str, Sequence[CandidateResult]], scenarios: Mapping[str, Scenario], seed: int
) -> list[str]:
    """Return the HTML that says how the comparison was made: the seed, the scenarios, and what each policy is."""
    text = f"This page was made by varq_torch {varq_torch.__version__}, with the seed {seed}."
    all_results = [result for scenario_results in results.values() for result in scenario_results]
    repeats_training = any(result.metrics.get("repeats_training") for result in all_results)
    if repeats_training and any(result.measurement.backtest for result in all_results):
        text += " Some of these days were used to train or calibrate a policy."
    else:
        text += " None of these episodes was used to train or calibrate a policy."
        if repeats_training:
            text += " But they replay data that training saw."

    first_results = next(iter(results.values()))
    policy_rows = [[result.name, _describe_policy(result)] for result in first_results]
    parts = [
        page.heading("How it was made"),
        page.paragraph(text),
        page.html_table(_scenario_table(results, scenarios)),
        page.html_table(Table(["Policy", "What it is"], policy_rows)),
    ]
    for result in first_results:
        run = result.candidate.run
        if run is not None:
            parts.append(page.collapsed(f"Every setting of {result.name}", _format_settings(run.settings)))
    return parts


def warnings_section(warnings: Sequence[str]) -> list[str]:
    """Return the HTML of the list of warnings."""
    items = warnings if warnings else ["None."]
    return [page.heading("Warnings"), page.bullet_list(items)]


def training_warnings(result: CandidateResult) -> list[str]:
    """Return the warnings that a policy brings with it: those of its run's report, and one for an unmet limit."""
    notes = []
    run = result.candidate.run
    if run is not None:
        if weights_are_as_reported(run):
            notes += [words for flag, words in _REPORT_FLAGS.items() if getattr(run.report, flag)]
        else:
            notes.append("its weights have changed since training. The results here are those of the new ones")

    policy = result.candidate.policy
    if isinstance(policy, Policy):
        measured = policy._measured()
        if measured is not None and measured.get("limit_met") is False:
            notes.append(
                "calibration could not show that any policy keeps its limit, so it is the one with the best "
                + result.objective.label
            )
    return [f"{result.name}: {note}." for note in notes]


def _scenario_table(results: Mapping[str, Sequence[CandidateResult]], scenarios: Mapping[str, Scenario]) -> Table:
    """Return a table of the scenarios. Each shows its arguments, and the attributes in which it differs from others."""
    attributes = {name: _numeric_attributes(results[name][0].problem) for name in results}

    rows = []
    for name, scenario_results in results.items():
        shown: dict[str, object] = {}
        for key, value in attributes[name].items():
            if any(other.get(key) != value for other in attributes.values()):
                shown[key] = value
        arguments = scenarios[name].arguments
        if arguments:
            shown.update(arguments)

        metrics = scenario_results[0].metrics
        env = metrics["env"]
        if shown:
            env += f" ({_format_settings(shown)})"
        horizon = str(metrics["horizon"]) if metrics["horizon"] else "none"
        episode_counts = sorted({len(result.returns) for result in scenario_results})
        episodes = " or ".join(f"{count:,}" for count in episode_counts)
        rows.append([name, env, f"{metrics['gamma']:g}", horizon, episodes])
    return Table(["Scenario", "Environment", "Discount", "Horizon", "Episodes"], rows)


def _numeric_attributes(problem: Problem) -> dict[str, float]:
    """Return the public numbers that a new instance of the environment holds, by which scenarios may differ."""
    pool = problem.pool
    if pool is None:
        return {}
    env_source, _ = pool.source
    if isinstance(env_source, str):  # An environment that is made by name differs only by its arguments.
        return {}

    attributes = {}
    with pool.open_env() as env:
        for name, value in vars(env.unwrapped).items():
            if isinstance(value, int | float) and not name.startswith("_") and name != "num_envs":
                attributes[name] = value
    return attributes


def _format_settings(settings: Mapping[str, object]) -> str:
    """List settings as "name = value". An object goes by its name, since its text may show a path or an address."""
    entries = []
    for name, value in settings.items():
        shown = value if isinstance(value, _PLAIN_TYPES) else name_of(value)
        entries.append(f"{name} = {shown}")
    return ", ".join(entries)


def _describe_policy(result: CandidateResult) -> str:
    """Say what a policy is: what it maximises, and which run and weights it comes from."""
    policy = result.candidate.policy
    if not isinstance(policy, Policy):
        kind = "A model" if hasattr(policy, "predict") else "A rule"
        return f"{kind}, {function_name(policy)}."

    text = f"A policy for {_describe_objective(result.objective)}."
    origin = policy._notes.get("run")
    values = policy._player.values
    if origin and isinstance(values, LearnedValues):
        weights = parameter_digest(values.chooser.q)
        text += f" It is from the run {origin['name']}, with the seed {origin['seed']} and the weights {weights}."

    run = result.candidate.run
    if run is not None and run.report.training_steps:
        text += f" That was trained on {run.report.training_steps:,} steps of {run.report.env}."
    return text


def _describe_objective(objective: Objective) -> str:
    """Return a phrase for what a policy maximises, such as "the best VaR at α = 0.05"."""
    measure = f"{objective.label} at α = {objective.alpha:g}"
    if objective.limit is not None:
        return f"the best mean with a {measure} of at least {format_exact(objective.limit)}"
    if objective.threshold is not None:
        return f"the best chance of earning {format_exact(objective.threshold)}"
    return f"the best {measure}"
