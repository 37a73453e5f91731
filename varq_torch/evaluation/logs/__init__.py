"""These modules judge a policy that was learned from a log, and write episodes as a log."""
