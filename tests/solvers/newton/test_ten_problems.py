"""The ten problems of `benchmarks.problem_set`, at default settings, against Clarabel."""

import functools
import warnings

import pytest
import torch

import torch_admm as ta
from benchmarks.problem_set import CASES

pytest.importorskip("cvxpy")
BATCH = 2
# The limits of the error in x and in a directional derivative.
LIMITS = {torch.float64: (1e-5, 0.01), torch.float32: (1e-3, 0.03)}


def flat(x):
    return torch.cat([t.flatten(1) for t in (x if isinstance(x, tuple) else (x,))], 1)


def clarabel(name, data, tol=1e-12):
    with warnings.catch_warnings(action="ignore"):
        return CASES[name].solved(data, tol)[0]


@functools.cache
def reference(name):
    """Data that float32 holds exactly, their solution and its own error, a direction, and differences along it."""
    data = tuple(t.double() for t in CASES[name].data(BATCH, torch.float32))
    x, generator = clarabel(name, data), torch.Generator().manual_seed(1)
    # The error of an interior-point method shows in how far its answer moves with the tolerance.
    error = (x - clarabel(name, data, 1e-11)).abs().max()
    direction = [torch.randn(t.shape, generator=generator, dtype=t.dtype) * t.std() for t in data]
    weights = torch.randn(x.shape, generator=generator, dtype=x.dtype)

    @functools.cache
    def difference(h):
        ends = [clarabel(name, [t + side * d for t, d in zip(data, direction, strict=True)]) for side in (h, -h)]
        return ((ends[0] - ends[1]) * weights).sum(1) / (2 * h)

    return data, x, error, direction, weights, difference


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("name", CASES)
def test_the_solution_and_its_derivative_are_right(name, dtype):
    (data, expected, doubt, direction, weights, difference), (near, share) = reference(name), LIMITS[dtype]
    data = [t.to(dtype, copy=True).requires_grad_() for t in data]
    solution = ta.solve(CASES[name].problem(*data))
    x = flat(solution.x)
    assert solution.converged.all() and x.dtype == dtype
    assert (x - expected).abs().max() <= max(near, doubt)
    gradients = torch.autograd.grad((x * weights).sum(), data)
    slope = sum((g * d).reshape(BATCH, -1).sum(1) for g, d in zip(gradients, direction, strict=True))
    agrees = torch.zeros(BATCH, dtype=torch.bool)
    for h in (1e-4, 1e-3, 1e-5, 1e-6):
        if not agrees.all():
            agrees |= (slope - difference(h)).abs() <= share * difference(h).abs()
    assert agrees.all()
