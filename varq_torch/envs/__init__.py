"""The one way into an environment, and the built-in tasks."""
