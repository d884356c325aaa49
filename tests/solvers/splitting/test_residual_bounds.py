"""Theorem 4.3 of Themelis and Patrinos (2020), as `DouglasRachford` offers it."""

import pytest
import torch

import torch_admm as ta
from tests.solvers.block_problems import hard, norm2, randn
from torch_admm import functions as fn


@pytest.mark.parametrize("share", [0.3, 0.9, 5.0])
def test_the_bounds_against_a_plain_run(share):
    A, b, K = randn(6, 4), 3 * randn(6), 15
    L, sigma = norm2(A) ** 2, float(torch.linalg.svdvals(A)[-1]) ** 2
    step, problem = share / L, ta.Composite(fn.LeastSquares(A, b[None]), fn.L0(0.2))
    s, gaps = 0 * A[0], []
    for k in range(1, K + 1):
        u = torch.linalg.solve(torch.eye(4) + step * A.T @ A, s + step * A.T @ b)
        v = hard(2 * u - s, 0.2 * step)
        if k == 1:
            value = (A @ u - b).square().sum() / 2 + 0.2 * int(v.count_nonzero())
            envelope = value + (s - u) @ (v - u) / step + (v - u).square().sum() / (2 * step)
        s, solver = s + v - u, ta.DouglasRachford(step=step, tol=0, max_iter=k)
        gaps.append((u - v).norm())
        bound = solver.stationarity_bound(problem, solver(problem))
        # The subdifferential of the count of nonzeros is everything at a zero, and nothing elsewhere.
        assert (A.T @ (A @ v - b))[v != 0].norm() <= bound + 1e-12
        assert float(bound) == pytest.approx(float(max(1 / step - sigma, L - 1 / step) * gaps[-1]), abs=1e-9)
    counts = torch.arange(1, K + 1)
    bounds = solver.residual_bound(problem, 0.0, counts)[:, 0]
    if share > 1:
        assert bounds.isinf().all()
    else:
        c = 1 / (2 * step) - L * max(share - 0.5, 0)
        torch.testing.assert_close(bounds, (envelope / counts * (1 + share) ** 2 / c).sqrt())
        assert (torch.stack(gaps).cummin(0).values <= bounds).all()


def test_there_is_no_bound_without_a_lipschitz_gradient_or_a_fixed_step():
    problem, solver = (
        ta.Composite(fn.L1(1.0), fn.L0(0.1), x0=randn(1, 3)),
        ta.DouglasRachford(step=0.1, tol=0, max_iter=3),
    )
    assert solver.stationarity_bound(problem, solver(problem)).isinf().all()
    assert solver.residual_bound(problem, 0.0, 10).isinf().all()
    with pytest.raises(ValueError, match="plain iteration"):
        ta.DouglasRachford().residual_bound(problem, 0.0, 10)
