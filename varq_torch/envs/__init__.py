"""This package opens a user's environment or model, and plays episodes in it.

`make.make_problem` is the way in. It returns a `Problem`, which for a Gymnasium environment holds an `EnvPool`.

- `opening` finds a factory for copies of the environment, its horizon, and its tabular model if it has one.
- `probing` plays a few random episodes, and gives a frozen `Profile` of how the environment behaves.
- `pool` reads that profile to decide which copy plays which episode. What a run saves of it is in `facts`.
- `simulators` steps many episodes side by side behind one interface, in a model or in copies of an environment.
- `tasks` has the built-in tasks, most of which derive from `arrays.ArrayEnv`.
"""
