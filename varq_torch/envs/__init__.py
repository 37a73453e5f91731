"""The built-in tasks, as Gymnasium environments."""
