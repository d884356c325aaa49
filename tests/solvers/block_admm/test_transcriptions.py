"""Each block ADMM against its paper, written out with dense matrices."""

import math

import pytest
import torch

import torch_admm as ta
from tests.solvers.block_problems import assert_iterate, eye, hard, norm2, randn, soft
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm import surrogates

K = 12
solve = torch.linalg.solve


def zeros(*sizes):
    return [torch.zeros(n, dtype=torch.float64) for n in sizes]


@pytest.mark.parametrize("linearize", [False, True])
@pytest.mark.parametrize("kind", ["none", "number", "matrix", "split", "varying number", "varying matrix", "varying t"])
@pytest.mark.parametrize("rho", [0.6, 1.4])
def test_bot_and_nguyen(linearize, kind, rho):
    A, C, d, S, r = randn(5, 5), randn(7, 5) / 3, randn(7), randn(5, 5), 30.0
    S, t = S @ S.T, 30 * norm2(A) ** 2 + 2
    given, M1 = {
        "none": (None, lambda k: 0 * S),
        "number": (3.0, lambda k: 3 * eye(5)),
        "matrix": (S, lambda k: S),
        "split": (ta.FullSplitting(t), lambda k: t * eye(5) - r * A.T @ A),
        "varying number": (lambda k: 2 + math.sin(k), lambda k: (2 + math.sin(k)) * eye(5)),
        "varying matrix": (lambda k: S / (k + 1) + k % 2 * eye(5),) * 2,
        "varying t": (ta.FullSplitting(lambda k: t + k), lambda k: (t + k) * eye(5) - r * A.T @ A),
    }[kind]
    m2 = torch.rand(5, dtype=torch.float64)
    x, z, y = zeros(5, 5, 5)
    for k in range(K):
        z = hard((y + r * A @ x + m2 * z) / (r + m2), 0.001 / (r + m2))
        if linearize:
            x = solve(r * A.T @ A + M1(k), -C.T @ (C @ x - d) - A.T @ (y - r * z) + M1(k) @ x)
        else:
            x = solve(C.T @ C + r * A.T @ A + M1(k), C.T @ d - A.T @ (y - r * z) + M1(k) @ x)
        y = y + rho * r * (A @ x - z)
    assert z.count_nonzero()
    options = {"proximal": (op.Diagonal(m2), given), "linearize": linearize, "tol": 0, "max_iter": K}
    problem = ta.Composite(fn.LeastSquares(C, d[None]), fn.L0(0.001), A)
    assert_iterate(ta.VariableMetricADMM(penalty=r, dual_step=rho, **options)(problem), (z, x), y)


@pytest.mark.parametrize("kind", ["default", "matrix", "split"])
@pytest.mark.parametrize("theta", [0.5, 1.0, 1.7])
def test_goncalves_melo_and_monteiro(kind, theta):
    B = randn(5, 3) @ randn(3, 6)
    A, b, C, d, beta, tau = B @ randn(6, 4), B @ randn(6), randn(8, 6), randn(8), 2.0, 0.7
    alpha = beta * norm2(A) ** 2 + (0 if kind == "default" else 1.5)
    G = alpha * eye(4) - beta * A.T @ A
    x, y, lam = zeros(4, 6, 5)
    for _ in range(K):
        x = hard(x - A.T @ (beta * (A @ x + B @ y - b) - lam) / alpha, 0.01 / alpha)
        certificate = lam - beta * (A @ x + B @ y - b)
        y = solve(C.T @ C + beta * B.T @ B + tau * eye(6), C.T @ d + B.T @ (lam - beta * (A @ x - b)) + tau * y)
        lam = lam - theta * beta * (A @ x + B @ y - b)
    assert x.count_nonzero()
    problem = ta.Constrained([ta.Block(fn.L0(0.01), A), ta.Block(fn.LeastSquares(C, d[None]), B)], b[None])
    given = {"default": None, "matrix": G, "split": ta.FullSplitting(extra=1.5)}[kind]
    solver = ta.ProximalADMM(penalty=beta, dual_step=theta, proximal=(given, tau), tol=0, max_iter=K)
    solution = solver(problem)
    assert_iterate(solution, (x, y), -lam)
    torch.testing.assert_close(solver.certificate(problem, solution)[0], -certificate, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("linearize", [False, True])
@pytest.mark.parametrize("theta", [0.0, 0.3])
def test_xue_yang_ma_and_dang(linearize, theta):
    """Their problem (4.3), with a term of the last block's own."""
    A1, A2, B1, B2, b = randn(6, 4), randn(6, 3), randn(6, 4) / 3, randn(6, 3) / 3, randn(6)
    beta, tau, mu = 5.0, 4.0, 5 * norm2(A1) ** 2
    x1, x2, y, lam = zeros(4, 3, 6, 6)
    old1, old2 = x1, x2
    for _ in range(K):
        z1, z2, old1, old2 = x1 + theta * (x1 - old1), x2 + theta * (x2 - old2), x1, x2
        slope = B1.T @ (B1 @ x1 + B2 @ x2 + y) + A1.T @ (beta * (A1 @ x1 + A2 @ x2 + y - b) - lam)
        x1 = hard((tau * z1 + mu * x1 - slope) / (tau + mu), 0.01 / (tau + mu))
        rhs = tau * z2 - B2.T @ (B1 @ x1 + B2 @ x2 + y) - A2.T @ (beta * (A1 @ x1 + y - b) - lam)
        x2 = solve((1 + tau) * eye(3) + beta * A2.T @ A2, rhs)
        rhs = tau * y - B1 @ x1 - B2 @ x2 - beta * (A1 @ x1 + A2 @ x2 - b) + lam
        y = (rhs - 1.5 * y) / (tau + beta) if linearize else rhs / (1.5 + tau + beta)
        lam = lam - beta * (A1 @ x1 + A2 @ x2 + y - b)
    assert x1.count_nonzero()
    blocks = [ta.Block(fn.L0(0.01), A1), ta.Block(fn.SquaredL2(), A2), ta.Block(fn.SquaredL2(0.5))]
    problem = ta.Constrained(blocks, b[None], lambda u, v, w: (u @ B1.T + v @ B2.T + w).square().sum(1) / 2)
    solver = ta.SequentialADMM(penalty=beta, proximal=tau, inertia=theta, linearize=linearize, tol=0, max_iter=K)
    assert_iterate(solver(problem), (x1, x2, y), -lam)


def nesterov(count):
    a = [1.0]
    for _ in range(count):
        a.append((1 + math.sqrt(1 + 4 * a[-1] ** 2)) / 2)
    return [0.0] + [(a[k - 1] - 1) / a[k] for k in range(1, count)]


@pytest.mark.parametrize("inertia", [None, 0.4, "nesterov"])
@pytest.mark.parametrize(("alpha", "delta", "kappa"), [(1.0, 0.0, None), (0.5, 0.3, None), (1.4, 0.0, 40.0)])
def test_hien_phan_and_gillis(inertia, alpha, delta, kappa):
    """A convex block, a reweighted one, and a last block with a matrix."""
    A1, A2, B, C, d, b, beta = randn(5, 4), randn(5, 3), randn(5, 6), randn(7, 6), randn(7), 3 * randn(5), 4.0
    k1, k2, L = kappa or norm2(A1) ** 2, norm2(A2) ** 2, norm2(C) ** 2
    x1, x2, y, w = zeros(4, 3, 6, 5)
    old1, old2, old = x1, x2, y
    for zeta in nesterov(K) if inertia == "nesterov" else [inertia or 0.0] * K:
        bar1, bar2, hat = x1 + zeta * (x1 - old1), x2 + zeta * (x2 - old2), y + delta * (y - old)
        old1, old2, old = x1, x2, y
        x1 = soft(bar1 - A1.T @ (w + beta * (A1 @ bar1 + A2 @ x2 + B @ y - b)) / (k1 * beta), 0.1 / (k1 * beta))
        weights = (0.3 - x2.abs() / 2).clamp(min=0)
        x2 = soft(bar2 - A2.T @ (w + beta * (A1 @ x1 + A2 @ bar2 + B @ y - b)) / (k2 * beta), weights / (k2 * beta))
        rhs = L * hat - C.T @ (C @ hat - d) - B.T @ (w + beta * (A1 @ x1 + A2 @ x2 - b))
        y = solve(L * eye(6) + beta * B.T @ B, rhs)
        w = w + alpha * beta * (A1 @ x1 + A2 @ x2 + B @ y - b)
    blocks = [ta.Block(fn.L1(0.1), A1), ta.Block(fn.MCP(0.3, 2.0), A2), ta.Block(fn.LeastSquares(C, d[None]), B)]
    options = {"inertia": inertia, "smooth_inertia": delta, "kappa": [kappa, None], "dual_step": alpha, "tol": 0}
    options |= {"penalty": beta, "surrogates": [None, surrogates.Reweighted()]}
    problem = ta.Constrained(blocks, b[None])
    assert_iterate(ta.InertialADMM(max_iter=K, **options)(problem), (x1, x2, y), w)
    first = ta.InertialADMM(max_iter=5, **options)(problem)
    assert_iterate(ta.InertialADMM(max_iter=K - 5, **options)(problem, first), (x1, x2, y), w)


def test_hien_phan_and_gillis_factorisation():
    """(66) to (68), with constants that depend on the other block, and gradients at the extrapolated point."""
    X, W, H = (torch.rand(*shape, dtype=torch.float64) for shape in ((6, 5), (6, 2), (2, 5)))
    c1, c2, beta = 0.01, 0.1, 4.0
    blocks = [
        ta.Block(fn.NonNegative(), op.Zero(), W[None]),
        ta.Block(fn.NonNegative(), None, H[None]),
        ta.Block(fn.SquaredL2(2 * c2), -op.Identity(), H[None]),
    ]
    problem = ta.Constrained(
        blocks, coupling=lambda W, H, _: ((X - W @ H) ** 2).sum((1, 2)) / 2 + c1 * (W**2).sum((1, 2))
    )
    Y, w, old_w, old_h, last_w, last_h = H, 0 * H, W, H, 0.0, 0.0
    for zeta in nesterov(40):
        lw = norm2(H) ** 2 + 2 * c1
        bar, old_w, last_w = W + min(zeta, math.sqrt(last_w / lw)) * (W - old_w), W, lw
        W = (bar - ((bar @ H - X) @ H.T + 2 * c1 * bar) / lw).clamp(min=0)
        lh = norm2(W) ** 2 + beta
        bar, old_h, last_h = H + min(zeta, math.sqrt(last_h / lh)) * (H - old_h), H, lh
        H = (bar - (W.T @ (W @ bar - X) + w + beta * (bar - Y)) / lh).clamp(min=0)
        Y = (beta * H + w) / (beta + 2 * c2)
        w = w + beta * (H - Y)
    own = [
        surrogates.LipschitzGradient(lambda W, H, _: torch.linalg.matrix_norm(H, 2) ** 2 + 2 * c1, extrapolate=True),
        surrogates.LipschitzGradient(lambda W, H, _: torch.linalg.matrix_norm(W, 2) ** 2, extrapolate=True),
    ]
    solution = ta.InertialADMM(penalty=beta, inertia="nesterov", surrogates=own, tol=0, max_iter=40)(problem)
    assert_iterate(solution, (W, H, Y), w)
    assert solution.guarantee.holds


@pytest.mark.parametrize("kind", ["proximal", "lipschitz", "quadratic", "varying quadratic"])
def test_surrogates_are_centred_at_the_iterate_and_not_at_the_extrapolated_point(kind):
    A, C, d, b, beta, zeta = randn(4, 3), randn(5, 3), randn(5), randn(4), 3.0, 0.3
    k, hessian, above = norm2(A) ** 2, C.T @ C, C.T @ C + torch.diag(torch.rand(3, dtype=torch.float64))
    surrogate, H = {
        "proximal": (surrogates.Proximal(0.7), hessian + 0.7 * eye(3)),
        "lipschitz": (surrogates.LipschitzGradient(norm2(hessian), factor=1.5), 1.5 * norm2(hessian) * eye(3)),
        "quadratic": (surrogates.Quadratic(above, factor=1.2), 1.2 * above),
        "varying quadratic": (surrogates.Quadratic(lambda x, y: above * (1 + y.square().sum())), None),
    }[kind]
    x, y, w = zeros(3, 4, 4)
    old = x
    for _ in range(K):
        bar, old, Q = x + zeta * (x - old), x, above * (1 + y @ y) if H is None else H
        rhs = Q @ x - C.T @ (C @ x - d) - A.T @ (w + beta * (A @ bar + y - b)) + k * beta * bar
        x = solve(Q + (k * beta + 0.5) * eye(3), rhs)
        y = -(w + beta * (A @ x - b)) / (1 + beta)
        w = w + beta * (A @ x + y - b)
    blocks = [ta.Block(fn.SquaredL2(0.5), A), ta.Block(fn.SquaredL2())]
    problem = ta.Constrained(blocks, b[None], lambda x, _: (x @ C.T - d).square().sum(1) / 2)
    solver = ta.InertialADMM(penalty=beta, inertia=zeta, surrogates=surrogate, tol=0, max_iter=K)
    assert_iterate(solver(problem), (x, y), w)


@pytest.mark.parametrize("solver", [ta.ProximalADMM, ta.VariableMetricADMM, ta.SequentialADMM, ta.InertialADMM])
def test_a_penalty_alone_gives_the_textbook_iteration(solver):
    c, beta = 2 * randn(6), 1.7
    x, y = zeros(6, 6)
    for _ in range(K):
        z = soft(x + y / beta, 0.5 / beta)
        x = (c - y + beta * z) / (1 + beta)
        y = y + beta * (x - z)
    problem = ta.Composite(fn.SquaredL2(center=c[None]), fn.L1(0.5))
    assert_iterate(solver(penalty=beta, tol=0, max_iter=K)(problem), (z, x), y)
