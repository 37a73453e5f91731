"""Quantile Q-functions behind one interface. The names in `__all__` are public."""

import torch

from varq_torch.nn.base import QFunction
from varq_torch.nn.custom import CustomQ
from varq_torch.nn.encoders import Encoder
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP
from varq_torch.nn.pooled_table import PooledQTable
from varq_torch.nn.proposing import ActorCriticMLP, ProposingQ
from varq_torch.nn.scale import ReturnScale
from varq_torch.nn.support import Support
from varq_torch.nn.table import QTable
from varq_torch.support import originals

__all__ = [
    "ActorCriticMLP",
    "Encoder",
    "ImplicitQuantile",
    "ProposingQ",
    "QFunction",
    "QTable",
    "QuantileMLP",
    "ReturnScale",
]

# Each module that can be built again from its arguments, by the name that a pickled policy gives it.
BUILT_IN: dict[str, type[torch.nn.Module]] = {
    "table": QTable,
    "pooled table": PooledQTable,
    "mlp": QuantileMLP,
    "implicit": ImplicitQuantile,
    "support": Support,
    "custom": CustomQ,
    "proposing": ProposingQ,
    "actor and critic": ActorCriticMLP,
}

originals.remember(
    __name__, torch.nn.Linear, torch.nn.LayerNorm, torch.nn.ReLU, torch.nn.Embedding, torch.nn.Sequential
)
