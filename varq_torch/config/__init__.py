"""This package declares what a user can set, and the recipe in which a run keeps every choice.

settings/       declares each setting once. `settings/train.py` explains how to add one.
declaration.py  defines what a declaration can say, and the checks of values.
keywords.py     turns the declarations into the documented keywords of `train` and the other functions.
presets.py      holds the defaults that depend on the kind of run.
constants.py    holds the numbers that are too seldom changed to have a flag.
rules.py        refuses settings that do not go together.
hints.py        translates other libraries' names for settings, for error messages.
recipe.py       holds a run's settings once every default is filled in.
"""
