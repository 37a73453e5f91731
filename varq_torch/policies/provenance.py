"""These records travel with each of a run's policies, so that it can be measured and exported without the run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypedDict

from varq_torch.support.types import JsonObject


@dataclass(frozen=True, eq=False)
class Provenance:
    """The provenance holds what a run knows beside its weights. A policy without a run has the defaults.

    Attributes:
        known_loss: The most by which one step of training paid less than usual. A smaller sample may never show it.
        histories: The fields of each `History` that training replayed.
        calibration_constants: The fields of the run's `CalibrationConstants`.
        searches: True if calibration searches for the target, and does not just try those near the prediction.
        independent: True if the user has declared that no episode depends on earlier ones.
        patience: The most steps that an episode may take, if the horizon does not end it.
        max_envs: The most instances of the environment that may exist at once.
        threads: The number of threads that torch and BLAS had in training.
        split: The first days of the calibration period and of the test period of the run's history.
        used_days: The fields of each `Period` of a history that has shaped the policy.
        home: The opened `Problem` in which the run is measured. It is not pickled.
    """

    known_loss: float = 0.0
    histories: tuple[JsonObject, ...] = ()
    calibration_constants: JsonObject = field(default_factory=dict)
    searches: bool = True
    independent: bool = False
    patience: int | None = None
    max_envs: int | None = None
    threads: int | None = None
    split: Sequence[object] | None = None
    used_days: tuple[JsonObject, ...] = ()
    home: Any = None  # This package may not import `envs`, where its class is.

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Nothing changes it, and an environment may be heavy or impossible to copy.

    def to_dict(self) -> JsonObject:
        """Return the keywords that build this provenance again, without its `home`. Pickled policies store them."""
        return {
            "known_loss": self.known_loss,
            "histories": self.histories,
            "calibration_constants": self.calibration_constants,
            "searches": self.searches,
            "independent": self.independent,
            "patience": self.patience,
            "max_envs": self.max_envs,
            "threads": self.threads,
            "split": self.split,
            "used_days": self.used_days,
        }


class RunNotes(TypedDict, total=False):
    """These notes are what an exported file says of a policy's run. Pickled policies store them under these keys.

    Attributes:
        run: The run's name and seed.
        measured: The metrics that were last measured for the policy, or None if it has changed since.
        measured_weights: The `state_digest` of the Q-function at that measurement.
    """

    run: JsonObject
    measured: JsonObject | None
    measured_weights: str | None
