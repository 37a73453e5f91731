"""This package plays episodes, calibrates policies on them, and measures and reports how the policies do."""
