"""This package holds the public functions, and the objects that they return.

train.py       has `train`. `resume.py` and `warm_start.py` plan the runs that carry on from a folder or another run.
run.py         has the `Run` that `train` returns, and `load.py` opens a saved one.
solve.py       has `solve` and its `Solution`.
evaluate.py    has `evaluate`, and `policies.py` has `calibrate` and unpickles policies.
evaluator.py   fits any policy to an environment that `scenario.py` opens.
hand_rules.py  finds a built-in task's hand rule.
old_pickles/   loads the runs and solutions that an earlier release pickled.
"""
