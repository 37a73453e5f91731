"""The page's pictures. Each is narrow enough for a phone."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from gymnasium.spaces import Discrete
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from varq_torch.experiments.comparison.playing import Played, Steps, shown_actions
from varq_torch.experiments.display import COLOURS, STYLE, png
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.player import SolvedValues
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.spaces.observations import position_names, simple_parts, width
from varq_torch.support.returns import Distribution

_WIDTH = 5.4
_POINTS = 2500
_PROBES = 400
_MOST_COLUMNS = 24
_AHEAD, _BEHIND = 0.02, 0.6  # the chances of missing the target, as the values see them
_MOST_PARTS = 2  # of an action, that are drawn


def _colours(played: Sequence[Played]) -> list[str]:
    """The first policy is the one to beat, and grey."""
    return [
        colour for colour, _ in zip(["0.45"] * (len(played) > 1) + list(COLOURS) * len(played), played, strict=False)
    ]


@matplotlib.rc_context(STYLE)
def returns_pictures(scenario: str, played: Sequence[Played], alpha: float) -> tuple[bytes, bytes]:
    """All the returns, and their lower tails."""
    pooled = np.concatenate([each.returns for each in played])
    names = [each.candidate.name for each in played]
    low, high = np.quantile(pooled, [min(0.002, alpha / 4), 0.99])
    edges = np.linspace(low, high, 61) if high > low else low + np.linspace(-1, 1, 62)
    whole, tail = (Figure((_WIDTH, 3), layout="constrained").subplots() for _ in range(2))
    levels = np.linspace(alpha / 10, min(3 * alpha, 0.999), 150)
    lines = []
    for each, colour in zip(played, _colours(played), strict=True):
        shares = np.histogram(each.returns.clip(edges[0], edges[-1]), edges)[0] / len(each.returns)
        lines.append(whole.stairs(100 * shares, edges, color=colour, linewidth=1.5))
        sample = Distribution.of(each.returns)
        tail.plot([sample.var(level) for level in levels], 100 * levels, color=colour)
        tail.plot(sample.var(alpha), 100 * alpha, "o", color=colour)
    whole.set(xlabel="Return. The end bars hold all beyond them", ylabel="% of episodes")
    whole.set_title(f"{scenario}: all returns", loc="left")
    tail.axhline(100 * alpha, color="0.7", linewidth=0.8, zorder=0)
    tail.set(xlabel="Return. A dot is the VaR, and right is better", ylabel="% of episodes that earn less")
    tail.set_title(f"{scenario}: the bad end, enlarged", loc="left")
    for axes in (whole, tail):
        axes.legend(lines, names, frameon=False)
    return png(whole.figure), png(tail.figure)  # type: ignore[arg-type]


def _numbers(played: Played, steps: Steps, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """[rows, columns] of what was observed, in the environment's units, and the columns' names."""
    interface = played.problem.interface
    seen = steps.observation[rows]
    if seen.ndim == 1:
        names = played.problem.state_names()
        return (names[seen] if names.dtype.kind == "i" else seen)[:, None], ["state"]
    flat = seen.reshape(len(seen), -1) + (0 if interface.offset is None else interface.offset)
    given = getattr(played.problem.pool and played.problem.pool.kind, "names", None)
    return flat, list(given) if given and len(given) == flat.shape[1] else interface.names


def _action_names(played: Played, parts: int) -> list[str]:
    return ["action"] if parts == 1 else position_names(played.problem.interface.action_space, "action")


def _choice_names(played: Played, part: int, values: np.ndarray) -> list[str] | None:
    """If the environment names the values of this part of the action."""
    pool = played.problem.pool
    space = played.problem.interface.action_space
    parts = [each for _, each in simple_parts(space) for _ in range(width(each))]
    names = pool and pool.kind.choices
    own = parts[part]
    if not (names and isinstance(own, Discrete) and own.n == len(names)):
        return None
    return [str(names[int(each - own.start)]) for each in values]


def _actions(played: Played, seen: np.ndarray, step: np.ndarray, mask: Any, level: float) -> np.ndarray:
    """[B, parts]: what is played for a target that is missed with about this chance."""
    values = played.player.values
    left = np.maximum(played.problem.discounting.steps - step, 1)
    actions = played.problem.interface.actions.blank(len(seen))
    for steps_left in np.unique(left).tolist():
        rows = np.flatnonzero(left == steps_left)
        own = seen[rows], steps_left, mask[rows] if played.problem.interface.masked else None
        if isinstance(values, LearnedValues):
            target = values.quantile_function(*own, np.array([level]))[:, 0]
        else:  # a solved policy knows only where its action changes
            layer = values.layer(steps_left)
            target = layer.values[layer.first[seen[rows]] + (level * np.diff(layer.first)[seen[rows]]).astype(int)]
        actions[rows] = values.choose(*own, target)[0]
    return shown_actions(played.problem, actions)


def _weightiest(played: Played, steps: Steps, rows: np.ndarray, rng: np.random.Generator) -> list[int]:
    """The columns of the observation, by how much shuffling each changes the action."""
    seen = steps.observation[rows]
    others = (steps.number[rows], steps.mask[rows], 0.25)
    if seen.ndim == 1:
        return [0]
    flat = seen.reshape(len(seen), -1)
    usual = _actions(played, seen, *others)
    changes = {}
    varying = np.flatnonzero(np.ptp(flat, axis=0) > 0)
    for column in (
        varying[np.unique(np.linspace(0, len(varying) - 1, _MOST_COLUMNS).astype(int))] if len(varying) else ()
    ):
        shuffled = flat.copy()
        shuffled[:, column] = rng.permutation(flat[:, column])
        moved = np.abs(_actions(played, shuffled.reshape(seen.shape), *others) - usual)
        changes[int(column)] = float((moved / (usual.std(axis=0) + 1e-9)).mean())
    return sorted(changes, key=lambda column: -changes[column])


@matplotlib.rc_context(STYLE)
def behaviour_pictures(played: Played) -> list[bytes]:
    """The action at some steps that were played, ahead of the target and behind it."""
    steps = played.steps
    rng = np.random.default_rng(0)
    assert steps is not None
    rows = rng.permutation(len(steps.number))[:_POINTS]
    (numbers, names) = _numbers(played, steps, rows)
    columns = _weightiest(played, steps, rows[:_PROBES], rng)
    axes_of = [(numbers[:, column], names[column]) for column in sorted(columns[:2])]
    if len(axes_of) < 2:
        axes_of = [*axes_of, (steps.number[rows], "step"), (0 * rows, "")][:2]
    (y, up), (x, across) = axes_of
    stands = {"Ahead of its target": _AHEAD, "Behind its target": _BEHIND}
    if played.player.first_target is None:
        stands = {"Whatever it has earned": _AHEAD}
    own = steps.observation[rows], steps.number[rows], steps.mask[rows]
    shown = {title: _actions(played, *own, level) for title, level in stands.items()}
    every = np.concatenate(list(shown.values()))
    pictures = []
    (x, y) = (_spread_out(each, rng) for each in (x, y))
    action = played.problem.interface.actions
    parts = np.argsort(-every.std(axis=0) / np.maximum(np.ptp(every, axis=0), 1e-9), kind="stable")[:_MOST_PARTS]
    for part in sorted(parts):
        kinds = np.unique(every[:, part])
        name = _action_names(played, every.shape[1])[part]
        listed = len(kinds) <= len(COLOURS) and (not isinstance(action, ContinuousActions) or action.whole[part])
        look: dict[str, Any] = {"norm": Normalize(kinds[0], kinds[-1])}
        if listed:
            look = {"cmap": ListedColormap(COLOURS[: len(kinds)]), "norm": Normalize(-0.5, len(kinds) - 0.5)}
        for title, actions in shown.items():
            figure = Figure((_WIDTH, 3.3), layout="constrained")
            axes = figure.subplots()
            colours = np.searchsorted(kinds, actions[:, part]) if listed else actions[:, part]
            bar = figure.colorbar(axes.scatter(x, y, c=colours, s=7, linewidths=0, **look), label=name)
            if listed:
                bar.set_ticks(
                    list(range(len(kinds))),
                    labels=_choice_names(played, part, kinds) or [f"{each:g}" for each in kinds],
                )
            axes.set(xlabel=across, ylabel=up, xlim=_limits(x), ylim=_limits(y))
            axes.set_title(title, loc="left")
            pictures.append(png(figure))
    return pictures


def _spread_out(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where there are few distinct values, points would hide each other."""
    kinds = np.unique(values)
    return values + 0.35 * np.diff(kinds).min() * rng.uniform(-1, 1, len(values)) if 1 < len(kinds) <= 100 else values


def _limits(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.003, 0.997])
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def chosen_episodes(played: Played, alpha: float) -> dict[str, int]:
    """Of those that were kept, the ones nearest to the median, and to the middle of the worst share α."""
    assert played.steps is not None
    kept = played.returns[: played.steps.episode.max() + 1]
    sample = Distribution.of(played.returns)
    levels = {"A typical episode": 0.5, "A bad episode": alpha / 2}
    return {title: int(np.abs(kept - sample.var(level)).argmin()) for title, level in levels.items()}


@matplotlib.rc_context(STYLE)
def episode_picture(title: str, episode: int, played: Sequence[Played], main: Played) -> bytes:
    """Every policy in one episode: what mattered most of what it saw, what it did, and what it had earned."""
    assert main.steps is not None
    column = 0
    parts = min(main.steps.action.shape[1], _MOST_PARTS)
    if is_ours(main):
        rng = np.random.default_rng(0)
        moving = _weightiest(main, main.steps, rng.permutation(len(main.steps.number))[:_PROBES], rng)
        flat = _numbers(main, main.steps, np.arange(len(main.steps.number))[:_POINTS])[0]
        clocks = {at for at in moving if np.array_equal(flat[:, at], main.steps.number[:_POINTS])}
        column = next((at for at in moving if at not in clocks), 0)
    figure = Figure((_WIDTH, 2.2 + 1.2 * (1 + parts)), layout="constrained")
    seen, *acted, earned = figure.subplots(2 + parts, sharex=True)
    lines, widths = [], np.linspace(2.8, 1.2, len(played))  # so that one does not hide another that it ties with
    for each, colour, thickness in zip(played, _colours(played), widths, strict=True):
        assert each.steps is not None
        rows = np.flatnonzero(each.steps.episode == episode)
        look = {"color": colour, "linewidth": thickness}
        look |= {"marker": "."} if len(rows) < 3 else {}
        (numbers, names) = _numbers(each, each.steps, rows)
        step = each.steps.number[rows]
        seen.plot(step, numbers[:, column], **look)
        for axes, action in zip(acted, each.steps.action[rows].T, strict=False):
            axes.plot(step, action, drawstyle="steps-mid", **look)
        lines += earned.plot(step, np.cumsum(each.problem.discounting.gamma**step * each.steps.reward[rows]), **look)
    for axes, name in zip(
        (seen, *acted), (names[column], *_action_names(main, main.steps.action.shape[1])), strict=False
    ):
        axes.set_ylabel(name)
    for part, axes in enumerate(acted):
        kinds = np.unique(main.steps.action[:, part])
        if labels := _choice_names(main, part, kinds):
            axes.set_yticks(kinds, labels)
    earned.set(xlabel="step", ylabel="return so far")
    seen.set_title(title, loc="left")
    figure.legend(lines, [each.candidate.name for each in played], loc="outside lower center", ncols=3, frameon=False)
    return png(figure)


def is_ours(played: Played) -> bool:
    """Whether it can be asked what it would do for another target."""
    return isinstance(played.player.values, LearnedValues | SolvedValues) and played.steps is not None
