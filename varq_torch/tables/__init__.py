"""Tables as people keep them, in files or in memory: for models, for logs, and for the rows given to a policy."""
