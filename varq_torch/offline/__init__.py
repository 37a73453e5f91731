"""Recorded episodes: reading them, and what they say of the task."""
