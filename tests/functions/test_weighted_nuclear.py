"""A weight for each singular value, in order and out of it."""

import numpy as np
import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn


def trained(*values):
    """A Parameter that began in order, and that an optimiser then moved."""
    weight = torch.nn.Parameter(torch.ones(len(values), dtype=torch.float64))
    made_before = fn.Nuclear(weight)
    with torch.no_grad():
        weight.copy_(torch.tensor(values, dtype=torch.float64))
    return weight, made_before


@pytest.mark.parametrize("given", [list, tuple, np.array, torch.tensor])
def test_descending_weights_are_refused_in_any_form(given):
    with pytest.raises(ValueError, match="must not descend"):
        fn.Nuclear(given([2.0, 0.1]))


def test_training_out_of_order_keeps_the_solution_stationary():
    """On σ₁ = σ₂ = s the objective is (s − 3)²/2 + (s − 2.9)²/2 + 2.1·s, which is least at 1.9."""
    weight, made_before = trained(2.0, 0.1)
    center = torch.diag(torch.tensor([3.0, 2.9], dtype=torch.float64))[None]
    for g in (made_before, fn.Nuclear(weight)):
        x = ta.solve(ta.Composite(fn.SquaredL2(center=center), g)).x
        torch.testing.assert_close(x[0], 1.9 * torch.eye(2, dtype=torch.float64), atol=1e-5, rtol=0)


@pytest.mark.parametrize("shape", [(4, 4), (4, 5), (13, 4)])
def test_the_prox_with_any_weights_is_a_minimiser_with_a_right_derivative(shape):
    weight, g = trained(0.2, 3.0, 0.1, 0.3)
    v = (2 * torch.randn(2, *shape, dtype=torch.float64)).requires_grad_()
    x = g.prox(v, 0.7).detach()
    assert (torch.linalg.svdvals(x).diff().abs() < 1e-12).any()
    for size in (1e-3, 0.1):
        trials = x + size * torch.randn(200, *x.shape, dtype=torch.float64)
        cost = [g(t.flatten(0, 1)).view(-1, 2) + (t - v).square().sum((2, 3)) / 1.4 for t in (x[None], trials)]
        assert (cost[0] <= cost[1]).all()
    assert torch.autograd.gradcheck(lambda v, _: g.prox(v, 0.7), (v, weight), fast_mode=True)
