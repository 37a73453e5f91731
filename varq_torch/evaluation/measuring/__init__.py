"""Measuring plays fresh episodes, and gives their statistics and confidence bounds."""
