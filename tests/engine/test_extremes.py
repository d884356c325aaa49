"""Data on a large offset or at the ends of their dtype's range, and what a status needs before it is given."""

import pytest
import torch
from torch import nn, tensor
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import Status, layers
from torch_admm import functions as fn
from torch_admm import operators as op

F32, F64 = torch.float32, torch.float64
OFFSETS = pytest.mark.parametrize(("dtype", "offset"), [(F32, 1e3), (F32, -1e5), (F64, 1e9)], ids=str)
ROWS = tensor([[1.0, -2, 1], [1, 2, 0], [1, 0, -1], [1, -1, 0], [1, 1, 2], [1, 2, 0]])
TARGETS = tensor([2.0, 0, -3, 2, -2, 1])
STEP = tensor([0.0, 0, 0, 4, 4, 4])


def assert_shifted(x, offset, expected, roundings=1):
    slack = roundings * torch.finfo(x.dtype).eps * abs(offset) + (1e-3 if x.dtype == F32 else 1e-5)
    assert_close(x.double() - offset, torch.as_tensor(expected, dtype=F64).expand(x.shape), rtol=0, atol=slack)


@pytest.mark.parametrize(("dtype", "offset"), [(F32, 1e6), (F64, 1e12)], ids=str)
def test_an_intercept_takes_an_offset_and_leaves_the_slopes(dtype, offset):
    x = layers.Lasso(ROWS.to(dtype), tensor([0, 1, 1], dtype=dtype))(TARGETS.to(dtype) + offset)
    assert_close(x[1:], tensor([-0.375, 0], dtype=dtype), rtol=0, atol=1e-4)


@OFFSETS
@pytest.mark.parametrize("solver", [ta.ADMM, ta.ProximalADMM])
def test_total_variation_on_an_offset(dtype, offset, solver):
    layer, y = layers.TVDenoise(1.5, ndim=1, solver=solver()), STEP.to(dtype)
    solution = layer.solve(torch.stack([y + offset, y]))
    assert_shifted(solution.x[0], offset, [0.5, 0.5, 0.5, 3.5, 3.5, 3.5])
    assert solution.iterations[0] <= 2 * solution.iterations[1]
    assert layer.solve(torch.stack([y + offset, y]), init=solution.state).iterations.max() <= 5


@OFFSETS
def test_deblurring_on_an_offset(dtype, offset):
    # This blur only doubles, so the problem is that of denoising y/2 with a quarter of the weight.
    kernel = tensor([0, 2, 0], dtype=dtype, requires_grad=True)
    y = (2 * (STEP.to(dtype) + offset)).requires_grad_()
    x = layers.Deblur(kernel, 6.0)(y)
    assert_shifted(x.detach(), offset, [0.5, 0.5, 0.5, 3.5, 3.5, 3.5])
    assert_close(torch.autograd.grad(x[0], y)[0], tensor([1, 1, 1, 0, 0, 0], dtype=dtype) / 6, rtol=0, atol=1e-3)


@pytest.mark.parametrize("solver", [ta.ADMM, ta.ProximalADMM, ta.InertialADMM])
def test_every_kind_of_offset_in_a_plain_iteration(solver):
    offset, y, b = 1e9, STEP.double()[None], TARGETS.double()[None]

    def solve(*terms):
        return solver(penalty=1.0)(ta.Composite(*terms)).x[0]

    x = solve(fn.SquaredL2(center=y + offset), fn.L1(1.5), op.Gradient((6,)))
    assert_shifted(x, offset, [0.5, 0.5, 0.5, 3.5, 3.5, 3.5], roundings=50)
    x = solve(fn.SquaredL2(center=b - offset), fn.Box(-offset - 1, None))
    assert_shifted(x, -offset, b[0].clamp(min=-1), roundings=50)
    x = solve(fn.SquaredL2(center=b + offset), fn.Translated(fn.L1(1.0), offset))
    assert_shifted(x, offset, [1.0, 0, -2, 1, -1, 0], roundings=50)
    x = solve(fn.LeastSquares(ROWS.double(), b + offset), fn.L1(tensor([0, 1, 1.0])))
    assert_close(x[1:], tensor([-0.375, 0], dtype=F64), rtol=0, atol=1e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0), (1, 1e9)])
def test_a_median_is_found_at_any_scale_and_offset(scale, offset):
    b = scale * tensor([[5, -1, 2, 9, 0]], dtype=F64) + offset
    problem = ta.Composite(fn.Zero(), fn.Translated(fn.L1(1.0), b), torch.ones(5, 1, dtype=F64))
    assert (ta.ADMM(polish=False)(problem).x.item() - offset) / scale == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("scale", [1e12, 1e-12, 1e30])
def test_a_factorisation_of_huge_or_tiny_data(scale):
    X = tensor([[1.0, 0], [1, 1], [0, 2], [3, 1]]) @ tensor([[1.0, 2, 0, 1], [0, 1, 3, 1]])
    solution = layers.NMF(2).solve(scale * X)
    W, H = solution.x
    assert solution.status == Status.CONVERGED
    assert_close(W @ H / scale, X, rtol=0, atol=5e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_sample_beyond_the_range_of_squares_is_solved(scale):
    scales = tensor([1.0, scale])[:, None, None]
    solution = layers.TVDenoise(1.5 * scales).solve(scales * STEP.expand(2, 2, 6))
    assert_close(solution.x / scales, (0.5 + 0.75 * STEP).expand(2, 2, 6), rtol=0, atol=1e-3)
    assert {t.dtype for t in (solution.dual, solution.residual, solution.objective)} == {F32}


@pytest.mark.parametrize("solver", [None, ta.ADMM(polish=False), ta.ProximalADMM()], ids=["default", "plain", "blocks"])
def test_a_converged_precision_matrix_is_definite(solver):
    # Along v the variance is ‖v‖², and the weight is too small to change it.
    v = tensor([20.0, 10, 30])
    solution = layers.GraphicalLasso(0.01, solver=solver).solve(v[:, None] * v)
    assert solution.status == Status.CONVERGED
    # One rounding of the largest eigenvalue, 175, is 3% of this one.
    assert torch.linalg.eigvalsh(solution.x.double())[0].item() == pytest.approx(1 / 1400, rel=0.05)


def test_a_converged_answer_is_inside_a_barrier_behind_an_operator():
    # x = (√(y² + 4w) + y)/2 solves x − y = w/x.
    y = tensor([[-10.0, 100.0]])
    solution = ta.ADMM(polish=False)(ta.Composite(fn.SquaredL2(center=y), fn.LogBarrier(1e-2), torch.eye(2)))
    assert_close(solution.x, ((y.double().square() + 4e-2).sqrt() + y).float() / 2, rtol=0.05, atol=0)


@pytest.mark.parametrize(("dtype", "scale"), [(F32, 1e-23), (F32, 1e30), (F64, 1e-200), (F64, 1e200)], ids=str)
@pytest.mark.parametrize("polish", [False, None])
def test_the_gradient_is_linear_in_an_incoming_one_of_any_size(dtype, scale, polish):
    y = tensor([0, 0, 4, 4], dtype=dtype, requires_grad=True)
    (scale * layers.TVDenoise(0.5, ndim=1, polish=polish)(y)[0]).backward()
    assert_close(y.grad / scale, tensor([0.5, 0.5, 0, 0], dtype=dtype), rtol=0, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_conjugate_gradients_pass_on_a_gradient_of_any_size(scale):
    v = torch.randn(1, 300, requires_grad=True)
    x = fn.LeastSquares(op.Linear(lambda x: 2 * x.flip(1), 300)).prox(v, 1.0)
    assert_close(torch.autograd.grad(scale * x.sum(), v)[0] / scale, torch.full_like(v, 0.2))


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("backward", ["implicit", "unrolled", "network"])
@pytest.mark.filterwarnings("ignore::torch_admm.ConvergenceWarning")
def test_a_sample_that_overflows_leaves_the_shared_gradient_alone(dtype, backward):
    solver = ta.Unrolled(ta.ADMM(penalty=1.0), 40) if backward == "network" else ta.ADMM(backward=backward)
    layer = layers.TVDenoise(nn.Parameter(tensor(0.5)), solver=solver).to(dtype)
    y = tensor([0, 0, 4, 4], dtype=dtype).repeat(2, 4, 1)
    y[1, :, :2] = torch.finfo(dtype).min
    layer(y.requires_grad_())[0, 0, 0].backward()
    assert layer.weight.grad.item() == pytest.approx(0.5, abs=5e-3)
    assert all(p.grad.isfinite().all() for p in layer.parameters() if p.grad is not None)
    assert not y.grad[1].any()


def test_a_batch_that_overflows_as_a_whole_passes_zero():
    layer = layers.TVDenoise(nn.Parameter(tensor(0.5, dtype=F64)), ndim=1)
    with pytest.warns(ta.ConvergenceWarning):
        layer(tensor([-1.7e308, 1.7e308], dtype=F64)).sum().backward()
    assert layer.weight.grad == 0


def test_a_run_that_met_tol_but_had_not_settled_says_so():
    problem = ta.Composite(fn.SquaredL2(center=tensor([[3.0, 0.5]])), fn.Denoiser(nn.Softshrink(0.1)))
    history = ta.DouglasRachford(history=True)(problem).history["residual"]
    first = next(k for k in range(5, len(history), 5) if history[k - 1] <= 1e-4)
    with pytest.warns(ta.ConvergenceWarning, match="had met tol, but .auto. had yet to end at its final step"):
        assert ta.DouglasRachford(max_iter=first)(problem).residual <= 1e-4
