"""Calibration chooses a policy's first target and its acting rule, by playing episodes."""
