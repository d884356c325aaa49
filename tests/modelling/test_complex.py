"""Real parts and conjugates of complex variables, against the same problems in real numbers."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op


def noise(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape) + len(shape)))


C, D = torch.tensor([1 + 2j, -1 + 4j], dtype=torch.complex128), torch.tensor([3.0, 1.0], dtype=torch.float64)
EXPECTED = torch.tensor([[2 + 2j, 4j]], dtype=torch.complex128)
REAL_PARTS = {
    "autograd": op.Linear(lambda v: v.real, 2),
    "given": op.Linear(lambda v: v.real, 2, adjoint=lambda y: torch.complex(y, 0 * y)),
}


@pytest.mark.parametrize("real", [*REAL_PARTS.values(), torch.real, lambda x: x.real, lambda x: (x + x.conj()) / 2])
def test_a_square_of_the_real_part(real):
    x = ta.Variable(2, complex=True)
    assert_close(
        ta.solve(ta.Problem(fn.SquaredL2()(x - C) + fn.SquaredL2()(real(x) - D))).x, EXPECTED, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("solver", [ta.solve, ta.ADMM(), ta.ProximalADMM()], ids=["solve", "ADMM", "ProximalADMM"])
@pytest.mark.parametrize("name", REAL_PARTS)
def test_in_a_composite(name, solver):
    near, A = fn.SquaredL2(center=C), REAL_PARTS[name]
    for problem in (ta.Composite(near, fn.SquaredL2(center=D), A), ta.Composite(fn.LeastSquares(A, D), near)):
        assert_close(solver(problem).x, EXPECTED, atol=1e-4, rtol=0)


def test_the_norm_of_a_map_that_is_linear_only_over_the_reals():
    like = noise(1, 3)
    for code, norm in ((lambda v: 2 * v.imag, 2), (lambda v: v - 3 * v.conj(), 4), (lambda v: (1 + 1j) * v, 2**0.5)):
        assert op.Linear(code, 3).norm(like).item() == pytest.approx(norm)


CODES = [
    "v.imag", "v.conj() * w", "(w * v).real - 1", "v + 2j * v.conj().roll(1, -1)", "(w * v + 1j).imag.flip(-1)",
    "v.real * w + v.imag", "torch.cat([torch.imag(v), v.real.diff()], -1)", "(v + w).conj().real",
]  # fmt: skip


@pytest.mark.parametrize("size", [3, 300], ids=["factors", "iteration"])
@pytest.mark.parametrize("wrapped", [False, True], ids=["expression", "operator"])
@pytest.mark.parametrize("code", CODES)
def test_least_squares_and_its_gradient_are_those_in_real_numbers(code, wrapped, size):
    w, y = (noise(size) / size**0.5).requires_grad_(), noise(2, size).requires_grad_()

    def run(v):
        return eval(code, {"torch": torch, "v": v, "w": w})

    def on_parts(parts):
        return torch.view_as_real(run(torch.view_as_complex(parts.reshape(size, 2))) + 0j * w[0]).flatten()

    zero = torch.zeros(2 * size, dtype=torch.float64)
    A = torch.func.jacfwd(on_parts)(zero)
    right = torch.view_as_real(y).flatten(1) - on_parts(zero) @ A
    expected = torch.linalg.solve(A.T @ A + torch.eye(2 * size), right.T).T.contiguous()
    x = ta.Variable(size, complex=True)
    image = op.Linear(lambda v: run(v) - run(0 * v), size)(x) + run(0 * y[0]) if wrapped else run(x)
    solution = ta.solve(ta.Problem(fn.SquaredL2()(image) + fn.SquaredL2()(x - y)), tol=1e-9)
    found = torch.view_as_real(solution.x).flatten(1)
    assert_close(found, expected, atol=1e-6, rtol=0)
    assert_close(solution.value(image), run(solution.x), check_dtype=not wrapped)
    slopes = [torch.autograd.grad(one.sin().sum(), (w, y), materialize_grads=True) for one in (found, expected)]
    assert_close(*slopes, atol=1e-5, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_constraints_costs_and_multipliers_are_clarabels():
    cp = pytest.importorskip("cvxpy")
    A, b, c = noise(5, 4), noise(5), noise(4)
    x, t = ta.Variable(4, complex=True), ta.Variable()
    rules = [x.real >= 0.1, (A[:2] @ x).imag <= -0.3, x[0].imag == t.real + t.imag, fn.L1()(x.imag) <= 1]
    cost = fn.SquaredL2()(A @ x.conj() - b) + (c @ x).real + fn.L1(0.2)(x) + fn.Hinge()(x.imag) + t
    solution = ta.solve(ta.Problem(cost, rules))
    u, v, s = cp.Variable(4), cp.Variable(4), cp.Variable()
    (P, Q), z = (A.real.numpy(), A.imag.numpy()), cp.vstack([u, v])
    rows = [u >= 0.1, P[:2] @ v + Q[:2] @ u <= -0.3, v[0] == s, cp.norm1(v) <= 1]
    fit = (cp.sum_squares(P @ u + Q @ v - b.real.numpy()) + cp.sum_squares(Q @ u - P @ v - b.imag.numpy())) / 2
    rest = c.real.numpy() @ u - c.imag.numpy() @ v + 0.2 * cp.sum(cp.norm(z, axis=0)) + cp.sum(cp.pos(1 - v)) + s
    value = cp.Problem(cp.Minimize(fit + rest), rows).solve("CLARABEL")
    np.testing.assert_allclose(solution.value(x)[0], u.value + 1j * v.value, atol=1e-3)
    np.testing.assert_allclose([solution.objective, solution.value(cost)], value, rtol=1e-4)
    for rule, row in zip(rules, rows, strict=True):
        np.testing.assert_allclose(solution.multiplier(rule)[0], row.dual_value, atol=2e-3)


def test_the_nearest_hermitian_matrix_and_a_real_image():
    X, Y = ta.Variable(3, 3, complex=True), noise(3, 3)
    found = ta.solve(ta.Problem(fn.SquaredL2()(X - Y), [X.mH == X])).x[0]
    assert_close(found, (Y + Y.mH) / 2, atol=1e-5, rtol=0)
    X, Y = ta.Variable(40, 40, complex=True), noise(40, 40)
    fit = fn.SquaredL2()(op.FFT((40, 40))(X) - torch.fft.fft2(Y, norm="ortho"))
    found = ta.solve(ta.Problem(fit + fn.L1(0.5)(X.imag), [X.real >= 0])).x[0]
    assert_close(found, torch.complex(Y.real.relu(), torch.nn.functional.softshrink(Y.imag, 0.5)), atol=1e-4, rtol=0)
