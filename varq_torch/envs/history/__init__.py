"""A history is recorded data that a simulator replays, day by day.

env.py          is `HistoryEnv`, which the user derives from.
calendar.py     reads its days, and finds a date among them.
periods.py      splits them into the periods for training, calibration and the test.
simulator.py    makes copies that keep to one period, and plays each of its first days once.
"""
