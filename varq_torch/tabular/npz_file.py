"""Reading a model from dense arrays in an .npz file."""

from pathlib import Path

from varq_torch.support.arrays import read_npz_arrays
from varq_torch.support.errors import InputError, about
from varq_torch.tabular.model import TabularMDP


def read_npz(path: Path) -> TabularMDP:
    """Read `P`, `R` and, if it is there, `start`: a state, or a probability for each state."""
    with about(path):
        if not {"P", "R"} <= (arrays := read_npz_arrays(path)).keys():
            raise InputError(f"it holds {sorted(arrays)}. Save it with np.savez(file, P=P, R=R).")
        start = arrays["start"].tolist() if "start" in arrays else None
        try:
            start = dict(enumerate(map(float, start))) if isinstance(start, list) else start
        except (TypeError, ValueError):
            raise InputError("start must be a state, or a probability for each.") from None
        return TabularMDP.from_dense(arrays["P"], arrays["R"], start=start)
