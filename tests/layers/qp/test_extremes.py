"""Solutions that lie far from the data, bounds that lie far from the solution, and what a certificate needs."""

from math import inf

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import Status


def unstable_control(steps, growth=2.0, start=2.0):
    """Minimise ‖x‖² + ‖u‖² with x' = growth·x + u and |u| ≤ 1. Every u is −1 as long as x grows all the same."""
    eye = torch.eye(2 * steps + 1)
    dynamics = eye[1 : steps + 1] - growth * eye[:steps] - eye[steps + 1 :]
    level = torch.cat([torch.tensor([start]), torch.zeros(steps)])
    A, ones = torch.cat([eye[:1], dynamics, eye[steps + 1 :]]), torch.ones(steps)
    return 2 * eye, torch.zeros(len(eye)), A, torch.cat([level, -ones]), torch.cat([level, ones])


@pytest.mark.parametrize(("steps", "growth"), [(25, 2.0), (15, 3.0)])
def test_an_unstable_system_has_its_far_solution_and_gradient(QP, steps, growth):
    P, q, A, l, u = unstable_control(steps, growth)
    shift = torch.zeros((), requires_grad=True)
    first = torch.eye(len(l))[0]
    solution = QP().solve(P, q, A, l + shift * first, u + shift * first)
    rest = 1 / (growth - 1)
    assert solution.status == Status.CONVERGED
    assert solution.x[steps].item() == pytest.approx((2 - rest) * growth**steps + rest, rel=1e-9)
    assert torch.autograd.grad(solution.x[steps], shift)[0].item() == pytest.approx(growth**steps, rel=1e-6)


def test_a_far_solution_is_not_infeasible_in_float32():
    solution = ta.layers.QP(max_iter=75, on_failure="ignore").solve(*(t.float() for t in unstable_control(20)))
    assert solution.status <= Status.MAX_ITER
    assert solution.x[20].item() == pytest.approx(2**20 + 1, rel=1e-6)


def test_a_far_vertex_is_not_unbounded():
    # Maximise the last of x₀ ≤ 1 and x' ≤ 3x.
    eye = torch.eye(18)
    A = torch.cat([eye[:1], eye[1:] - 3 * eye[:-1]])
    solution = ta.layers.QP(max_iter=100).solve(0 * eye, -eye[-1], A, -inf, eye[0])
    assert solution.x[-1].item() == pytest.approx(3.0**17, rel=1e-9)


def test_a_cap_that_the_unstable_system_must_break_is_infeasible():
    P, q, A, l, u = unstable_control(8)
    cap = torch.eye(17)[8:9]
    bounds = torch.cat([l, torch.tensor([-inf])]), torch.cat([u, torch.tensor([256.0])])
    assert ta.layers.QP(on_failure="ignore").solve(P, q, torch.cat([A, cap]), *bounds).status == Status.INFEASIBLE


@pytest.mark.parametrize(("dtype", "loose"), [(torch.float32, 1e6), (torch.float64, 1e8)])
def test_loose_bounds_cost_no_more_than_none(QP, dtype, loose):
    A = torch.cat([torch.ones(1, 3), torch.eye(3)]).to(dtype).to_sparse()
    P, q = torch.zeros(3, 3, dtype=dtype).to_sparse(), torch.tensor([-1, -1.2, 2], dtype=dtype)
    l = torch.tensor([[-loose, 0, 0, 0], [-inf, 0, 0, 0]], dtype=dtype)
    u = torch.tensor([[1, loose, loose, loose], [1, inf, inf, inf]], dtype=dtype)
    solution = QP().solve(P, q.expand(2, 3), A, l, u)
    assert_close(solution.x, torch.tensor([[0, 1, 0]] * 2, dtype=dtype))
    # Each side has a barrier in torch, and the kernel leaves such bounds out.
    assert solution.iterations[0] <= solution.iterations[1] + 2 * (not QP.keywords["kernel"])


def test_a_bound_that_looks_loose_may_hold(QP):
    eye, u = torch.eye(2), torch.tensor([1.0, 1e6])
    assert_close(QP(max_iter=300)((0 * eye).to_sparse(), -torch.ones(2), eye.to_sparse(), 0.0, u), u)


@pytest.mark.parametrize("offset", [1e4, 1e6, 1e9, 1e11])
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_an_offset_only_shifts_the_solution(QP, layout, offset):
    def whole(*shape):
        """Whole numbers take the offset with no rounding."""
        return torch.randint(-3, 4, shape).double()

    root, A, q, l, u = whole(6, 6), whole(8, 6), 4 * whole(5, 6), -whole(5, 8).abs() - 1, whole(5, 8).abs() + 1
    P, shift = root @ root.T + torch.eye(6), offset * torch.tensor([1.0, 1, 1, 1, 0])[:, None].expand(5, 6)
    near = QP()(P, q.requires_grad_(), A, l, u)
    far = QP()(layout(P), q - shift @ P, layout(A), l + shift @ A.T, u + shift @ A.T)
    assert_close(far - shift, near, atol=1e-5 + 1e-14 * offset, rtol=0)
    assert_close(*(torch.autograd.grad(x[:, 0].sum(), q)[0] for x in (far, near)), atol=1e-5, rtol=0)
