"""This module draws the plots of a comparison's page, as PNG files. Each is narrow enough for a phone."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from varq_torch.envs.problem import Problem
from varq_torch.experiments.comparison import probing
from varq_torch.experiments.comparison.playing import CandidateResult, RecordedSteps
from varq_torch.experiments.display import BASELINE_COLOUR, COLOURS, RC_PARAMS, PlotStyle, png
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.support.returns import Distribution

# Every plot is this many inches wide.
WIDTH = 5.4
# A map of actions shows at most this many steps.
_POINTS = 2500
# The observation's features are ranked on at most this many steps.
_PROBES = 400
# At most this many dimensions of an action are drawn.
_MAX_ACTION_DIMENSIONS = 2
# A policy is ahead of its target, or behind it, where its values give these probabilities of missing it.
_AHEAD_LEVEL = 0.02
_BEHIND_LEVEL = 0.6
# A feature with no more distinct values than this is jittered, so that its points do not hide each other.
_MAX_JITTERED_VALUES = 100


class _Axis(NamedTuple):
    """An axis of a scatter plot has a label, and a value for each point."""

    label: str
    values: np.ndarray


def policy_colours(count: int) -> list[str]:
    """Return a colour for each of so many policies. If there are several, the first is the baseline, and is grey."""
    if count == 1:
        return [COLOURS[0]]
    return [BASELINE_COLOUR, *islice(cycle(COLOURS), count - 1)]


# The distributions of the returns.


@matplotlib.rc_context(RC_PARAMS)
def draw_histograms(scenario: str, results: Sequence[CandidateResult], alpha: float) -> bytes:
    """Draw a histogram of each policy's returns."""
    all_returns = np.concatenate([result.returns for result in results])
    low, high = np.quantile(all_returns, [min(0.002, alpha / 4), 0.99])
    if high > low:
        bin_edges = np.linspace(low, high, 61)
    else:  # The returns are all but equal. An odd number of bins puts them in the middle of one.
        bin_edges = low + np.linspace(-1, 1, 62)

    figure = Figure((WIDTH, 3), layout="constrained")
    axes = figure.subplots()
    outlines = []
    for result, colour in zip(results, policy_colours(len(results)), strict=True):
        counts, _ = np.histogram(result.returns.clip(bin_edges[0], bin_edges[-1]), bin_edges)
        shares = counts / len(result.returns)
        outlines.append(axes.stairs(100 * shares, bin_edges, color=colour, linewidth=1.5))

    axes.set(xlabel="Return. The end bars hold all beyond them", ylabel="% of episodes")
    axes.set_title(f"{scenario}: all returns", loc="left")
    axes.legend(outlines, [result.name for result in results], frameon=False)
    return png(figure)


@matplotlib.rc_context(RC_PARAMS)
def draw_lower_tails(scenario: str, results: Sequence[CandidateResult], alpha: float) -> bytes:
    """Draw each policy's cumulative distribution of returns, from the level α/10 to 3α, with a dot at its VaR."""
    levels = np.linspace(alpha / 10, min(3 * alpha, 0.999), 150)
    figure = Figure((WIDTH, 3), layout="constrained")
    axes = figure.subplots()
    lines = []
    for result, colour in zip(results, policy_colours(len(results)), strict=True):
        returns = Distribution.of(result.returns)
        lines += axes.plot([returns.var(level) for level in levels], 100 * levels, color=colour)
        axes.plot(returns.var(alpha), 100 * alpha, "o", color=colour)

    axes.axhline(100 * alpha, color="0.7", linewidth=0.8, zorder=0)
    axes.set(xlabel="Return. A dot is the VaR, and right is better", ylabel="% of episodes that earn less")
    axes.set_title(f"{scenario}: the lower tail, enlarged", loc="left")
    axes.legend(lines, [result.name for result in results], frameon=False)
    return png(figure)


# What one policy does.


@matplotlib.rc_context(RC_PARAMS)
def draw_action_maps(result: CandidateResult) -> list[bytes]:
    """Draw the action that a policy takes at some recorded steps, when it is ahead of its target and behind it."""
    assert result.steps is not None
    rng = np.random.default_rng(0)
    steps = result.steps.take(rng.permutation(result.steps.size)[:_POINTS])
    x, y = _choose_axes(result, steps, rng)

    if result.player.first_target is None:  # A Markov policy has no target.
        levels = {"Whatever it has earned": _AHEAD_LEVEL}
    else:
        levels = {"Ahead of its target": _AHEAD_LEVEL, "Behind its target": _BEHIND_LEVEL}
    actions_by_title = {title: probing.actions_at_level(result, steps, level) for title, level in levels.items()}
    all_actions = np.concatenate(list(actions_by_title.values()))

    pngs = []
    for dimension in _most_varied_dimensions(all_actions):
        for title, actions in actions_by_title.items():
            figure = Figure((WIDTH, 3.3), layout="constrained")
            axes = figure.subplots()
            _scatter_actions(axes, x, y, result.problem, actions, all_actions, dimension)
            axes.set(xlabel=x.label, ylabel=y.label, xlim=_axis_limits(x.values), ylim=_axis_limits(y.values))
            axes.set_title(title, loc="left")
            pngs.append(png(figure))
    return pngs


def _choose_axes(result: CandidateResult, steps: RecordedSteps, rng: np.random.Generator) -> tuple[_Axis, _Axis]:
    """Return the x and y axes: the two features that change the action most, or the step's number if one is lacking."""
    features, names = probing.observed_features(result.problem, steps.observation)
    ranked = probing.rank_features(result, steps.take(slice(_PROBES)), rng)

    options = [_Axis(names[feature], features[:, feature]) for feature in sorted(ranked[:2])]
    options.append(_Axis("step", steps.step))
    options.append(_Axis("", np.zeros(steps.size, int)))
    y, x = options[:2]
    return _jitter(x, rng), _jitter(y, rng)


def _jitter(axis: _Axis, rng: np.random.Generator) -> _Axis:
    """Add noise to an axis that has few distinct values, too little for two of them to overlap."""
    distinct = np.unique(axis.values)
    if not 1 < len(distinct) <= _MAX_JITTERED_VALUES:
        return axis
    reach = 0.35 * np.diff(distinct).min()
    return _Axis(axis.label, axis.values + reach * rng.uniform(-1, 1, len(axis.values)))


def _axis_limits(values: np.ndarray) -> tuple[float, float]:
    """Return limits that show all but the outliers, with a margin."""
    low, high = np.quantile(values, [0.003, 0.997])
    margin = 0.04 * (high - low)
    if margin == 0:
        margin = 1.0
    return low - margin, high + margin


def _most_varied_dimensions(actions: np.ndarray) -> list[int]:
    """Return, in ascending order, the dimensions of the actions that vary most for their range."""
    variation = actions.std(axis=0) / np.maximum(np.ptp(actions, axis=0), 1e-9)
    most_varied = np.argsort(-variation, kind="stable")[:_MAX_ACTION_DIMENSIONS]
    return sorted(most_varied.tolist())


def _scatter_actions(
    axes: Axes, x: _Axis, y: _Axis, problem: Problem, actions: np.ndarray, all_actions: np.ndarray, dimension: int
) -> None:
    """Draw a dot for each step, coloured by one dimension of its action, and add a colour bar.

    The colours cover `all_actions`, so that they mean the same in every map. A few whole numbers get a colour each.
    """
    values = actions[:, dimension]
    distinct = np.unique(all_actions[:, dimension])
    label = probing.action_dimension_names(problem, all_actions.shape[1])[dimension]
    codec = problem.interface.actions
    is_continuous = isinstance(codec, ContinuousActions) and not codec.whole[dimension]

    if is_continuous or len(distinct) > len(COLOURS):
        norm = Normalize(distinct[0], distinct[-1])
        dots = axes.scatter(x.values, y.values, c=values, s=7, linewidths=0, norm=norm)
        axes.figure.colorbar(dots, label=label)
        return

    colour_map = ListedColormap(COLOURS[: len(distinct)])
    norm = Normalize(-0.5, len(distinct) - 0.5)
    colour_indices = np.searchsorted(distinct, values)
    dots = axes.scatter(x.values, y.values, c=colour_indices, s=7, linewidths=0, cmap=colour_map, norm=norm)

    tick_labels = probing.action_value_names(problem, dimension, distinct)
    if tick_labels is None:
        tick_labels = [f"{value:g}" for value in distinct]
    colour_bar = axes.figure.colorbar(dots, label=label)
    colour_bar.set_ticks(list(range(len(distinct))), labels=tick_labels)


# One episode of every policy.


def episode_at_level(result: CandidateResult, level: float) -> int:
    """Return the index of the recorded episode whose return is nearest to the policy's quantile at this level."""
    assert result.steps is not None
    recorded_returns = result.returns[: result.steps.episode.max() + 1]
    quantile = Distribution.of(result.returns).var(level)
    return int(np.abs(recorded_returns - quantile).argmin())


@matplotlib.rc_context(RC_PARAMS)
def draw_episode(title: str, episode: int, results: Sequence[CandidateResult], featured: CandidateResult) -> bytes:
    """Draw every policy in one episode: a feature of what it observed, its actions, and its return so far.

    The feature is the one that matters most to the `featured` policy.
    """
    assert featured.steps is not None
    feature = _main_feature(featured)
    action_dimensions = featured.steps.action.shape[1]
    action_panels = min(action_dimensions, _MAX_ACTION_DIMENSIONS)
    figure = Figure((WIDTH, 2.2 + 1.2 * (1 + action_panels)), layout="constrained")
    panels = list(figure.subplots(2 + action_panels, sharex=True))

    # Later lines are thinner, so that one does not hide another that it ties with.
    line_widths = np.linspace(2.8, 1.2, len(results))
    legend_lines = []
    for result, colour, line_width in zip(results, policy_colours(len(results)), line_widths, strict=True):
        style = {"color": colour, "linewidth": line_width}
        legend_lines.append(_draw_trajectory(panels, result, episode, feature, style))

    feature_axes, *action_axes, return_axes = panels
    _, feature_names = probing.observed_features(featured.problem, featured.steps.observation[:1])
    feature_axes.set_ylabel(feature_names[feature])
    feature_axes.set_title(title, loc="left")

    action_names = probing.action_dimension_names(featured.problem, action_dimensions)
    for dimension, axes in enumerate(action_axes):
        axes.set_ylabel(action_names[dimension])
        distinct = np.unique(featured.steps.action[:, dimension])
        tick_labels = probing.action_value_names(featured.problem, dimension, distinct)
        if tick_labels is not None:
            axes.set_yticks(distinct, tick_labels)

    return_axes.set(xlabel="step", ylabel="return so far")
    names = [result.name for result in results]
    figure.legend(legend_lines, names, loc="outside lower center", ncols=3, frameon=False)
    return png(figure)


def _main_feature(result: CandidateResult) -> int:
    """Return the feature that changes a policy's action most, other than one that only counts the steps.

    It is the first feature if there is no such one, or if the policy cannot be probed.
    """
    if result.steps is None or not probing.can_be_probed(result):
        return 0
    rng = np.random.default_rng(0)
    sample = result.steps.take(rng.permutation(result.steps.size)[:_PROBES])
    ranked = probing.rank_features(result, sample, rng)

    first_steps = result.steps.take(slice(_POINTS))
    features, _ = probing.observed_features(result.problem, first_steps.observation)
    for feature in ranked:
        if not np.array_equal(features[:, feature], first_steps.step):
            return feature
    return 0


def _draw_trajectory(
    panels: Sequence[Axes], result: CandidateResult, episode: int, feature: int, style: PlotStyle
) -> Line2D:
    """Draw one policy's episode on the panels of the feature, the actions and the return. Return the last line."""
    assert result.steps is not None
    steps = result.steps.take(np.flatnonzero(result.steps.episode == episode))
    if steps.size < 3:  # So short a line could hardly be seen.
        style = {**style, "marker": "."}
    feature_axes, *action_axes, return_axes = panels

    features, _ = probing.observed_features(result.problem, steps.observation)
    feature_axes.plot(steps.step, features[:, feature], **style)
    for axes, actions in zip(action_axes, steps.action.T, strict=False):
        axes.plot(steps.step, actions, drawstyle="steps-mid", **style)

    discounted_rewards = result.problem.discounting.gamma**steps.step * steps.reward
    (line,) = return_axes.plot(steps.step, np.cumsum(discounted_rewards), **style)
    return line
