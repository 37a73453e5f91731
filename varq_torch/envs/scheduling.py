"""A schedule decides from an environment's profile how many episodes run side by side, and in which copies."""

import math
from dataclasses import dataclass

from varq_torch.envs.profile import Profile
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.machine import memory_size

# Playing more episodes side by side would not make a policy's work any cheaper.
_MAX_PARALLEL = 128

# Heavy copies are slow to make, too. Beyond the first few, they may take only so many bytes together.
_FEW_COPIES = 8
_LIGHT_BYTES = 32 * 2**20

# Training's copies may take this share of the machine's memory, and the other copies as much again.
_MEMORY_SHARE = 1 / 8

# A step on arrays is no cheaper with fewer rows than this.
_MIN_BATCHED_ROWS = 64

# Where the rows of a vector environment may share random draws, a measurement spans at least this many resets.
_LEAST_RESETS = 100


@dataclass(frozen=True)
class Schedule:
    """A schedule answers a pool's questions of how many and which. It opens nothing, and never changes.

    Attributes:
        profile: What the probe found.
        max_envs: The most episodes that may run at once, if there is a cap.
        resizable: True if we choose the number of a vector environment's rows.
        single: True if only one copy may be open at a time.
    """

    profile: Profile
    max_envs: int | None
    resizable: bool
    single: bool

    @property
    def max_parallel(self) -> int | None:
        """This is the most episodes that training may play side by side, or None if there is no such number."""
        profile = self.profile
        if not profile.max_rows:
            return 1 if profile.stateful else self.max_envs

        rows = profile.max_rows
        if profile.stateful and self.resizable:
            rows = min(rows, _MIN_BATCHED_ROWS)
        return min(rows, self.max_envs or rows)

    @property
    def default_parallel(self) -> int:
        """This many episodes are played side by side unless the user says otherwise.

        It is a power of two, so that a copy which takes a few bytes more changes no run.
        """
        size = self.profile.bytes_per_copy
        if self.max_envs or self.profile.is_vector or not size:
            return _MAX_PARALLEL
        quick_to_make = max(_FEW_COPIES, _LIGHT_BYTES / size)
        fit_in_memory = _MEMORY_SHARE * memory_size() / size
        count = min(quick_to_make, fit_in_memory, _MAX_PARALLEL)
        return 2 ** int(math.log2(max(1, count)))

    @property
    def training_has_own_vector_env(self) -> bool:
        """This is False if training must share one vector environment with all other episodes."""
        return not (self.profile.stateful or self.single)

    def spare_slots(self, reserved: int) -> range:
        """Return the plain copies for other episodes, when training holds the first `reserved`.

        If training holds all that may exist, its own are borrowed.
        """
        total = self.max_parallel or reserved + self.default_parallel
        first = reserved if reserved < total else 0
        return range(first, min(total, first + self.default_parallel))

    def rows_per_reset(self, episodes: int, alpha: float) -> int | None:
        """Return how many of the measured `episodes` may come from one reset, or None for any number.

        Rows that may share a shock count as one draw for each reset, so a bound at `alpha` needs enough resets.
        """
        if not self.profile.is_vector or self.profile.independent_rows:
            return None
        resets = max(_LEAST_RESETS, enough_episodes(alpha))
        return min(max(1, episodes // resets), self.max_parallel or 1)

    def rows_to_open(self, episodes: int, for_training: bool) -> int:
        """Return the rows of a vector environment in which so many `episodes` are to run.

        They follow the episodes only on arrays, where a new environment is cheap and idle rows are not.
        """
        max_rows = self.max_parallel or 1
        if not self.profile.batched or self.profile.stateful:
            return max_rows
        if for_training or self.profile.built_in:
            return episodes
        return max(episodes, min(max_rows, _MIN_BATCHED_ROWS))
