"""The Numba kernels for total variation give what the torch path gives."""

import pkgutil
from unittest import mock

import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm._core import extras
from torch_admm.linalg.gram import ScalarGram
from torch_admm.linalg.solve import solve_normal
from torch_admm.solvers.splitting import small

pytest.importorskip("numba")
SOLVE, ADVANCE = "torch_admm.kernels.laplacian.solve", "torch_admm.kernels.variation.advance"


@pytest.fixture(autouse=True)
def _small_images_suit(monkeypatch):
    monkeypatch.setattr(extras, "_WORTHWHILE", 1)
    monkeypatch.setattr(small.Small, "available", lambda problem: False)


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"])
def _threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)


def both_paths(job, monkeypatch, operator):
    """The job's result with the kernels, which must run, and without them."""
    with mock.patch(operator, wraps=pkgutil.resolve_name(operator)) as spy:
        compiled = job()
    assert spy.called
    monkeypatch.setattr(extras, "_imported", lambda name: None)
    return compiled, job()


@pytest.mark.usefixtures("_threads")
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 1e-5)])
@pytest.mark.parametrize("shape", [(1, 5), (2, 2), (7, 6), (70, 5)])
@pytest.mark.parametrize("largest", [0.0, 3.0, 1e6])
def test_the_laplacian_solve_matches_a_dense_one(dtype, tol, shape, largest, monkeypatch):
    D, r = op.Gradient(shape, periodic=True), torch.randn(2, *shape, dtype=dtype) + 1
    weights, shifts = torch.tensor([largest, largest / 7], dtype=dtype), torch.tensor([0.5, 2.0], dtype=dtype)
    x, _ = both_paths(
        lambda: solve_normal(None, [D.gram(r), ScalarGram(1.0)], [weights, shifts], r), monkeypatch, SOLVE
    )
    eye = torch.eye(r[0].numel(), dtype=torch.float64)
    rows = torch.cat([(eye.reshape(-1, *shape).roll(-1, axis).flatten(1) - eye) for axis in (1, 2)], 1)
    systems = weights[:, None, None] * (rows @ rows.T) + shifts[:, None, None] * eye
    expected = torch.stack(list(map(torch.linalg.solve, systems, r.double().flatten(1))))
    torch.testing.assert_close(x.double().flatten(1), expected, atol=tol, rtol=0)


def solves(y):
    shape, weights = y.shape[1:], torch.tensor([0.1, 0.0, 0.4], dtype=y.dtype).reshape(3, 1, 1)

    def own(f, g, periodic):
        problem = ta.Composite(f, g, op.Gradient(shape, periodic), x0=y, dual0=torch.stack([y, -y], 1))
        return lambda **options: ta.ADMM(**options)(problem)

    return {
        "isotropic": lambda **options: ta.layers.TVDenoise(weights, **options).solve(y),
        "anisotropic": lambda **options: ta.layers.TVDenoise(0.2, isotropic=False, **options).solve(y),
        "deblurring": lambda **options: ta.layers.Deblur(y[0, :2, :2].abs(), 0.2, **options).solve(y),
        "no wrap": own(fn.SquaredL2(center=y), fn.GroupL2(0.2, dim=-3), False),
        "wrap": own(fn.SquaredL2(center=y), fn.GroupL2(0.2, dim=-3), True),
        "weighted fit": own(fn.SquaredL2(y.abs() + 1, y[0]), fn.L1(0.2), False),
    }


@pytest.mark.usefixtures("_threads")
@pytest.mark.parametrize("name", list(solves(torch.ones(3, 2, 2))))
@pytest.mark.parametrize("shape", [(2, 2), (9, 12)])
@pytest.mark.parametrize("options", [{"penalty": 2.0, "relaxation": 1.5}, {}], ids=["fixed", "auto"])
def test_the_iterates_are_those_of_the_torch_path(name, shape, options, monkeypatch):
    solve = solves(torch.randn(3, *shape, dtype=torch.float64))[name]
    compiled, plain = both_paths(lambda: solve(tol=0, max_iter=12, **options), monkeypatch, ADVANCE)
    for field in ("x", "dual", "residual"):
        torch.testing.assert_close(getattr(compiled, field), getattr(plain, field), atol=1e-8, rtol=0)


@pytest.mark.parametrize("backward", ["implicit", "unrolled", "truncated"])
def test_gradients_and_failures_are_those_of_the_torch_path(backward, monkeypatch):
    y, probe = torch.randn(2, 3, 6, 5, dtype=torch.float64)
    y[1, 2, 2] = torch.nan

    def job():
        weight, data = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64)), y.clone().requires_grad_()
        layer = ta.layers.TVDenoise(weight, backward=backward, on_failure="ignore", tol=1e-9)
        solution = layer.solve(data)
        with torch.no_grad():
            status = layer.solve(data).status
        return status, *torch.autograd.grad((solution.x * probe)[::2].sum(), (weight, data))

    compiled, plain = both_paths(job, monkeypatch, ADVANCE)
    assert compiled[0].tolist() == [ta.Status.CONVERGED, ta.Status.NON_FINITE, ta.Status.CONVERGED]
    torch.testing.assert_close(compiled, plain, atol=1e-6, rtol=0)


def test_a_warm_start_is_not_modified():
    y, layer = torch.randn(6, 5), ta.layers.TVDenoise(0.3, penalty=2.0, tol=0, max_iter=7)
    state = layer.solve(y).state
    before = state.s.clone()
    resumed = layer(y, init=state)
    assert torch.equal(state.s, before)
    torch.testing.assert_close(resumed, ta.layers.TVDenoise(0.3, penalty=2.0, tol=0, max_iter=14)(y))
