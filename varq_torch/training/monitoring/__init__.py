"""Monitoring sends a run's metrics and plots to TensorBoard."""
