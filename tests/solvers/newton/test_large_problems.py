"""Problems with thousands of unknowns and sparse structure, against Clarabel. A direct method must end them."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm.solvers.newton.direct import Direct

cp = pytest.importorskip("cvxpy")
pytest.importorskip("numba")
pytest.importorskip("qdldl")

F64 = torch.float64


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


FACTORS, TURN, PUSH = normal(8, 1500) / 10, torch.linalg.qr(normal(4, 4)).Q, normal(4, 2)
TAILS = torch.arange(3000) % 1500
HEADS = (TAILS + 1 + torch.arange(3000) % 7) % 1500


def doubly_stochastic(M):
    if isinstance(M, np.ndarray):
        X = cp.Variable((40, 40))
        return X, cp.sum_squares(X - M) / 2, [X >= 0, cp.sum(X, 0) == 1, cp.sum(X, 1) == 1]
    X = ta.Variable(40, 40)
    return ta.Problem(fn.SquaredL2()(X - M), [X >= 0, X.sum(0) == 1, X.sum(1) == 1])


def gross_exposure(mean):
    if isinstance(mean, np.ndarray):
        w = cp.Variable(1500)
        return w, -mean @ w, [cp.sum(w) == 1, cp.norm1(w) <= 1.6, cp.norm(FACTORS.numpy() @ w) <= 0.03]
    w = ta.Variable(1500)
    return ta.Problem(-(mean * w).sum(), [w.sum() == 1, fn.L1()(w) <= 1.6, fn.L2()(FACTORS.to(mean) @ w) <= 0.03])


def factor_model(mean):
    if isinstance(mean, np.ndarray):
        w = cp.Variable(1500)
        return w, 50 * cp.sum_squares(FACTORS.numpy() @ w) + cp.sum_squares(w) - mean @ w, [cp.sum(w) == 1, w >= 0]
    w = ta.Variable(1500)
    risk = fn.SquaredL2(100.0)(FACTORS.to(mean) @ w) + fn.SquaredL2(2.0)(w)
    return ta.Problem(risk - (mean * w).sum(), [w.sum() == 1, w >= 0])


def control(start):
    if isinstance(start, np.ndarray):
        x, u = cp.Variable((401, 4)), cp.Variable((400, 2))
        steps = x[1:] == x[:-1] @ TURN.numpy().T + u @ PUSH.numpy().T
        return x, (cp.sum_squares(x) + cp.sum_squares(u)) / 2, [x[0] == start, steps, cp.norm(u, axis=1) <= 0.02]
    x, u = ta.Variable(401, 4), ta.Variable(400, 2)
    steps = x[1:] == x[:-1] @ TURN.T.to(start) + u @ PUSH.T.to(start)
    return ta.Problem(fn.SquaredL2()(x) + fn.SquaredL2()(u), [x[0] == start, steps, fn.L2Ball(0.02, dim=-1)(u)])


def robust_smoothing(y):
    if isinstance(y, np.ndarray):
        x = cp.Variable(3000)
        return x, cp.norm1(x - y) + 50 * cp.sum_squares(cp.diff(x, 2)), [x >= -0.2]
    x = ta.Variable(3000)
    return ta.Problem(fn.L1()(x - y) + fn.SquaredL2(100.0)(x.diff(n=2)), [x >= -0.2])


def storage(price):
    if isinstance(price, np.ndarray):
        u = cp.Variable(1200)
        return u, price @ u + cp.sum_squares(u) / 2, [cp.cumsum(u) + 1 >= 0, cp.cumsum(u) + 1 <= 3]
    u = ta.Variable(1200)
    level = u.cumsum(-1) + 1
    return ta.Problem((price * u).sum() + fn.SquaredL2()(u), [level >= 0, level <= 3])


def graph(y):
    if isinstance(y, np.ndarray):
        x = cp.Variable(1500)
        return x, cp.sum_squares(x - y) / 2 + 0.1 * cp.norm1(x[HEADS.numpy()] - x[TAILS.numpy()]), [cp.sum(x) == 0]
    x = ta.Variable(1500)
    return ta.Problem(fn.SquaredL2()(x - y) + fn.L1(0.1)(x[HEADS] - x[TAILS]), [x.sum() == 0])


def logistic(y):
    """It has no cone form, so Newton's method keeps the long rows apart."""
    if isinstance(y, np.ndarray):
        x = cp.Variable(1500)
        return x, cp.sum(cp.logistic(-FACTORS.numpy() @ x)) + cp.sum_squares(x - y) / 2, [cp.sum(x) == 300, x >= 0]
    x = ta.Variable(1500)
    return ta.Problem(fn.Logistic()(FACTORS.to(y) @ x) + fn.SquaredL2()(x - y), [x.sum() == 300, x >= 0])


CASES = {
    doubly_stochastic: (40, 40),
    gross_exposure: (1500,),
    factor_model: (1500,),
    control: (4,),
    robust_smoothing: (3000,),
    storage: (1200,),
    graph: (1500,),
    logistic: (1500,),
}


def reference(case, data):
    x, objective, constraints = case(data.numpy())
    with warnings.catch_warnings(action="ignore"):
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **tight)
    return torch.tensor(x.value)


def first(solution):
    return solution.x[0] if isinstance(solution.x, tuple) else solution.x


@pytest.mark.parametrize("case", CASES)
def test_the_solution_and_its_gradient_are_exact(case):
    data, direction = normal(2, *CASES[case], seed=1), normal(2, *CASES[case], seed=2)
    expected = reference(case, data[0])
    weights = normal(2, *expected.shape, seed=3)
    with torch.no_grad():
        above, below = (first(ta.solve(case(data + h * direction))) for h in (1e-6, -1e-6))
    for dtype, accuracy in ((F64, 1e-3), (torch.float32, 3e-2)):
        given = data.to(dtype, copy=True).requires_grad_()
        solution = ta.solve(case(given), max_iter=79)
        assert solution.converged.all()
        assert_close(first(solution)[0].double(), expected, atol=2e-5 * expected.abs().max(), rtol=0)
        (gradient,) = torch.autograd.grad((first(solution) * weights).sum(), given)
        assert_close((gradient * direction).sum(), ((above - below) * weights).sum() / 2e-6, atol=0, rtol=accuracy)


def test_samples_with_no_solution_are_certified():
    x, mean = ta.Variable(1200), normal(3, 1200)
    weight, total = torch.tensor([[1e4], [1e4], [1.0]], dtype=F64), torch.tensor([1.0, 2.0, 1.0], dtype=F64)
    objective = fn.LInf(weight)(x) - (mean * x).sum()
    problem = ta.Problem(objective, [x.sum() == total, x[:800].sum() <= 1, x[800:].sum() <= 0.5])
    status = ta.solve(problem, on_failure="ignore", max_iter=400).status
    assert status.tolist() == [ta.Status.CONVERGED, ta.Status.INFEASIBLE, ta.Status.UNBOUNDED]


@pytest.mark.parametrize("last_weight", [1e6, 0.0, -1e-4, -1.0])
def test_rows_kept_apart_give_the_solve_of_the_whole_matrix(last_weight):
    A = normal(4, 400)
    problem = ta.Composite(fn.SquaredL2(center=normal(2, 400)), fn.L1(), A)
    direct = Direct(problem.bound())
    assert direct.steps(10**12, 1) and direct.normal.apart.tolist() == [0, 1, 2, 3]
    w, sigma, right = (
        torch.tensor([[3.0, 0.0, 1e4, last_weight]] * 2, dtype=F64),
        normal(2, 400).abs(),
        normal(2, 400, seed=1),
    )
    matrix = torch.diag_embed(1 + sigma) + A.T @ (w[..., None] * A)
    definite = torch.linalg.eigvalsh(matrix)[:, :1] > 0
    assert definite.all() == (last_weight != -1)
    expected = torch.linalg.solve(matrix, right).where(definite, torch.nan)
    assert_close(direct.normal.factor([w], sigma)(right), expected, equal_nan=True, atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("excess", [0.0, 1e-2])
def test_marginals_that_agree_only_to_rounding_are_transported(dtype, excess):
    cost, a, b = normal(4, 30, 35).to(dtype), normal(4, 30).float().softmax(1), normal(4, 35).float().softmax(1)
    assert (a.double().sum(1) != b.double().sum(1)).all()
    P = ta.Variable(30, 35)
    problem = ta.Problem((cost * P).sum(), [P >= 0, P.sum(1) == a.to(dtype), P.sum(0) == b.to(dtype) * (1 + excess)])
    solution = ta.solve(problem, max_iter=40, on_failure="ignore")
    assert (solution.status == (ta.Status.INFEASIBLE if excess else ta.Status.CONVERGED)).all()
    if not excess:
        X, (a, b) = cp.Variable((30, 35)), (m[0].double().numpy() for m in (a, b))
        marginals = [X >= 0, cp.sum(X, 1) == a / a.sum(), cp.sum(X, 0) == b / b.sum()]
        best = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost[0].numpy(), X))), marginals).solve("CLARABEL")
        assert solution.objective[0].item() == pytest.approx(best, rel=1e-5)
