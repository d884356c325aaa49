"""Long, wide and sparse problems keep their direct method and their gradient on a GPU's branches."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from benchmarks.counting import Launches
from benchmarks.harness import without_kernels
from benchmarks.problem_set import CASES, dynamics
from torch_admm import functions as fn
from torch_admm.form.algebra import Explicit
from torch_admm.form.lifting import Lifted, described
from torch_admm.linalg.normal import NormalMatrix
from torch_admm.operators._entries import Limits
from torch_admm.solvers.direct import factoring

F64 = torch.float64


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


class Traffic(Launches):
    """It also counts the numbers that the operations write."""

    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if isinstance(result, torch.Tensor) and result.layout == torch.strided and not func.is_view:
            self.numbers += result.numel()
        return result


@contextlib.contextmanager
def as_on_a_gpu():
    with without_kernels(), Traffic() as counted:
        yield counted


def first_inputs(start, steps):
    A, B = (matrix.to(start) for matrix in dynamics())
    x, u = ta.Variable(steps + 1, 6), ta.Variable(steps, 3)
    constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, fn.L2Ball(0.3, dim=-1)(u)]
    solution = ta.solve(ta.Problem(fn.SquaredL2(2.0)(x) + fn.SquaredL2(2.0)(u), constraints))
    assert solution.converged.all() and solution.method.startswith("interior point")
    return solution.x[1][:, 0]


def riccati_gain():
    (A, B), cost = dynamics(), torch.eye(6, dtype=F64)
    for _ in range(400):
        gain = torch.linalg.solve(torch.eye(3) + B.T @ cost @ B, B.T @ cost @ A)
        cost = torch.eye(6) + A.T @ cost @ (A - B @ gain)
    return gain


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_a_long_control_problem_costs_in_proportion_to_its_length(device):
    # The first start leaves the limits slack. The second meets them, and is at rest long before step 100.
    start, weights, direction = normal(2, 6) * torch.tensor([[0.05], [2.0]]), normal(2, 3, seed=1), normal(6, seed=2)
    gain, short = riccati_gain(), first_inputs(start[1] + 1e-5 * torch.tensor([[1], [0], [-1]]) * direction, 100)
    assert short[1].norm().item() == pytest.approx(0.3)
    counts = []
    for steps in (400, 2000):
        given = start.to(device, copy=True).requires_grad_()
        with as_on_a_gpu() as counted:
            u = first_inputs(given, steps)
            (gradient,) = torch.autograd.grad(u, given, weights.to(device))
        assert_close(u.cpu(), torch.stack([-gain @ start[0], short[1]]), atol=1e-6, rtol=0)
        assert_close(gradient[0].cpu(), -weights[0] @ gain, atol=1e-6, rtol=0)
        assert_close(gradient[1].cpu() @ direction, (short[0] - short[2]) @ weights[1] / 2e-5, atol=1e-4, rtol=0)
        counts.append((counted.numbers, counted.operations.total()))
    assert counts[1][0] < 8 * counts[0][0] and counts[1][1] < 2 * counts[0][1]


@pytest.mark.parametrize("solver", [None, ta.ADMM], ids=["planned", "polished"])
@pytest.mark.parametrize("shared", [True, False])
def test_a_batch_without_room_keeps_its_direct_method(solver, shared, monkeypatch):
    """The fit of least absolute deviations passes through 8 of its 21 points, which gives x and its gradient."""
    monkeypatch.setattr(factoring, "_MOST_HELD", 2000)
    A, b, x = normal(1 if shared else 12, 21, 8), normal(12, 21, seed=1).requires_grad_(), ta.Variable(8)
    problem = ta.Problem(fn.L1()(A.squeeze(0) @ x - b))
    with as_on_a_gpu() as counted:
        solution = ta.solve(problem) if solver is None else solver()(problem)
        (gradient,) = torch.autograd.grad(solution.x.sum(), b)
    assert "interior" in solution.method
    assert counted.operations["linalg_cholesky_ex"] > 4 * (solution.iterations.max() - 20 * (solver is not None))
    met = ((A @ solution.x[..., None])[..., 0] - b).abs().argsort(1)[:, :8]
    exact = torch.linalg.solve(A.expand(12, -1, -1).take_along_dim(met[..., None], 1), b.gather(1, met))
    assert_close(solution.x, exact, atol=1e-8, rtol=0)
    assert_close(gradient, torch.autograd.grad(exact.sum(), b)[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize("batch", [1024, 16384])
def test_a_wide_batch_is_planned_for_the_interior_point(batch):
    x = ta.Variable(300)
    problem = ta.Problem(fn.L1()(normal(200, 300) @ x - normal(batch, 200)), [x >= 0, x <= 1])
    with as_on_a_gpu():
        assert "Solver: InteriorPoint" in ta.explain(problem)


def test_a_sparse_program_whose_factors_would_fill_takes_few_products(monkeypatch):
    n, generator = 1200, torch.Generator().manual_seed(0)
    monkeypatch.setattr(factoring, "_MOST_HELD", 50 * n)
    A = torch.zeros(n, n, dtype=F64).scatter_(1, torch.randint(n, (n, 4), generator=generator), normal(n, 4))
    P, q, weights = torch.diag(0.3 + normal(n).abs()), normal(n, seed=1).requires_grad_(), normal(n, seed=2)
    with as_on_a_gpu() as forward:
        solution = ta.layers.QP().solve(P.to_sparse(), q, A.to_sparse(), -1, 1)
    with as_on_a_gpu() as backward:
        (gradient,) = torch.autograd.grad((solution.x * weights).sum(), q)
    assert solution.method == "ADMM"
    image = A @ solution.x.detach()
    active, sides = A[(held := image.abs() > 1 - 1e-5)], image[held].sign()
    kkt = torch.cat([torch.cat([P, active.T], 1), torch.nn.functional.pad(active, (0, len(active)))])
    exact = torch.linalg.solve(kkt, torch.cat([-q, sides]))
    assert (A @ exact[:n]).abs().max() < 1 + 1e-9 and (exact[n:] * sides > 0).all()
    assert_close(solution.x.flatten(), exact[:n], atol=1e-5, rtol=0)
    assert_close(gradient, torch.autograd.grad(exact[:n] @ weights, q)[0], atol=1e-5, rtol=0)
    # Conjugate gradients to rounding, within the iteration and within GMRES, take several times as many.
    assert forward.operations.total() < 45_000 and backward.operations.total() < 35_000


@pytest.mark.parametrize("name", ["robust regression", "Markowitz", "max-cut", "control"])
def test_a_repeated_call_finds_its_matrices_and_their_analysis_in_three_reads(name):
    for seed in range(2):
        problem = CASES[name].problem(*CASES[name].data(8, seed=seed))
        form = factoring.Factoring(problem._split_for(ta.InteriorPoint()).bound()).form
        with as_on_a_gpu() as counted:
            lifted = Lifted(algebra := Explicit(form, Limits(2**26, 2**26)), described(form))
            assert algebra.normal(2**26, 1e18) and NormalMatrix.of(lifted.matrices, lifted.parts, 8, 2**26, 1e18)
    assert counted.reads.total() <= 3 and counted.operations.total() <= 120
