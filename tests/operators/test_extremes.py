"""Operators whose derivatives or shapes take more than a first look."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators._least_squares import least_squares_prox

F64 = torch.float64


def test_a_gradient_penalty_passes_through_a_learned_matrix():
    layer = ta.layers.Lasso(nn.Parameter(torch.tensor([[1.0, 1.0], [0.0, 1.0]])), 1, backward="unrolled")
    b = torch.tensor([4.0, 2.0], requires_grad=True)
    (slope,) = torch.autograd.grad(layer(b).square().sum(), b, create_graph=True)
    slope.square().sum().backward()
    assert_close(b.grad, torch.tensor([0.0, 8.0]), rtol=0, atol=2e-2)


@pytest.mark.parametrize(("rows", "dtype"), [(2, F64), (5, torch.complex128)])
def test_three_derivatives_of_a_dense_prox_are_those_of_a_plain_solve(rows, dtype):
    A, b, v = torch.randn(rows, 3, dtype=dtype), torch.randn(2, rows, dtype=dtype), torch.randn(2, 3, dtype=dtype)
    inputs = [t.requires_grad_() for t in (A, b, v, torch.tensor([0.7], dtype=F64))]

    def derivatives(x):
        found = [x]
        for _ in range(3):
            value = sum((t * t.conj()).real.sum() for t in found)
            found = torch.autograd.grad(value, inputs, create_graph=True)
        return found

    step = inputs[3]
    expected = torch.linalg.solve(torch.eye(3) + step * A.mH @ A, (v + step * b @ A.conj()).T).T
    assert_close(derivatives(least_squares_prox(None, op.Matrix(A), b, v, step)), derivatives(expected))


def test_a_learned_matrix_beside_differences_has_a_hessian():
    rhs, D = torch.randn(1, 4, dtype=F64), op.Gradient((4,))
    laplacian = D.adjoint(D(torch.eye(4, dtype=F64)))

    def ours(A):
        return solve_normal(None, [op.Matrix(A).gram(rhs), D.gram(rhs)], [1.0, 0.5], rhs).square().sum()

    def plain(A):
        return torch.linalg.solve(A.T @ A + 0.5 * laplacian, rhs[0]).square().sum()

    A = torch.randn(3, 4, dtype=F64)
    expected = torch.func.hessian(plain)(A)
    assert_close(torch.func.hessian(ours)(A), expected)
    assert_close(torch.func.jacrev(torch.func.jacfwd(ours))(A), expected)
    assert_close(torch.autograd.functional.hessian(ours, A, vectorize=True), expected)


@pytest.mark.parametrize("batch", [1, 2, 3])
def test_linear_code_may_add_an_axis(batch):
    C, x = 1 + torch.rand(2, 8, 8), torch.randn(batch, 8, 8)
    A = op.Linear(lambda x: C * x[:, None], (8, 8))
    assert_close(ta.solve(ta.Composite(fn.LeastSquares(A, A(x)), fn.Zero())).x, x, rtol=0, atol=1e-3)
    assert_close(ta.layers.Lasso(A, 0.0)(C * x[0]), x[0], rtol=0, atol=1e-3)


def test_linear_code_may_remove_an_axis():
    A, b = op.Linear(lambda x: x.sum(1), (2, 4)), torch.randn(3, 4)
    x = ta.solve(ta.Composite(fn.LeastSquares(A, b), fn.SquaredL2())).x
    assert_close(x, b[:, None].expand(3, 2, 4) / 3, rtol=0, atol=1e-3)


def test_a_large_picture_is_filtered_as_a_small_one_is():
    blur, x = op.Convolution(torch.rand(3, 5), (256, 257)), torch.randn(1, 256, 257)
    expected = blur.adjoint(blur(x))
    assert_close(blur.gram(x).apply(x), expected, rtol=0, atol=1e-3)
    assert_close(blur.gram(x).apply(x.requires_grad_()), expected, rtol=0, atol=1e-3)
