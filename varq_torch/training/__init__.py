"""This package trains a Q-function and saves the run.

A run takes three steps. `planning` turns the settings into a recipe, for the `Plan` in `session`. `loop.fit` trains,
and `finishing.finish` calibrates, measures and writes the report. `trainer.Trainer.train_step` is one step of the loop.
"""
