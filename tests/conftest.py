import gc
import json
import pickle
import signal
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch

from varq_torch.cli.main import main
from varq_torch.envs.probing.model_check import find_contradiction

SHARED = Path(__file__).parents[2] / "shared" / "data"


def pytest_collection_modifyitems(items):
    """Programs and runs of earlier releases must give their old figures, and are never edited to carry a mark."""
    for item in items:
        if item.path.name in ("test_released.py", "test_format.py"):
            item.add_marker(pytest.mark.full_size)


def pytest_collection_finish():
    """Walking all of torch's objects again and again would take a tenth of the suite's time."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Every test is seeded, and writes its runs to a folder of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.fsync", lambda file: None)  # no test cuts the power
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def skip_pictures(request, monkeypatch):
    """Pictures and the curves' episodes take longer than most tests' training, so only tests of them have them all."""
    if "page" not in request.node.name:
        monkeypatch.setattr("varq_torch.experiments.comparison.pictures.png", lambda figure: b"")
    if "tensorboard" not in request.node.name:
        monkeypatch.setattr("varq_torch.training.monitoring.logger.Logger._log_plot", lambda *arguments: None)
        monkeypatch.setattr("varq_torch.training.monitoring.logger.plots", Mock())
        if not any(word in request.node.nodeid for word in ("curves", "test_resume", "ray", "workers")):
            monkeypatch.setattr("varq_torch.training.monitoring.logger._EVALUATIONS", 2)


@pytest.fixture(autouse=True)
def few_copies(request, monkeypatch):
    """Opening 128 copies of a plain environment, and sampling 256 starts, take longer than most tests' training.

    The tests that are marked `full_size` have the real numbers.
    """
    if not request.node.get_closest_marker("full_size"):
        monkeypatch.setattr("varq_torch.envs.scheduling._LIGHT_BYTES", 0)
        monkeypatch.setattr("varq_torch.envs.scheduling._FEW_COPIES", 16)
        monkeypatch.setattr("varq_torch.envs.problem._START_SAMPLES", 32)


@pytest.fixture(scope="session")
def checked_models():
    return {}


@pytest.fixture(autouse=True)
def check_each_of_gymnasiums_models_once(monkeypatch, checked_models):
    """Many tests open the same few environments, and the check of a model against real steps takes 24,000 of those."""

    def remembering(env, mdp, steps):
        if not (env.spec and type(env.unwrapped).__module__.startswith("gymnasium.envs.")):
            return find_contradiction(env, mdp, steps)
        key = (str(env), repr(env.spec), pickle.dumps(env.unwrapped.P), steps)
        if key not in checked_models:
            checked_models[key] = find_contradiction(env, mdp, steps)
        return checked_models[key]

    monkeypatch.setattr("varq_torch.envs.opening.gym_model.find_contradiction", remembering)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return SHARED


@pytest.fixture
def history(tmp_path):
    """Settings for a model where history matters. The first step pays 1 or 8; then take 3, or gamble on
    10 against -4. At alpha 0.3, gambling only after the 1 earns 11. Every Markov policy earns 4."""
    path = tmp_path / "history.csv"
    path.write_text(
        "idstatefrom,idaction,idstateto,probability,reward\n"
        "1,1,2,0.5,1\n1,1,2,0.5,8\n2,1,3,1,3\n2,2,3,0.5,10\n2,2,3,0.5,-4\n"
    )
    return {"env": str(path), "gamma": 1, "horizon": 2, "alpha": 0.3, "episodes": 4000}


@pytest.fixture
def varq(capsys):
    """Run the command line. Gives the parsed JSON, or with `fails` the error message."""

    def run(*words, fails=False, **flags):
        words = [*map(str, words), *(f"--{name.replace('_', '-')}={value}" for name, value in flags.items())]
        try:
            status = main([*words, "--json"])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert status == (2 if fails else 0), err
        if fails:
            assert not out and "Traceback" not in err
        return err if fails else json.loads(out)

    return run
