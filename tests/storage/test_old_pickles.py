"""Runs, solutions and an environment that release 0.4 pickled. Never make these files again.

expected.json holds what that release gave for them.
"""

import gzip
import json
import pickle
from pathlib import Path

import pytest

from varq_torch import evaluate

FOLDER = Path(__file__).parent / "format-7" / "pickles"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))

pytestmark = [pytest.mark.full_size, pytest.mark.filterwarnings("ignore::varq_torch.exceptions.VarqWarning")]


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["table", "limit", "actor", "cvar", "object", "counted", "words"])
def test_a_pickled_run_acts_calibrates_and_is_measured_as_it_was(name):
    run = unpickled(name)
    report = evaluate(run)
    found = {
        "first_target": run.policy().first_target,
        "other_target": run.policy(0.6).first_target,
        "var": report.var,
        "estimated_var": report.estimated_var,
    }
    for key, expected in EXPECTED[name].items():
        if (name, key) == ("actor", "other_target"):
            # This calibration ends in a near tie, which that release itself decides otherwise on another processor.
            assert found[key] > found["first_target"]
            continue
        assert found[key] == (None if expected is None else pytest.approx(expected, rel=1e-3)), key
    assert run.algorithm.q is run.q
    assert run.settings["quantiles"] == 8
    assert "α" in str(run.report) or "chance" in str(run.report)
    assert pickle.loads(pickle.dumps(run)).policy().first_target == found["first_target"]


@pytest.mark.parametrize("name", ["solved-var", "solved-exact"])
def test_a_pickled_solution_gives_its_policies(name):
    solution = unpickled(name)
    found = {"first_target": solution.policy().first_target, "other_target": solution.policy(0.6).first_target}
    assert found == pytest.approx(EXPECTED[name])


def test_a_pickled_task_carries_on_its_episode():
    assert unpickled("env").step(2)[1] == pytest.approx(EXPECTED["env"])
