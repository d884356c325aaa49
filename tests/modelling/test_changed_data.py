"""A solve sees its data as they are now, and a `Solution` keeps to them as they were."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def close(found, *expected):
    assert_close(found.detach().flatten(), vector(*expected), atol=1e-4, rtol=0)


x = ta.Variable(2, name="x")
EYE = torch.eye(2, dtype=torch.float64)


def solved(problem):
    return lambda: ta.solve(problem).x


# Each holds something that is computed from theta, and has theta for its solution.
HOLDERS = {
    "a cost": lambda theta: solved(ta.Problem(fn.SquaredL2()(x) + (-theta * x).sum())),
    "a cost of a QP": lambda theta: solved(ta.Problem(fn.SquaredL2()(x) + (-theta) @ x, [x.sum() <= 99])),
    "a centre": lambda theta: solved(ta.Problem(fn.SquaredL2(center=theta.exp().log())(x))),
    "a matrix": lambda theta: solved(ta.Problem(fn.SquaredL2()(torch.diag(1 / theta) @ x - 1))),
    "a bound": lambda theta: solved(ta.Problem(fn.SquaredL2()(x), [x >= (theta + 0)[:]])),
    "a kept term": lambda theta: (lambda term: lambda: ta.solve(ta.Problem(term)).x)(fn.SquaredL2()(x - 1 * theta)),
    "Composite": lambda theta: solved(ta.Composite(fn.SquaredL2(), fn.Linear(-theta))),
    "Lasso": lambda theta: (lambda layer: lambda: layer(vector(9, 9)))(ta.layers.Lasso(EYE, 9 - theta)),
}


@pytest.mark.parametrize("options", [{}, {"foreach": True}, {"fused": True}], ids=str)
@pytest.mark.parametrize("name", HOLDERS)
def test_data_computed_from_a_parameter_that_has_moved_raise(name, options):
    theta = nn.Parameter(vector(1, 2))
    solve = HOLDERS[name](theta)
    close(solve(), 1, 2)
    solve().sum().backward()
    torch.optim.SGD([theta], lr=0.5, **options).step()
    with pytest.raises(RuntimeError, match=r"has since changed.*Layer"):
        solve()
    close(HOLDERS[name](theta)(), 0.5, 1.5)


class Tilt(ta.Layer):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(vector(1, 2))

    def problem(self, y):
        return ta.Problem(fn.SquaredL2()(x - y) + (-self.theta * x).sum())


def test_a_layer_a_view_a_start_and_detached_data_outlast_a_step():
    layer = Tilt()
    theta = layer.theta
    started = ta.Variable(2, x0=2 * theta)
    solves = [
        lambda: layer(vector(0, 0)),
        solved(ta.Problem(fn.SquaredL2()(x - theta[None, :]))),
        solved(ta.Problem(fn.SquaredL2()(started - theta))),
        solved(ta.Composite(fn.SquaredL2(center=theta), fn.Zero(), x0=2 * theta[None])),
    ]
    frozen = solved(ta.Problem(fn.SquaredL2()(x - (1 * theta).detach())))
    with torch.no_grad():
        theta += 1
    for solve in solves:
        close(solve(), 2, 3)
    close(frozen(), 1, 2)


def read_only(array):
    return np.broadcast_to(array, (1, 2))


# Each has the array for its solution.
READERS = {
    "a shift": lambda b: solved(ta.Problem(fn.SquaredL2()(x - b))),
    "a read-only view": lambda b: solved(ta.Problem(fn.SquaredL2()(x - read_only(b)))),
    "a reversed view": lambda b: solved(ta.Problem(fn.SquaredL2()(x.flip(0) - b[::-1]))),
    "a divisor": lambda b: solved(ta.Problem(fn.SquaredL2()(x / b - 1))),
    "marked": lambda b: solved(ta.Problem(fn.SquaredL2()(x) - ta.shared(b) @ x, [x.sum() <= 99])),
    "a bound": lambda b: solved(ta.Problem(fn.SquaredL2()(x), [x >= b])),
    "a weight": lambda b: solved(ta.Problem(fn.SquaredL2()(x) + fn.L1(b)(x - 99))),
    "Composite": lambda b: solved(ta.Composite(fn.SquaredL2(center=b), fn.NonNegative())),
    "Lasso": lambda b: (lambda layer: lambda: layer(vector(-9, -9)) + 9)(ta.layers.Lasso(EYE, b)),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("name", READERS)
def test_an_array_edited_in_place_is_read_again(name, inference):
    b = np.array([1.0, 2.0])
    with torch.inference_mode(inference):
        solve = READERS[name](b)
        close(solve(), 1, 2)
        for expected in ((3, 4), (5, 6)):
            b += 2
            close(solve(), *expected)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array])
def test_a_matrix_edited_in_place_is_read_again(kind):
    A = kind(np.array([[1.0, 0.0], [1.0, 2.0]]))
    solve = solved(ta.Problem(fn.SquaredL2()(A @ x - vector(2, 10))))
    close(solve(), 2, 4)
    (A if kind is np.array else A.data)[...] *= 2
    close(solve(), 1, 2)
    if kind is not np.array:
        A.data[0] = 0
        A.eliminate_zeros()
        with pytest.raises(RuntimeError, match="gained or lost entries"):
            solve()


def test_loading_and_copying_leave_the_array_alone_and_behind():
    b = np.array([1.0, 2.0])
    problem = ta.Problem(fn.SquaredL2()(x - b))
    copies = [copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))]
    problem.load_state_dict(ta.Problem(fn.SquaredL2()(x - vector(7, 8))).state_dict())
    assert b.tolist() == [1, 2]
    b += 1
    close(ta.solve(problem).x, 7, 8)
    for one in copies:
        close(ta.solve(one).x, 1, 2)


@pytest.mark.parametrize("given", [torch.Tensor.clone, lambda t: t.numpy().copy()], ids=["tensor", "array"])
def test_a_quadratic_that_has_lost_its_convexity_is_not_solved_as_convex(given):
    P = given(EYE)
    problem = ta.Problem(fn.Quadratic(P, vector(-0.5, -0.5))(x), [x >= -1, x <= 2])
    close(ta.solve(problem).x, 0.5, 0.5)
    P[1, 1] = -1
    solution = ta.solve(problem)
    assert solution.converged.all()
    close(solution.x, 0.5, 2)


@pytest.mark.parametrize("mode", ["tensor", "array", "inference"])
def test_a_value_raises_once_its_data_have_changed(mode):
    with torch.inference_mode(mode == "inference"):
        b, c = np.array([1.0, -2.0]) if mode == "array" else vector(1, -2), vector(5, 5)
        error = x - b
        objective = fn.SquaredL2()(error)
        solution = ta.solve(ta.Problem(objective, [x >= 0, x <= c]))
        close(solution.value(error), 0, 2)
        b += 1
        for stated in (error, objective, x - b, x[:1] * b[:1], fn.SquaredL2(center=b)(x)):
            with pytest.raises(RuntimeError, match="modified in place"):
                solution.value(stated)
        close(solution.value(x - c), -4, -5)
        close(solution.value(x - copy.deepcopy(b)), -1, 1)


def bounded_penalty(w):
    bound = x <= 1
    return ta.Problem(fn.SquaredL2()(x - 5) + fn.L1(w)(x) + w[0], [bound]), bound


def box(w):
    bound = fn.Box(0, w)(x)
    return ta.Problem(fn.SquaredL2()(x - 5) + fn.L1()(x), [bound]), bound


def program(w):
    bound = x.sum() <= 1
    return ta.Problem(fn.Quadratic(EYE, w)(x) - 5 * x.sum() + w[0], [bound]), bound


def blocks(w):
    z = ta.Variable(2)
    bound = x >= 0
    return ta.Problem(fn.SquaredL2()(z + 5), [op.Diagonal(w)(x) == z, bound]), bound


def coupled(w):
    y = ta.Variable(2, x0=vector(1, 1))
    bound = x >= 0
    return ta.Problem(fn.Smooth(lambda x, y: (w * x * y).sum(1))(x, y) + fn.SquaredL2()(y - 1), [bound]), bound


def budget(w):
    total = x.sum() == 1
    return ta.Problem(fn.Quadratic(EYE, w)(x), [total, x >= 0, fn.Sparse(1)(x)]), total


@pytest.mark.parametrize("state", [bounded_penalty, box, program, blocks, coupled, budget])
def test_what_is_read_late_is_that_of_the_data_at_the_solve(state):
    def read(change):
        problem, constraint = state(w := vector(1, 2))
        solution = ta.solve(problem)
        w += change
        return solution.multiplier(constraint), solution.objective, solution.x

    assert_close(read(1), read(0))
