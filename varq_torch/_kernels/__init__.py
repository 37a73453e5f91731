"""This package holds the compiled fast paths. The torch code is the definition, and a kernel gives the same sooner.

On a small network, nearly all of torch's time goes to the overhead of its calls. The kernels do the same sums in a few
calls, on NumPy views of the modules' own weights. Each serves only the exact code that it mirrors, and steps aside
for a subclass, a patch or a hook. The tests in tests/kernels compare each with that code.

Start at `choose`, the one place that decides between a kernel and torch. `watcher` notices a user's changes.

| Module                      | Mirrors                                                               |
|-----------------------------|-----------------------------------------------------------------------|
| `losses`, `tensor_losses`   | `functional.quantile_loss` and `functional.expected_shortfall`        |
| `backups`                   | The steps of `Algorithm.forward` between the Q-function and the loss  |
| `sweeps`, `updates`         | `PlainUpdate`, in a sweep of a table and on replayed transitions      |
| `adam`                      | The optimiser `Adam`                                                  |
| `tables`                    | `QTable` and `PooledQTable`                                           |
| `networks`, `layers`        | `QuantileMLP` and `ImplicitQuantile`                                  |
| `encoders`                  | `Encoder`                                                             |
| `proposing`                 | `ProposingQ` with an `ActorCriticMLP`                                 |
| `acting`, `acting_rules`    | `LearnedValues`, `Chooser` and the built-in acting rules              |

This file imports nothing, because the solvers use `losses` and must not import torch.
"""
