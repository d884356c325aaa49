"""Scaling, shifting, permuting the batch and adding a bad sample change no other result."""

import math
import warnings
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_admm as ta
from tests.pytorch.table import BY_NAME, SOLVERS, close, draw, loss, matrix
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm import operators as op

seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)
cases, seeds = st.sampled_from(list(BY_NAME.values())), st.integers(0, 2**16)
dtypes = st.sampled_from([torch.float32, torch.float64])
TOL = {torch.float32: 1e-2, torch.float64: 1e-4}


def varied(case, seed, dtype):
    """The case's samples, each mixed with a little of another, which keeps a covariance one."""
    share = 0.2 * draw(len(case.data), *(1,) * (case.data.ndim - 1), seed=seed).sigmoid()
    return torch.lerp(case.data, case.data.roll(1, 0), share).to(dtype)


def results(model, x, count=None):
    """The first samples' outputs, and the gradients of a loss on those alone."""
    x = x.detach().requires_grad_()
    y = model(x)[:count]
    return y.detach(), *torch.autograd.grad(loss(y), [x, *model.parameters()], materialize_grads=True)


@seeded
@given(cases, seeds, dtypes, st.integers(-16, 16))
def test_scaling_the_data_scales_the_result(case, seed, dtype, exponent):
    x, scale = varied(case, seed, dtype), 10.0**exponent
    with torch.no_grad():
        found = case.model(scale).to(dtype)(x * scale)
        assert found.dtype == dtype
        close(found.double() / scale**case.degree, case.model().to(dtype)(x), TOL[dtype])


def box(solver, y, offset):
    return solver(ta.Composite(fn.SquaredL2(center=y + offset), fn.Box(offset - 0.5, offset + 0.5))).x - offset


def intercept(solver, y, offset):
    A = torch.cat([torch.ones(5, 1), matrix()[:, :3]], 1).to(y)
    return layers.Lasso(A, torch.tensor([0, 0.3, 0.3, 0.3]).to(y), solver=solver)(y + offset)[:, 1:]


def differences(solver, y, offset):
    return solver(ta.Composite(fn.SquaredL2(center=y + offset), fn.L1(0.3), op.Gradient((5,)))).x - offset


def blur(solver, y, offset):
    return layers.Deblur(torch.tensor([0.125, 0.75, 0.125]).to(y), 0.1, solver=solver)(y + offset) - offset


def right_side(solver, y, offset):
    blocks = [ta.Block(fn.L1(0.5)), ta.Block(fn.SquaredL2(center=torch.full_like(y, offset)))]
    return solver(ta.Constrained(blocks, y + offset)).x[0]


def program(solver, y, offset):
    eye = torch.eye(5, dtype=y.dtype)
    P, layer = 2 * eye + (eye.roll(1, 0) + eye.roll(1, 1)) / 2, layers.QP(kernel=type(solver) is ta.ADMM)
    return layer(P, -3 * (y + offset), eye, offset - 0.5, offset + 0.5) - offset


shifted = st.sampled_from([box, intercept, differences, blur, right_side, program])


@settings(seeded, max_examples=24)
@given(shifted, st.sampled_from([*SOLVERS[1:], partial(ta.ADMM, polish=False)]), seeds, dtypes, st.floats(-1, 1))
def test_an_offset_shifts_the_result(solve, solver, seed, dtype, size):
    largest, accuracy = {torch.float32: (1e4, 1e-2), torch.float64: (1e9, 2e-4)}[dtype]
    offset = math.copysign(round(largest ** abs(size)), size)
    y = (16 * draw(2, 5, seed=seed)).round().to(dtype) / 16
    found, expected = (solve(solver(), y, level) for level in (offset, 0.0))
    torch.testing.assert_close(found, expected, rtol=0, atol=accuracy)


@seeded
@given(cases, seeds, dtypes, st.permutations(range(3)))
def test_permuting_the_batch_permutes_results_and_gradients(case, seed, dtype, order):
    model, x = case.model().to(dtype), varied(case, seed, dtype)
    y, dx, *shared = results(model, x)
    close(results(model, x[order]), (y[order], dx[order], *shared), TOL[dtype])


@seeded
@given(cases, seeds, dtypes, st.sampled_from(["nan", "inf", "max", "min", "tiny"]), st.integers(1, 3))
def test_a_bad_sample_changes_no_other(case, seed, dtype, kind, stride):
    model, x = case.model(max_iter=500).to(dtype), varied(case, seed, dtype)
    value = float(kind) if kind in ("nan", "inf") else getattr(torch.finfo(dtype), kind)
    bad = x[:1].clone()
    bad.view(-1)[::stride] = value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ta.ConvergenceWarning)
        y, dx, *shared = results(model, torch.cat([x, bad]), len(x))
    assert not dx[-1].any()
    close((y, dx[:-1], *shared), results(model, x), TOL[dtype])


@pytest.mark.parametrize(("polish", "scale", "offset"), [(None, 1, 1e6), (False, 1, 1e4), (False, 1e6, 0)])
def test_a_norm_beside_a_constraint_is_solved_in_any_units(polish, scale, offset, monkeypatch):
    monkeypatch.setattr("torch_admm.solvers.direct.factoring.Factoring.interior", lambda *_, **__: None)
    normal, y = torch.tensor([[1.0, 2.0, -1.0]]).double(), torch.tensor([[3.0, 1.0, 0.0], [1.0, 4.0, 2.0]]).double()
    x = ta.Variable(3)
    problem = ta.Problem(fn.L2()(x - (scale * y + offset)), [normal @ x <= scale + 2 * offset])
    projection = y - (y @ normal.T - 1) * normal / 6
    close((ta.ADMM(polish=polish)(problem).x - offset) / scale, projection, 1e-4)
