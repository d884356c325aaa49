"""The compiled kernel equals the torch path, and the layer works without it."""

import pytest
import torch

import torch_admm as ta
from torch_admm.kernels import threads
from torch_admm.solvers.quadratic import active_set

pytest.importorskip("numba")


def results(layer, data):
    leaves = [t.clone().requires_grad_() for t in data]
    solution = layer.solve(*leaves)
    P, q, A, l, u = torch.autograd.grad(solution.x.sin().sum() + solution.dual.sin().sum(), leaves)
    return solution.x, solution.dual, P, q, A, l + u


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("n", "m"), [(2, 4), (7, 5), (8, 16), (17, 30), (45, 41)])
def test_it_equals_the_torch_path(random_qp, shared, n, m):
    data = random_qp(n, m, 5, shared)
    if n > m:
        # An equality in one sample only.
        data[3][0, 3] = data[4][0, 3]
    expected = results(ta.layers.QP(kernel=False), data)
    assert ta.layers.QP().solve(*data).method == "active set"
    torch.testing.assert_close(results(ta.layers.QP(), data), expected, atol=1e-6, rtol=1e-6)


def test_it_solves_degenerate_vertices_by_itself():
    """Projection onto the doubly stochastic matrices, whose equalities are redundant, of points near their vertices."""
    eye, ones = torch.eye(4), torch.ones(1, 4)
    A = torch.cat([torch.kron(eye, ones), torch.kron(ones, eye), torch.eye(16)])
    l, u = torch.cat([torch.ones(8), torch.zeros(16)]), torch.ones(24)
    vertices = torch.stack([eye[torch.randperm(4)].flatten() for _ in range(20)])
    q = -vertices - 0.1 * torch.rand(20, 16)
    solution = ta.layers.QP().solve(0.1 * torch.eye(16), q.requires_grad_(), A, l, u)
    assert solution.method == "active set"
    torch.testing.assert_close(x := solution.x, vertices)
    assert torch.autograd.grad(x.square().sum(), q)[0].abs().max() < 1e-9


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(random_qp, monkeypatch, openmp):
    data = random_qp(20, 30, 33)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    expected = ta.layers.QP()(*data)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", None)
    assert torch.equal(ta.layers.QP()(*data), expected)
    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(lambda k: 1 / (k - 1), 3)


def test_the_layer_works_without_numba(random_qp, monkeypatch):
    data = random_qp()
    monkeypatch.setattr(active_set, "kernel", lambda q: None)
    assert torch.equal(ta.layers.QP()(*data), ta.layers.QP(kernel=False)(*data))
