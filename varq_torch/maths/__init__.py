"""Returns, their distributions and levels, with no learning in them."""
