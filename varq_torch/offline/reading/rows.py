"""This module defines the rows that every source of a log is first read into."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from gymnasium import Space

from varq_torch.offline.facts import FoundColumns
from varq_torch.offline.log import EndFlag
from varq_torch.spaces.features import Features


@dataclass(frozen=True)
class Rows:
    """This holds a source's N rows in its own order and with its own ids, and what was noticed while reading them.

    An array is None if the source does not have it. Unless it says otherwise, each is [N].
    """

    # What each row says.
    action: np.ndarray
    reward: np.ndarray
    # Observations are ids [N] or numbers [N, ...]. They are read last, and are empty until then.
    observation: np.ndarray = field(default_factory=lambda: np.empty(0))
    next_observation: np.ndarray | None = None
    episode: np.ndarray | None = None  # `episodes.with_episodes` fills it in
    step: np.ndarray | None = None
    time: np.ndarray | None = None  # it puts an episode's rows in order, where there is no `step`
    terminated: np.ndarray | None = None
    truncated: np.ndarray | None = None
    probability: np.ndarray | None = None
    mask: np.ndarray | None = None  # [N, flags]: which actions were valid
    observation_only: np.ndarray | None = None  # True for a row that only shows an episode's last observation

    # Where the rows came from.
    where: Callable[[int], str] = "row {}".format  # it names a row as the user knows it
    files: np.ndarray | None = None  # [N, 2]: the numbers of each row's folder and file, if the source is Parquet
    columns: FoundColumns = field(default_factory=dict)
    end_flag: EndFlag = EndFlag.NONE

    # How the observations were made.
    features: Features | None = None  # from a table's columns
    offered: list[str] | None = None  # the observation's columns, with those that were left out as leaks
    space: Space | None = None  # the space that they were flattened from, if it is known
    mask_key: str | None = None  # the entry of that space that holds the action mask

    # What had to be guessed.
    order_confirmed: bool = True  # False if no column confirms that each episode's rows are in order
    order_fault: str | None = None  # what speaks against their order, if it is not confirmed
    single_steps: bool = False  # True if each row was taken for a whole episode, for want of any sign of more
    loose: bool = False  # True if the rows are single transitions whose episodes are not known
    doubts: tuple[str, ...] = ()  # reasons to give no bound from this log
    leaks: tuple[str, ...] = ()  # reasons to give no bound from any log with these columns

    def with_doubt(self, reason: str) -> Self:
        """Return the rows with one more reason to give no bound."""
        return replace(self, doubts=(*self.doubts, reason))
