"""A source supplies batches of transitions, from a model, an environment or a log.

`base` has the interface, which `sweep`, `online` and `log` implement. The other modules are parts of those:

episodes.py           holds the open episodes, and the statistics of their rewards.
exploration.py        adds random actions and the count-based bonus.
replay.py             is the replay buffer, and `replay_statistics.py` reads facts about the environment off it.
baselines.py          decides when to fit a baseline and whether to use it, and `lstd.py` fits it.
lead_time.py          measures how late the rewards of an action come.
n_step.py             decides which actions an n-step return may span.
warping.py            decides when to magnify a part of the range of continuous actions.
"""
