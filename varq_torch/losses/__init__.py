"""Quantile losses as pure functions, and their kernels."""
