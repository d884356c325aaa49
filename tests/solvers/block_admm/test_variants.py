"""What the papers offer beyond their main iteration, each against a plain transcription."""

from functools import partial
from itertools import pairwise

import pytest
import torch

import torch_admm as ta
from tests.solvers.block_problems import Wavy, assert_iterate, eye, hard, iterates, norm2, randn, soft
from torch_admm import functions as fn
from torch_admm import surrogates
from torch_admm.theory import Bound

K = 12
solve = torch.linalg.solve


def square(v):
    return float(v.square().sum())


def assert_falls(merit, gains):
    assert all(
        new + gain <= old + 1e-11 * abs(old) for (old, new), gain in zip(pairwise(merit), gains[1:], strict=True)
    )


# Boţ and Nguyen's Assumption 2.


@pytest.mark.parametrize(("linearize", "rho"), [(False, 0.5), (True, 1.5)])
def test_inequality_83_of_bot_and_nguyen(linearize, rho):
    A, L, mu, h = randn(3, 4), 3.0, 5.0, Wavy(3 * randn(1, 4)) if linearize else fn.SquaredL2(3.0, randn(1, 4))
    problem = ta.Composite(h, fn.L0(0.3), A, x0=randn(1, 4))
    options = {"dual_step": rho, "linearize": linearize, "proximal": (0, mu), "rates": True}
    make = partial(ta.VariableMetricADMM, penalty="certified", **options)
    run, start = iterates(make, problem, K)
    r, lam = float(start.penalty), float(torch.linalg.eigvalsh(A @ A.T)[0])
    T0 = 1 / (lam * rho) if rho <= 1 else rho / (lam * (2 - rho) ** 2)
    T1 = (1 - rho) / (lam * rho**2 * r) if rho <= 1 else (rho - 1) / (lam * (2 - rho) * rho * r)
    near, far = (mu, L + mu) if linearize else (L + mu, mu)
    C1 = 4 * T0 * far**2 / r
    assert r == pytest.approx(1.05 * (8 * near**2 + 10 * far**2) * T0 / (2 * mu - L))
    F, gains = [], []
    for ((_, x0), y0), ((z, x), y) in pairwise(run):
        value = float(problem.cost((z[None], x[None])) + y @ (A @ x - z)) + r / 2 * square(A @ x - z)
        F.append(value + 2 * T1 * square(A.T @ (y - y0)) + C1 * square(x - x0))
        gains.append(C1 / 4 * square(x - x0) + square(y - y0) / (rho * r))
    assert_falls(F, gains)
    solution = make(tol=0, max_iter=K, history=True)(problem)
    assert solution.history["merit"][:, 0].tolist() == pytest.approx(F) and solution.guarantee.rate.holds


def test_the_rate_needs_assumption_2_and_the_run_then_has_it():
    """With L = 1, A = I and M₁ = 2I, (15) is r² + 3r > 60 and (79) is r² + 3r > 112."""
    problem = ta.Composite(fn.SquaredL2(center=torch.full((3, 1), 3.0, dtype=torch.float64)), fn.L0(0.1))
    penalty = torch.tensor([6.3, 9.1, 9.3], dtype=torch.float64)
    solution = ta.VariableMetricADMM(penalty=penalty, proximal=(0, 2.0), history=True)(problem)
    assert solution.guarantee.mask.tolist() == [False, True, True]
    assert solution.guarantee.rate.mask.tolist() == [False, False, True]
    # A quadratic piece has the exponent ½.
    assert ta.observed_rate(solution, 2).kind == "linear"
    guarantee = ta.VariableMetricADMM(penalty="certified", rates=True).guarantee(problem)
    assert guarantee.rate.promise is Bound.RATE and "Theorems 18 and 20" in str(guarantee)
    unknown = ta.VariableMetricADMM().guarantee(ta.Composite(problem.f, fn.LogSum(0.1))).rate
    assert any("exponent" in premise for premise in unknown.assumed)


# Xue et al.'s inertia that varies.


def rising(k):
    return 0.4 * k / (k + 3)


@pytest.mark.parametrize("theta", [rising, lambda k: torch.tensor(0.3 * (k % 2), dtype=torch.float64)])
def test_an_inertia_for_each_iteration(theta):
    A, b = randn(3, 4), 3 * randn(3)
    problem = ta.Constrained([ta.Block(fn.L0(0.01), A), ta.Block(fn.SquaredL2())], b[None])
    make = partial(ta.SequentialADMM, penalty=2.0, proximal=1.5, inertia=theta, tol=0)
    x, y, w, mu = 0 * A[0], 0 * b, 0 * b, 2 * norm2(A) ** 2
    old = x
    for k in range(K):
        z, old = x + theta(k) * (x - old), x
        x = hard((1.5 * z + mu * x - A.T @ (w + 2 * (A @ x + y - b))) / (1.5 + mu), 0.01 / (1.5 + mu))
        y = (1.5 * y - w - 2 * (A @ x - b)) / 4.5
        w = w + 2 * (A @ x + y - b)
    assert_iterate(make(max_iter=K)(problem), (x, y), w)
    assert_iterate(make(max_iter=K - 5)(problem, make(max_iter=5)(problem)), (x, y), w)
    assert_iterate(ta.Unrolled(make(), K, ["inertia"]).double()(problem), (x, y), w)


def test_the_largest_inertia_decides_the_guarantee():
    center = torch.tensor([[3.0, 0.1]], dtype=torch.float64, requires_grad=True)
    problem = ta.Composite(fn.SquaredL2(center=center), fn.L0(0.1), x0=randn(1, 2))
    solution = ta.SequentialADMM(penalty="certified", inertia=rising, tol=0, max_iter=80, history=True)(problem)
    assert solution.guarantee.holds and (solution.history["merit"].diff(dim=0) < 0).all()
    late = ta.SequentialADMM(penalty="certified", inertia=lambda k: 0.6 if k == 60 else 0.2, tol=0, max_iter=70)
    assert late.guarantee(problem).holds and not late(problem).guarantee.holds
    x = ta.SequentialADMM(inertia=rising)(problem).x
    assert torch.autograd.grad(x[0, 0], center)[0][0].tolist() == pytest.approx([1, 0], abs=1e-4)
    with pytest.raises(ValueError, match="at iteration 4"):
        ta.SequentialADMM(inertia=lambda k: k / 4)(problem)


# Hien et al.'s Remark 1.


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.6])
def test_the_exact_last_step(alpha):
    A, B, C, d, b = randn(3, 4), eye(3) + randn(3, 3) / 4, randn(2, 3), randn(2), 3 * randn(3)
    problem = ta.Constrained([ta.Block(fn.L0(0.01), A), ta.Block(fn.LeastSquares(C, d[None]), B)], b[None])
    make = partial(ta.InertialADMM, penalty="certified", dual_step=alpha, inertia=0.2, exact=True)
    solution = make(tol=0, max_iter=K, history=True)(problem)
    beta, kappa = float(solution.state.penalty), float(solution.state.extra.kappa[0])
    sigma, slack, L = float(torch.linalg.eigvalsh(B.T @ B)[0]), 1 - abs(1 - alpha), norm2(C) ** 2
    mu, eta = beta * sigma / 2 - alpha * L**2 / (beta * sigma * slack**2), (kappa - norm2(A) ** 2) * beta / 4
    assert beta == pytest.approx(1.05 * (2 * alpha) ** 0.5 * L / (sigma * slack))
    x, y, w, merit, gains = 0 * A[0], 0 * b, 0 * b, [], []
    old = x
    for _ in range(K):
        bar, old, y0, w0 = x + 0.2 * (x - old), x, y, w
        x = hard(bar - A.T @ (w + beta * (A @ bar + B @ y - b)) / (kappa * beta), 0.01 / (kappa * beta))
        y = solve(C.T @ C + beta * B.T @ B, C.T @ d - B.T @ (w + beta * (A @ x - b)))
        r = A @ x + B @ y - b
        w = w + alpha * beta * r
        value = 0.01 * int(x.count_nonzero()) + square(C @ y - d) / 2 + float(w @ r) + beta / 2 * square(r)
        merit.append(
            value + eta * square(x - old) + (1 - slack) / (alpha * sigma * slack * beta) * square(B.T @ (w - w0))
        )
        gains.append(mu * square(y - y0))
    assert_iterate(solution, (x, y), w)
    assert_falls(merit, gains)
    assert solution.history["merit"][:, 0].tolist() == pytest.approx(merit)
    assert solution.guarantee.holds and "Remark 1" in solution.guarantee.theorem
    assert not ta.InertialADMM(penalty=beta / 1.06, dual_step=alpha, kappa=kappa, exact=True).guarantee(problem).holds


# Hien et al.'s nonsmooth coupling.


class Exclusion(fn.Function):
    """2·Σ|u||v|, which keeps two signals from sharing an entry."""

    multiconvex = bounded_below = semialgebraic = True

    def forward(self, u, v, _):
        return 2 * (u * v).abs().sum(1)


class ProxOfExclusion(Exclusion):
    def partial_prox(self, i, point, step, *blocks):
        return soft(point, 2 * step[:, None] * blocks[1 - i].abs())


class WeightedNorm(surrogates.Surrogate):
    """The same steps, as a user's own surrogate."""

    def forward(self, section):
        other, x = section.blocks[1 - section.position], section.point
        return surrogates.Majorant(fn.L1(2 * other.abs()), section.function.grad(x), x.new_ones(1))


def signals(coupling, first, second, b):
    blocks = [ta.Block(fn.SquaredL2(center=center)) for center in (first, second)]
    return ta.Constrained([*blocks, ta.Block(fn.SquaredL2())], b, coupling)


ROUGH = [(ProxOfExclusion(), None), (Exclusion(), WeightedNorm())]


@pytest.mark.parametrize(("coupling", "surrogate"), ROUGH)
def test_the_iterates_under_a_nonsmooth_coupling(coupling, surrogate):
    c, d, b, beta = 3 * randn(5), 3 * randn(5), randn(5), 20.0
    u, v, y, w = (0 * b,) * 4
    for _ in range(K):
        u = soft(c - w - beta * (v + y - b), 2 * v.abs()) / (1 + beta)
        v = soft(d - w - beta * (u + y - b), 2 * u.abs()) / (1 + beta)
        y = -(w + beta * (u + v - b)) / (1 + beta)
        w = w + beta * (u + v + y - b)
    solver = ta.InertialADMM(penalty=beta, inertia=0.3, surrogates=surrogate, tol=0, max_iter=K, history=True)
    solution = solver(signals(coupling, c[None], d[None], b[None]))
    assert_iterate(solution, (u, v, y), w)
    assert solution.guarantee.holds and any("subdifferential" in premise for premise in solution.guarantee.assumed)


@pytest.mark.parametrize(("coupling", "surrogate"), ROUGH)
def test_a_solve_converges_at_the_kink_of_a_coupling(coupling, surrogate):
    """With v = 0, u is the mean of its centre and b, and v feels a pull of 1.5, which is less than 2u."""
    c, d, b = (torch.tensor([[value]], dtype=torch.float64, requires_grad=True) for value in (3.0, 0.5, 5.0))
    solution = ta.InertialADMM(surrogates=surrogate)(signals(coupling, c, d, b))
    assert torch.cat(solution.x)[:, 0].tolist() == pytest.approx([4, 0, 1], abs=1e-4) and solution.guarantee.holds
    assert torch.cat(torch.autograd.grad(solution.x[0].sum(), (c, d, b)))[:, 0].tolist() == pytest.approx(
        [0.5, 0, 0.5], abs=1e-4
    )


def test_what_a_nonsmooth_coupling_does_not_go_with():
    one = torch.ones(1, 2)
    problem = signals(ProxOfExclusion(), one, one, one)
    assert type(ta.choose_solver(problem)) is ta.InertialADMM
    rough = ta.Constrained([ta.Block(fn.L1(1.0)), *problem.blocks[1:]], one, problem.coupling)
    for run, message in [
        (lambda: ta.SequentialADMM()(problem), "Use InertialADMM"),
        (lambda: ta.InertialADMM(surrogates=surrogates.LipschitzGradient())(problem), "Use Proximal"),
        (lambda: ta.InertialADMM()(rough), "their sum has no prox"),
        (lambda: ta.InertialADMM(exact=True, smooth_inertia=0.1), "no smooth_inertia"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()
