"""This module splits a log into the episodes that are learned from, and those that are held out to judge the policy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from varq_torch.exceptions import BoundWarning
from varq_torch.offline.endings import Guesses, resolve_endings
from varq_torch.offline.log import Log, LoggedReturns
from varq_torch.support.errors import about, warn
from varq_torch.support.returns import Discounting
from varq_torch.support.seeds import Stream

# This share of the episodes is held out unless the user gives another.
DEFAULT_HOLDOUT = 0.2
# Merging similar rewards moves no return by more than this share of the returns' spread.
_MAX_MERGING_ERROR = 0.01


@dataclass(frozen=True)
class LogSplit:
    """A split holds a log that is ready to learn from, and its two parts.

    Attributes:
        whole: All the episodes, with their endings resolved.
        training: The episodes that are learned from.
        held_out: The episodes that judge the policy, or None if there are none.
        returns: What all the episodes earned.
        doubts: The reasons to give no bound that reading the log has found, as `NoBound` explains them.
        merge_width: An empirical model may merge rewards that are closer than this.
        later_name: The log's name, if it is not the one that the run learned from.
        loose: True if the rows are single transitions whose episodes are not known.
    """

    whole: Log
    training: Log
    held_out: Log | None
    returns: LoggedReturns
    doubts: list[str]
    merge_width: float
    later_name: str | None = None
    loose: bool = False


def split_log(
    name: str,
    log: Log,
    discounting: Discounting,
    *,
    held_out: np.ndarray | None = None,
    doubts: Sequence[str] = (),
    loose: bool = False,
    new_run: bool = True,
) -> LogSplit:
    """Resolve a log's endings, and split it.

    Args:
        name: The log's name, for messages.
        log: The log, as it was read.
        discounting: The run's discount and horizon.
        held_out: [episodes], True for those to hold out. By default none are.
        doubts: The reasons to give no bound that are known already.
        loose: True if the rows are single transitions.
        new_run: A new run is warned of every doubt, and refuses a log whose endings are too unclear. A run that exists
            already just gets no bound from such a log.
    """
    with about(name) as note:
        guesses = Guesses(note, strict=new_run, doubts=list(doubts))
        log = resolve_endings(log, discounting, guesses)
    if new_run:
        warn_of_doubts(name, guesses.doubts)

    if held_out is None:
        held_out = np.zeros(log.episodes, bool)
    returns = log.returns(discounting)
    return LogSplit(
        whole=log,
        training=log.select(~held_out),
        held_out=log.select(held_out) if held_out.any() else None,
        returns=returns,
        doubts=guesses.doubts,
        merge_width=_merge_width(returns.earned, discounting),
        loose=loose,
    )


def choose_held_out(episodes: int, share: float, seed: int, seen: np.ndarray | None = None) -> np.ndarray:
    """Return a mask [episodes] of a random `share` of the episodes. At least one is left to learn from.

    An episode in the mask `seen` has been learned from already, and is never chosen. So there may be fewer.
    """
    if seen is None:
        seen = np.zeros(episodes, bool)
    count = min(int(share * episodes), episodes - 1)
    rank = Stream.HOLDING_OUT.rng(seed).permutation(episodes)
    return ~seen & np.isin(rank, np.sort(rank[~seen])[:count])


def warn_of_doubts(name: str, doubts: Sequence[str]) -> None:
    """Warn once of each reason for which the log `name` will give no bound."""
    for doubt in dict.fromkeys(doubts):
        warn(f"{name}: there will be no bound. {doubt}", BoundWarning, stacklevel=2)


def _merge_width(returns: np.ndarray, discounting: Discounting) -> float:
    """Return how far each reward may move, so that a return moves by little compared with the returns' spread."""
    interquartile_range = np.ptp(np.quantile(returns, [0.25, 0.75]))
    spread = min(returns.std(), interquartile_range)
    return float(_MAX_MERGING_ERROR * spread / discounting.annuity(discounting.steps))
