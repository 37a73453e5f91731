"""Offline RL: from a table or arrays to episodes, their empirical model, and what may be concluded from them."""
