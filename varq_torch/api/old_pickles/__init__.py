"""This package loads a `Run`, a `Solution` or a built-in environment that release 0.4 pickled.

Unlike a policy's, such a pickle names private classes and their attributes, which are no longer the same. `names` lets
pickle find them all. `problems` and `runs` then build today's objects from what it has read.
"""
