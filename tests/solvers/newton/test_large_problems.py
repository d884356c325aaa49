"""Problems with thousands of unknowns and sparse structure. A direct method must end them."""

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from benchmarks.large_set import CASES, exact
from torch_admm import functions as fn
from torch_admm.solvers.direct.factoring import Factoring

cp = pytest.importorskip("cvxpy")
pytest.importorskip("numba")
pytest.importorskip("qdldl")

F64 = torch.float64


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def flat(solution):
    return torch.cat([x.flatten(1) for x in (solution.x if isinstance(solution.x, tuple) else (solution.x,))], 1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_solution_and_its_gradient_are_exact(case):
    (data,), (direction,) = case.data(2, seed=1), case.data(2, seed=2)
    expected = exact(case, (data,))
    weights = normal(2, len(expected), seed=3)
    with torch.no_grad():
        above, below = (flat(ta.solve(case.problem(data + h * direction))) for h in (1e-6, -1e-6))
    for dtype, accuracy in ((F64, 1e-3), (torch.float32, 3e-2)):
        given = data.to(dtype, copy=True).requires_grad_()
        # The iteration's own first try of a direct method would come at 80.
        solution = ta.solve(case.problem(given), max_iter=79)
        assert solution.converged.all()
        assert_close(flat(solution)[0].double(), expected, atol=2e-5 * expected.abs().max(), rtol=0)
        (gradient,) = torch.autograd.grad((flat(solution) * weights).sum(), given)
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
    direct = Factoring(problem.bound())
    assert direct.newton_steps(10**12, 1) and direct.normal.layout.apart.rows.tolist() == [0, 1, 2, 3]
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
