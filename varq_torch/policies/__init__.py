"""Ways to act, the same for solved and learned values."""
