"""This package holds the quantile Q-functions, which all have the interface of `QFunction`.

The names in `__all__` are public. Users pickle these modules, so the classes keep their files and attribute names.
"""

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

# A pickled policy stores each of these modules as its name here, its constructor's arguments and its state.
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
