"""A deployed policy limits BLAS while it computes, and leaves the process's setting as it was."""

import pickle

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  # Its BLAS must be loaded before the tests set a number of threads.
from threadpoolctl import ThreadpoolController

from varq_torch import QTable, VaRQ, load, train
from varq_torch.policies import threads
from varq_torch.policies.threads import limited_blas_threads

BLAS = ThreadpoolController().select(user_api="blas")
PROCESS_THREADS = 3
BATCH = np.zeros((256, 3), np.float32)

pytestmark = [
    pytest.mark.skipif(not BLAS.lib_controllers, reason="threadpoolctl cannot control this BLAS"),
    pytest.mark.filterwarnings("ignore::varq_torch.exceptions.VarqWarning"),
]


def blas_threads():
    return {library["num_threads"] for library in BLAS.info()}


@pytest.fixture(autouse=True)
def threaded_process():
    with BLAS.limit(limits=PROCESS_THREADS):
        yield


@pytest.fixture(scope="module")
def run_folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("threads") / "run"
    return train("trading", steps=50, episodes=0, calibration=0, threads=2, out=out).directory


def watch(policy):
    """Return a list that gets the BLAS threads of each forward pass of the policy's Q-function."""
    seen = []
    policy._learned_values.chooser.q.register_forward_pre_hook(lambda *_: seen.extend(blas_threads()))
    return seen


@pytest.mark.parametrize("unpickled", [False, True])
def test_a_large_batch_gets_the_threads_of_the_run(run_folder, unpickled):
    policy = load(run_folder).policy()
    if unpickled:
        policy = pickle.loads(pickle.dumps(policy))
    seen = watch(policy)

    calls = [
        lambda: policy.start(BATCH),
        lambda: policy.step(np.zeros(len(BATCH)), BATCH),
        lambda: policy.values(BATCH),
        policy.quantiles,
    ]
    for call in calls:
        seen.clear()
        call()
        assert set(seen) == {2}
        assert blas_threads() == {PROCESS_THREADS}


def test_a_single_action_and_a_table_never_touch_the_setting(run_folder, monkeypatch):
    policy = load(run_folder).policy()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: pytest.fail("BLAS was limited"))
    policy.start(BATCH[0])
    policy.step(0, BATCH[0])
    policy.values(BATCH[0])
    VaRQ(QTable(3, 2, 8), 1).policy().start(np.zeros(1000, int))


def test_the_setting_is_restored_after_an_error():
    with pytest.raises(ZeroDivisionError), limited_blas_threads(1):
        assert blas_threads() == {1}
        _ = 1 / 0
    assert blas_threads() == {PROCESS_THREADS}


def test_a_lower_setting_of_the_process_is_not_raised():
    with BLAS.limit(limits=1), limited_blas_threads(2):
        assert blas_threads() == {1}


def test_limits_may_overlap_as_they_do_in_two_threads():
    first = limited_blas_threads(2)
    second = limited_blas_threads(1)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {PROCESS_THREADS}
