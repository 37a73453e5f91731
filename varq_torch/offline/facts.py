"""This module holds what a run remembers about its log, since the log itself is not saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

from varq_torch.support.types import JsonObject

# The user's setting `columns`: for each role, a column's name, several names, or None for "there is no such column".
NamedColumns: TypeAlias = dict[str, str | Sequence[str] | None]

# For each role that was found in a table, the name of its column, or the names of its columns.
FoundColumns: TypeAlias = dict[str, str | list[str]]


@dataclass(frozen=True)
class LogFacts:
    """These facts identify a log, and say how it was read and split. They are the entry "log" of run.json.

    Attributes:
        digest: A hash of the log's steps, by which the same log is recognised when it is passed again.
        columns: The columns that were taken for each role. It is empty if the log came as arrays.
        named: The columns that the user named.
        loose: True if the rows are single transitions whose episodes are not known.
        seed: The seed that chose the held-out episodes.
        holdout: The share of the episodes that was to be held out.
        masks_vary: True if the recorded action masks say more than which actions each state has.
        mask_places: Each action's index in the observation, if the observation includes the action mask.
        overlap: Reasons to give no bound from this log, because earlier weights may have learned from its rows.
        doubts: Reasons to give no bound from any log with these columns, because a column may leak later rewards.
    """

    digest: str
    columns: FoundColumns
    named: NamedColumns | None
    loose: bool
    seed: int
    holdout: float
    masks_vary: bool
    mask_places: list[int] | None
    overlap: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def to_json(self) -> JsonObject:
        """Return the facts under the keys that run.json has for them."""
        return {
            "digest": self.digest,
            "columns": self.columns,
            "named": self.named,
            "loose": self.loose,
            "seed": self.seed,
            "holdout": self.holdout,
            "masks_vary": self.masks_vary,
            "mask_places": self.mask_places,
            "overlap": self.overlap,
            "doubts": self.doubts,
        }

    @classmethod
    def from_json(cls, saved: JsonObject) -> Self:
        """Read what `to_json` wrote. Runs of older formats lack "loose" and "overlap"."""
        return cls(
            digest=saved["digest"],
            columns=saved["columns"],
            named=saved["named"],
            loose=saved.get("loose", False),
            seed=saved["seed"],
            holdout=saved["holdout"],
            masks_vary=saved["masks_vary"],
            mask_places=saved["mask_places"],
            overlap=saved.get("overlap", []),
            doubts=saved["doubts"],
        )
