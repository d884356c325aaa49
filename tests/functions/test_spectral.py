import pytest
import torch
from torch.nn import Parameter
from torch.testing import assert_close

from benchmarks.counting import Launches
from torch_admm import functions as fn


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def with_values(values, rows, dtype=torch.float64):
    u, v = (torch.linalg.qr(torch.randn(n, len(values), dtype=dtype)).Q for n in (rows, len(values)))
    return ((u * torch.as_tensor(values, dtype=torch.float64)) @ v.mH)[None]


def through_svd(v, t):
    u, s, vh = torch.linalg.svd(v, full_matrices=False)
    return (u * (s - t).relu()[:, None]) @ vh


def test_repeated_zero_values():
    f, x = fn.Nuclear(Parameter(tensor(1))), tensor([3, 0, 0]).diag()[None].requires_grad_()
    y = f.prox(x, 1)
    y.sum().backward()
    assert_close(y[0], tensor([2, 0, 0]).diag())
    assert_close(x.grad[0], tensor([[1, 2 / 3, 2 / 3], [2 / 3, 0, 0], [2 / 3, 0, 0]]))
    assert_close(f.weight.grad, tensor(-1))


def test_repeated_values():
    x = tensor([2, 2]).diag()[None].requires_grad_()
    y = fn.Nuclear(0.5).prox(x, 1)
    y[0, 0, 1].backward()
    assert_close(y[0], tensor([1.5, 1.5]).diag())
    assert_close(x.grad[0], tensor([[0, 0.875], [0.125, 0]]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rows", [7, 9, 30])
@pytest.mark.parametrize(
    "values", [[3, 3, 3 + 1e-11, 2, 0, 0, 0], [3, 3, 0.5, 0.5, 0.1, 0, 0], [0] * 7, [1e3, 2, 2, 2, 2, 1e-9, 1e-17]]
)
@pytest.mark.parametrize("f", [fn.Nuclear(1.0), fn.Spectral(fn.MCP(1.0, 2.5)), fn.Spectral(fn.Huber(1.0, 0.8))])
def test_the_gradient_is_exact_at_ties(f, values, rows, dtype):
    inputs = (with_values(values, rows, dtype).requires_grad_(), tensor([0.9]).requires_grad_())
    assert torch.autograd.gradcheck(f.prox, inputs, atol=1e-6, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("f", [fn.PSD(), fn.NegLogDet(), fn.Eigen(fn.L1(0.5))])
def test_the_gradient_is_exact_at_repeated_eigenvalues(f):
    q = torch.linalg.qr(torch.randn(5, 5).double()).Q
    x = ((q * tensor([2, 2, -1, -1, 0.2])) @ q.T)[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda v: f.prox(v, 1.0), x)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("decades", "kept"), [(1, 5), (1, 90), (6, 10), (6, 30), (6, 80)])
def test_a_large_float32_matrix_is_as_accurate_as_through_svd(decades, kept, transpose):
    values = torch.logspace(0, -decades, 96).double()
    x, threshold = with_values(values, 7500).float(), values[kept - 1 : kept + 1].mean().float()
    x = x.mT.contiguous() if transpose else x
    g = torch.randn_like(x)

    def both(prox, dtype):
        inputs = [t.to(dtype).requires_grad_() for t in (x.clone(), threshold.clone())]
        y = prox(*inputs)
        return y, torch.autograd.grad(y, inputs, g.to(dtype))[0]

    results = both(fn.Nuclear().prox, torch.float32), both(through_svd, torch.float32), both(through_svd, torch.float64)
    for ours, plain, exact in zip(*results, strict=True):
        assert (ours - exact).norm() <= 1.5 * (plain - exact).norm()


@pytest.mark.parametrize("scale", [1e-17, 1.0, 1e17])
def test_a_large_direction_in_one_row_costs_no_accuracy(scale):
    x = with_values(torch.logspace(0, -5, 96), 7500).float() * scale
    x[0, 1] += 30 * scale * torch.randn(96)
    u, s, vh = torch.linalg.svd(x.double(), full_matrices=False)
    found = fn.Nuclear().prox(x, 1e-3 * scale).double()
    assert (found - (u * (s - 1e-3 * scale).relu()) @ vh).norm() <= 1e-6 * s[0, 0]


def test_the_result_of_a_large_prox_can_be_edited_in_place():
    x = torch.randn(1, 7500, 96, requires_grad=True)
    assert_close(fn.Nuclear(0.0).prox(x, 1.0).mul_(2), 2 * x, rtol=1e-4, atol=1e-4)


def test_autocast_changes_nothing():
    x = torch.randn(1, 6, 6)
    for f in (fn.Nuclear(), fn.PSD()):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            y = f.prox(x, 1.0)
        assert_close(y, f.prox(x, 1.0))


def test_values():
    x = with_values([3, 2, 0], 5)
    assert_close(fn.Nuclear(2.0)(x), tensor([10]))
    assert_close(fn.Spectral(fn.L0(1.0))(x), tensor([2]))
    assert fn.Rank(2)(x) == 0 and fn.Rank(1)(x) == torch.inf
    assert_close(fn.NegLogDet()(tensor([[[2, 1], [1, 2]]])), -tensor([3]).log())
    assert fn.PSD()(tensor([[[2, 1], [0, 2]], [[1, 2], [2, 1]]])).isinf().all()


def test_rank_and_orthogonal_projections():
    x = with_values([3, 2, 1], 5)
    assert_close(torch.linalg.svdvals(x - fn.Rank(2).prox(x, 1.0)), tensor([[1, 0, 0]]))
    squares, v = torch.linalg.eigh(x.mT @ x)
    assert_close(fn.Orthogonal().prox(x, 1.0), x @ (v * squares.rsqrt()[:, None]) @ v.mT)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", [(40, 40), (50, 33), (20, 200)])
@pytest.mark.parametrize(("decades", "kept"), [(1, 5), (6, 5), (5, 16)])
def test_a_gpu_takes_one_eigh_for_matrices_that_its_svd_would_loop_over(decades, kept, shape, dtype):
    values = torch.logspace(0, -decades, min(shape)).double()
    x = with_values(values, max(shape), torch.promote_types(dtype, torch.float64)).to(dtype)
    x, threshold = (x if shape[0] >= shape[1] else x.mT), float(values[kept - 1 : kept + 1].mean())
    g = torch.randn_like(x)

    def both(prox, v):
        y = prox(v.requires_grad_(), threshold)
        return y.detach(), torch.autograd.grad(y, v, g.to(v))[0]

    with Launches() as launches:
        found = both(fn.Nuclear().prox, x.clone())
    assert launches.decompositions == launches.operations["_linalg_eigh"] == 1
    exact = both(through_svd, x.to(torch.promote_types(dtype, torch.float64)))
    assert (found[0] - exact[0]).norm() < 2e-6
    # The gradient is as sensitive to the data's rounding as the values that are kept are small.
    assert (found[1] - exact[1]).norm() < (1e-5 + 1e-7 / threshold) * exact[1].norm()
