"""Second derivatives of polished solves, against differences of the first."""

import pytest
import torch
from torch.autograd import grad, gradgradcheck
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn

F64 = torch.float64


def draw(*shapes):
    return [torch.randn(shape, dtype=F64, requires_grad=True) for shape in shapes]


def lasso(A, b, weight):
    solution = ta.solve(ta.Composite(fn.LeastSquares(A, b), fn.L1(weight.square())))
    return solution.x, solution.dual


def in_a_ball(A, b, radius):
    x = ta.Variable(A.shape[-1])
    ball = fn.L2()(x) <= radius.sigmoid() / 2
    solution = ta.solve(ta.Problem(fn.Logistic()(A @ x - b) + fn.L1(0.1)(x), [ball, x.sum(-1) <= 0.1]))
    return solution.x, solution.multiplier(ball)


@pytest.mark.parametrize("solve", [lasso, in_a_ball])
def test_second_derivatives_are_exact(solve):
    assert gradgradcheck(solve, draw((6, 4), (2, 6), ()), eps=1e-4, atol=1e-5, fast_mode=True)


def test_a_gradient_penalty_trains_a_layer():
    # With both entries active x = A⁻¹(b − A⁻ᵀ1), which plain autograd differentiates any number of times.
    A = torch.nn.Parameter(torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=F64))
    b = torch.tensor([4.0, 2.0], dtype=F64, requires_grad=True)

    def penalty(x):
        return grad(grad(x.square().sum(), b, create_graph=True)[0].square().sum(), (A, b))

    assert_close(penalty(ta.layers.Lasso(A, 1.0)(b)), penalty(A.inverse() @ (b - A.inverse().sum(0))))


def test_a_third_derivative_raises():
    A, b, weight = draw((6, 4), (2, 6), ())
    value = lasso(A, b, weight / 4)[0].square().sum()
    with pytest.raises(RuntimeError, match="no second derivative"):
        for _ in range(3):
            value = grad(value, A, create_graph=True)[0].square().sum()
