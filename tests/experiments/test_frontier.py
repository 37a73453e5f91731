import csv
from pathlib import Path

import pytest

from varq_torch import InputError, frontier, train


def test_a_model_shows_both_measures_beside_the_neutral_policy(varq, history):
    done = varq("frontier", **history)
    rows = {row["policy"]: row for row in done["rows"]}
    assert [rows[name]["var"] for name in ("best VaR", "best CVaR")] == [11, 4] and len(rows) == 3
    assert rows["best CVaR"]["cvar"] == pytest.approx(4) and rows["best VaR"]["cvar"] < 0
    assert Path(done["figure"]).read_bytes().startswith(b"\x89PNG")


def test_runs_are_set_side_by_side_and_their_names_stay_text(history):
    brief = history | {"steps": 300, "quantiles": 20}
    runs = [train(**brief, calibration=3000, out="=a").directory, train(**brief, algo="iqn", out="b")]
    done = frontier(*runs, alpha=[0.3, 0.9])
    with Path(done.csv).open(encoding="utf-8") as file:
        rows = [(row["alpha"], row["policy"], row["var"]) for row in csv.DictReader(file)]
    assert {("0.3", "'=a (VaR)", "11.0"), ("0.9", "'=a (VaR)", "18.0"), ("0.3", "b (IQN, VaR)", "4.0")} < set(rows)
    assert len(rows) == 5
    with pytest.raises(InputError, match="another problem"):
        frontier(runs[0], train(**brief | {"gamma": 0.5, "episodes": 0}))
