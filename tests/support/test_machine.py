import os
import subprocess
import sys
from pathlib import Path

import pytest

from varq_torch.support import machine


@pytest.mark.parametrize(
    ("member", "files"),
    [("0::/", {"cpu.max": "250000 100000", "memory.max": "1000"}),
     ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000", "a/b/memory.max": "1000"}),
     ("3:cpu,cpuacct:/x\n2:memory:/x", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000",
      "cpu/x/cpu.cfs_quota_us": "-1", "cpu/x/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "1000"})],
)  # fmt: skip
def test_a_containers_limits_are_respected(monkeypatch, member, files):
    for name, text in (files | {"member": member}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", Path())
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path("member"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.core_count(), machine.memory_size()) == (2, 1000)


def test_kernels_run_where_no_cache_can_be_written():
    Path("kernel.py").write_text("from varq_torch.support.kernels import compiled\n@compiled()\ndef f(): return 7\n")
    Path("__pycache__").touch()  # a file, so that no folder can be made there
    places = {"XDG_CACHE_HOME": "__pycache__/x", "HOME": "__pycache__/x", "NUMBA_CACHE_DIR": ""}
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | places
    command = [sys.executable, "-B", "-c", "import kernel; print(kernel.f())"]
    assert int(subprocess.run(command, env=environment, capture_output=True, check=True).stdout) == 7


def test_every_blas_heeds_a_runs_threads():
    script = (
        "import threadpoolctl; from types import SimpleNamespace as Recipe\n"
        "from varq_torch.training.devices import seeded_torch\n"
        "with seeded_torch(Recipe(device='cpu', seed=0, threads=1)):\n"
        "    import scipy.linalg\n"
        "    pools = threadpoolctl.threadpool_info()\n"
        "    assert {each['num_threads'] for each in pools if each['user_api'] == 'blas'} == {1}"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
