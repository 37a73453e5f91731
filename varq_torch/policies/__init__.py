"""This package acts on solved or learned values, in Python and in ONNX.

One action passes through these layers:

1. `policy.Policy` is what users hold. It packs the observation and decodes the action.
2. `player.Player` tracks the target, the return that is still needed.
3. `player.SolvedValues` or `learned.LearnedValues` gives the action for that target.
4. For learned values, `chooser.Chooser` reads the Q-function and asks a `rules.ActingRule`.

A solved policy must work without importing torch, so the modules that need it are imported only where they are used.
"""
