"""Rollouts, calibration and the measures of a policy."""
