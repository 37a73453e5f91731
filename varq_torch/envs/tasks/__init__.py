"""These are the built-in tasks from finance and operations. docs/reference/tasks.md states and credits their models."""
