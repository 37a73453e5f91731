"""The sparse tabular model, its readers and the built-in domains."""
