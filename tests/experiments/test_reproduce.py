import csv
from dataclasses import replace
from pathlib import Path

from varq_torch.experiments.paper import QUICK


def test_one_domain_then_skipping_what_is_finished(varq, monkeypatch):
    monkeypatch.setattr("varq_torch.experiments.reproduce.QUICK", replace(QUICK, alphas=(0.25,), sweeps=100))
    words = "reproduce", "--quick", "--env", "machine", "--workers", "1"
    assert varq(*words, "--part", "table")["ran"] == 1
    assert not Path("runs/paper-quick/levels.csv").exists()
    result = varq(*words)
    assert (result["ran"], result["skipped"], result["failed"]) == (6, 1, [])
    folder = Path(result["out"])
    assert {path.stem for path in folder.glob("*.png")} == {"levels", "grids", "learning-w1", "learning-policy"}
    assert "-20.00 (-20.00)" in (folder / "report.md").read_text()
    with (folder / "table.csv").open() as file:
        values = {row["method"]: float(row["value"]) for row in csv.DictReader(file)}
    assert values["nested-var"] < values["lower bound"] <= values["var"] <= values["upper bound"]
    assert varq(*words)["ran"] == 0
    assert "other settings" in varq(*words, seed=1, fails=True)
