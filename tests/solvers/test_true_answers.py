"""Ordinary problems on which one method or another could pass a wrong point or a wrong gradient for a right one."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import Status
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm._core.extras import declined

F32, F64 = torch.float32, torch.float64
both_dtypes = pytest.mark.parametrize("dtype", [F32, F64])


def tensor(values, dtype=F64):
    return torch.tensor(values, dtype=dtype)


@pytest.fixture(params=["compiled", "torch"])
def _either_route(request):
    with declined(request.param == "torch"):
        yield


either_route = pytest.mark.usefixtures("_either_route")


@either_route
def test_two_matrix_inequalities():
    F, P = tensor([[-1, -2, -3, -1], [-1, 1, 2, -2]]), ta.Variable(2, 2)
    solution = ta.solve(ta.Problem(-P.trace(), [fn.PSD()(torch.eye(4, dtype=F64) - F.T @ P @ F), fn.PSD()(P)]))
    assert_close(solution.x[0], (F @ F.T).inverse(), atol=1e-6, rtol=0)


@either_route
@pytest.mark.parametrize("seed", range(3))
def test_the_semidefinite_program_of_lqr_solves_the_riccati_equation(seed):
    torch.manual_seed(seed)
    n, m, P = 3, 2, ta.Variable(3, 3)
    A, B = torch.randn(n, n, dtype=F64) / 2, torch.randn(n, m, dtype=F64)
    AB, padded = torch.cat([A, B], 1), torch.eye(n, n + m, dtype=F64)
    bellman = torch.eye(n + m, dtype=F64) + AB.T @ P @ AB - padded.T @ P @ padded
    solution = ta.solve(ta.Problem(-P.trace(), [fn.PSD()(bellman), fn.PSD()(P)]))
    riccati = torch.eye(n, dtype=F64)
    for _ in range(500):
        gain = torch.linalg.solve(torch.eye(m, dtype=F64) + B.T @ riccati @ B, B.T @ riccati @ A)
        riccati = torch.eye(n, dtype=F64) + A.T @ riccati @ (A - B @ gain)
    assert_close(solution.x[0], riccati, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("start", [None, 1.0, -3.0])
def test_a_logarithm_beside_a_bound(start):
    w = ta.Variable(1, x0=None if start is None else tensor([start]))
    cost = fn.Smooth(lambda w: (10 * w - w.log()).sum(1), convex=True)(w)
    solution = ta.solve(ta.Problem(cost, [w >= tensor([0.0])]))
    assert_close(solution.x, tensor([[0.1]]), atol=1e-6, rtol=0)
    assert solution.objective.item() == pytest.approx(1 + math.log(10))


@both_dtypes
@pytest.mark.parametrize("solver", [ta.solve, ta.ADMM(polish=False)], ids=["default", "iteration"])
def test_log_utility_on_a_simplex_is_proportional_to_its_weights(dtype, solver):
    weights, w = (torch.rand(8, 5, dtype=dtype) + 0.02).requires_grad_(), ta.Variable(5)
    utility = fn.Smooth(lambda w: -(weights * w.log()).sum(1), convex=True)
    x, expected = solver(ta.Problem(utility(w), [fn.Simplex()(w)])).x, weights / weights.sum(1, keepdim=True)
    assert_close(x, expected, atol=1e-3 if dtype == F32 else 1e-5, rtol=0)
    assert_close(*(torch.autograd.grad(t[:, 0].sum(), weights)[0] for t in (x, expected)), atol=5e-3, rtol=0)


@pytest.mark.parametrize("rules", [lambda w: [fn.Simplex()(w)], lambda w: [w >= 0, w.sum() == 1, fn.L2()(w) <= 2]])
def test_a_logarithm_needs_no_start_inside_its_domain(rules):
    w, returns = ta.Variable(2), tensor([[1.5, 1], [0.6, 1]])
    growth = fn.Smooth(lambda z: -z.log().mean(1), convex=True)(returns @ w)
    assert_close(ta.solve(ta.Problem(growth, rules(w))).x, tensor([[0.25, 0.75]]), atol=1e-5, rtol=0)


@either_route
@both_dtypes
def test_a_forgotten_bound_is_unbounded(dtype):
    y = ta.Variable(2)
    problem = ta.Problem(y.sum(), [y[1:] >= tensor([1], dtype), y[1] <= 2])
    assert ta.solve(problem, on_failure="ignore").status == Status.UNBOUNDED


@either_route
@pytest.mark.parametrize("rules", [lambda x, y: [], lambda x, y: [y[0] - y[1] <= x[0]], lambda x, y: [y <= 3]])
def test_log_sum_exp_is_soon_found_unbounded(rules):
    x, y = ta.Variable(2), ta.Variable(2)
    problem = ta.Problem(fn.Hinge(tensor([1, -1]))(x) + fn.LogSumExp()(y), rules(x, y))
    solution = ta.solve(problem, on_failure="ignore")
    assert solution.status == Status.UNBOUNDED and solution.iterations <= 400


@either_route
@both_dtypes
def test_a_barrier_alone_does_not_converge(dtype):
    problem = ta.Problem(fn.LogBarrier(torch.ones(2, dtype=dtype))(ta.Variable(2)))
    assert ta.solve(problem, max_iter=700, on_failure="ignore").status != Status.CONVERGED


LEAST_SQUARES = {
    "free": lambda A, b, x: ta.solve(ta.Problem(fn.SquaredL2()(A @ x - b))),
    "bounds": lambda A, b, x: ta.solve(ta.Problem(fn.SquaredL2()(A @ x - b), [x >= 0])),
    "rows": lambda A, b, x: ta.solve(ta.Problem(fn.SquaredL2()(A @ x - b), [x >= 0, x.sum() <= 100])),
    "lasso": lambda A, b, x: ta.layers.Lasso(A, 0.0).solve(b[None]),
    "QP": lambda A, b, x: ta.layers.QP().solve(A.T @ A, -(A.T @ b)[None], None, 0, None),
}


@either_route
@pytest.mark.parametrize("form", LEAST_SQUARES)
def test_nearly_dependent_columns(form):
    A = tensor([[1, 1], [1, 1 + 1e-5]])
    b = (A @ tensor([1, 2])).requires_grad_()
    x = LEAST_SQUARES[form](A, b, ta.Variable(2)).x
    assert_close(x, tensor([[1, 2]]), atol=1e-3 if form == "QP" else 1e-6, rtol=0)
    assert_close(torch.autograd.grad(x[0, 0], b)[0], tensor([100001, -100000]), atol=0, rtol=1e-3)


@either_route
@pytest.mark.parametrize("form", ["free", "bounds", "rows", "lasso"])
def test_least_squares_hold_to_a_condition_number_of_ten_million(form):
    U, V = (torch.linalg.qr(torch.randn(rows, 12, dtype=F64)).Q for rows in (20, 12))
    A, truth = U * torch.logspace(0, -7, 12, dtype=F64) @ V.T, torch.rand(12, dtype=F64) + 0.2
    b = (A @ truth).requires_grad_()
    x = LEAST_SQUARES[form](A, b, ta.Variable(12)).x[0]
    assert_close(x, truth, atol=1e-5, rtol=0)
    gradient, expected = torch.autograd.grad(x[0], b)[0], torch.linalg.pinv(A)[0]
    assert (gradient - expected).norm() < 1e-3 * expected.norm()


def test_ill_conditioned_least_squares_with_active_bounds_are_scipys():
    nnls = pytest.importorskip("scipy.optimize").nnls
    U, V = (torch.linalg.qr(torch.randn(rows, 10, dtype=F64)).Q for rows in (16, 10))
    A, x = U * torch.logspace(0, -6, 10, dtype=F64) @ V.T, ta.Variable(10)
    b = (torch.rand(6, 10, dtype=F64) - 0.1) @ A.T
    expected = tensor(np.array([nnls(A.numpy(), one.numpy())[0] for one in b]))
    assert (expected == 0).any()
    assert_close(LEAST_SQUARES["bounds"](A, b, x).x, expected, atol=1e-5, rtol=0)


@either_route
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("dtype", "large"), [(F32, 1e6), (F32, 1e10), (F64, 1e6), (F64, 1e14)])
@pytest.mark.parametrize("small", [[[-5, 0], [0, 1]], [[1, 2], [2, 1]]])
def test_a_large_entry_hides_no_negative_curvature(dtype, large, small, sparse):
    P = torch.block_diag(tensor([[large]], dtype), tensor(small, dtype))
    with pytest.warns(ta.ConvergenceWarning, match="not positive semidefinite"):
        solution = ta.layers.QP().solve(P.to_sparse() if sparse else P, torch.zeros(3, dtype=dtype), None, -1, 1)
    assert solution.status == Status.INVALID and not solution.guarantee.holds


def test_faint_negative_curvature_is_found_in_an_operator():
    # The differences' Gram matrix has the eigenvalue 0.
    D = op.Gradient((400,))
    P = op.Linear(lambda x: D.adjoint(D(x)) - 3e-4 * x, 400)
    solution = ta.layers.QP(on_failure="ignore").solve(P, torch.zeros(400, dtype=F64), None, -1, 1)
    assert solution.status == Status.INVALID


@pytest.mark.parametrize(("upper", "status"), [(0.99, Status.INFEASIBLE), (1.5, Status.UNBOUNDED)])
def test_a_falling_ray_counts_only_beside_a_feasible_point(upper, status):
    A = tensor([[0, 1, 1], [0, 1, 0], [0, 0, 1]]).to_sparse()
    l, u = tensor([2, -math.inf, -math.inf]), tensor([math.inf, 1, upper])
    layer = ta.layers.QP(kernel=False, on_failure="ignore")
    assert layer.solve(torch.zeros(3, 3, dtype=F64).to_sparse(), tensor([-1e4, 0, 0]), A, l, u).status == status


@pytest.mark.parametrize(
    ("dtype", "offset", "solver"),
    [(F32, 1e5, ta.solve), (F32, -1e3, ta.solve), (F32, 1e4, ta.ADMM(polish=False)), (F64, 1e7, ta.ADMM(polish=False))],
)
def test_an_offset_leaves_a_robust_fit_as_good(dtype, offset, solver):
    picture = torch.nn.functional.pad(torch.ones(20, 20), (10,) * 4) + 0.3 * torch.randn(40, 40)
    y, x, differences = picture.to(dtype) + offset, ta.Variable(40, 40), op.Gradient((40, 40))

    def objective(y):
        fit = solver(ta.Problem(fn.L1()(x - y) + fn.L1(0.5)(differences(x)))).x.double()
        return float((fit - y.double()).abs().sum() + 0.5 * differences(fit).abs().sum())

    assert objective(y) == pytest.approx(objective(y - offset), rel=2e-3 if dtype == F32 else 1e-5)


@either_route
@pytest.mark.parametrize("seed", range(6))
def test_a_norm_at_its_kink_has_the_gradient_of_an_equality(seed):
    torch.manual_seed(seed)
    A, c = (torch.randn(2, 4, dtype=F64), torch.randn(4, dtype=F64)) if seed else (tensor([[1, 1]]), tensor([1, 2]))
    x, c = ta.Variable(len(c)), c.requires_grad_()
    solution = ta.solve(ta.Problem(fn.L2()(A @ x - 2) + fn.SquaredL2(0.01)(x - c)))
    projector = torch.eye(len(c), dtype=F64) - torch.linalg.pinv(A) @ A
    assert_close(torch.autograd.grad(solution.x[0, 0], c)[0], projector[0], atol=1e-6, rtol=0)


@either_route
@pytest.mark.parametrize(("dtype", "noise"), [(F64, 1e-8), (F64, 1e-12), (F32, 1e-6), (F32, 1e-8)])
def test_a_kink_that_is_only_just_rounded_acts_as_a_sharp_one(dtype, noise):
    M = torch.randn(6, 4, dtype=F64, generator=torch.Generator().manual_seed(0))
    expected = ta.layers.RobustPCA(0.4)(M)[0]
    assert_close(ta.layers.RobustPCA(0.4, noise=noise)(M.to(dtype))[0].double(), expected, rtol=0, atol=1e-3)


def test_a_weight_on_a_nuclear_norm_counts():
    X, Y = ta.Variable(2, 2), torch.diag(tensor([5, 1]))
    solution = ta.solve(ta.Problem(fn.SquaredL2()(X - Y) + 2 * fn.Nuclear(1.5)(X)))
    assert_close(solution.x[0], torch.diag(tensor([2, 0])), atol=1e-5, rtol=0)


@either_route
def test_an_exponential_cone_on_a_vector():
    x, c = ta.Variable(4), tensor([1, 2, 0, 7])
    solution = ta.solve(ta.Problem(fn.SquaredL2()(x - c), [fn.ExponentialCone()(x[:3])]))
    assert_close(solution.x, tensor([[0, 1, 1, 7]]), atol=1e-6, rtol=0)


@either_route
def test_a_faint_ridge_gives_its_gradient():
    x, c = ta.Variable(2), tensor([0.5, 0.0]).requires_grad_()
    rules = [fn.L2()(x) <= 10, x.sum() == 1]
    solution = ta.solve(ta.Problem(x.sum() + fn.SquaredL2(1e-9)(x - c), rules))
    assert_close(torch.autograd.grad(solution.x[0, 0], c)[0], tensor([0.5, -0.5]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("smoothing", [10, 1, 0.1, 0.01])
def test_smoothing_gives_the_gradient_of_the_barrier_problem(smoothing):
    q, A = tensor([-7, -7]).requires_grad_(), tensor([[5, 6], [1, 0], [0, 1]])
    x = ta.layers.QP(smoothing=smoothing)(
        torch.zeros(2, 2, dtype=F64), q, A, tensor([-math.inf, 0, 0]), tensor([4, 1, 1])
    )

    def derivatives(x):
        """Those of qᵀx − μ·Σ log(slack)."""
        rows = torch.cat([A, -A[1:]]) / (torch.cat([tensor([4, 1, 1]) - A @ x, x]))[:, None]
        return q.detach() + smoothing * rows.sum(0), smoothing * rows.T @ rows

    centre = tensor([0.2, 0.2])
    for _ in range(1000):
        slope, hessian = derivatives(centre)
        move = torch.linalg.solve(hessian, slope)
        centre = centre - move / (1 + (slope @ move / smoothing).sqrt())
    assert_close(torch.autograd.grad(x[0], q)[0], -hessian.inverse()[0], atol=1e-7, rtol=1e-4)


def test_smoothing_never_warns_on_knapsacks():
    values, weights = (10 * torch.rand(64, 12, dtype=F64)).requires_grad_(), 3 + 5 * torch.rand(2, 12, dtype=F64)
    A, upper = torch.cat([weights, torch.eye(12, dtype=F64)]), tensor([20] * 2 + [1] * 12)
    lower = tensor([-math.inf] * 2 + [0] * 12)
    ta.layers.QP(smoothing=0.1)(torch.zeros(12, 12, dtype=F64), -values, A, lower, upper)[:, 0].sum().backward()
    assert (values.grad[:, 0] > 0).all()


@pytest.mark.parametrize("size", [24, 40])
def test_isotropic_total_variation_has_the_gradient_of_clarabels_solution(size):
    cp = pytest.importorskip("cvxpy")
    rows = torch.linspace(0, 1, size, dtype=F64)
    y = torch.outer(rows, rows).sqrt() + (rows > 0.5) / 4 + 0.1 * torch.randn(size, size, dtype=F64)
    probe, X, Y = torch.randn_like(y), cp.Variable((size, size)), cp.Parameter((size, size))
    down, across = (
        cp.vstack([X[1:] - X[:-1], np.zeros((1, size))]),
        cp.hstack([X[:, 1:] - X[:, :-1], np.zeros((size, 1))]),
    )
    variation = cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), 2, 0))
    problem, ends = cp.Problem(cp.Minimize(cp.sum_squares(X) / 2 - cp.sum(cp.multiply(X, Y)) + 0.2 * variation)), []
    for step in (1e-5, -1e-5):
        Y.value = (y + step * probe).numpy()
        problem.solve("CLARABEL", **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13))
        ends.append(tensor(X.value))
    # The Jacobian of a prox is symmetric.
    expected = (ends[0] - ends[1]) / 2e-5
    for dtype, limit in ((F64, 0.01), (F32, 0.03)):
        given = y.to(dtype).requires_grad_()
        (gradient,) = torch.autograd.grad((ta.layers.TVDenoise(0.2)(given) * probe).sum(), given)
        assert (gradient - expected).norm() < limit * expected.norm()
