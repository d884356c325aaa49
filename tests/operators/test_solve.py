"""The linear solves where they are hard: ill-conditioned, degenerate, transformed and traced."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import operators as op
from torch_admm.linalg.gram import ScalarGram
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators._least_squares import least_squares_prox


def rand(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def private(A, ndim=2):
    return A.mapped(ndim, lambda datum: datum.tensor)


def relative(x, expected):
    return ((x - expected).norm() / expected.norm()).item()


def exact_prox(A, b, v, step):
    A, b, v = A.double(), b.double(), v.double()
    return v + torch.linalg.solve(A @ A.T + torch.eye(len(A)) / step, (b - v @ A.T).T).T @ A


@pytest.mark.parametrize("step", [1e-6, 1.0, 1e6])
def test_float32_prox_is_accurate_on_riboflavin(data_dir, step):
    data = np.load(data_dir / "riboflavin" / "riboflavin.npz")
    A, b = torch.tensor(data["X"]).float(), torch.tensor(data["y"]).float()[None]
    v = 0.01 * torch.randn(1, A.shape[1])
    assert relative(least_squares_prox(None, op.Matrix(A), b, v, step), exact_prox(A, b, v, step)) < 1e-4


@pytest.mark.parametrize("shift", [1e-2, 1.0, 1e3])
def test_float32_wide_system_is_backward_stable(shift):
    A, rhs = (8 + rand(20, 300)).float(), torch.randn(2, 300)
    rhs = rhs @ A.T @ A / 1e3 + shift * rhs
    x = solve_normal(None, [op.Matrix(A).gram(rhs), ScalarGram(1.0)], [1.0, shift], rhs).double()
    residual = x @ A.double().T @ A.double() + shift * x - rhs
    assert residual.norm() < 1e-6 * torch.linalg.matrix_norm(A, 2) ** 2 * x.norm()


def test_two_matrices_do_not_square_the_condition_number():
    scales = torch.logspace(0, -4, 12, dtype=torch.float64)
    A, B = (rand(30, 12) * scales).float(), (rand(5, 12) * scales).float()
    system, x = A.double().T @ A.double() + 7 * B.double().T @ B.double(), rand(1, 12) / scales
    rhs = (x @ system).float()
    assert relative(solve_normal(None, [op.Matrix(M).gram(rhs) for M in (A, B)], [1.0, 7.0], rhs), x) < 1e-2


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("rows", [1, 6])
def test_several_matrices_give_the_least_norm_and_exact_derivatives(count, rows):
    def solve(rhs, weight, *matrices):
        return solve_normal(None, [op.Matrix(M).gram(rhs) for M in matrices], [weight, 0.5, 2.0][:count], rhs)

    matrices, weight, rhs = [rand(rows, 4) for _ in range(count)], rand(2).exp(), rand(2, 4)
    weights = [weight[:, None, None], 0.5, 2.0]
    system = sum(c * M.T @ M for c, M in zip(weights, matrices, strict=False))
    rhs = (system @ rhs[..., None])[..., 0]
    assert_close(solve(rhs, weight, *matrices), (torch.linalg.pinv(system, rtol=1e-12) @ rhs[..., None])[..., 0])
    if rows > 4:
        inputs = [t.requires_grad_() for t in (rhs, weight, *matrices)]
        assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("A", [torch.eye(3), torch.eye(2, 4), torch.zeros(3, 2)], ids=["identity", "wide", "zero"])
def test_derivatives_are_exact_at_repeated_eigenvalues(A):
    inputs = [t.requires_grad_() for t in (A.double(), rand(2, A.shape[0]), rand(2, A.shape[1]))]
    assert torch.autograd.gradcheck(lambda A, b, v: least_squares_prox(None, op.Matrix(A), b, v, 0.7), inputs)


def test_second_derivatives_are_right_or_raise():
    A, b, v, step = rand(2, 4), rand(1, 2).requires_grad_(), rand(1, 4).requires_grad_(), rand(1).exp().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda *a: least_squares_prox(None, op.Matrix(A), *a), (b, v, step))
    blur = lambda k, *a: least_squares_prox(None, op.Convolution(k, 4), v, *a)  # noqa: E731
    assert torch.autograd.gradgradcheck(blur, (rand(3).requires_grad_(), v, step))

    def dense(A, v, step):
        return least_squares_prox(None, op.Matrix(A), b, v, step)

    assert torch.autograd.gradgradcheck(dense, (A.requires_grad_(), v, step), check_fwd_over_rev=True)


def test_one_factorisation_serves_every_step_and_the_spectrum(monkeypatch):
    calls, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    for shape in ((3, 8), (9, 8)):
        matrix, b, v = rand(*shape), rand(40, shape[0]), rand(40, 8)
        A = private(op.Matrix(matrix))
        A.spectrum(v)
        for step in (0.5, 3.0):
            expected = exact_prox(matrix, b, v, step)
            assert_close(least_squares_prox(A, A, b, v, step), expected)
            assert_close(solve_normal(A, [A.gram(v), ScalarGram(1.0)], [step, 1.0], v + step * b @ matrix), expected)
    assert len(calls) == 2


def test_float32_super_resolution_is_accurate_in_closed_form():
    def solve(dtype):
        kernel = torch.tensor([1, 4, 6, 4, 1], dtype=dtype) / 16
        A, D = (
            op.Downsample((256, 256), 2) @ op.Convolution(kernel.outer(kernel), (256, 256)),
            op.Gradient((256, 256), True),
        )
        rhs = A.adjoint(b.to(dtype))
        return solve_normal(None, [A.gram(rhs), D.gram(rhs)], [1.0, 0.01], rhs)

    b = rand(1, 128, 128).cumsum(1)
    assert relative(solve(torch.float32), solve(torch.float64)) < 1e-5


def test_a_large_system_of_no_structure_is_solved_to_rounding():
    blur, D, x = op.Convolution(torch.ones(3, 3) / 9, (24, 24), "reflect"), op.Gradient((24, 24)), rand(2, 24, 24)
    rhs = blur.double().adjoint(blur(x)) + 0.01 * D.adjoint(D(x))
    assert relative(solve_normal(None, [blur.gram(x), D.gram(x)], [1.0, 0.01], rhs), x) < 1e-12


@pytest.mark.parametrize("other", ["gradient", "periodic", "mask"])
def test_a_wide_ill_conditioned_matrix_beside_another_structure(other):
    A = op.Matrix((8 + rand(20, 1100)) * torch.logspace(0, -2, 20, dtype=torch.float64)[:, None])
    D = op.Mask(torch.arange(1100) > 2) if other == "mask" else op.Gradient(1100, periodic=other == "periodic")
    x, weight = rand(2, 1100), torch.tensor([0.1, 100.0], dtype=torch.float64)
    rhs = A.adjoint(A(x)) + weight[:, None] * D.adjoint(D(x))
    assert relative(solve_normal(None, [A.gram(x), D.gram(x)], [1.0, weight], rhs), x) < 1e-6
    # In float32 this system is singular to rounding, and must still get a small residual.
    grams = [op.Matrix(A.matrix.float()).gram(x.float()), D.gram(x.float())]
    single = solve_normal(None, grams, [1.0, weight], rhs.float()).double()
    assert relative(A.adjoint(A(single)) + weight[:, None] * D.adjoint(D(single)), rhs) < 1e-4


BUILDERS = {
    "matrix": lambda w: op.Matrix(w),
    "convolution": lambda w: op.Convolution(w, (4, 4)),
    "bank": lambda w: op.FilterBank(w[None], (4, 4)),
    "gradient": lambda w: w[0, 0] * op.Gradient((4, 4)),
    "super-resolution": lambda w: op.Downsample((4, 4), 2) @ op.Convolution(w, (4, 4)),
    "boundary": lambda w: op.Convolution(w, (4, 4), "reflect"),
    "wavelet": lambda w: op.Diagonal(w[0]) @ op.Wavelet((4, 4), "db2"),
}


def loss_of(name):
    def loss(w, v):
        A = private(BUILDERS[name](w), 3)
        return least_squares_prox(A, A, A(v.flip(1)), v, 0.5).square().sum() + A.spectrum(v).largest.sum()

    return loss


@pytest.mark.parametrize("name", BUILDERS)
def test_torch_func_agrees_with_autograd(name):
    loss, w, v = loss_of(name), rand(2, 3, 4).requires_grad_(), rand(2, 4, 4)
    (expected,) = torch.autograd.grad(loss(w[0], v) + loss(w[1], v), w)
    assert_close(torch.func.vmap(torch.func.grad(loss), (0, None))(w.detach(), v), expected)
    assert_close(torch.func.jacfwd(loss)(w[0].detach(), v), expected[0])


@pytest.mark.parametrize("name", ["matrix", "convolution"])
@pytest.mark.full_graph
def test_a_solve_is_one_graph(name):
    loss, w, v = loss_of(name), rand(3, 4).requires_grad_(), rand(2, 4, 4)
    traced = torch.compile(loss, fullgraph=True, backend="eager")(w, v)
    assert_close(torch.autograd.grad(traced, w), torch.autograd.grad(loss(w, v), w))


@pytest.mark.fake_cuda
@pytest.mark.parametrize("name", BUILDERS)
def test_everything_stays_on_the_device_and_nothing_is_read(name):
    with FakeTensorMode(), torch.no_grad():
        assert loss_of(name)(torch.empty(3, 4, device="cuda"), torch.empty(2, 4, 4, device="cuda")).is_cuda


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("least", [1.0, 0.02, 1e-5, 0.0])
def test_least_squares_with_a_large_flat_matrix_matches_its_small_system(dtype, least):
    wide = torch.promote_types(dtype, torch.float64)
    U, V = (torch.linalg.qr(torch.randn(rows, 16, dtype=wide)).Q for rows in (16, 4096))
    A = ((U * torch.linspace(1, least, 16).double()) @ V.mH).requires_grad_()
    b, v = torch.randn(2, 16, dtype=wide), torch.randn(2, 4096, dtype=wide)
    expected = v + torch.linalg.solve(A @ A.mH + torch.eye(16).double() / 50, (b - v @ A.T).T).T @ A.conj()
    found = ta.functions.LeastSquares(A.to(dtype), b.to(dtype)).prox(v.to(dtype), 50.0).to(wide)
    gradients = (torch.autograd.grad(x.abs().square().sum(), A)[0] for x in (found, expected))
    for ours, theirs in ((found, expected), gradients):
        assert (ours - theirs).norm() < (1e-4 if dtype == torch.float32 else 1e-10) * theirs.norm()
