"""Calibration chooses a policy's first target and its acting rule, by playing episodes.

Start at `calibrator.py`. Without a limit, `unconstrained.py` spends the budget on `search.py`, on `contest.py` or on
both. With one, `limits.py` finds the best mean within it. All of them play their episodes through `trials.py`.
"""
