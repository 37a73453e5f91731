"""These modules read tables as people really save them, for logs and for models."""
