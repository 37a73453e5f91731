import copy

import pytest
import torch
from torch import nn

from varq_torch._kernels.adam import FastAdam
from varq_torch.training.optimizer import SGD, Adam


@pytest.mark.parametrize("name", ["adam", "compiled adam", "sgd", "other betas"])
def test_steps_match_torch_optim(name):
    ours = nn.ModuleList([nn.Linear(3, 2), nn.Linear(3, 2)])
    theirs = copy.deepcopy(ours)
    betas = (0.5, 0.8) if name == "other betas" else (0.9, 0.99)
    adam = FastAdam if name == "compiled adam" else Adam
    optimizer = SGD(ours.parameters()) if name == "sgd" else adam(ours.parameters(), 1e-8, betas)
    weights = theirs.parameters()
    plain = torch.optim.Adam(weights, 0.1, betas=betas) if name != "sgd" else torch.optim.SGD(weights, 0.1)
    for step in range(20):
        batch = torch.randn(4, 3)
        for layers in (ours, theirs):
            layers[step % 3 == 0](batch).square().mean().backward()  # the other layer gets no gradient
        optimizer.step(0.1)
        plain.step()
        plain.zero_grad()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
