"""Dynamic programmes on a known model, in NumPy and Numba. Nothing here imports torch."""
