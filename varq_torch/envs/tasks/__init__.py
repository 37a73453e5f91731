"""These are the built-in tasks from finance and operations."""
