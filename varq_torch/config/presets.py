"""The defaults, as data. A run takes `COMMON`, its algorithm's row and one preset, and the user's settings win.

Learning rates and κ are in the Q-function's units, which are fitted to the task's returns. What is not here follows
from the problem, by the rules in `training/defaults.py`. Those also read the keys that are no settings:

    final_lr_share    `final_lr` is this share of `lr`
    updates           `update_every` is set for about so many updates; more cost time, and fit the data's noise
    least_batch       `batch` is at least this,
    replays           and large enough to learn from each step so many times
    round_lookahead   whether the n of n-step returns is rounded "up" or "down"
    for_cvar          what differs with risk="cvar"
"""

from typing import Any

Preset = dict[str, Any]

LOW_ALPHA = 0.1  # below it, an online run takes the "-low-alpha" preset of its kind
STEPS = {"online": 800_000, "sweep": 3000, "log": 10_000}
COMMON: Preset = {
    "mean_weight": 0.0,
    "effort": 1.0,
    "optimizer": "adam",  # extreme levels have tiny gradients, which Adam evens out
    "draws": "even",
    "initial": "zero",
    "exploration": 0.05,
    "compiled": "on",
    "tail_weight": 0.0,
    "return_scale": 1.0,
}
ALGORITHMS: dict[str, Preset] = {
    "varq": {"loss": "soft", "levels": "mid"},
    "iqn": {"loss": "huber", "levels": "tau", "acting": "markov"},
}
TABLE_WITH_SGD: Preset = {"lr": 100.0, "final_lr_share": 1e-6, "schedule": "geometric"}  # the paper's 100·0.1^(0.0003i)
# A harmonic step size is lr/(1 + i/c) at step i. This is 1/c, times the usual number of steps.
HARMONIC_FALL = 200.0
HARMONIC_TABLE_WITH_SGD: Preset = {"lr": 2.0}

_SWEPT_TABLE: Preset = {
    "schedule": "geometric",
    "kappa": 1e-6,
    "target_rate": 1.0,
    "octaves": 0,
    "updates": 5000,
    "least_batch": 512,
    "replays": 3,
    "round_lookahead": "up",
    "ways": ("fallback", "target", "firm"),  # nearly exact values can be tracked sharply
    "for_cvar": {"ways": ("fallback",)},  # shortfalls are smooth in the target already
}
_TABLE = _SWEPT_TABLE | {
    "lr": 0.03,
    "final_lr_share": 1e-3,  # weights that have almost stopped average their noise
    "schedule": "linear",
    "kappa": 0.008,  # a quadratic band offsets the way that errors widen a distribution
    "early_kappa": 0.3,  # for a log only: in a wide band, a rare success pulls in proportion to its size
    "quantiles": 32,
    "ways": ("soft", "mean", "firm", "fallback", "target"),
    "for_cvar": {"ways": ("fallback", "firm", "mean", "target")},
}
_NETWORK = _TABLE | {
    "lr": 3e-3,
    "target_rate": 0.1,
    "octaves": 2,
    "updates": 10_000,
    "least_batch": 128,
    "replays": 4,
    "ways": ("soft", "mean", "weighted", "fallback"),
}
_LOW_ALPHA: Preset = {  # it sharpens the tail, and is slower to find rare rewards
    "kappa": 0.002,
    "least_batch": 512,  # few of a batch's returns fall in the tail
    "round_lookahead": "down",  # n-step returns include exploring actions, which fatten the tail
    "ways": ("fallback", "firm", "target", "soft", "mean"),  # the first explores, and `soft` would blur the tail
}
_ACTOR_CRITIC = _NETWORK | {
    "lr": 4e-3,
    "kappa": 0.002,
    "target_rate": 0.05,
    "octaves": 1,
    "round_lookahead": "down",
    "proposals": 6,  # one for each band of levels
    "action_warping": "on",
    "ways": ("weighted", "level", "mean"),  # exploring by level alone would idle for as long as the target is safe
    "for_cvar": {"ways": ("level", "mean"), "tail_weight": 0.0},
}
PRESETS: dict[str, Preset] = {
    "swept-table": _SWEPT_TABLE,
    "table": _TABLE,
    "table-low-alpha": _TABLE | _LOW_ALPHA,
    "network": _NETWORK,
    "network-low-alpha": _NETWORK | _LOW_ALPHA | {"updates": 9000, "ways": ("fallback", "weighted", "mean")},
    "actor-critic": _ACTOR_CRITIC,
    "actor-critic-low-alpha": _ACTOR_CRITIC
    | {
        "lr": 3e-3,  # the actor's gradient is small and noisy in the tail, so it takes more and smaller steps
        "updates": 12_000,
        "least_batch": 256,
        "ways": ("level", "mean", "weighted"),
        "tail_weight": 0.7,  # or an episode that has fallen behind would stake everything on the least chance
    },
    "paper": _SWEPT_TABLE
    | {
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
    },
}
