import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from sklearn.linear_model import LassoLars
from torch import nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.layers import Lasso, SparseCode

F64 = torch.float64


def tensor(values):
    return torch.tensor(values, dtype=F64)


def close(actual, expected, tol=1e-6):
    torch.testing.assert_close(actual.detach(), torch.as_tensor(expected, dtype=actual.dtype), atol=tol, rtol=0)


def small(**options):
    return Lasso(tensor([[1, 1], [0, 1]]), nn.Parameter(tensor(1)), **options), tensor([4, 2]).requires_grad_()


def lars(A, b, weight):
    model = LassoLars(alpha=weight / len(A), fit_intercept=False, max_iter=5000)
    return torch.from_numpy(model.fit(A.double().numpy(), b.double().numpy()).coef_)


def test_values_and_gradients_are_exact():
    layer, b = small()
    x = layer(b)
    x.sum().backward()
    close(x, [1, 2], 1e-12)
    close(layer.weight.grad, -1, 1e-12)
    close(b.grad, [1, 0], 1e-12)


def test_one_iteration_is_reported():
    layer, b = small(solver=ta.DouglasRachford(step=1.0, max_iter=1))
    with pytest.warns(ta.ConvergenceWarning, match="1 of 1 samples reached max_iter=1") as caught:
        assert layer.solve(b).status == ta.Status.MAX_ITER
    assert [warning.filename for warning in caught] == [__file__]


def test_copies_are_independent():
    layer, b = small()
    layer(b).sum().backward()
    loaded = Lasso(torch.zeros(2, 2, dtype=F64), nn.Parameter(tensor(9)))
    loaded(b)
    loaded.load_state_dict(layer.state_dict())
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded):
        close(twin(b), [1, 2])
        twin.weight.data.fill_(0.5)
        close(twin(b), [1.5, 2])
    close(layer(b), [1, 2])


@pytest.mark.parametrize("options", [{}, {"step": 1.0}])
def test_outputs_are_freed_without_the_collector(options):
    layer, b = small(**options)
    outputs = []
    gc.disable()
    try:
        for i in range(200 if not options else 10):
            x = layer(b)
            if i % 2:
                x.sum().backward()
            outputs.append(weakref.ref(x))
        del x
        assert not any(output() is not None for output in outputs)
    finally:
        gc.enable()


def test_saved_bytes_do_not_grow_with_the_iterations():
    def saved(iterations, backward="implicit"):
        layer, b = small(tol=0, max_iter=iterations, backward=backward)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.nbytes), t)[1], lambda t: t):
            layer(b)
        return sum(sizes)

    assert 0 < saved(10) == saved(1000)
    assert saved(40, "unrolled") > 2 * saved(10, "unrolled")


@pytest.mark.parametrize("standardise", [True, False])
@pytest.mark.parametrize("share", [0.1, 0.005])
def test_riboflavin_matches_lars_and_the_closed_form_gradient(data_dir, standardise, share):
    data = np.load(data_dir / "riboflavin" / "riboflavin.npz")
    A, b = torch.from_numpy(data["X"]), torch.from_numpy(data["y"])
    if standardise:
        A, b = (A - A.mean(0)) / A.std(0), b - b.mean()
    weight = share * float((A.T @ b).abs().max()) / (1 if standardise else 100)
    expected = lars(A, b, weight)
    layer, b, direction = Lasso(A, nn.Parameter(tensor(weight))), b.requires_grad_(), torch.randn(4088, dtype=F64)
    x = layer(b)
    (x @ direction).backward()
    close(x, expected)
    support = expected != 0
    adjoint = torch.linalg.solve(A[:, support].T @ A[:, support], direction[support])
    close(b.grad, A[:, support] @ adjoint)
    close(layer.weight.grad, -adjoint @ expected[support].sign())
    close(Lasso(A.float(), weight)(b.detach().float()), expected, 1e-3)


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
def test_a_batch_matches_lars(shape):
    A, b, weight = torch.randn(30, *shape, dtype=F64), torch.randn(30, shape[0], dtype=F64), torch.rand(30, 1) + 0.01
    expected = torch.stack([lars(A[i], b[i], float(weight[i])) for i in range(30)])
    close(Lasso(A, weight)(b), expected, 1e-9)
    close(Lasso(A, weight, polish=False, tol=1e-10)(b), expected)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12), (50, 12, 30)])
@pytest.mark.parametrize("spoilt", [False, True])
def test_the_kernel_equals_the_torch_path(shape, spoilt, monkeypatch):
    pytest.importorskip("numba")
    A, b = torch.randn(shape, dtype=F64), torch.randn(50, shape[-2], dtype=F64)
    weight = torch.logspace(-4, 1, 50, dtype=F64)[:, None] * torch.rand(shape[-1], dtype=F64)
    if spoilt:
        A[..., 0], A[..., 1], weight[:, 3], b[7] = 0, 2 * A[..., 2], 0, 0
    expected = Lasso(A, weight).solve(b)
    monkeypatch.setattr("torch_admm.solvers.polish.lasso._KERNEL_ENTRIES", 0)
    solution = Lasso(A, weight).solve(b)
    assert solution.iterations.max() == 1 < expected.iterations.max()
    close(solution.x, expected.x, 1e-9)


def test_repeated_columns_give_the_gradient_of_least_norm():
    b = tensor([3.0]).requires_grad_()
    x = Lasso(tensor([[1, 1]]), 1.0)(b)
    close(x.sum(), 2)
    close(torch.autograd.grad(x[0], b)[0], [0.5])


def test_a_weight_below_zero_acts_as_zero_and_can_come_back():
    layer, b = small()
    layer.weight.data.fill_(-0.3)
    x = layer(b)
    x.sum().backward()
    close(x, [2, 2])
    close(layer.weight.grad, -1)
    with pytest.raises(ValueError, match="weight must be non-negative"):
        Lasso(torch.eye(2), -0.3)


def test_leading_axes_broadcast_between_input_matrix_and_weight():
    A, b, weight = torch.randn(3, 4, 5, dtype=F64), torch.randn(2, 1, 4, dtype=F64), torch.rand(2, 3, 1, dtype=F64)
    expected = torch.stack([lars(A[j], b[i, 0], float(weight[i, j])) for i in range(2) for j in range(3)])
    for layer in (Lasso(A, weight), SparseCode(A, fn.L1(weight)), Lasso(op.Matrix(A), weight)):
        solution = layer.solve(b)
        close(solution.x, expected.reshape(2, 3, 5))
        assert solution.status.shape == solution.objective.shape == (2, 3)


def test_a_weight_as_long_as_the_batch_is_still_per_coordinate():
    close(Lasso(torch.eye(2, dtype=F64), tensor([1, 2]))(torch.full((2, 2), 3.0, dtype=F64)), [[2, 1], [2, 1]])


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match=r"b has 63 .* 64 rows"):
        Lasso(torch.randn(64, 9), 0.1)(torch.randn(5, 63))
    with pytest.raises(ValueError, match=r"b has shape \(5, 4\), weight has shape \(3, 1\)"):
        Lasso(torch.randn(4, 9), torch.rand(3, 1))(torch.randn(5, 4))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_sparse_recovery_at_default_settings(dtype):
    A = torch.randn(100, 400, dtype=dtype) / 10
    signals = torch.randn(100, 400, dtype=dtype) * (torch.rand(100, 400).argsort(1) < 25)
    solution = SparseCode(A, fn.Sparse(25)).solve(signals @ A.T)
    assert ((solution.x - signals).norm(dim=1) < 1e-3 * signals.norm(dim=1)).sum() >= 95
    assert solution.guarantee.holds
