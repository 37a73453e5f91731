"""The presets hold the defaults that depend on the kind of run.

A run starts from the declared defaults. It then takes its algorithm's entry of `ALGORITHMS` and one of the `PRESETS`,
and the user's settings win over all of them. What is still open follows from the problem, by the rules in
`training/planning/`. Learning rates and κ are in the Q-function's units, which are fitted to the task's returns.

Most keys of a preset are settings. The others steer those rules, and `RULE_KEYS` explains them.
"""

from varq_torch.config.declaration import SettingValues

RULE_KEYS = {
    "final_lr_ratio": "`final_lr` is this multiple of `lr`",
    "total_updates": "`update_every` is set for about this many updates. More cost time, and fit the data's noise",
    "min_batch": "`batch` is at least this",
    "replay_ratio": "`batch` is large enough to learn from each step this many times",
    "round_lookahead": "The n of n-step returns is rounded in this direction",
    "for_cvar": "These values replace the preset's own with `--risk cvar`",
}

# Below this level, an online run takes the "-low-alpha" preset of its kind.
LOW_ALPHA = 0.1

# This is the usual length of training for each source: in environment steps, in sweeps, and in updates.
STEPS = {"online": 800_000, "sweep": 3000, "log": 10_000}

ALGORITHMS: dict[str, SettingValues] = {
    "varq": {"loss": "soft", "levels": "mid"},
    "iqn": {"loss": "huber", "levels": "tau", "acting": "markov"},
}

# A table with SGD takes the paper's schedule, which is 100·0.1^(0.0003·i) at step i.
TABLE_WITH_SGD: SettingValues = {"lr": 100.0, "final_lr_ratio": 1e-6, "schedule": "geometric"}
HARMONIC_TABLE_WITH_SGD: SettingValues = {"lr": 2.0}

# A harmonic learning rate is lr/(1 + i/c) at step i. This is 1/c, times the usual number of steps.
HARMONIC_DECAY = 200.0

_SWEPT_TABLE: SettingValues = {
    "schedule": "geometric",
    "kappa": 1e-6,
    "target_rate": 1.0,
    "octaves": 0,
    "total_updates": 5000,
    "min_batch": 512,
    "replay_ratio": 3,
    "round_lookahead": "up",
    "ways": ("fallback", "target", "firm"),  # nearly exact values can be tracked sharply
    "for_cvar": {"ways": ("fallback",)},  # shortfalls are smooth in the target already
}

_TABLE: SettingValues = {
    **_SWEPT_TABLE,
    "lr": 0.03,
    "final_lr_ratio": 1e-3,  # weights that have almost stopped moving average out their noise
    "schedule": "linear",
    "kappa": 0.008,  # the quadratic part of the loss offsets the way that errors widen a distribution
    "early_kappa": 0.3,  # only for a log: with a wide κ, a rare success pulls in proportion to its size
    "quantiles": 32,
    "ways": ("soft", "mean", "firm", "fallback", "target"),
    "for_cvar": {"ways": ("fallback", "firm", "mean", "target")},
}

_NETWORK: SettingValues = {
    **_TABLE,
    "lr": 3e-3,
    "target_rate": 0.1,
    "octaves": 2,
    "total_updates": 10_000,
    "min_batch": 128,
    "replay_ratio": 4,
    "ways": ("soft", "mean", "weighted", "fallback"),
}

# These changes sharpen the lower tail, at the price of finding rare rewards more slowly.
_LOW_ALPHA_CHANGES: SettingValues = {
    "kappa": 0.002,
    "min_batch": 512,  # few of a batch's returns fall in the tail
    "round_lookahead": "down",  # n-step returns include exploring actions, which fatten the tail
    "ways": ("fallback", "firm", "target", "soft", "mean"),  # the first explores, and `soft` would blur the tail
}

_TABLE_LOW_ALPHA: SettingValues = {**_TABLE, **_LOW_ALPHA_CHANGES}

_NETWORK_LOW_ALPHA: SettingValues = {
    **_NETWORK,
    **_LOW_ALPHA_CHANGES,
    "total_updates": 9000,
    "ways": ("fallback", "weighted", "mean"),
}

_ACTOR_CRITIC: SettingValues = {
    **_NETWORK,
    "lr": 4e-3,
    "kappa": 0.002,
    "target_rate": 0.05,
    "octaves": 1,
    "round_lookahead": "down",
    "proposals": 6,  # one for each band of levels
    "action_warping": "on",
    "warped_lookahead": 8,  # a small action in a wide range, such as an order, has a faint slope through one step
    "countdown": 10,  # orders must stop sharply once they would come too late
    "ways": ("weighted", "level", "mean"),  # exploring by level alone would idle for as long as the target is safe
    "for_cvar": {"ways": ("level", "mean"), "tail_weight": 0.0},
}

_ACTOR_CRITIC_LOW_ALPHA: SettingValues = {
    **_ACTOR_CRITIC,
    "lr": 3e-3,  # the actor's gradient is small and noisy in the tail, so it takes more and smaller steps
    "total_updates": 12_000,
    "min_batch": 256,
    "exploration": 0.1,  # more noise shows the critic that gradient more clearly
    "ways": ("level", "mean", "weighted"),
    "tail_weight": 0.7,  # without it, an episode that has fallen behind would stake everything on the least chance
}

_PAPER: SettingValues = {
    **_SWEPT_TABLE,
    "steps": 20_000,
    "quantiles": 256,
    "levels": "lower",
    "kappa": 1e-4,
    "time_index": "off",
    "optimizer": "sgd",
    "draws": "independent",
    "initial": "best",
    "samples": 0,
    "level_draws": "uniform",
    "calibration": 0,
    "acting": "target",
}

PRESETS: dict[str, SettingValues] = {
    "swept-table": _SWEPT_TABLE,
    "table": _TABLE,
    "table-low-alpha": _TABLE_LOW_ALPHA,
    "network": _NETWORK,
    "network-low-alpha": _NETWORK_LOW_ALPHA,
    "actor-critic": _ACTOR_CRITIC,
    "actor-critic-low-alpha": _ACTOR_CRITIC_LOW_ALPHA,
    "paper": _PAPER,
}
