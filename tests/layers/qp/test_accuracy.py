"""Solutions against other solvers, closed forms and published values."""

import itertools
from math import inf

import pytest
import torch

import torch_admm as ta
from benchmarks import maros_meszaros
from torch_admm import Status
from torch_admm.form import widening
from torch_admm.solvers.quadratic import active_set


def awkward(seed):
    """Singular or zero P, redundant rows, degenerate vertices, and a first sample that may have no solution."""
    torch.manual_seed(seed)
    n, m, own = 2 + seed % 9, 3 + seed % 13, (4,) * (seed % 2)
    root, A = torch.randn(*own, n, (0, n // 2, 2 * n)[seed % 3]), torch.randn(*own, m, n)
    A = torch.cat([A, A[..., :2, :], A[..., :1, :] + A[..., 1:2, :]], -2)
    inside, kind = (A @ torch.randn(4, n, 1))[..., 0], torch.rand(m + 3)
    l, u = (inside + sign * torch.rand(4, m + 3) * (torch.rand(4, m + 3) > 0.3) for sign in (-1, 1))
    l, u = l.masked_fill(kind < 0.3, -inf), u.masked_fill((kind > 0.25) & (kind < 0.5), inf)
    l, u, shift = l.where(kind < 0.9, inside), u.where(kind < 0.9, inside), torch.randn(m + 3)
    l[0], u[0] = l[0] + shift, u[0] + shift
    return [root @ root.mT, torch.randn(4, n), A, l, u]


def objective(data, x):
    return ((data[0] @ x[..., None])[..., 0] / 2 + data[1]).mul(x).sum(-1)


def test_awkward_problems_agree_with_clarabel(QP, clarabel):
    seen = set()
    for seed in range(18):
        data = [t.requires_grad_() for t in awkward(seed)]
        solution = QP(on_failure="ignore").solve(*data)
        statuses, points = zip(*(clarabel(data, sample) for sample in range(4)), strict=True)
        # A problem that is infeasible and has a falling ray is infeasible.
        feasible = [clarabel([0 * data[0], 0 * data[1], *data[2:]], sample)[0] == 0 for sample in range(4)]
        assert solution.status.tolist() == [
            s if ok else Status.INFEASIBLE for s, ok in zip(statuses, feasible, strict=True)
        ]
        solved = solution.converged
        expected = objective(data, torch.stack(points))
        torch.testing.assert_close(solution.objective[solved], expected[solved], atol=1e-6, rtol=1e-6)
        assert all(g.isfinite().all() for g in torch.autograd.grad(solution.x.sum() + solution.dual.sum(), data))
        seen.update(solution.status.tolist())
    assert seen == {Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("n", "m", "batch"), [(1, 4, 2), (13, 9, 1), (30, 45, 48), (3, 200, 2)])
def test_the_kkt_conditions_hold_to_rounding(QP, random_qp, shared, n, m, batch):
    P, q, A, l, u = random_qp(n, m, batch, shared)
    solution = QP().solve(P, q, A, l, u)
    x, y = solution.x[..., None], solution.dual
    Ax = (A @ x)[..., 0]
    assert ((P @ x + A.mT @ y[..., None])[..., 0] + q).abs().max() < 1e-8
    assert (Ax - (Ax + y).clamp(l, u)).abs().max() < 1e-8


@pytest.mark.parametrize("coupled", [False, True])
def test_every_variable_is_accurate_when_costs_differ_by_eight_orders(QP, coupled):
    costs, x = torch.logspace(-4, 4, 9), 1 + torch.rand(3, 9)
    A = torch.cat([torch.eye(9), torch.randn(2 * coupled, 9)])
    # The multipliers are chosen first, and q so that x meets the KKT conditions.
    y = torch.cat([costs * (torch.rand(3, 9) > 0.5), torch.full((3, 2 * coupled), 1e-4)], 1)
    u = x @ A.mT + (y == 0)
    torch.testing.assert_close(QP()(costs.diag(), -costs * x - y @ A, A, None, u), x, atol=0, rtol=1e-6)


def test_a_linear_program_with_costs_of_all_sizes_ends_on_its_vertex(QP):
    q = torch.logspace(-4, 4, 9) * torch.tensor([1, -1, 1] * 3)
    x = QP()(torch.zeros(9, 9), q, None, -1, 2).tolist()
    # In torch, a cost of 1e-8 of the largest gets its entry to `tol`, and not onto the bound.
    assert x == pytest.approx([-1, 2, -1] * 3, rel=0, abs=0 if QP.keywords["kernel"] else 1e-6)


@pytest.mark.parametrize("rank", [0, 5])
def test_units_change_neither_the_answer_nor_the_work(QP, random_qp, rank):
    P, q, A, l, u = random_qp(m=12)
    P = P * (rank > 0)
    base = QP().solve(P, q, A, l, u)
    for cost, size in itertools.product((1e-6, 1e6), repeat=2):
        d, e = size * torch.logspace(-2, 2, 5), torch.logspace(2, -2, 12)
        other = QP().solve(cost * P * d * d[:, None], cost * q * d, A * d * e[:, None], l * e, u * e)
        torch.testing.assert_close(other.x * d, base.x, atol=1e-7, rtol=1e-7)
        assert other.iterations.max() <= 2 * base.iterations.max()


def test_a_tiny_curvature_is_not_unbounded(QP):
    x = QP()(torch.diag(torch.tensor([1e-9, 1.0])), -torch.ones(2), torch.ones(1, 2), 0)
    torch.testing.assert_close(x, torch.tensor([1e9, 1.0]))


def test_a_large_number_may_stand_for_no_bound(QP, random_qp):
    P, q, A, l, u = random_qp(m=12)
    for matrix in (P, 0 * P):
        torch.testing.assert_close(QP()(matrix, q, A, l.clamp(min=-1e20), u.clamp(max=1e20)), QP()(matrix, q, A, l, u))


@pytest.mark.parametrize("rank", [0, 5])
def test_a_device_without_float64_gets_by(random_qp, clarabel, monkeypatch, rank):
    for module in (active_set, widening):
        monkeypatch.setattr(module, "has_float64", lambda device: False)
    data = random_qp(m=12)
    data[0] = data[0] * (rank > 0)
    narrow = [t.float().requires_grad_() for t in data]
    wide = [t.requires_grad_() for t in data]
    expected = torch.autograd.grad(ta.layers.QP()(*wide).sum(), wide[4])[0]

    class NoFloat64(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert not (isinstance(result, torch.Tensor) and result.dtype == torch.float64 and result.ndim), function
            return result

    with NoFloat64():
        x = ta.layers.QP(kernel=False)(*narrow)
        gradient = torch.autograd.grad(x.sum(), narrow[4])[0]
    torch.testing.assert_close(x[0].double(), clarabel(data, 0)[1], atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(gradient.double(), expected, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("name", ["DUALC8", "HS118", "HS268", "QADLITTL", "QISRAEL", "QPCBOEI2", "QRECIPE", "QSHARE2B"])
def test_maros_meszaros(data_dir, name):
    folder = data_dir / "maros_meszaros"
    result = maros_meszaros.solve(folder, next(case for case in maros_meszaros.cases(folder) if case.name == name))
    assert result.status is Status.CONVERGED and result.solved
