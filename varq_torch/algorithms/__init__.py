"""A batch of transitions in, a loss out; and the way to act on what was learned."""
