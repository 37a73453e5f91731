"""An ablation must call VaR-Q the winner over IQN on a model where the best policy depends on its history."""

import csv
from pathlib import Path

from varq_torch import ablate, load

# The first step pays 1 or 8. Then take 3, or gamble on 10 against -4. At α = 0.3, gambling only after the 1 earns 11,
# and every Markov policy earns 4.
MODEL = """idstatefrom,idaction,idstateto,probability,reward
1,1,2,0.5,1
1,1,2,0.5,8
2,1,3,1,3
2,2,3,0.5,10
2,2,3,0.5,-4
"""


def check_varq_beats_iqn_where_history_matters() -> None:
    """Every seed of both algorithms reaches its own optimum, so the verdict is a win by exactly 7."""
    Path("history.csv").write_text(MODEL)
    result = ablate(
        "history.csv",
        gamma=1,
        horizon=2,
        alpha=0.3,
        episodes=4000,
        variants=["varq", "iqn"],
        steps=300,
        settings={"quantiles": 20, "calibration": 9000},  # That is enough to tell a probability of 0.25 from α.
        workers=1,
    )
    assert {(row["variant"], row["var"]) for row in result.rows} == {("varq", 11), ("iqn", 4)}
    assert (result.comparisons[0].difference, result.comparisons[0].verdict) == (7, "wins")
    with Path(result.out, "results.csv").open(encoding="utf-8") as file:
        assert [row["calibration_episodes"] for row in csv.DictReader(file)] == ["9000"] * 5 + ["0"] * 5
    assert load(Path(result.out, result.rows[0]["run"])).report.var == 11
