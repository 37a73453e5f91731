"""A batch of transitions in, a loss out."""
