"""Errors, files, seeds and the machine: what every layer needs."""
