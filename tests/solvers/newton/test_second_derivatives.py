"""Second derivatives of polished solves, against differences of the first."""

import pytest
import torch
from torch.autograd import grad, gradgradcheck
from torch.testing import assert_close

import torch_admm as ta
import torch_admm.compat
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


def program(root, q, A, lower, upper):
    solution = ta.layers.QP().solve(root @ root.mT, 3 * q, A, -lower.abs(), upper.abs())
    return solution.x, solution.dual, solution.objective


def groups_on_a_simplex(A, b, weight):
    x = ta.Variable(2, 2)
    cost = fn.Huber(1.0, 0.7)(A @ x.reshape(-1) - b) + fn.GroupL2(weight.sigmoid())(x) + fn.Entropy(0.3)(x)
    solution = ta.solve(ta.Problem(cost, [fn.Simplex()(x)]), tol=1e-8)
    return solution.x, solution.objective


def nonconvex(A, b, weight):
    x = ta.Variable(4)
    cost = fn.SquaredL2()(A @ x - b) + fn.LogSum(weight.sigmoid() / 4, 2.0)(x) + fn.LInf(0.1)(x.diff())
    return ta.solve(ta.Problem(cost + fn.SquaredL2()(x)), tol=1e-8).x


@pytest.mark.parametrize(
    ("solve", "shapes"),
    [
        (program, [(4, 6), (2, 4), (2, 5, 4), (5,), (2, 5)]),
        (groups_on_a_simplex, [(6, 4), (2, 6), ()]),
        (nonconvex, [(6, 4), (2, 6), ()]),
    ],
)
def test_second_derivatives_in_every_input(solve, shapes):
    assert gradgradcheck(solve, draw(*shapes), eps=1e-4, atol=1e-5, fast_mode=True)


def through_cvxpy(b):
    cp, layers = pytest.importorskip("cvxpy"), pytest.importorskip("cvxpylayers.torch")
    x, p = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 0.5])
    return layers.CvxpyLayer(problem, [p], [x], solver=ta.compat.CvxpySolver(kernel=False))(b)[0]


def semidefinite(b):
    X = ta.Variable(2, 2)
    return ta.solve(ta.Problem(fn.SquaredL2()(X - b.reshape(2, 2)), [fn.PSD()(X), X[0, 0] == 1])).x


@pytest.mark.parametrize(
    "call",
    [through_cvxpy, semidefinite, fn.Conjugate(fn.SquaredL2()), ta.layers.Lasso(torch.eye(4), 0.1, polish=False)],
    ids=["CVXPY", "a matrix function", "a conjugate's value", "no polish"],
)
def test_a_missing_second_derivative_raises_and_is_not_left_out_of_a_sum(call):
    (b,) = draw((1, 4))
    value = call(b).sum() + b.square().sum()
    with pytest.raises(RuntimeError, match="second"):
        grad(grad(value, b, create_graph=True)[0].square().sum(), b)
