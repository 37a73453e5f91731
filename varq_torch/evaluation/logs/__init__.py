"""These modules judge a policy that was learned from a log, and write episodes as a log.

agent         Calibrates such a policy cautiously, and adds the log's metrics to its report.
verdict       Picks an estimator, and decides whether its bound is given. `offline.no_bound` lists the reasons.
off_policy    Has the two estimators: by an empirical model, and by importance weights.
translated    Lets such a policy play in a real environment, or on a later log.
recording     Writes the episodes that any policy plays as a log.
"""
