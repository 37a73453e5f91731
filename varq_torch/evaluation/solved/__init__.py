"""These modules turn an exact solver's result into a policy at any level. Start at `solver.py`."""
