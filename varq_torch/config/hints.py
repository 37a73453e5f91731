"""These hints help a user who has passed another library's name for a setting."""

import re
from collections.abc import Callable, Collection

# Each of our settings, with what Stable-Baselines3, CleanRL and others call it or its nearest relative.
_NAMES_ELSEWHERE = {
    "lr": ("learning_rate", "step_size", "q_lr", "policy_lr"),
    "lookahead": ("n_step", "n_steps", "nstep", "multi_step"),
    "batch": ("batch_size", "minibatch_size"),
    "steps": ("total_timesteps", "timesteps", "total_steps", "num_steps", "max_steps"),
    "buffer": ("buffer_size", "replay_size", "replay_buffer_size"),
    "update_every": ("train_freq", "train_frequency", "gradient_steps"),
    "target_rate": ("tau", "polyak", "target_update_interval", "target_network_frequency"),
    "exploration": ("exploration_final_eps", "end_e", "epsilon", "exploration_noise", "action_noise"),
    "quantiles": ("n_quantiles", "num_quantiles", "n_atoms"),
    "samples": ("num_tau_samples",),
    "next_samples": ("num_tau_prime_samples",),
    "hidden": ("net_arch", "policy_kwargs", "hidden_sizes", "hidden_size"),
    "model": ("policy", "network"),
    "optimizer": ("optimizer_class", "optimizer_kwargs"),
    "envs": ("n_envs", "num_envs"),
    "env": ("env_id",),
    "gamma": ("discount", "discount_factor"),
    "horizon": ("max_episode_steps",),
    "episodes": ("n_eval_episodes", "eval_episodes"),
    "out": ("tensorboard_log", "log_dir", "exp_name"),
    "device": ("cuda",),
    "constants": ("learning_starts", "exploration_fraction", "betas"),
}

# Libraries for safe RL use such names for a bound on a cost that is separate from the reward.
_COST_LIMIT = re.compile(r"cost_\w+|\w+_costs?|(safety|constraint)_(budget|limit|threshold|bound)")


def translation_hint(name: str, known: Collection[str], spell: Callable[[str], str] = repr) -> str:
    """Return a sentence that translates another library's name for a setting, or "" if `name` is no such name.

    Args:
        name: The unknown name that the user passed.
        known: The settings of the command that they called.
        spell: Writes a setting's name as that user would, either as a keyword or as a flag.
    """
    if _COST_LIMIT.fullmatch(name):
        return (
            f' A separate cost, such as info["cost"], cannot be limited: {spell("limit")} is a floor on the VaR or '
            "CVaR of the return. To heed a cost, take it off the reward at a price."
        )

    for our_name, other_names in _NAMES_ELSEWHERE.items():
        if name not in other_names:
            continue
        if our_name in known:
            return f" Here it is {spell(our_name)}."
        return f" Here it is {spell(our_name)}, a setting of train."
    return ""
