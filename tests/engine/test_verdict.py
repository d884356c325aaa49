"""No method grades its own answer: a solver that claims a wrong point is not believed, whatever is wrong with it."""

import math
from typing import NamedTuple

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import Status
from torch_admm import functions as fn
from torch_admm import operators as op


def tensor(*rows):
    return torch.tensor(rows, dtype=torch.float64)


class Claim(NamedTuple):
    blocks: tuple
    dual: torch.Tensor


class Boaster(ta.Solver):
    """Stays where it is put, and says that its residual is zero."""

    def __init__(self, blocks, dual, **options):
        super().__init__(**{"max_iter": 10, "on_failure": "ignore", **options})
        self.claim = Claim(tuple(blocks), dual)

    def init(self, problem, warm=None):
        return self.claim

    def step(self, problem, state):
        return state

    def read(self, problem, state):
        return state

    def assess(self, problem, state):
        return ta.Assessment(torch.zeros_like(state.dual[:, 0]))


@torch.no_grad()
def believed(problem, x, dual, z=None, **options):
    x, dual = tensor(x), tensor(dual)
    z = tensor(z) if z is not None else x if problem.A is None else problem.A(x)
    return bool(Boaster((z, x), dual, **options)(problem).converged)


# Minimise ½‖x − (3, 0.5)‖² + ‖x‖₁, and the same with x₀ + x₁ ≤ 1 in place of the norm.
SHRINK = ta.Composite(fn.SquaredL2(center=tensor([3, 0.5])), fn.L1())
BUDGET = ta.Composite(fn.SquaredL2(center=tensor([3, 0.5])), fn.Box(None, 1.0), tensor([1, 1]))


@pytest.mark.parametrize("tol", [None, 0])
def test_a_solution_is_believed_and_a_point_beside_it_is_not(tol):
    assert believed(SHRINK, [2, 0], [1, 0.5], tol=tol)
    assert believed(BUDGET, [1.75, -0.75], [1.25], tol=tol)
    assert not believed(SHRINK, [2.001, 0], [1, 0.5], tol=tol)
    assert not believed(SHRINK, [2, 0.001], [1, 0.5], tol=tol)


def test_a_stationary_point_must_be_feasible():
    assert not believed(BUDGET, [1.76, -0.74], [1.24], z=[1])


def test_a_multiplier_must_be_a_subgradient():
    # Each balances the gradient. The first pushes where nothing is in the way, and the second pulls.
    assert not believed(BUDGET, [1, -1.5], [2])
    assert not believed(ta.Composite(fn.SquaredL2(), fn.Box(None, 1.0), tensor([1, 1])), [0.5, 0.5], [-0.5])


@pytest.mark.parametrize("slope", [1.0, 1e-12])
@pytest.mark.parametrize("direct", [True, False])
def test_an_entry_that_only_a_linear_term_touches_cannot_hide(slope, direct):
    def claim(first):
        f = fn.Linear(tensor([first, 1]))
        if direct:
            return believed(ta.Composite(f, fn.Box(tensor([-math.inf, 1]), None)), [0, 1], [-first, -1])
        return believed(ta.Composite(f, fn.Box(1.0, 2.0), tensor([0, 1])), [0, 1], [-1])

    assert claim(0.0)
    assert not claim(slope)


@pytest.mark.parametrize("far", [1e8, 1e14, 1e28])
def test_a_run_that_has_flown_off_does_not_pass(far):
    start = tensor([1, 1])
    assert not believed(ta.Composite(fn.Zero(), fn.LogBarrier(), x0=start), [far, far], [-1 / far, -1 / far])
    assert not believed(ta.Composite(fn.LogSumExp(), fn.Zero(), x0=start), [-far, -far], [0, 0])
    flat = fn.Quadratic(tensor([1, -1], [-1, 1]), tensor([-1, -1]))
    assert not believed(ta.Composite(flat, fn.Zero()), [far, far], [0, 0])
    # x₀ − x₁ must be both 0 and 1.
    bounds = tensor([0, 1])
    contradiction = ta.Composite(fn.Zero(), fn.Box(bounds, bounds), tensor([1, -1], [1, -1]))
    assert not believed(contradiction, [far + 0.5, far], [0, 0], z=[0, 1])


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_multipliers_that_cancel_each_other_excuse_no_gap(level):
    """Minimise −x₀ subject to x₀ + x₁ = level, which is stated twice, and x₂ = 1. It is unbounded."""
    A, bounds = tensor([1, 1, 0], [1, 1, 0], [0, 0, 1]), tensor([level, level, 1])
    rows = fn.Translated(fn.Box(0.0, 0.0), bounds)
    for g in (rows, fn.Box(bounds, bounds)):
        problem = ta.Composite(fn.Linear(tensor([-1, 0, 0])), g, A)
        assert not believed(problem, [1e4, level - 1e4, 1], [1e15, -1e15, 0])


def test_the_objective_must_be_finite():
    # At −1 the gradient of this code is zero, and its value is NaN.
    problem = ta.Composite(fn.Smooth(lambda w: -(w.log() + w).sum(1), convex=True), fn.Zero(), x0=tensor([1]))
    assert not believed(problem, [-1], [0])


def test_every_block_and_the_constraint_count():
    problem = ta.Constrained([ta.Block(fn.L1()), ta.Block(fn.SquaredL2())], b=tensor([3, 0.5]))

    def claim(first, second, dual):
        return bool(Boaster((tensor(first), tensor(second)), tensor(dual))(problem).converged)

    assert claim([2, 0], [1, 0.5], [-1, -0.5])
    assert not claim([2.1, 0], [1, 0.5], [-1, -0.5])
    assert not claim([1.9, 0], [1.1, 0.5], [-1.1, -0.5])


@pytest.mark.parametrize(("weight", "right"), [(3.1, True), (2.99, False)])
def test_a_block_at_zero_is_judged_too(weight, right):
    problem = ta.Constrained([ta.Block(fn.L1(weight)), ta.Block(fn.SquaredL2())], b=tensor([3, 0.5]))
    with torch.no_grad():
        assert Boaster((tensor([0, 0]), tensor([3, 0.5])), tensor([-3, -0.5]))(problem).converged == right


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_solution_at_the_tip_of_homogeneous_constraints_passes_at_once(dtype):
    x, z = ta.Variable(2), ta.Variable(2)
    solution = ta.solve(ta.Problem(fn.SquaredL2()(z + 5), [op.Diagonal(tensor([1, 2])[0].to(dtype))(x) == z, x >= 0]))
    assert solution.converged and solution.iterations <= 25 and solution.x[1].abs().max() < 1e-6


def test_a_local_minimum_of_a_nonconvex_problem_passes():
    problem = ta.Composite(fn.SquaredL2(center=tensor([3, 0.5])), fn.Sparse(1))
    assert believed(problem, [0, 0.5], [3, 0])
    assert not believed(problem, [0, 0.6], [3, -0.1])


class Hasty(ta.DouglasRachford):
    """Says that it has converged at every test."""

    def assess(self, problem, state):
        found = super().assess(problem, state)
        return found._replace(residual=0 * found.residual)


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_a_rejected_sample_goes_on_to_the_right_answer(backward):
    center = tensor([3, 0.5], [0, 0], [-4, 2]).requires_grad_()
    solution = Hasty(step=0.3, history=True, backward=backward)(ta.Composite(fn.SquaredL2(center=center), fn.L1()))
    assert solution.converged.all()
    assert_close(solution.x, tensor([2, 0], [0, 0], [-3, 1]), atol=1e-5, rtol=0)
    assert_close(torch.autograd.grad(solution.x.sum(), center)[0], tensor([1, 0], [0, 0], [1, 1]), atol=1e-4, rtol=0)
    assert solution.iterations[1] == 1 < solution.iterations[0]
    assert len(solution.history["residual"]) == solution.iterations.max()


def test_a_rejected_sample_with_no_iterations_left_has_failed():
    with pytest.warns(ta.ConvergenceWarning, match="1 of 1 samples reached max_iter=1 "):
        solution = Hasty(step=0.3, max_iter=1)(SHRINK)
    assert solution.status == Status.MAX_ITER and solution.residual > 1e-2


def test_an_operator_whose_matrix_is_wrong_does_not_fool_the_verdict(monkeypatch):
    from torch_admm.form import algebra

    entries = algebra.entries
    monkeypatch.setattr(algebra, "entries", lambda *arguments: entries(*arguments).scaled(1.5))
    center = tensor([3, 0.5]).requires_grad_()
    solution = ta.solve(ta.Composite(fn.SquaredL2(center=center), fn.Box(None, 1.0), op.Matrix(tensor([1, 1]))))
    assert_close(solution.x, tensor([1.75, -0.75]), atol=1e-4, rtol=0)
    assert_close(torch.autograd.grad(solution.x[0, 0], center)[0], tensor([0.5, -0.5]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(20))
def test_the_verdict_believes_what_the_quadratic_kernel_does(seed):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, dtype=torch.float64, generator=generator)

    root, column, row = draw(6, 6), 10 ** draw(6), 10 ** draw(9)
    P, q = column[:, None] * (root @ root.T + 10.0 ** -(seed % 5) * torch.eye(6)) * column, column * draw(6)
    A, u = row[:, None] * draw(9, 6) * column, row * draw(9).abs()
    solution = ta.layers.QP().solve(P, q, A, -u, u)
    problem = ta.Composite(fn.Quadratic(P, q), fn.Box(-u, u), A)
    assert solution.converged and believed(problem, solution.x.tolist(), solution.dual.tolist())
    assert not believed(problem, (1.01 * solution.x).tolist(), solution.dual.tolist())
