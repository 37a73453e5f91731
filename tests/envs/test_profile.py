"""Opening an environment gives a frozen profile, and facts that a run saves under fixed keys."""

from dataclasses import FrozenInstanceError

import gymnasium
import pytest

from varq_torch import InputError
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.make import make_problem, restore_pool
from varq_torch.envs.profile import Carryover, Cause
from varq_torch.exceptions import EnvWarning
from varq_torch.spaces.interface import Interface


class Counter(gymnasium.Env):
    """Each episode has one step, which pays the number of resets so far."""

    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.Discrete(1)
    day = 0

    def reset(self, *, seed=None, options=None):
        self.day += 1
        return 0, {}

    def step(self, action):
        return 0, float(self.day), True, False, {}


def test_a_profile_is_frozen_and_prints_what_was_found():
    with pytest.warns(EnvWarning):
        profile = make_problem(ProblemSettings(Counter, horizon=1)).pool.profile
    assert profile.carryover == Carryover(Cause.KEEPS_STATE, ("day",))
    assert profile.stateful and not profile.is_vector
    assert "It carries `day` over" in str(profile)
    with pytest.raises(FrozenInstanceError):
        profile.stateful = False

    assert str(make_problem(ProblemSettings("hedge")).pool.profile).startswith("A built-in task")


@pytest.mark.parametrize(
    ("saved", "carryover"),
    [
        ("carries `a`, `b.c` over from one episode to the next", Carryover(Cause.KEEPS_STATE, ("a", "b.c"))),
        ("makes each new copy with another `map`", Carryover(Cause.COPIES_DIFFER, ("map",))),
        ("does not repeat an episode from its seed", Carryover(Cause.IGNORES_SEED)),
        ("shares something with its copies", Carryover(Cause.COPIES_INTERFERE)),
        ("holds `world`, whose state cannot be read", Carryover(Cause.UNREADABLE, ("world",))),
        (None, None),
    ],
)
def test_facts_are_read_and_written_as_saved_runs_hold_them(saved, carryover):
    in_run_json = {
        "known_loss": 2.0,
        "independent": True,
        "patience": 1000,
        "length": 7.5,
        "time_limit": 9,
        "carries": saved,
        "mark": "abc",
    }
    facts = EnvFacts.from_dict(in_run_json)
    assert facts.carryover == carryover
    assert facts.to_dict() == in_run_json


def test_a_run_from_before_a_fact_was_saved_gets_its_default():
    assert EnvFacts.from_dict({}) == EnvFacts()


def test_a_saved_pool_needs_its_environment_only_for_the_profile():
    interface = Interface(Counter.observation_space, Counter.action_space)
    facts = EnvFacts(carryover=Carryover(Cause.IGNORES_SEED))
    pool = restore_pool("mine:Counter-v0", interface, 1, max_envs=None, arguments={}, facts=facts, episodes_played=3)
    assert not pool.available
    assert pool.sequential
    assert pool.clone(interface).episodes_played == 3
    with pytest.raises(InputError, match="pass the environment again"):
        _ = pool.profile


def test_the_digest_of_a_built_in_task_is_the_one_that_ablations_have_saved():
    assert make_problem(ProblemSettings("hedge")).pool.digest == "7f568d6117a3841d"
