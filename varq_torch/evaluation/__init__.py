"""This package plays episodes, calibrates policies on them, and measures and reports how the policies do.

agent.py      holds a run's learned values, and is its way in to all the rest.
rollout.py    plays episodes, and gives their returns.
calibration/  chooses a policy's first target and acting rule.
measuring/    gives the statistics and the confidence bounds of fresh episodes.
optimum.py    solves a known model, for a report to compare with.
report.py     declares a report's fields, and `summary.py` prints them.
logs/, solved/ and rivals/ serve the policies that come from a log, from a solver and from another library.
"""
