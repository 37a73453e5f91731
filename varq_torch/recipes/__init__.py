"""From a user's settings to a run's recipe: defaults, and what goes together."""
