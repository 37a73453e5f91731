"""Gymnasium environments, and the problem that a name, file or object stands for."""
