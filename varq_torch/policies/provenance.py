"""What a run knows beside its weights. It travels with each of the run's policies, to wherever they are measured."""

from dataclasses import dataclass, field, fields
from typing import Any, Self


@dataclass(frozen=True, eq=False)
class Provenance:
    """All is plain data but the `home`. A policy without a run has the defaults.

    Attributes:
        known_loss: The most that one step of training paid below the usual. A smaller sample may never show it.
        histories: The fields of each `History` that training replayed.
        calibration_constants: The fields of the run's `CalibrationConstants`.
        searches: Whether calibration searches for the target, and does not just try those near the prediction.
        independent: The user's word that no episode depends on earlier ones.
        patience: The steps for which an episode may go on, if the horizon does not end it.
        max_envs: The most copies of the environment that may exist at once.
        threads: Those of torch and BLAS.
        home: The opened `Problem` in which the run is measured. A pickle leaves it behind.
    """

    known_loss: float = 0.0
    histories: tuple[dict[str, Any], ...] = ()
    calibration_constants: dict[str, Any] = field(default_factory=dict)
    searches: bool = True
    independent: bool = False
    patience: int | None = None
    max_envs: int | None = None
    threads: int | None = None
    home: Any = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # nothing changes it, and an environment may be heavy or impossible to copy

    def described(self) -> dict[str, Any]:
        """Return it as plain data, for a pickled policy."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "home"}
