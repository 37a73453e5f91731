"""Compiled fast paths: only ever a faster way to the results of the torch code, which is the definition."""
