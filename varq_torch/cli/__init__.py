"""The command line parses the flags, calls the Python function of the same name, and prints its result."""
