from math import inf

import pytest
import torch
from torch.autograd import gradcheck

import torch_admm as ta


def both(layer):
    """x and y as a function in which row 0 stays an equality."""

    def solve(P, q, A, l, u):
        solution = layer.solve(P, q, A, torch.cat([u[:, :1], l[:, 1:]], 1), u)
        return solution.x, solution.dual

    return solve


@pytest.mark.parametrize("shared", [True, False])
def test_finite_differences(QP, random_qp, shared):
    assert gradcheck(both(QP()), [t.requires_grad_() for t in random_qp(shared=shared)], fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode(QP, random_qp):
    data = [t.requires_grad_() for t in random_qp()]
    assert gradcheck(both(QP()), data, fast_mode=True, check_forward_ad=True, check_backward_ad=False)


@pytest.mark.parametrize("rank", [0, 2])
def test_finite_differences_with_a_singular_matrix(random_qp, rank):
    solve, data = both(ta.layers.QP()), [torch.randn(5, rank), *random_qp(m=12)[1:]]
    assert gradcheck(
        lambda root, *rest: solve(root @ root.mT, *rest), [t.requires_grad_() for t in data], fast_mode=True
    )


def test_repeated_rows_leave_the_gradient_as_it_was(QP, random_qp):
    data = [t.requires_grad_() for t in random_qp(shared=True)]
    P, q, A, l, u = data
    repeated = QP()(P, q, torch.cat([A, 2 * A]), torch.cat([l, 2 * l], 1), torch.cat([u, 2 * u], 1))
    once = QP()(*data)
    (*found, low, high), (*expected, l_grad, u_grad) = (
        torch.autograd.grad(x.square().sum(), data) for x in (repeated, once)
    )
    torch.testing.assert_close((*found, low + high), (*expected, l_grad + u_grad), atol=1e-6, rtol=1e-6)


def test_a_loss_on_the_multipliers_of_repeated_rows_has_a_gradient(QP):
    q, b = torch.tensor([-3.0, 0.0], requires_grad=True), torch.tensor(1.0, requires_grad=True)
    y = QP().solve(torch.eye(2), q, torch.tensor([[1.0, 0.0]] * 2), b, b).dual
    # The sum of the two is −q₀ − b, and each has half.
    torch.testing.assert_close(torch.autograd.grad(y[0], (q, b)), (torch.tensor([-0.5, 0]), torch.tensor(-0.5)))


def test_a_row_that_only_touches_its_bound_counts_as_free(QP):
    q = torch.tensor([0.0, 1.0], requires_grad=True)
    assert torch.autograd.grad(QP()(torch.eye(2), q, None, 0).sum(), q)[0].tolist() == pytest.approx([-1, 0], abs=1e-9)


def test_the_objective_has_the_gradient_of_the_value_function(QP, random_qp):
    P, q, A, l, u = random_qp()
    solution = QP().solve(P, q.requires_grad_(), A, l, u)
    torch.testing.assert_close(torch.autograd.grad(solution.objective.sum(), q)[0], solution.x)


def test_smoothing_gives_the_gradient_of_the_barrier_problem():
    data = [torch.zeros(3, 3), torch.tensor([1.0, 1.2, 2.0]), torch.cat([torch.ones(1, 3), torch.eye(3)])]
    P, q, A, b, l, u = leaves = [t.requires_grad_() for t in (*data, torch.ones(1), torch.zeros(3), torch.ones(3) * 2)]
    x = ta.layers.QP(smoothing=0.1)(P, q, A, torch.cat([b, l]), torch.cat([b, u]))
    torch.testing.assert_close(x, torch.tensor([1.0, 0, 0]))

    # Newton's method on the barrier problem, differentiated by autograd.
    z = torch.full((3,), 1 / 3)
    for _ in range(30):
        lower, upper, E = A[1:] @ z - l, u - A[1:] @ z, A[:1]
        gradient = (P + P.T) / 2 @ z + q + 0.1 * A[1:].T @ (1 / upper - 1 / lower)
        hessian = (P + P.T) / 2 + 0.1 * A[1:].T @ torch.diag(lower**-2 + upper**-2) @ A[1:]
        kkt = torch.cat([torch.cat([hessian, E.T], 1), torch.cat([E, torch.zeros(1, 1)], 1)])
        step = torch.linalg.solve(kkt, torch.cat([-gradient, b - E @ z]))[:3]
        z = z + step / (1 + (step / lower).detach().norm())
    found, expected = (torch.autograd.grad(point[0], leaves) for point in (x, z))
    assert expected[1].abs().max() > 0.1
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)


def test_smoothing_passes_nothing_from_a_failed_sample():
    q, A = torch.ones(2, requires_grad=True), torch.tensor([[1.0, 1], [1, 0], [0, 1]])
    l, u = torch.tensor([[1.0, 0, 0], [-1.0, 0, 0]]), torch.tensor([[1, inf, inf], [-1, inf, inf]])
    with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
        x = ta.layers.QP(smoothing=0.1)(torch.zeros(2, 2), q, A, l, u)
    # On the simplex's centre the barrier's curvature is 0.1/0.5² for each variable.
    torch.testing.assert_close(torch.autograd.grad(x[:, 0].sum(), q)[0], torch.tensor([-1.25, 1.25]))


@pytest.mark.parametrize("shared", [True, False])
def test_unrolled_gradients_tend_to_the_implicit_ones(random_qp, shared):
    data = [t.requires_grad_() for t in random_qp(shared=shared)]
    layers = ta.layers.QP(backward="unrolled", tol=1e-10), ta.layers.QP()
    found, expected = (torch.autograd.grad(both(layer)(*data)[0].square().sum(), data) for layer in layers)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("rank", [0, 5])
def test_torch_func(random_qp, rank):
    P, q, A, l, u = random_qp(m=12, shared=True)
    P, layer = P * (rank > 0), ta.layers.QP()

    def loss(A, q, l, u):
        return layer(P, q, A, l, u).square().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0, 0, 0))(A, q, l, u)
    torch.testing.assert_close(each.sum(0), torch.autograd.grad(loss(A.requires_grad_(), q, l, u), A)[0])
    solve = lambda u: layer(P, q[0], A.detach(), l[0] - 0.1, u)  # noqa: E731
    torch.testing.assert_close(torch.func.jacrev(solve)(u[0]), torch.autograd.functional.jacobian(solve, u[0]))


def test_second_derivatives_are_exact(QP, random_qp):
    def solve(*data):
        solution = QP().solve(*data)
        return solution.x, solution.dual

    P, q, A, l, u = random_qp()
    inputs = [t.clone().requires_grad_() for t in (P, q, A, l - 0.01, u + 0.01)]
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_editing_a_matrix_before_the_backward_pass_raises(QP, random_qp):
    P, q, A, l, u = random_qp()
    x = QP()(P, q.requires_grad_(), A, l, u)
    A.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        x.sum().backward()


def test_the_other_backward_modes_follow_a_changing_penalty(random_qp):
    P, q, *rest = random_qp(m=12)
    q = (q * 100).requires_grad_()
    found = {}
    for mode in ("unrolled", "checkpoint", "truncated"):
        solution = ta.layers.QP(backward=mode, tol=0, max_iter=40).solve(P, q, *rest)
        found[mode] = solution.x, torch.autograd.grad(solution.x.sum(), q)[0]
    penalties = ta.layers.QP(tol=0, max_iter=40, history=True).solve(P, q, *rest).history["penalty"]
    assert (penalties[0] != penalties[-1]).any()
    torch.testing.assert_close(found["checkpoint"], found["unrolled"])
    torch.testing.assert_close(found["truncated"][0], found["unrolled"][0])


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_a_nearly_flat_linear_cost_has_the_gradient_of_its_vertex_in_single_precision(QP, gap):
    # The cheapest entry is at its cap, and the next takes the rest of the budget.
    price, budget = 1 + gap * torch.tensor([2.0, 0.0, 1.0]), torch.ones(1, requires_grad=True)
    l, u = torch.cat([budget, torch.zeros(3)]), torch.cat([budget, torch.full((3,), 0.6)])
    x = QP()(torch.zeros(3, 3), price, torch.cat([torch.ones(1, 3), torch.eye(3)]), l, u)
    torch.testing.assert_close(x, torch.tensor([0.0, 0.6, 0.4]))
    torch.testing.assert_close(torch.autograd.grad(x[2], budget)[0], torch.ones(1))
