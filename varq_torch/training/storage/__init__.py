"""Storage writes runs and checkpoints to a folder, and reads those of every format version."""
