"""Stated problems against CVXPY, and the contracts that every solve owes."""
# ruff: noqa: E501

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm._core.versions import OLD_TORCH


def noise(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape) + len(shape)))


A, b, c, Z = noise(6, 4), noise(6), 2 * noise(4), noise(6, 4, dtype=torch.complex128)
a, F = A.numpy(), np.fft.fft(np.eye(4), norm="ortho")
W, Y = torch.tensor([0.5, 1.0, 2.0, 1.5]).double(), noise(3, 4)


def near(x):
    return fn.SquaredL2()(x - c)


def cp_near(x):
    return cp.sum_squares(x - c.numpy()) / 2


# The shapes of the variables (a list for a complex one), and the objective and constraints in both languages.
# fmt: off
PROBLEMS = {
    "qp": ([(4,)],
        lambda x: (fn.SquaredL2(3.0)(A @ x - b) + c @ x + 2, [x.sum() == 1, -2 * x <= 0.2, A[:2] @ x >= 0.1]),
        lambda x: (1.5 * cp.sum_squares(a @ x - b) + c.numpy() @ x + 2, [cp.sum(x) == 1, -2 * x <= 0.2, a[:2] @ x >= 0.1])),
    "overlapping bounds": ([(4,)],
        lambda x: (near(x), [x >= -W, 3 * x >= -2.1, 1 - x >= 0.5, x <= W - 0.2]),
        lambda x: (cp_near(x), [x >= -W.numpy(), 3 * x >= -2.1, 1 - x >= 0.5, x <= W.numpy() - 0.2])),
    "merged penalty": ([(4,)],
        lambda x: (near(x) + 0.3 * fn.L1()(0.1 - x), [x >= -0.4, x <= 0.3]),
        lambda x: (cp_near(x) + 0.3 * cp.norm1(0.1 - x), [x >= -0.4, x <= 0.3])),
    "merged entropy": ([(4,)],
        lambda x: (fn.Entropy()(x) - c @ x, [x <= 0.4, x.sum() == 1]),
        lambda x: (-cp.sum(cp.entr(x)) - c.numpy() @ x, [x <= 0.4, cp.sum(x) == 1])),
    "balls": ([(4,)],
        lambda x: (near(x), [fn.L1(W)(x) <= 1.5, 2 * fn.L2()(A @ x - 0.1) <= 3, fn.LInf(2.0)(x) <= 1]),
        lambda x: (cp_near(x), [cp.norm1(cp.multiply(W, x)) <= 1.5, 2 * cp.norm(a @ x - 0.1) <= 3, 2 * cp.norm_inf(x) <= 1])),
    "cones": ([(4,), (), (), ()],
        lambda x, r, s, t: (near(x) + 0.2 * r + 0.1 * s + t / 3, [fn.L1(2.0)(x) <= r, s + 1 >= fn.L2()(A @ x - b), fn.LInf()(x) <= 2 * t]),
        lambda x, r, s, t: (cp_near(x) + 0.2 * r + 0.1 * s + t / 3, [2 * cp.norm1(x) <= r, s + 1 >= cp.norm(a @ x - b), cp.norm_inf(x) <= 2 * t])),
    "sum of norms": ([(3, 4)],
        lambda X: (fn.SquaredL2()(X - Y), [fn.L2(0.5, dim=-2)(X) + fn.LInf(dim=-1)(X) + X[0, 0] <= 2]),
        lambda X: (cp.sum_squares(X - Y) / 2, [cp.sum(cp.norm(X, axis=0)) / 2 + cp.sum(cp.max(cp.abs(X), axis=1)) + X[0, 0] <= 2])),
    "two blocks": ([(4,), (6,)],
        lambda x, z: (near(x) + fn.L1(0.2)(z), [A @ x - b == z, z <= 0.5]),
        lambda x, z: (cp_near(x) + 0.2 * cp.norm1(z), [a @ x - b == z, z <= 0.5])),
    "three blocks": ([(4,), (4,), (4,)],
        lambda x, y, z: (fn.L1(W)(x) + fn.L2(0.9)(y) + fn.SquaredL2()(z), [x + y - 2 * z == c, y >= -5]),
        lambda x, y, z: (cp.norm1(cp.multiply(W, x)) + 0.9 * cp.norm(y) + cp.sum_squares(z) / 2, [x + y - 2 * z == c.numpy(), y >= -5])),
    "noise": ([(3, 4), (3, 4)],
        lambda L, S: (fn.Nuclear(0.9)(L) + fn.L1(0.5)(S) + fn.SquaredL2(2.0)(Y - L - S), []),
        lambda L, S: (0.9 * cp.normNuc(L) + 0.5 * cp.sum(cp.abs(S)) + cp.sum_squares(Y.numpy() - L - S), [])),
    "intercept": ([(4,), ()],
        lambda w, t: (fn.Logistic(b.sign())(A @ w + t) + fn.LogSumExp()(w) + fn.SquaredL2()(w), [t >= 3]),
        lambda w, t: (cp.sum(cp.logistic(-cp.multiply(b.sign(), a @ w + t))) + cp.log_sum_exp(w) + cp.sum_squares(w) / 2, [t >= 3])),
    "smooth of two": ([(4,), ()],
        lambda x, t: (fn.Smooth(lambda x, t: (x - t[:, None]).exp().sum(1) + t, convex=True)(2 * x, t) + near(x), [x >= 0]),
        lambda x, t: (cp.sum(cp.exp(2 * x - t)) + t + cp_near(x), [x >= 0])),
    "loop": ([(3, 2), (3, 2)],
        lambda x, u: (sum(fn.SquaredL2()(x[i] - 1) + fn.L1(0.1)(u[i]) for i in range(3)),
                      [x[0] == c[:2], *(x[i + 1] == A[:2, :2] @ x[i] + u[i] for i in range(2)), *(fn.L2()(u[i]) <= 0.2 + i for i in range(3))]),
        lambda x, u: (cp.sum_squares(x - 1) / 2 + 0.1 * cp.sum(cp.abs(u)),
                      [x[0] == c[:2].numpy(), *(x[i + 1] == a[:2, :2] @ x[i] + u[i] for i in range(2)), *(cp.norm(u[i]) <= 0.2 + i for i in range(3))])),
    "complex": ([[4]],
        lambda z: (fn.SquaredL2()(Z @ z - b) + fn.L1(0.3)(z), [z[0] == 1j, fn.LInf()(z[1:]) <= 0.2]),
        lambda z: (cp.sum_squares(Z.numpy() @ z - b.numpy()) / 2 + 0.3 * cp.norm1(z), [z[0] == 1j, cp.max(cp.abs(z[1:])) <= 0.2])),
    "real under complex data": ([(4,)],
        lambda x: (fn.SquaredL2()(op.FFT((4,))(x) - Z[0]) + fn.Hinge()(A @ x), []),
        lambda x: (cp.sum_squares(F @ x - Z[0].numpy()) / 2 + cp.sum(cp.pos(1 - a @ x)), [])),
    "real beside complex": ([[4], (4,), ()],
        lambda z, x, t: (fn.SquaredL2()(z - Z[1]) + near(x) + t, [fn.L2()(z - x) <= t, x >= 0]),
        lambda z, x, t: (cp.sum_squares(z - Z[1].numpy()) / 2 + cp_near(x) + t, [cp.norm(z - x) <= t, x >= 0])),
}
# fmt: on


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PROBLEMS)
def test_solution_objective_and_multipliers_are_clarabels(name):
    shapes, ours, theirs = PROBLEMS[name]
    variables = [ta.Variable(*shape, complex=isinstance(shape, list)) for shape in shapes]
    objective, constraints = ours(*variables)
    problem = ta.Problem(objective, constraints)
    solution = ta.solve(problem, on_failure="raise")
    peers = [cp.Variable(tuple(shape), complex=isinstance(shape, list)) for shape in shapes]
    cost, rows = theirs(*peers)
    value = cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    for x, peer in zip(solution.x if len(shapes) > 1 else [solution.x], peers, strict=True):
        assert x.is_complex() == peer.is_complex()
        np.testing.assert_allclose(x[0], peer.value, atol=2e-4)
    np.testing.assert_allclose(solution.objective, [value], rtol=1e-4)
    np.testing.assert_allclose(solution.value(objective), [value], rtol=1e-4)
    for constraint, row in zip(constraints, rows, strict=True):
        assert solution.multiplier(constraint).shape == (1, *row.shape)
        np.testing.assert_allclose(solution.multiplier(constraint)[0], row.dual_value, atol=1e-3)
    assert solution.guarantee.holds
    assert all(word in ta.explain(problem) for word in ("Splitting", "Solver", "Linear solve", "Polish"))


def shrinkage(matrix, center, weight, limit, extra):
    x = ta.Variable(4)
    penalty = x[0] + 1 + (fn.L1(0.2)(x) if extra else 0)
    objective = fn.SquaredL2()(matrix @ (x - center)) + ta.per_sample(weight) * penalty
    constraints = [x <= limit, x.sum() == -1]
    solution = ta.solve(ta.Problem(objective, constraints), tol=1e-9, on_failure="ignore")
    return solution, [
        solution.x,
        solution.value(matrix @ x),
        solution.objective,
        *map(solution.multiplier, constraints),
    ]


def draw():
    return [A.clone(), 2 * noise(3, 4), torch.tensor([0.5, 1.0, 2.0]).double(), torch.tensor(0.3).double()]


@pytest.mark.parametrize("extra", [False, True], ids=["qp", "general"])
def test_everything_that_a_solution_gives_is_differentiable(extra):
    data = [t.requires_grad_() for t in draw()]
    directions = [noise(2, *t.shape)[0] for t in data]

    def losses(step):
        moved = [t + step * d for t, d in zip(data, directions, strict=True)]
        return [(t * noise(*t.shape)).sum() for t in shrinkage(*moved, extra)[1]]

    with torch.no_grad():
        differences = [(up - down) / 2e-4 for up, down in zip(losses(1e-4), losses(-1e-4), strict=True)]
    for loss, difference in zip(losses(0), differences, strict=True):
        slopes = torch.autograd.grad(loss, data, retain_graph=True)
        assert difference.abs() > 1e-3
        assert sum((g * d).sum() for g, d in zip(slopes, directions, strict=True)).item() == pytest.approx(
            float(difference), 1e-3
        )


@pytest.mark.parametrize("extra", [False, True], ids=["qp", "general"])
def test_a_bad_sample_reaches_no_other_and_no_shared_gradient(extra):
    found = []
    for poison in (torch.nan, 0.0):
        matrix, center, weight, limit = draw()
        center[1, 2] = poison
        solution, results = shrinkage(matrix.requires_grad_(), center, weight, limit.requires_grad_(), extra)
        sum(t[::2].sum() for t in results).backward()
        assert solution.status.tolist() == [0, ta.Status.NON_FINITE * (poison != 0), 0]
        assert all(t[1].isnan().all() == (poison != 0) for t in results)
        found.append([*(t[::2] for t in results), matrix.grad, limit.grad])
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


def test_crossed_bounds_and_a_negative_radius_fail_their_own_sample():
    x, limit = ta.Variable(4), torch.tensor([1.0, -1.0]).double()
    for constraints in ([x >= 0, x <= limit[:, None]], [fn.L2()(x) <= limit]):
        solution = ta.solve(ta.Problem(near(x) + fn.L1(0.1)(x), constraints), on_failure="ignore", max_iter=200)
        assert solution.converged.tolist() == [True, False]


def test_a_zero_divisor_and_a_nan_weight_fail_their_own_sample():
    x, center = ta.Variable(4), c.clone().requires_grad_()
    divisor, weight = torch.tensor([[2.0], [0.0], [1.0]]), torch.tensor([1.0, 1.0, torch.nan])
    solution = ta.solve(ta.Problem(weight * fn.SquaredL2()((x - center) / divisor), [x <= 9]), on_failure="ignore")
    assert solution.status.tolist() == [0, ta.Status.NON_FINITE, ta.Status.NON_FINITE]
    torch.testing.assert_close(torch.autograd.grad(solution.x[0].sum(), center)[0], torch.ones_like(c))


def test_the_active_bounds_of_a_quadratic_program_hold_exactly():
    x, y = ta.Variable(30), noise(8, 30)
    found = ta.solve(ta.Problem(fn.SquaredL2()(x - y), [x.sum() == 1, x >= 0])).x
    assert (found == 0).equal(fn.Simplex().prox(y, 1.0) == 0)


def test_a_scalar_takes_one_datum_for_each_sample():
    t, center = ta.Variable(), torch.tensor([3.0, -3.0, 0.5])
    solution = ta.solve(ta.Problem(fn.SquaredL2(center=center)(t) + fn.L1()(t), [t <= ta.per_sample([1.0, 0, 9])]))
    torch.testing.assert_close(solution.x, torch.tensor([1.0, -2.0, 0.0]), atol=1e-3, rtol=0)


def test_masked_entries_may_be_nan_and_bounds_infinite():
    x, y = ta.Variable(3), torch.tensor([[1.0, torch.nan, 3.0]], requires_grad=True)
    objective = fn.SquaredL2()(op.Mask(~y.isnan())(x - y)) + fn.SquaredL2()(x)
    solution = ta.solve(ta.Problem(objective, [x <= torch.tensor([torch.inf, torch.inf, 1.0])]))
    torch.testing.assert_close(solution.x, torch.tensor([[0.5, 0.0, 1.0]]), atol=1e-3, rtol=0)
    torch.testing.assert_close(
        torch.autograd.grad(solution.x.sum(), y)[0], torch.tensor([[0.5, 0, 0]]), atol=1e-3, rtol=0
    )


def test_a_problem_is_a_module_that_sees_its_parameters_change():
    x, weight, divisor = ta.Variable(2), *(torch.nn.Parameter(torch.tensor(v)) for v in (1.0, 2.0))
    problem = ta.Problem(fn.SquaredL2()(x / divisor - torch.tensor([4.0, 0.5])) + weight * fn.L1()(x))
    assert set(problem.parameters()) == {weight, divisor}
    torch.testing.assert_close(ta.solve(problem).x, torch.tensor([[4.0, 0.0]]), atol=1e-2, rtol=0)
    with torch.no_grad():
        weight.fill_(0.25), divisor.fill_(1.0)
    torch.testing.assert_close(ta.solve(problem.double()).x, torch.tensor([[3.75, 0.25]]).double(), atol=1e-4, rtol=0)


def test_pickles_copies_and_warm_starts():
    x = state = ta.Variable(4)
    for _ in range(400):
        state = state + 1e-3
    limit = x <= 0.2
    problem = ta.Problem(near(state) + fn.L2(0.3)(A @ x), [limit])
    solution = ta.solve(problem)
    saved = pickle.loads(pickle.dumps(solution))
    for other in (saved, ta.solve(copy.deepcopy(problem)), ta.solve(pickle.loads(pickle.dumps(problem)), init=saved)):
        torch.testing.assert_close(other.value(state), solution.x + 0.4, atol=1e-4, rtol=0)
        torch.testing.assert_close(other.multiplier(limit), solution.multiplier(limit), atol=1e-4, rtol=0)
    assert other.iterations < solution.iterations


class Projection(ta.Layer):
    """Onto the simplex."""

    def __init__(self, solver=None, **options):
        super().__init__(solver, **options)
        self.weight = torch.nn.Parameter(torch.tensor(1.0))

    def problem(self, y):
        self.x = x = ta.Variable(y.shape[-1])
        self.budget = x.sum() == 1
        return ta.Problem(self.weight * fn.SquaredL2()(x - y), [self.budget, x >= 0])


SOLVERS = [ta.ADMM, ta.DouglasRachford, ta.ProximalADMM, ta.VariableMetricADMM]


@pytest.mark.parametrize("solver", [None, *SOLVERS, ta.SequentialADMM, ta.InertialADMM, "unrolled", "staged"])
def test_a_layer_with_any_solver_and_leading_axes(solver):
    if isinstance(solver, str):
        per_stage = {"weight": torch.nn.Parameter(torch.tensor(1.0))} if solver == "staged" else None
        layer = Projection(ta.Unrolled(ta.DouglasRachford(step=1.0), 20, keep_stages=True, per_stage=per_stage))
    else:
        layer = Projection(solver and solver())
    y = noise(2, 3, 4).requires_grad_()
    solution, expected = layer.solve(y), fn.Simplex(dim=-1).prox(y, 1.0)
    torch.testing.assert_close(solution.x, expected, atol=1e-3, rtol=0)
    slopes = [torch.autograd.grad(x.square().sum(), y)[0] for x in (solution.x, expected)]
    torch.testing.assert_close(*slopes, atol=1e-3, rtol=0)
    if solver != "staged":
        torch.testing.assert_close(solution.value(2 * layer.x[0]), 2 * solution.x[..., 0])
        torch.testing.assert_close(solution.multiplier(layer.budget), (y - expected).amax(-1), atol=1e-3, rtol=0)
    assert solution.stages is None or solution.stages[-1].equal(solution.x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_data_decide_the_dtype_and_one_sample_needs_no_batch_axis(dtype):
    layer = Projection()
    solution = layer.solve(torch.tensor([2.0, 1.5, 0.0], dtype=dtype))
    torch.testing.assert_close(solution.x, torch.tensor([0.75, 0.25, 0.0], dtype=dtype))
    assert solution.multiplier(layer.budget).shape == solution.objective.shape == ()
    assert layer(torch.zeros(0, 3, dtype=dtype)).shape == (0, 3)


class PositivePart(fn.Function):
    """A user's function, whose tensor the library does not know of."""

    convex = True

    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self, x):
        return (self.weight * x.relu()).sum(1)

    def prox(self, v, step):
        return v - torch.minimum(v.relu(), torch.as_tensor(step).reshape(-1, 1) * self.weight)


def test_a_users_function_and_operator_act_as_the_catalogues_do():
    x, weight = ta.Variable(4), torch.tensor([[0.2], [0.5]], dtype=torch.float64, requires_grad=True)
    own = PositivePart(weight)(op.Linear(lambda v: v @ A.T, 4)(x) + 1)
    known = fn.Quantile(0.0, weight=weight)(A @ x + 1)
    found = [ta.solve(ta.Problem(near(x) + 2 * term, [x <= 1])).x for term in (own, known)]
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), weight) for x in found), atol=1e-4, rtol=0)


def test_torch_func_and_fake_cuda_tensors():
    def project(y):
        x = ta.Variable(4)
        return ta.solve(ta.Problem(fn.SquaredL2()(x - y), [x.sum() == 0, fn.L2()(x[1:]) <= 99]), **options).x[0]

    options = {}
    centring = torch.eye(4).double() - 0.25
    torch.testing.assert_close(torch.func.vmap(torch.func.jacrev(project))(Y)[1], centring, atol=1e-5, rtol=0)
    options = {"tol": 0, "max_iter": 2}
    if torch.backends.cuda.is_built() and not OLD_TORCH:
        with FakeTensorMode():
            assert project(torch.zeros(4, device="cuda")).is_cuda


def test_code_that_closes_over_its_data_decides_batch_and_dtype():
    x, centers = ta.Variable(4), noise(3, 4)
    smooth = fn.Smooth(lambda v: ((v - centers) @ A.T).square().sum(1), convex=True)
    torch.testing.assert_close(ta.solve(ta.Problem(smooth(x), [x >= -9])).x, centers, atol=1e-4, rtol=0)
