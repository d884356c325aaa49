"""Total variation with bounds, on pictures that an iteration solves, against differences of Clarabel's solutions."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.engine import backward

F32, F64 = torch.float32, torch.float64
N, WEIGHT, STEP = 56, 0.3, 1e-5
RAMP = torch.linspace(0, 1, N, dtype=F64)
NOISE, PROBE = torch.randn(2, N, N, dtype=F64, generator=torch.Generator().manual_seed(0))
PICTURE = 1.2 * torch.outer(RAMP, RAMP).sqrt() + (RAMP > 0.5) / 4 - 0.2 + 0.1 * NOISE


def denoising(y, weight, isotropic=True, bounded=True):
    x = ta.Variable(N, N)
    norm = fn.GroupL2(weight, dim=-3) if isotropic else fn.L1(weight)
    return ta.Problem(fn.SquaredL2()(x - y) + norm(op.Gradient((N, N))(x)), [x >= 0, x <= 1] if bounded else [])


@functools.cache
def expected(isotropic, bounded):
    """The gradients of ⟨PROBE, x⟩ in the picture and in the weight."""

    def solution(y, weight):
        x = cp.Variable((N, N))
        down = cp.vstack([x[1:] - x[:-1], np.zeros((1, N))]).flatten("C")
        across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((N, 1))]).flatten("C")
        variation = cp.sum(cp.norm(cp.vstack([down, across]), 2 if isotropic else 1, 0))
        cost = cp.sum_squares(x) / 2 - cp.sum(cp.multiply(x, y.numpy())) + weight * variation
        problem = cp.Problem(cp.Minimize(cost), [x >= 0, x <= 1] if bounded else [])
        problem.solve("CLARABEL", **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13))
        return torch.from_numpy(x.value)

    # The Jacobian of a prox is symmetric.
    in_picture = solution(PICTURE + STEP * PROBE, WEIGHT) - solution(PICTURE - STEP * PROBE, WEIGHT)
    in_weight = (solution(PICTURE, WEIGHT + STEP) - solution(PICTURE, WEIGHT - STEP)) * PROBE
    return in_picture / (2 * STEP), in_weight.sum() / (2 * STEP)


@pytest.fixture(autouse=True)
def _no_gmres(monkeypatch):
    """It takes thousands of iterations on a large picture."""
    monkeypatch.setattr(backward, "gmres", None)


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize(("dtype", "limit"), [(F64, 0.01), (F32, 0.03)])
@pytest.mark.parametrize(("isotropic", "bounded"), [(True, True), (False, True), (True, False)])
def test_gradients_are_those_of_clarabels_solution(isotropic, bounded, dtype, limit, polish):
    y, weight = PICTURE[None].to(dtype).requires_grad_(), torch.tensor(WEIGHT, dtype=dtype, requires_grad=True)
    x = ta.ADMM(polish=polish)(denoising(y, weight, isotropic, bounded)).x
    gradients = torch.autograd.grad((x * PROBE).sum(), (y, weight))
    for found, wanted in zip(gradients, expected(isotropic, bounded), strict=True):
        assert (found - wanted).norm() < limit * wanted.norm()


def test_a_failed_sample_spoils_no_other_gradient():
    y = torch.stack([PICTURE, PICTURE * torch.nan]).float().requires_grad_()
    weight = torch.tensor(WEIGHT, requires_grad=True)
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2"):
        x = ta.ADMM()(denoising(y, weight)).x
    in_pictures, in_weight = torch.autograd.grad(x, (y, weight), PROBE.float().expand_as(x))
    for found, wanted in zip((in_pictures[0], in_weight), expected(True, True), strict=True):
        assert (found - wanted).norm() < 0.03 * wanted.norm()
    assert not in_pictures[1].any()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("shape", "axes"), [((2, 130, 3), 2), ((3, 1, 100), 3), ((2, 6, 7, 5), 3)])
def test_factors_hold_the_differences_of_any_grid(shape, axes, periodic):
    D, y = op.Gradient(shape[-axes:], periodic), torch.randn(1, *shape, dtype=F64)
    x = ta.InteriorPoint()(ta.Composite(fn.SquaredL2(center=y), fn.SquaredL2(), D)).x
    torch.testing.assert_close(x + D.adjoint(D(x)), y, atol=1e-6, rtol=0)
