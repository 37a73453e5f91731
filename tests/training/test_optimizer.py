import copy

import pytest
import torch
from torch import nn

from varq_torch.training.optimizer import SGD, Adam


@pytest.mark.parametrize("name", ["adam", "sgd"])
def test_steps_match_torch_optim(name):
    ours = nn.ModuleList([nn.Linear(3, 2), nn.Linear(3, 2)])
    theirs = copy.deepcopy(ours)
    optimizer = Adam(ours.parameters(), 1e-8) if name == "adam" else SGD(ours.parameters())
    weights = theirs.parameters()
    plain = torch.optim.Adam(weights, 0.1, betas=(0.9, 0.99)) if name == "adam" else torch.optim.SGD(weights, 0.1)
    for step in range(20):
        batch = torch.randn(4, 3)
        for layers in (ours, theirs):
            layers[step % 3 == 0](batch).square().mean().backward()  # the other layer gets no gradient
        optimizer.step(0.1)
        plain.step()
        plain.zero_grad()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
