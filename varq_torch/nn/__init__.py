"""Quantile Q-functions behind one interface."""
