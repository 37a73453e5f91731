"""How time and memory grow at ten times the rows, the states, J or the batch. Each case gets a new process."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import in_parallel, print_header, print_row
from benchmarks.trainer import make_trainer
from varq_torch import TabularMDP
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import solve_bounds
from varq_torch.tabular.files import read_csv

_ACTIONS = 4
_OUTCOMES = 5
Work = Callable[[], object]


def random_rows(states: int) -> list[np.ndarray]:
    """20 rows a state, and no two probabilities or rewards alike."""
    rng = np.random.default_rng(0)
    pair = np.arange(states * _ACTIONS).repeat(_OUTCOMES)
    chance = rng.dirichlet(np.ones(_OUTCOMES), states * _ACTIONS).ravel()
    return [*np.divmod(pair, _ACTIONS), rng.integers(states, size=len(pair)), chance, rng.normal(size=len(pair))]


def loading(folder: Path, rows: int) -> Work:
    return partial(read_csv, folder / f"{rows}.csv")


def solving(states: int, quantiles: int) -> Work:
    return partial(solve_bounds, TabularMDP.from_rows(*random_rows(states)), Discounting(0.9, 10), quantiles)


def sweeping(states: int, quantiles: int) -> Work:
    model = TabularMDP.from_rows(*random_rows(states))
    return lambda: sum(make_trainer(env=model, quantiles=quantiles, steps=40, time_index="off").updates())


def updating(batch: int) -> Work:
    return lambda: sum(islice(make_trainer(env="trading", batch=batch, steps=4000).updates(), 100))


def _resident(field: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def _measure(prepare: Callable[[int], Work], size: int, tiny: int) -> tuple[float, int]:
    """Seconds, and the peak of memory beyond what was held before. It reads Linux's accounts."""
    torch.set_num_threads(1)
    prepare(tiny)()  # load the kernels
    work = prepare(size)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = _resident("VmRSS")
    begun = time.perf_counter()
    work()
    return time.perf_counter() - begun, _resident("VmHWM") - before


def _solving_rows(rows: int) -> Work:
    return solving(rows // (_ACTIONS * _OUTCOMES), 64)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (200, 100_000, 1_000_000):
            table = np.transpose(random_rows(rows // (_ACTIONS * _OUTCOMES)))
            header = "state,action,next_state,probability,reward"
            np.savetxt(Path(scratch, f"{rows}.csv"), table, "%.17g", ",", header=header, comments="")
        cases: list[tuple[str, Callable[[int], Work], int, int]] = [
            ("Loading a CSV file: rows", partial(loading, Path(scratch)), 100_000, 200),
            ("Both bounds, J = 64: rows (20 a state)", _solving_rows, 100_000, 200),
            ("Both bounds, 500 states: J", partial(solving, 500), 1024, 4),
            ("Sweeps, J = 64: states", partial(sweeping, quantiles=64), 1000, 4),
            ("Sweeps, 1,000 states: J", partial(sweeping, 1000), 64, 2),
            ("Updates on `trading`: batch", updating, 256, 4),
        ]
        print_header("Work", "Size", "Seconds", "At ten times", "Growth", "MB", "At ten times", "Growth")
        for name, prepare, size, tiny in cases:
            # One job at a time, each in a new process, whose peak memory is then its own.
            small, large = (next(iter(in_parallel(_measure, [(prepare, each, tiny)], 2))) for each in (size, 10 * size))
            seconds = f"{small[0]:.2f}", f"{large[0]:.2f}", f"{large[0] / small[0]:.1f}×"
            memory = f"{small[1] / 1e6:.0f}", f"{large[1] / 1e6:.0f}", f"{large[1] / max(small[1], 1):.1f}×"
            print_row(name, f"{size:,}", *seconds, *memory)


if __name__ == "__main__":
    main()
