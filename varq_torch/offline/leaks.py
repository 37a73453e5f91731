"""Columns that would be taken for the observation, though nobody could know them before acting."""

import re

import numpy as np

from varq_torch.offline.log import Log, Rows
from varq_torch.support.table import Tell

_LEAST_ROWS, _MOST_ROWS = 30, 100_000  # fewer match by chance, and more add nothing
_SAME, _NEARLY = 0.9999, 0.97  # correlations
_SAYS_LATER = re.compile(
    r"(?i)(next|future|fwd|forward|final)([^a-z]|$)|(next|future)(?-i:[A-Z])|.*[^a-z](next|fwd|lead\d*)$"
)


def leaks_in(rows: Rows, log: Log, warn: Tell) -> tuple[set[str], list[str]]:
    """The columns that surely give later rewards away, and a doubt for each that only may."""
    assert rows.features
    names, sure, doubts = rows.features.owners, dict[str, str](), dict[str, str]()
    sample = log.only(log.first[:-1] < _MOST_ROWS)
    later = _later_figures(sample) if len(sample.step) >= _LEAST_ROWS else {}
    for place, name in enumerate(names):
        column = sample.observation[:, place].astype(np.float64)
        if later and log.episodes > 1 and _counts_rows(rows.observation[:, place]):
            sure[name] = "only counts the rows"
        elif later and not _follows_from(column, sample.step):
            for what, figure in (later | _discounted(sample, column)).items():
                likeness = abs(np.corrcoef(column, figure)[0, 1])
                if likeness > _SAME and (len(np.unique(figure)) > 2 or np.allclose(column, figure)):
                    sure.setdefault(name, f"gives away {what}")
                elif likeness > _NEARLY or _follows_in_order(column, figure):
                    doubts.setdefault(name, f"may give away {what}")
        if _SAYS_LATER.match(name):
            doubts.setdefault(name, "may not be known before acting, to go by its name")
    if len(sure) == len(set(names)):
        sure, doubts = {}, doubts | sure
    advice = "If it is known before each action, name the observation's columns: --columns '{\"observation\": [...]}'."
    for name, fault in sure.items():
        warn(f"the column {name!r} {fault}, so it is left out. {advice}")
    return set(sure), [f"The column {name!r} {doubts[name]}. {advice}" for name in doubts if name not in sure]


def _later_figures(log: Log) -> dict[str, np.ndarray]:
    """For each step, what is known only after it. Whatever the step's number tells is no secret."""
    lengths, sums = np.diff(log.first), np.cumsum(log.reward)
    total, length = np.repeat(np.add.reduceat(log.reward, log.first[:-1]), lengths), np.repeat(lengths, lengths)
    so_far = sums - np.repeat((sums - log.reward)[log.first[:-1]], lengths)
    figures = {
        "the episode's total reward": total,
        "the step's own reward": log.reward,
        "the rewards still to come": total - so_far + log.reward,
        "the rewards after this step": total - so_far,
        "the rewards up to and with this step": so_far,
        "the episode's mean reward": total / length,
        "the episode's last reward": np.repeat(log.reward[log.last], lengths),
        "the next step's reward": np.roll(log.reward, -1) * ~log.last,
        "the episode's length": length,
        "the steps until the episode stops": length - log.step,
    }
    scale = np.abs(log.reward).max() or 1.0
    rounded = {what: np.round(figure / scale, 9) * scale for what, figure in figures.items()}
    return {what: figure for what, figure in rounded.items() if not _follows_from(figure, log.step)}


def _discounted(log: Log, column: np.ndarray) -> dict[str, np.ndarray]:
    """If the column is the rewards to come under some discount, its next entry tells that discount."""
    following = np.roll(column, -1) * ~log.last
    gamma = (column - log.reward) @ following / (following @ following or 1)
    figure = log.reward + gamma * following
    exact = gamma > 0 and np.abs(figure - column).max() < 1e-3 * log.reward.std()
    return {"the discounted rewards still to come": figure} if exact else {}


def _counts_rows(column: np.ndarray) -> bool:
    """Whole numbers that rise evenly through the file, or did before it was shuffled or had some rows dropped."""
    gaps = np.diff(np.sort(column))
    in_order = (np.diff(column) > 0).all() or (np.diff(column) < 0).all()
    return bool((column == np.round(column)).all() and gaps.min() > 0 and (in_order or np.ptp(gaps) == 0))


def _follows_from(column: np.ndarray, step: np.ndarray) -> bool:
    by_step = np.zeros(step.max() + 1)
    by_step[step] = column
    return bool((by_step[step] == column).all())


def _follows_in_order(column: np.ndarray, figure: np.ndarray) -> bool:
    """Whether the column is a rising or falling function of the figure, such as its sign or its rank."""
    order = np.argsort(figure, kind="stable")
    changes, tied = np.diff(column[order]), np.diff(figure[order]) == 0
    rare = np.count_nonzero(column != np.median(column)) < 5
    return bool(not rare and not changes[tied].any() and ((changes >= 0).all() or (changes <= 0).all()))
