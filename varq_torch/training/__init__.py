"""One loop, the sources that feed it, its logs and the run's folder."""
