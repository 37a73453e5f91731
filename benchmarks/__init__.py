"""Scripts that measure speed and learning quality. Run each as `python -m benchmarks.NAME`."""
