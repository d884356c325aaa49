"""The general polish on problems of every form, against closed forms."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.operators import _entries
from torch_admm.solvers.direct import compiled, factoring
from torch_admm.solvers.direct.factoring import Factoring

F64 = torch.float64


def tensor(*values):
    return torch.tensor(values, dtype=F64)


@pytest.fixture(params=["compiled", "torch", "Newton"])
def every_method(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(compiled, "kernel", lambda: None)
    if request.param == "Newton":
        monkeypatch.setattr(Factoring, "interior", lambda *arguments, **options: None)


def cheapest(price, budget=1.0, scale=1.0):
    """Spend the budget, at most 0.6 on each entry, stacked by hand. The cheapest gets 0.6 and the next the rest."""
    n = price.shape[-1]
    g = fn.SeparableSum([fn.Box(scale * budget, scale * budget), fn.Box(0.0, 0.6)], [1, n])
    return ta.Composite(fn.Linear(price), g, op.Concatenate([scale * price.new_ones(1, n), None]))


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_nearly_flat_cost_is_solved_exactly(dtype, every_method):
    budget = torch.ones(1, 1, dtype=dtype, requires_grad=True)
    solution = ta.solve(cheapest(torch.tensor([[1.0002, 1.0, 1.0001, 1.0003]], dtype=dtype), budget))
    assert_close(solution.x, torch.tensor([[0, 0.6, 0.4, 0]], dtype=dtype), atol=1e-6, rtol=0)
    assert_close(torch.autograd.grad(solution.x[0, 2], budget)[0], torch.ones_like(budget))
    assert_close(solution.dual[0, 0].item(), -1.0001, atol=1e-6, rtol=0)


def test_rescaling_a_constraint_changes_neither_the_answer_nor_the_work(every_method):
    plain, scaled = (ta.solve(cheapest(tensor([3, 1, 2, 4]), scale=scale)) for scale in (1.0, 1000.0))
    assert_close(scaled.x, plain.x)
    assert scaled.iterations <= plain.iterations + 1


def test_each_term_of_a_large_problem_gets_its_own_penalty(monkeypatch):
    monkeypatch.setattr(Factoring, "has_matrices", lambda *arguments: False)
    y = torch.rand(1, 16, 16, dtype=F64)

    def restored(scale):
        g = fn.SeparableSum([fn.L1(0.1), fn.Box(0.4 * scale, 0.6 * scale)], [2 * 16**2, 16**2])
        A = op.Concatenate([op.Gradient((16, 16)), scale * op.Identity()], (16, 16))
        return ta.solve(ta.Composite(fn.SquaredL2(center=y), g, A), tol=1e-4)

    plain, scaled = restored(1.0), restored(1000.0)
    assert_close(scaled.x, plain.x, atol=5e-3, rtol=0)
    assert_close(1000 * scaled.dual[:, -(16**2) :].sum(), plain.dual[:, -(16**2) :].sum(), atol=0.5, rtol=0)
    assert scaled.iterations <= 1.5 * plain.iterations


def test_a_sample_with_no_solution_or_bad_data_spoils_no_other(every_method):
    price, shift = tensor([3, 1, 2]).repeat(3, 1), tensor(0.0).requires_grad_()
    price[2, 0] = torch.nan
    with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
        solution = ta.solve(cheapest(price, tensor([1], [2], [1]) + shift))
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.INFEASIBLE, ta.Status.NON_FINITE]
    solution.x[:, 2].nansum().backward()
    assert_close(solution.x[0], tensor(0, 0.6, 0.4))
    assert_close(shift.grad, tensor(1.0))


@pytest.mark.parametrize("solver", [ta.DouglasRachford, ta.ADMM, ta.ProximalADMM, ta.InertialADMM])
def test_every_solver_certifies_disjoint_sets_and_falling_rays(solver):
    balls = fn.L2Ball(1.0), fn.Translated(fn.L2Ball(1.0), tensor([1.5, 0], [2.5, 0]))
    assert solver(on_failure="ignore")(ta.Composite(*balls)).status.tolist() == [0, ta.Status.INFEASIBLE]
    ray = ta.Composite(fn.Linear(tensor([0.5, 0], [1.5, 0])), fn.L1(1.0))
    assert solver(on_failure="ignore")(ray).status.tolist() == [0, ta.Status.UNBOUNDED]


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_problem_too_large_to_factor_is_certified_too(dtype, monkeypatch):
    monkeypatch.setattr(Factoring, "has_matrices", lambda *arguments: False)
    # No cycle rises at every step, and a cost that rewards all entries alike has no least value.
    rise, price = (torch.tensor(values, dtype=dtype)[:, None] for values in ([-0.1, 0.1, -0.1], [0.5, 0.5, 1.5]))
    g = fn.SeparableSum([fn.Box(rise, None), fn.Translated(fn.L1(1.0), torch.rand(50, dtype=dtype))], [50, 50])
    A = op.Concatenate([op.Gradient((50,), periodic=True), None], (50,))
    solution = ta.solve(ta.Composite(fn.Linear(price.expand(3, 50)), g, A), on_failure="ignore", tol=1e-4)
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.INFEASIBLE, ta.Status.UNBOUNDED]


@pytest.mark.parametrize("in_f", [True, False])
def test_the_dense_matrix_of_a_transform_is_given_up_before_it_outgrows_the_room(in_f, monkeypatch):
    found, plain, room = [], _entries.of_dense, 2**14
    monkeypatch.setattr(_entries, "of_dense", lambda matrix: found.append(matrix.numel()) or plain(matrix))
    monkeypatch.setattr(_entries, "_CHUNK", room // 4)
    monkeypatch.setattr(factoring, "_MOST_HELD", room)
    A = op.Mask(torch.rand(3, 12, 12) < 0.5) @ op.FFT((12, 12))
    b = A(torch.randn(3, 12, 12, dtype=torch.complex128))
    problem = (
        ta.Composite(fn.LeastSquares(A, b), fn.L1(0.1)) if in_f else ta.Composite(fn.SquaredL2(center=b), fn.L1(0.1), A)
    )
    assert not Factoring(problem.bound()).newton_steps(10**15, 1)
    # The whole matrix has 3 · 288² entries, which is 15 times the room.
    assert 0 < sum(found) <= 2 * room


def test_a_solution_that_is_far_away_is_not_called_infeasible(every_method):
    x, u = ta.Variable(26), ta.Variable(25)
    constraints = [x[0] == tensor(2.0)[0], x[1:] == 2 * x[:-1] + u, fn.LInf()(u) <= 1]
    solution = ta.solve(
        ta.Problem(fn.Huber()(x) + fn.L1()(u) * tensor(1.0), constraints), on_failure="ignore", max_iter=100
    )
    assert solution.status.item() == ta.Status.MAX_ITER or solution.x[0][0, -1].item() == pytest.approx(2**25 + 1)


def test_a_large_offset_costs_no_accuracy(every_method):
    y = tensor([0, 0, 0, 4, 4, 4]) + 1e9
    solution = ta.solve(ta.Composite(fn.SquaredL2(center=y), fn.L1(1.5), torch.eye(6, dtype=F64).diff(dim=0)))
    assert_close(solution.x - 1e9, tensor([0.5, 0.5, 0.5, 3.5, 3.5, 3.5]), atol=1e-4, rtol=0)


def test_where_the_solution_is_not_unique_the_gradient_is_the_shortest():
    b = tensor([1, 1]).requires_grad_()
    x = ta.solve(ta.Composite(fn.LeastSquares(tensor([1, 1], [1, 1]), b), fn.Zero())).x
    assert_close(torch.autograd.grad(x[0, 0], b)[0], tensor([0.25, 0.25]), atol=1e-5, rtol=0)


def test_three_blocks_and_a_coupling():
    # Each block takes the share 1/weight of b, and the coupling adds 1 to the first weight.
    b = tensor([7.0, 14.0]).requires_grad_()
    blocks = [ta.Block(fn.SquaredL2(weight)) for weight in (1.0, 4.0, 1.0)]
    coupling = fn.Smooth(lambda x, y, z: x.square().sum(1) / 2, lipschitz=1.0, convex=True)
    x = ta.solve(ta.Constrained(blocks, b, coupling)).x
    assert_close(torch.cat(x), tensor([2, 4], [1, 2], [4, 8]), atol=1e-8, rtol=0)
    assert_close(torch.autograd.grad(x[0].sum(), b)[0], tensor([2 / 7, 2 / 7]))


def test_complex_data():
    # With a unitary matrix the solution is a soft threshold in its basis.
    U = torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128)).Q
    y = torch.randn(2, 4, dtype=torch.complex128, requires_grad=True)
    x = ta.solve(ta.Composite(fn.SquaredL2(center=y), fn.L1(0.7), U)).x
    expected = ((y @ U.T).sgn() * ((y @ U.T).abs() - 0.7).relu()) @ U.conj()
    assert_close(x, expected, atol=1e-8, rtol=0)
    assert_close(*(torch.autograd.grad(t.real.square().sum(), y)[0] for t in (x, expected)), atol=1e-6, rtol=0)


def test_a_users_function_and_closure_in_single_precision():
    turn, center = torch.tensor([[0.6, 0.8], [-0.8, 0.6]]), torch.tensor([[3.0, 4.0]], requires_grad=True)

    class Disc(fn.Function):
        convex = indicator = True

        def forward(self, x):
            return x.new_zeros(len(x))

        def prox(self, v, step):
            return v / v.norm(dim=1, keepdim=True).clamp(min=1)

    f = fn.Smooth(lambda x: ((x - center) @ turn).square().sum(1) / 2, convex=True)
    x = ta.solve(ta.Composite(f, Disc(), turn, x0=torch.zeros(1, 2))).x
    assert_close(x, torch.tensor([[0.6, 0.8]]), atol=1e-6, rtol=0)
    assert_close(torch.autograd.grad(x[0, 0], center)[0], torch.tensor([[0.128, -0.096]]), atol=1e-6, rtol=0)


def ball_and_plane(y, A):
    g = fn.SeparableSum([fn.L2Ball(1.0), fn.Box(0.2, 0.2)], [3, 1])
    solution = ta.solve(ta.Composite(fn.SquaredL2(center=y), g, op.Concatenate([None, A], (3,))))
    return solution.x, solution.dual


def test_x_and_the_multiplier_have_exact_derivatives_in_both_modes():
    inputs = tensor([2, -1, 0.5]).requires_grad_(), tensor([1, 2, 0.5]).requires_grad_()
    assert gradcheck(ball_and_plane, inputs, eps=1e-4, atol=1e-5, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_torch_func_gives_the_same_exact_derivative(transform):
    price = tensor([1.0002, 1.0, 1.0001, 1.0003])
    jacobian = transform(lambda budget: ta.solve(cheapest(price, budget)).x)(tensor([1.0]))
    assert_close(jacobian.flatten(), tensor(0, 0, 1, 0))


def test_vmap_gives_the_same_exact_solution():
    price = tensor([1.0002, 1.0, 1.0001, 1.0003])
    x = torch.func.vmap(lambda budget: ta.solve(cheapest(price, budget)).x[0])(tensor([1.0], [0.7]))
    assert_close(x, tensor([0, 0.6, 0.4, 0], [0, 0.6, 0.1, 0]))


def test_a_warm_start_at_the_solution_takes_no_step_and_a_watched_run_ends_as_exactly():
    problem = cheapest(tensor([1.0002, 1.0, 1.0001, 1.0003]))
    with torch.inference_mode():
        cold = ta.solve(problem)
    assert ta.solve(problem, cold).iterations == 1
    watched = ta.solve(problem, history=True, max_iter=50)
    assert len(watched.history["residual"]) > 1
    assert_close(watched.x, cold.x)


def test_a_nonconvex_run_ends_exactly_and_keeps_its_guarantee():
    # Both entries pass the concavity's end, where MCP is flat, so x is that of least squares.
    A, x = tensor([1, 1], [1, 1.1], [0, 0.1]), tensor([3, -2])
    solution = ta.solve(ta.Composite(fn.LeastSquares(A, x @ A.T), fn.MCP(1e-3, 3.0)), tol=1e-4)
    assert_close(solution.x, x, atol=1e-7, rtol=0)
    assert solution.guarantee.holds
