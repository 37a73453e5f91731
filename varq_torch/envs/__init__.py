"""This package opens a user's environment or model, and plays episodes in it.

`make.make_problem` is the way in. It returns a `Problem`, which for a Gymnasium environment holds an `EnvPool`.

- `opening` finds a factory for copies of the environment, its horizon, and its tabular model if it has one.
- `probing` plays a few random episodes, and gives a frozen `Profile` of how the environment behaves.
- `scheduling` decides from that profile how many episodes run side by side, and in which copies.
- `pool` holds the open copies. What a run saves about them is in `facts`.
- `simulators` steps many episodes side by side behind one interface, in a model or in copies of an environment.
- `tasks` has the built-in tasks, most of which derive from `arrays.ArrayEnv`.
"""
