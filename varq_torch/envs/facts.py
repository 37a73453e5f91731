"""These are the facts about an environment that a run saves, since it may be opened without that environment."""

from dataclasses import dataclass
from typing import Self

from varq_torch.envs.profile import Carryover
from varq_torch.support.types import JsonObject


@dataclass(frozen=True, kw_only=True)
class EnvFacts:
    """A run keeps these facts, which it was told or has learned about its environment.

    Attributes:
        known_loss: The most that a step of training paid below the median step. A measured sample may miss it.
        independent: The user's word that an episode depends on nothing but its seed.
        max_steps: The steps for which an episode may go on, if the horizon does not end it.
        mean_length: The mean length of training's last episodes.
        time_limit: The environment's own limit on the steps of an episode.
        carryover: Why an episode may depend on more than its seed. The probe finds it, or measuring does later.
        history_digest: The digest of an environment that walks through a history, by which a warm start knows it.
    """

    known_loss: float = 0.0
    independent: bool = False
    max_steps: int | None = None
    mean_length: float | None = None
    time_limit: int | None = None
    carryover: Carryover | None = None
    history_digest: str | None = None

    def to_dict(self) -> JsonObject:
        """Return the facts under their keys in run.json."""
        return {
            "known_loss": self.known_loss,
            "independent": self.independent,
            "patience": self.max_steps,
            "length": self.mean_length,
            "time_limit": self.time_limit,
            "carries": self.carryover.describe() if self.carryover else None,
            "mark": self.history_digest,
        }

    @classmethod
    def from_dict(cls, saved: JsonObject) -> Self:
        """Read the facts from a problem in run.json. Older formats lack some of the keys."""
        description = saved.get("carries")
        return cls(
            known_loss=saved.get("known_loss", 0.0),
            independent=saved.get("independent", False),
            max_steps=saved.get("patience"),
            mean_length=saved.get("length"),
            time_limit=saved.get("time_limit"),
            carryover=Carryover.from_saved(description) if description else None,
            history_digest=saved.get("mark"),
        )
