"""A profile is the result of probing an environment: what kind it is, and how far its episodes can be trusted."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

import numpy as np

# A message names at most this many attributes.
_MAX_NAMES = 3


class Cause(Enum):
    """These are the reasons why an episode may depend on more than its seed."""

    KEEPS_STATE = auto()  # Attributes outlive a seeded reset.
    COPIES_DIFFER = auto()  # The constructor draws attributes at random.
    IGNORES_SEED = auto()  # The same seed gives another episode.
    COPIES_INTERFERE = auto()  # Stepping one copy changes the episode of another.
    UNREADABLE = auto()  # Attributes outlive a reset, and cannot be inspected.


# Each completes a sentence whose subject is the environment.
_DESCRIPTIONS = {
    Cause.KEEPS_STATE: "carries {attributes} over from one episode to the next",
    Cause.COPIES_DIFFER: "makes each new copy with another {attributes}",
    Cause.IGNORES_SEED: "does not repeat an episode from its seed",
    Cause.COPIES_INTERFERE: "shares something with its copies",
    Cause.UNREADABLE: "holds {attributes}, whose state cannot be read",
}

# run.json holds the description. Saved runs have these first words, so entries may be added here but never removed.
_SAVED_FIRST_WORDS = {
    "carries": Cause.KEEPS_STATE,
    "makes": Cause.COPIES_DIFFER,
    "does": Cause.IGNORES_SEED,
    "shares": Cause.COPIES_INTERFERE,
    "holds": Cause.UNREADABLE,
}


@dataclass(frozen=True)
class Carryover:
    """A carryover says why an episode may depend on more than its seed, and which attributes are to blame."""

    cause: Cause
    attributes: tuple[str, ...] = ()

    @classmethod
    def blaming(cls, cause: Cause, names: Iterable[str]) -> Self:
        """Return a carryover that blames the first few distinct `names`."""
        distinct = tuple(dict.fromkeys(names))
        return cls(cause, distinct[:_MAX_NAMES])

    @classmethod
    def from_saved(cls, description: str) -> Self:
        """Read the description that a saved run holds. An unknown one is taken for the strictest cause."""
        first_word = description.partition(" ")[0]
        cause = _SAVED_FIRST_WORDS.get(first_word, Cause.KEEPS_STATE)
        return cls.blaming(cause, re.findall(r"`([^`]*)`", description))

    def describe(self) -> str:
        """Return the end of a sentence that begins with the environment's name."""
        attributes = ", ".join(f"`{name}`" for name in self.attributes)
        return _DESCRIPTIONS[self.cause].format(attributes=attributes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """A profile holds what `probing.probe.probe` found out about an environment. Print it for a summary.

    Attributes:
        max_rows: The most rows that a vector environment is played with. It is None for a plain environment.
        batched: True for a vector environment that steps all rows at once on arrays, and holds no plain copies.
        built_in: True for a built-in task, whose rows are known to be alike and independent, and to keep no state.
        independent_rows: True if an `ArrayEnv` declares that its rows share no random draws.
        identical_rows: True for a vector environment whose rows were seen to be made alike.
        shares_draws: True if an `ArrayEnv` was seen to draw single numbers that all its rows then share.
        draws: True if an `ArrayEnv` of the user's was seen to draw from its own generator.
        uses_global_rng: True if an `ArrayEnv` was seen to draw from a global generator.
        carryover: Why an episode may depend on more than its seed, or None if nothing suggests that it does.
        stateful: True if a seeded replay showed such a dependence, so that one copy must play everything.
        normalizes: True if a wrapper rescales observations or rewards by running statistics.
        first_truncation: The earliest step at which it truncated an episode, if it did.
        observation_names: The names of the observation's numbers, if an `ArrayEnv` gives them.
        action_names: The names of a Discrete action's values, if an `ArrayEnv` gives them.
        observation_offset: What is subtracted from the flattened observation, as `Interface.offset`.
        base_seed: A checksum of the seeds that the user gave the environment's own generators. It is mixed into the
            seed of each episode, so that those seeds still matter.
        digest: A hash of a plain environment's settings, data and code. It is empty for a vector environment.
        bytes_per_copy: The memory that one more copy takes.
    """

    max_rows: int | None = None
    batched: bool = False
    built_in: bool = False
    independent_rows: bool = False
    identical_rows: bool = False
    shares_draws: bool = False
    draws: bool = False
    uses_global_rng: bool = False
    carryover: Carryover | None = None
    stateful: bool = False
    normalizes: bool = False
    first_truncation: int | None = None
    observation_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None
    observation_offset: np.ndarray | None = None
    base_seed: int = 0
    digest: str = ""
    bytes_per_copy: int = 0

    @property
    def is_vector(self) -> bool:
        return bool(self.max_rows)

    def __str__(self) -> str:
        lines = [self._describe_kind(), f"A copy takes {self.bytes_per_copy:,} bytes."]
        if self.carryover:
            lines.append(f"It {self.carryover.describe()}.")
        else:
            lines.append("Each episode is taken to depend only on its seed.")
        if self.stateful:
            lines.append("A seeded replay differs, so one copy plays all episodes.")
        if self.is_vector and not self.independent_rows:
            lines.append("Its rows may share random draws.")
        if self.shares_draws:
            lines.append("It draws single numbers for all its rows.")
        if self.uses_global_rng:
            lines.append("It draws from a global generator.")
        if self.normalizes:
            lines.append("A wrapper rescales it by running statistics.")
        if self.first_truncation is not None:
            lines.append(f"It truncated an episode at step {self.first_truncation:,}.")
        return "\n".join(lines)

    def _describe_kind(self) -> str:
        """Return the first line of the summary."""
        if not self.is_vector:
            return "A plain environment."
        if self.built_in:
            return f"A built-in task, with up to {self.max_rows:,} rows."
        if self.batched:
            return f"A vector environment on arrays, with up to {self.max_rows:,} rows."
        return f"A vector environment of up to {self.max_rows:,} plain copies."
