"""What "auto" picks for networks of a few hundred parameters."""

import pytest
import torch
from torch import nn

from torch_lmmm import LMMM


@pytest.mark.parametrize(
    ("first", "solver"),
    [
        (lambda: nn.Linear(8, 8), "direct"),
        (lambda: nn.Conv1d(4, 4, 1), "cg"),
        (lambda: nn.Sequential(*(nn.LayerNorm((4, 8)) for _ in range(5))), "cg"),
    ],
)
def test_direct_only_where_the_layers_give_the_jacobian_cheaply(first, solver):
    model = nn.Sequential(first(), nn.Tanh(), nn.Flatten(), nn.Linear(32, 10))
    x, optimizer = torch.randn(30, 4, 8), LMMM(model.parameters())
    optimizer.step(lambda: model(x) - 1)
    assert optimizer.last_step.solver == solver
