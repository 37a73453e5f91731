"""Planning turns the user's settings into a recipe, and checks it before any work starts.

defaults.py       has `make_recipe`, which calls the rest.
choices.py        lays the user's settings over the preset and the declared defaults.
q_function.py, learning.py, experience.py and evaluation.py each complete one section of the recipe.
applicability.py  says which settings have no meaning for a run.
checks.py         refuses a recipe that does not fit its problem.
memory.py         refuses one that does not fit this machine's memory.
"""
