"""Terms and constraints from a Python loop, against the same problem written with slices."""

import pickle

import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

BATCH, N = 3, 12
SPARSE = scipy.sparse.random(4, 4, 0.5, random_state=0)


def drawn(*shapes, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_() for shape in shapes]


def rows(count, size, apart):
    """The rows of one variable, or a variable for each, and all of them as a matrix."""
    each = [ta.Variable(size) for _ in range(count)] if apart else list(ta.Variable(count, size))
    return each, torch.stack(each)


def outcome(problem, x, data, multipliers=lambda solution: torch.zeros(())):
    solution = ta.solve(problem, tol=1e-9)
    assert solution.converged.all()
    results = solution.value(x), solution.objective, multipliers(solution)
    loss = sum(result.cos().sum() for result in results)
    return *results, *torch.autograd.grad(loss, data, materialize_grads=True)


# Each gives the term of one row, and that of all the rows of X at once. D has a row for each, and w a positive weight.
TERMS = {
    "shifted": (lambda x, d, w: fn.L1(0.4)(x - d), lambda X, D, w: fn.L1(0.4)(X - D)),
    "weighted": (lambda x, d, w: w * fn.Huber(0.3)(x + d), lambda X, D, w: fn.Scaled(fn.Huber(0.3), w[:, None])(X + D)),
    "squares": (lambda x, d, w: w * fn.SquaredL2()(x + d), lambda X, D, w: fn.SquaredL2(w[:, None])(X + D)),
    "norms": (lambda x, d, w: fn.L2(w)(x - d), lambda X, D, w: fn.L2(w[:, None], dim=-1)(X - D)),
    "scaled entries": (lambda x, d, w: fn.Logistic()(d * x / w), lambda X, D, w: fn.Logistic()(D * X / w[:, None])),
    "differences": (lambda x, d, w: fn.L1(0.2)(x.diff()), lambda X, D, w: fn.L1(0.2)(X.diff())),
    "sums": (lambda x, d, w: fn.Hinge()((d * x).sum()), lambda X, D, w: fn.Hinge()((D * X).sum(-1))),
    "sparse": (lambda x, d, w: fn.L1(0.3)(SPARSE @ x - d), lambda X, D, w: fn.L1(0.3)(X @ SPARSE.T - D)),
    "linear": (lambda x, d, w: w * (d * x).sum(), lambda X, D, w: (D * X * w[:, None]).sum()),
    "balls": (lambda x, d, w: fn.L2Ball(w)(x), lambda X, D, w: fn.L2Ball(w[:, None], dim=-1)(X)),
    "simplices": (lambda x, d, w: fn.Simplex(w)(x), lambda X, D, w: fn.Simplex(w[:, None], dim=-1)(X)),
    "soft maxima": (lambda x, d, w: fn.LogSumExp()(x - d), lambda X, D, w: fn.LogSumExp(dim=-1)(X - D)),
    "masked": (lambda x, d, w: fn.L1(0.3)(op.Mask(d > 0)(x)), lambda X, D, w: fn.L1(0.3)(op.Mask(D > 0)(X))),
    "cones": (
        lambda x, d, w: fn.ExponentialCone()(x[:3] + d[..., :3]),
        lambda X, D, w: fn.ExponentialCone(dim=-1)(X[:, :3] + D[..., :3]),
    ),
    "quadratics": (
        lambda x, d, w: w * fn.Quadratic(torch.ones(4, 4, dtype=d.dtype), d, convex=True)(x - 1),
        lambda X, D, w: fn.SquaredL2(w)((X - 1).sum(-1)) + (D * (X - 1) * w[:, None]).sum(),
    ),
}


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_a_loop_of_terms_is_one_term_of_all_the_rows(name, apart):
    data = target, D, logs = drawn((BATCH, N, 4), (BATCH, N, 4), (N,))
    (one, whole), (each, X), Y = TERMS[name], rows(N, 4, apart), ta.Variable(N, 4)
    looped = sum(fn.SquaredL2()(x - target[:, i]) + one(x, D[:, i], (logs[i] / 3).exp()) for i, x in enumerate(each))
    sliced = fn.SquaredL2()(Y - target) + whole(Y, D, (logs / 3).exp())
    assert_close(outcome(ta.Problem(looped), X, data), outcome(ta.Problem(sliced), Y, data), atol=1e-5, rtol=1e-5)


def control(A, B, start, steps, apart=False):
    (x, _), (u, U) = rows(steps + 1, 4, apart), rows(steps, 2, apart)
    cost = sum(0.9**t * fn.SquaredL2()(x[t + 1]) + fn.SquaredL2(0.1)(u[t]) + fn.L1(0.05)(u[t]) for t in range(steps))
    laws = [x[t + 1] == 0.4 * (A @ x[t]) + u[t] @ B for t in range(steps)]
    floors, balls = [u[t] >= -0.2 for t in range(steps)], [fn.L2()(u[t]) <= 0.25 for t in range(steps)]
    return ta.Problem(cost, [x[0] == start, *laws, *floors, *balls]), U, (laws, floors, balls)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_a_control_loop_has_the_multipliers_and_gradients_of_its_slices(apart, shared):
    data = A, B, start = drawn((4, 4) if shared else (BATCH, 4, 4), (2, 4), (BATCH, 4))
    problem, U, groups = control(A, B, start, N, apart)
    x, u = ta.Variable(N + 1, 4), ta.Variable(N, 2)
    discount = 0.9 ** torch.arange(N, dtype=torch.float64)[:, None]
    cost = fn.SquaredL2(discount)(x[1:]) + fn.SquaredL2(0.1)(u) + fn.L1(0.05)(u)
    law, ball = x[1:] == 0.4 * (x[:-1] @ A.mT) + u @ B, fn.L2Ball(0.25, dim=-1)(u)

    def looped(solution):
        laws, _, balls = (torch.stack([solution.multiplier(one) for one in group], 1) for group in groups)
        return torch.cat([laws, balls[..., None] * solution.value(U) / 0.25], 2)

    def sliced(solution):
        return torch.cat([solution.multiplier(law), solution.multiplier(ball)], 2)

    expected = outcome(ta.Problem(cost, [x[0] == start, law, u >= -0.2, ball]), u, data, sliced)
    assert_close(outcome(problem, U, data, looped), expected, atol=1e-5, rtol=1e-5)


def test_variables_of_a_loop_keep_exact_zeros_and_bounds():
    (target,) = drawn((BATCH, N, 4))
    each, X = rows(N, 4, apart=True)
    cost = sum(fn.SquaredL2()(x - target[:, i]) + fn.L1(0.5)(x) for i, x in enumerate(each))
    caps = [x <= 0.3 for x in each]
    for more in ([], [X.sum() <= 1000]):
        solution = ta.solve(ta.Problem(cost, caps + more))
        x, y = torch.stack(solution.x, 1), torch.stack([solution.multiplier(cap) for cap in caps], 1)
        assert (x[target.abs() < 0.49] == 0).all() and (x[target > 0.81] == 0.3).all()
        assert_close(y, (target - 0.8).relu(), atol=1e-5, rtol=0)


def test_a_bad_sample_in_a_loop_fails_alone():
    A, B, start = drawn((BATCH, 4, 4), (2, 4), (BATCH, 4))
    broken = A.detach().clone()
    broken[1, 0, 0] = torch.nan
    problem, U, _ = control(broken, B, start, N)
    solution = ta.solve(problem, tol=1e-9, on_failure="ignore")
    assert solution.converged.tolist() == [True, False, True]
    others, V, _ = control(A[::2], B, start[::2], N)
    found, expected = solution.value(U)[::2], ta.solve(others, tol=1e-9).value(V)
    slopes = [torch.autograd.grad(u.square().sum(), B)[0] for u in (found, expected)]
    assert_close((found, slopes[0]), (expected, slopes[1]), atol=1e-6, rtol=0)


def test_the_solver_gets_as_many_modules_for_a_long_loop_as_for_a_short_one():
    A, B, start = drawn((4, 4), (2, 4), (4,))
    for apart in (False, True):
        bound = [ta.ADMM().bind(control(A, B, start, steps, apart)[0]) for steps in (200, 400)]
        assert len(list(bound[0].modules())) == len(list(bound[1].modules())) < 30


def test_a_long_loop_on_one_variable_finds_the_median_within_its_tightest_bound():
    points, limits = (tensor.detach() for tensor in drawn((1501, 3), (1501, 3)))
    x = ta.Variable(3)
    caps = [x <= limit for limit in limits + 3.2]
    problem = pickle.loads(pickle.dumps(ta.Problem(sum(fn.L1()(x - point) for point in points), caps)))
    solution = ta.solve(problem, tol=1e-9)
    assert_close(solution.x[0], points.median(0).values.minimum(limits.amin(0) + 3.2))
    slope = (solution.x - points).sign().sum(0) * (solution.x[0] < points.median(0).values - 1e-6)
    assert slope.any()
    assert_close(sum(solution.multiplier(cap) for cap in caps)[0], -slope, atol=1e-5, rtol=0)


def test_a_long_simulation_is_the_problem_with_a_variable_for_its_states():
    steps = 70
    data = A, B, start = drawn((4, 4), (2, 4), (BATCH, 4))
    u, x = ta.Variable(steps, 2), ta.Variable(steps + 1, 4)
    state = 0.2 * (start @ A.mT) + u[0] @ B
    states = [state, *(state := 0.2 * (A @ state) + u[t] @ B for t in range(1, steps))]
    effort, limits = fn.SquaredL2(0.1)(u), [u >= -0.2, u <= 0.2]
    simulated = ta.Problem(sum(fn.SquaredL2()(state - 1) for state in states) + effort, limits)
    laws = [x[0] == start, x[1:] == 0.2 * (x[:-1] @ A.mT) + u @ B]
    expected = outcome(ta.Problem(fn.SquaredL2()(x[1:] - 1) + effort, limits + laws), u, data)
    assert "a state" in ta.explain(simulated)
    assert_close(outcome(simulated, u, data), expected, atol=1e-5, rtol=1e-5)


def test_a_loop_under_a_transform_has_the_same_slope():
    A, B, start = drawn((4, 4), (2, 4), (1, 4))

    def effort(A):
        problem, U, _ = control(A, B.detach(), start.detach(), N)
        return ta.solve(problem, tol=1e-9).value(U).square().sum()

    assert_close(torch.func.grad(effort)(A.detach()), torch.autograd.grad(effort(A), A)[0], atol=1e-6, rtol=1e-5)
