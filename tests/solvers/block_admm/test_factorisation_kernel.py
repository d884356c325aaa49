"""The kernel of a small factorisation takes the steps of the general sweep."""

import numpy as np
import pytest
import torch

import torch_admm as ta
from torch_admm.solvers.block_admm import factorisation_kernel


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": 0.4, "inertia": "nesterov"},
        {"penalty": "certified", "inertia": "nesterov"},
        {"penalty": 2.0, "inertia": 0.3, "dual_step": 1.4, "kappa": 1.5},
        {"penalty": 1.0},
    ],
)
def test_the_same_state_as_the_general_sweep(options, dtype, monkeypatch):
    X, W, H = (torch.rand(*shape, dtype=dtype) for shape in ((7, 5), (7, 2), (2, 5)))
    given, layer, results = (
        (X.clone(), W.clone(), H.clone()),
        ta.layers.NMF(2, (0.01, 0.1), tol=0, max_iter=9, **options),
        [],
    )
    steps = factorisation_kernel.steps
    monkeypatch.setattr(factorisation_kernel, "steps", lambda *args: results.append(steps(*args)) or results[-1])

    def twice():
        first = layer.solve(X, (W, H)).state
        return first, layer.solve(X, (W, H), init=first).state

    fast = twice()
    assert len(results) == 2 and None not in results and all(map(torch.equal, given, (X, W, H)))
    monkeypatch.setattr(factorisation_kernel, "applies", lambda problem: False)
    torch.testing.assert_close(fast, twice())


@pytest.mark.parametrize("size", [0, 1e-30, 1e-5, 1e-3, 1, 1e6, 1e30])
@pytest.mark.parametrize("second", [0.01, 0.5, 1.0, 3.0])
def test_the_largest_eigenvalue_is_exact_whatever_the_gap_and_the_scale(size, second):
    """The first guess is an eigenvector, of the eigenvalue 1."""
    ones, other = torch.full((4,), 0.5), torch.tensor([0.5, -0.5, 0.5, -0.5])
    for turn in (0.0, 0.3):
        u, v = ones * (1 - turn**2) ** 0.5 + other * turn, other * (1 - turn**2) ** 0.5 - ones * turn
        largest = factorisation_kernel._Largest((size * (u.outer(u) + second * v.outer(v))).numpy())
        with np.errstate(all="ignore"):
            assert [largest(), largest()] == pytest.approx([size * max(1, second)] * 2, rel=1e-6, abs=0)


def test_an_overflow_is_reported_as_by_the_general_sweep():
    X, W, H = torch.rand(7, 5), torch.full((7, 2), 1e30), torch.full((2, 5), 1e30)
    layer = ta.layers.NMF(2, penalty=1.0, max_iter=20, on_failure="ignore")
    assert layer.solve(X, (W, H)).status == layer.solve(X.expand(2, 7, 5), (W, H)).status[0] != ta.Status.CONVERGED
