"""Small problems with known answers, of the kinds that break QP layers."""

import warnings
from math import inf, nan

import pytest
import torch
from torch import tensor

import torch_admm as ta
from torch_admm import Status


def close(actual, expected, tol=1e-9):
    torch.testing.assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), atol=tol, rtol=tol)


def test_failed_samples_spare_the_others(QP):
    P, q = tensor([[[1.0]], [[1.0]], [[0.0]]]), tensor([[0.0], [0.0], [-1.0]])
    A, l = torch.ones(2, 1, requires_grad=True), tensor([2, -inf], requires_grad=True)
    with pytest.warns(
        ta.ConvergenceWarning, match="1 of 3 samples are infeasible.*1 of 3 samples are unbounded"
    ) as log:
        solution = QP().solve(P, q, A, l, tensor([[inf, 5], [inf, 1], [inf, inf]]))
    assert len(log) == 1
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED]
    close(solution.x[0], [2])
    close(solution.objective[0], 2)
    solution.x.sum().backward()
    close(l.grad, [1, 0])
    close(A.grad, [[-2], [0]])


def test_an_infeasible_problem_passes_no_gradient(QP):
    data = [torch.eye(2), torch.zeros(2), tensor([[1.0, 1], [1, 0], [0, 1]]), tensor([3.0, 0, 0]), tensor([3.0, 1, 1])]
    with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
        solution = QP().solve(*(t.requires_grad_() for t in data))
    assert solution.status == Status.INFEASIBLE
    assert not any(g.any() for g in torch.autograd.grad(solution.x.sum(), data))
    with pytest.raises(ta.SolverError, match="infeasible"):
        QP(on_failure="raise")(*data)


def test_a_narrow_gap_is_never_converged(QP):
    l = tensor([[2 + gap, -inf] for gap in (1e-2, 1e-4, 1e-6, 0)])
    solution = QP(tol=1e-8, on_failure="ignore").solve(
        torch.eye(1), torch.zeros(1), torch.ones(2, 1), l, tensor([inf, 2])
    )
    assert solution.status.tolist() == [Status.INFEASIBLE] * 3 + [Status.CONVERGED]
    close(solution.x[3], [2])


def test_an_infeasible_problem_with_a_falling_ray_is_infeasible(QP):
    A, l, u = tensor([[1.0, 0], [1, 0]]), tensor([1, -inf]), tensor([inf, 0.9])
    assert QP(on_failure="ignore").solve(torch.zeros(2, 2), tensor([0, -100.0]), A, l, u).status == Status.INFEASIBLE


def test_a_linear_program_is_constant_in_its_cost(QP):
    q, A = tensor([2.0, 5], requires_grad=True), tensor([[1.0, 1], [1, 0], [0, 1]])
    x = QP()(torch.zeros(2, 2), q, A, tensor([1.0, 0, 0]), tensor([1, inf, inf]))
    close(x, [1, 0])
    close(torch.autograd.grad(x[0], q)[0], [0, 0])


def test_a_solution_that_is_not_unique_has_the_pseudo_inverse_gradient(QP):
    P, q = torch.ones(2, 2), tensor([-1.0, -1], requires_grad=True)
    x = QP()(P, q, None, 0, 1)
    close(x.sum(), 1)
    close(torch.autograd.grad(x[0], q)[0], -torch.linalg.pinv(P)[0], 1e-7)


@pytest.mark.parametrize("diagonal", [(2, -3), (1e4, -1e-3), (0, -1e-12)])
def test_an_indefinite_matrix_is_invalid(QP, diagonal):
    P = torch.stack([torch.diag(tensor(diagonal) * 1.0), torch.eye(2)]).requires_grad_()
    with pytest.warns(ta.ConvergenceWarning, match="not positive semidefinite"):
        solution = QP().solve(P, torch.ones(2))
    assert solution.status.tolist() == [Status.INVALID, Status.CONVERGED]
    assert solution.guarantee.mask.tolist() == [False, True]
    close(torch.autograd.grad(solution.x.sum(), P)[0], [[[0, 0], [0, 0]], [[1, 1], [1, 1]]])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_that_is_indefinite_by_rounding_is_solved(QP, clarabel, dtype):
    root, q = torch.randn(8, 3), torch.randn(4, 8)
    P = root.float() @ root.float().mT
    assert torch.linalg.eigvalsh(P.double())[0] < 0
    x = QP()(P.to(dtype), q.to(dtype), None, -1, 1)
    close(x[0], clarabel([root @ root.mT, q, torch.eye(8), -torch.ones(8), torch.ones(8)], 0)[1], 1e-4)


def test_only_the_symmetric_part_counts(QP):
    with pytest.warns(ta.ConvergenceWarning, match="non-finite"):
        solution = QP().solve(tensor([[2.0, 2], [0, 2]]), tensor([[-3.0, -3], [nan, -3]]))
    assert solution.status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
    close(solution.x[0], [1, 1])
    assert solution.x[1].isnan().all()


def test_infinite_bounds_have_finite_gradients(QP):
    q, l, u = (tensor(v, requires_grad=True) for v in ([-2.0, 3, -5], [-inf, -1, -inf], [inf, inf, 4]))
    solution = QP().solve(torch.eye(3), q, l=l, u=u)
    assert solution.x[1:].tolist() == [-1, 4]
    close(solution.x[0], 2)
    close(solution.dual, [0, -2, 1])
    close(torch.stack(torch.autograd.grad(solution.x.sum(), (q, l, u))), [[-1, 0, 0], [0, 1, 0], [0, 0, 1]])


def test_float32_keeps_its_answer_when_the_tolerance_is_out_of_reach(QP):
    data = torch.eye(2).float(), tensor([-3000.3, -1000.1]).float(), torch.ones(1, 2).float(), 1000, 1000
    close(QP()(*data), [1500.1, -500.1], 1e-6)
    close(QP(tol=1e-10, max_iter=100)(*data), [1500.1, -500.1], 1e-6)


def test_autocast_changes_nothing(QP):
    P, q = tensor([[1, 0.9998], [0.9998, 1]]).float().requires_grad_(), torch.full((2,), -1.9998).float()
    with torch.autocast("cpu", torch.bfloat16):
        x = QP()(P, q)
        (gradient,) = torch.autograd.grad(x.sum(), P)
    assert x.dtype == torch.float32
    close(x, [1, 1], 1e-3)
    close(gradient, torch.full((2, 2), -1 / 1.9998), 1e-3)


def test_numbers_do_not_decide_the_dtype(QP):
    x = QP()(torch.eye(2).float(), tensor([-3, 0.25]).float(), None, 0, 2)
    assert x.dtype == torch.float32 and x.tolist() == [2, 0]


@pytest.mark.parametrize(("low", "high"), [(2, 1), (inf, inf), (-inf, -inf), (inf, 0)])
def test_crossed_bounds_make_one_sample_infeasible(QP, low, high):
    P = torch.eye(2, requires_grad=True)
    with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
        solution = QP().solve(P, -torch.ones(2), None, tensor([[0.0, 0], [0, low]]), tensor([[2.0, 2], [2, high]]))
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    close(torch.autograd.grad(solution.x.sum(), P)[0], -torch.ones(2, 2))


@pytest.mark.parametrize("position", range(5))
@pytest.mark.parametrize("bad", [nan, inf])
def test_a_bad_entry_reaches_no_other_sample(QP, random_qp, position, bad):
    data = random_qp(shared=True)
    data[position] = data[position].expand(3, *data[position].shape[-2 if position in (0, 2) else -1 :]).clone()

    def run(keep):
        leaves = [t.clone().requires_grad_() for t in data]
        with warnings.catch_warnings(action="ignore"):
            solution = QP().solve(*leaves)
        return solution, torch.autograd.grad(solution.x[keep].square().sum(), leaves)

    clean, expected = run([0, 2])
    data[position][1].view(-1)[0] = -bad if position == 4 else bad
    solution, gradients = run([0, 2])
    assert solution.status[1] == (Status.INFEASIBLE if bad == inf and position > 2 else Status.NON_FINITE)
    close(solution.x[::2], clean.x[::2])
    torch.testing.assert_close(gradients, expected)
