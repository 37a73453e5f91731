"""Known models: their readers, the built-in domains, and the solvers. None of it imports torch."""
