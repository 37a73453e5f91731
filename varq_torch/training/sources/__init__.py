"""A source supplies batches of transitions, from a model, an environment or a log."""
