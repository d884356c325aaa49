"""The hand-written derivatives of a stage with a learned step, against a dense network under plain autograd."""

import pytest
import torch
from torch import nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm._core import rules


@pytest.mark.parametrize("shape", [(4, 5), (3, 4)])
@pytest.mark.parametrize("steps", [[0.7], [1e-9, 1e3]])
def test_the_prox_of_a_blur_has_exact_derivatives_in_the_point_and_the_step(shape, steps):
    blur, n = op.Convolution(torch.rand(3, 3, dtype=torch.float64), shape), shape[0] * shape[1]
    A = blur(torch.eye(n, dtype=torch.float64).reshape(n, *shape)).reshape(n, n).T
    b, v, weights = (torch.randn(2, *shape, dtype=torch.float64) for _ in range(3))
    t = torch.tensor(steps, dtype=torch.float64)

    def dense(v, t):
        system = torch.eye(n) + t[:, None, None] * (A.T @ A)
        return torch.linalg.solve(system, (v.flatten(1) + t[:, None] * b.flatten(1) @ A)[..., None]).reshape(v.shape)

    def derivatives(prox, create_graph):
        inputs = v.clone().requires_grad_(), t.clone().requires_grad_()
        x = prox(*inputs)
        first = torch.autograd.grad((weights * x.square()).sum(), inputs, create_graph=create_graph)
        return x, first, torch.autograd.grad(sum(g.square().sum() for g in first), inputs) if create_graph else ()

    prox = fn.LeastSquares(blur, b).prox
    assert "FourierProx" in prox(v, t.clone().requires_grad_()).grad_fn.name()
    for create_graph in (False, True):
        torch.testing.assert_close(derivatives(prox, create_graph), derivatives(dense, create_graph))


@pytest.mark.parametrize("count", [1, 2])
def test_a_learned_factor_of_a_large_tensor(count, monkeypatch):
    monkeypatch.setattr(rules, "_LARGE", 1)
    x, direction = (torch.randn(2, 3, dtype=torch.complex128, requires_grad=True) for _ in range(2))
    inputs = x, torch.randn(count, 1, dtype=torch.float64, requires_grad=True), direction
    assert "AddScaled" in rules.add_scaled(*inputs).grad_fn.name()
    assert torch.autograd.gradcheck(rules.add_scaled, inputs) and torch.autograd.gradgradcheck(rules.add_scaled, inputs)


@pytest.mark.parametrize("solver", [ta.DouglasRachford(), ta.InertialADMM(), ta.ADMM(penalty=2.0)])
def test_stages_that_differ_in_a_weight_are_those_of_a_list_of_problems(solver):
    A, b, weights = torch.randn(4, 3), torch.randn(2, 4), [nn.Parameter(torch.tensor(w)) for w in (0.9, 0.1, 0.4)]
    problems = [ta.Composite(fn.LeastSquares(A, b), fn.MCP(weight)) for weight in weights]
    network = ta.Unrolled(solver, 3, per_stage={"g.weight": weights})
    found, expected = network(problems[0]).x, ta.Unrolled(solver, 3)(problems).x
    torch.testing.assert_close(*((x, torch.autograd.grad(x.sum(), weights)) for x in (found, expected)))
    with torch.no_grad():
        weights[1].fill_(float("nan"))
    assert (network(problems[0]).status == ta.Status.NON_FINITE).all()


class Network(nn.Module):
    def __init__(self, views):
        super().__init__()
        self.layouts = []
        self.first, self.second, self.views = nn.Conv2d(1, 4, 3, padding=1), nn.Conv2d(4, 1, 3, padding=1), views

    def forward(self, x):
        hidden = self.first(x)
        self.layouts.append(not hidden.is_contiguous())
        return x - self.second(hidden.view(len(x), -1).view_as(hidden) if self.views else hidden) / 10


@pytest.mark.parametrize("views", [False, True])
def test_a_denoiser_gets_its_channels_last_only_if_it_takes_them(views):
    y, denoiser = torch.rand(2, 1, 128, 128), Network(views)
    network = ta.Unrolled(ta.DouglasRachford(step=1.0), 2, ["relaxation"])
    x = network(ta.Composite(fn.SquaredL2(2.0, y), fn.Denoiser(denoiser), x0=y)).x
    assert denoiser.layouts[-1] != views and x.is_contiguous()

    s = denoiser(y)
    expected = denoiser(2 * (s + 2 * y) / 3 - s)
    found = torch.autograd.grad(x.square().mean(), denoiser.first.weight)
    torch.testing.assert_close(
        (x, found), (expected, torch.autograd.grad(expected.square().mean(), denoiser.first.weight))
    )
