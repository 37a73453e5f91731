"""These classes keep a `HistoryEnv` to the days of one period."""

import numpy as np

from varq_torch.envs.history.calendar import Calendar
from varq_torch.envs.history.env import HistoryEnv
from varq_torch.envs.instance import Instance
from varq_torch.envs.simulators.meter import Meter
from varq_torch.envs.simulators.vector import VectorSimulator
from varq_torch.spaces.interface import Interface


class PeriodFactory:
    """This factory makes copies of a `HistoryEnv` whose episodes begin on random days among `first_days`."""

    def __init__(self, env: HistoryEnv, first_days: range) -> None:
        self.env = env
        self.first_days = first_days

    def __call__(self, num_envs: int = 1) -> HistoryEnv:
        return self.env._history_within(self.first_days, num_envs)

    @property
    def calendar(self) -> Calendar:
        """This is the calendar of the whole history."""
        return self.env._history_calendar


class PeriodSimulator(VectorSimulator):
    """This simulator plays the episodes of one period, in copies of its own.

    Args:
        factory: Makes those copies.
        in_order: With True, episodes take the factory's first days one after another. Otherwise they draw them.
        base_seed: It is mixed into the seed of each reset.
    """

    correlated_rows = False  # Blocks of days allow for any dependence.

    def __init__(
        self,
        factory: PeriodFactory,
        in_order: bool,
        base_seed: int,
        capacity: int,
        interface: Interface,
        horizon: int,
        meter: Meter,
    ) -> None:
        super().__init__(self._open_for_next, capacity, interface, horizon, meter)
        self.leaves_ended_rows = True
        self._factory = factory
        self._in_order = in_order
        self._base_seed = base_seed
        self._opened: Instance | None = None
        self._played = 0

    def rewind(self) -> None:
        self._played = 0

    def _open_for_next(self, episodes: int) -> Instance:
        """Return an environment with just so many rows, whose next reset begins the next episodes."""
        if self._opened is None or self._opened.num_envs != episodes:
            self._opened = Instance.open(self._factory, self._base_seed, episodes)
        if self._in_order:
            env = self._opened.env
            assert isinstance(env, HistoryEnv)
            env._history_schedule = np.array(self._factory.first_days[self._played : self._played + episodes])
            self._played += episodes
        return self._opened
