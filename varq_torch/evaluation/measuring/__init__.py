"""Measuring plays fresh episodes, and gives their statistics and confidence bounds.

Start at `measurer.py`, which measures any policy. `withholding.py` decides when a bound is withheld, by the statistical
tests in `independence.py`, `history.py` and `model_check.py`. `run_measurer.py` and `diagnostics.py` add what a trained
run's report needs, and `paired.py` gives the intervals that compare two policies.
"""
