"""rejax's DQN and IQN on CartPole-v1, set like benchmarks/online_speed.py. JAX compiles their environment too.

It needs an environment of its own, with rejax 0.1.3 and gymnax 0.0.9. Run it on one core:
taskset -c 0 python benchmarks/anchor.py
"""

import time
from typing import Any

import jax
from rejax import DQN, IQN

SHARED = {"env": "CartPole-v1", "num_envs": 8, "num_epochs": 2, "batch_size": 128, "fill_buffer": 1000}


def pace(kind: Any, steps: int) -> tuple[float, float]:
    """Steps a second once it learns, and the seconds that compiling took."""
    learner = kind.create(**SHARED, total_timesteps=steps, eval_freq=steps).replace(eval_callback=lambda *_: ())
    begun = time.perf_counter()
    key = jax.random.PRNGKey(0)
    train = jax.jit(learner.train).lower(key).compile()
    compiled = time.perf_counter()
    jax.block_until_ready(train(key))
    return (steps - 1000) / (time.perf_counter() - compiled), compiled - begun


if __name__ == "__main__":
    for kind, steps in ((DQN, 60_000), (IQN, 1400)):
        rate, compiling = pace(kind, steps)
        print(f"| rejax's {kind.__name__} | {rate:,.0f} steps a second | {compiling:.0f} s to compile |")
