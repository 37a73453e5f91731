"""`varq ablate` compares variants of the algorithm, such as IQN and VaR-Q, over environments, levels and seeds.

`ablate.py` has the steps in order. `variants.py` says what is compared, `plan.py` lists the trials, and `trial.py` runs
one. `analysis.py` finds the intervals and the verdicts, which `report.py` and `plots.py` show.
"""
