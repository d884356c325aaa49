"""Douglas-Rachford splitting and ADMM against plain transcriptions and the theorems of Themelis and Patrinos (2020)."""

import numpy as np
import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm.functions.base import Curvature
from torch_admm.theory import Promise, themelis

F64 = torch.float64


class Bowl(fn.Function):
    """Σ h·x²/2 + c·x, with curvatures h of either sign."""

    smooth = semialgebraic = True

    def __init__(self, h, c):
        super().__init__()
        self.h, self.c = h, c

    def forward(self, x):
        return (self.h * x**2 / 2 + self.c * x).sum(1)

    def prox(self, v, step):
        step = torch.as_tensor(step, dtype=F64).reshape(-1, 1)
        return (v - step * self.c) / (1 + step * self.h)

    def curvature(self, like):
        return Curvature(self.h.amin(1), self.h.abs().amax(1), self.h.abs().mean(1))


class Kinked(fn.Function):
    """(4.12): curvature L up to t, and σ beyond."""

    smooth = True

    def __init__(self, L, sigma, t):
        super().__init__()
        self.L, self.sigma, self.t = L, sigma, t

    def forward(self, x):
        return (self.L * x**2 - (self.L - self.sigma) * (x - self.t).relu() ** 2).sum(1) / 2

    def prox(self, s, step):
        step = torch.as_tensor(step, dtype=F64).reshape(-1, 1)
        beyond = (s - step * (self.L - self.sigma) * self.t) / (1 + step * self.sigma)
        return torch.where(s <= self.t * (1 + step * self.L), s / (1 + step * self.L), beyond)

    def curvature(self, like):
        return Curvature.of(like, self.sigma, self.L, self.L)


def hard(v, t):
    return np.where(v**2 > 2 * t, v, 0)


def regression(m=7, n=5):
    A, b = torch.randn(m, n, dtype=F64), 2 * torch.randn(1, m, dtype=F64)
    return A, b, ta.Composite(fn.LeastSquares(A, b), fn.L0(0.1))


def close(actual, expected, tol=1e-10):
    np.testing.assert_allclose(actual.detach().numpy().squeeze(), np.squeeze(expected), atol=tol, rtol=0)


@pytest.mark.parametrize("relaxation", [0.6, 1.0, 2.0])
@pytest.mark.parametrize("k", [1, 2, 17])
def test_douglas_rachford_is_the_papers_iteration(relaxation, k):
    A, b, problem = regression()
    A, b, step, s = A.numpy(), b.numpy()[0], 0.2, np.zeros(5)
    for _ in range(k):
        u = np.linalg.solve(np.eye(5) + step * A.T @ A, s + step * A.T @ b)
        v = hard(2 * u - s, step * 0.1)
        y, s = (u - s) / step, s + relaxation * (v - u)
    solution = ta.DouglasRachford(step=step, relaxation=relaxation, tol=0, max_iter=k)(problem)
    close(solution.x, v)
    close(solution.dual, y)


@pytest.mark.parametrize("relaxation", [0.6, 1.0, 1.7])
@pytest.mark.parametrize("k", [1, 17])
def test_admm_is_the_papers_iteration_and_equals_douglas_rachford(relaxation, k):
    C, d, A, b, x, z, y = (torch.randn(shape, dtype=F64) for shape in [(7, 5), 7, (3, 5), 3, 5, 3, 3])
    blocks = [ta.Block(fn.L0(0.1), 2 * ta.operators.Identity(), z[None]), ta.Block(fn.LeastSquares(C, d), A, x[None])]
    solution = ta.ADMM(penalty=3.0, relaxation=relaxation, tol=0, max_iter=k)(ta.Constrained(blocks, b, dual0=y))
    C, d, A, b, x, z, y = (t.numpy() for t in (C, d, A, b, x, z, y))
    s = A @ x - y / 3 + relaxation * (b - 2 * z - A @ x)
    for _ in range(k):
        y = y - 3 * (1 - relaxation) * (A @ x + 2 * z - b)
        x = np.linalg.solve(C.T @ C + 3 * A.T @ A, C.T @ d + A.T @ (3 * (b - 2 * z) - y))
        y = y + 3 * (A @ x + 2 * z - b)
        z = hard((b - A @ x - y / 3) / 2, 0.1 / 12)
        # Theorem 5.5: DRS on the image functions.
        u = A @ np.linalg.solve(C.T @ C + 3 * A.T @ A, C.T @ d + 3 * A.T @ s)
        s = s + relaxation * (b - 2 * hard((b - 2 * u + s) / 2, 0.1 / 12) - u)
    for actual, expected in zip((*solution.x, solution.dual, solution.state.s), (z, x, y, s), strict=True):
        close(actual, expected)


def test_adaptive_douglas_rachford_is_algorithm_4_1():
    A, b, problem = regression()
    A, b, step = A.numpy(), b.numpy()[0], 4.0

    def cost(x, z):
        return ((A @ x - b) ** 2).sum() / 2 + 0.1 * np.count_nonzero(z)

    def drs(s):
        u = np.linalg.solve(np.eye(5) + step * A.T @ A, s + step * A.T @ b)
        v = hard(2 * u - s, step * 0.1)
        return u, v, s + v - u, cost(u, v) + (u - s) @ (u - v) / step + (u - v) @ (u - v) / (2 * step)

    before = np.zeros(5)
    u, v, s, merit = drs(before)
    for _ in range(11):
        while True:
            L, new = 0.95 / step, drs(s)
            c = 1 / (2 * step) - L * max(step * L - 0.5, 0)
            if new[3] <= merit - c / (1 + step * L) ** 2 * (u - v) @ (u - v) and cost(new[1], new[1]) <= new[3]:
                break
            step /= 2
            u, v, s, merit = drs(before)
        before, (u, v, s, merit) = s, new
    solution = ta.DouglasRachford(step=4.0, adaptive=True, tol=0, max_iter=12)(problem)
    assert float(solution.state.step) == step < 4
    close(solution.x, v)


def test_adaptive_admm_is_algorithm_5_1():
    C, d, A = torch.randn(7, 5, dtype=F64), 2 * torch.randn(7, dtype=F64), torch.randn(3, 5, dtype=F64)
    problem = ta.Composite(fn.LeastSquares(C, d), fn.L0(0.3), A)
    C, d, A, beta = C.numpy(), d.numpy(), A.numpy(), 0.01

    def admm(y, z):
        x = np.linalg.solve(C.T @ C + beta * A.T @ A, C.T @ d + A.T @ (beta * z - y))
        y = y + beta * (A @ x - z)
        z = hard(A @ x + y / beta, 0.3 / beta)
        r = A @ x - z
        return y, z, r, ((C @ x - d) ** 2).sum() / 2 + 0.3 * np.count_nonzero(z) + y @ r + beta / 2 * r @ r, x

    before = (np.zeros(3), np.zeros(3))
    now = admm(*before)
    for _ in range(11):
        while (new := admm(*now[:2]))[3] > now[3] - beta * (0.5 - 0.95 * 0.45) / 1.95**2 * now[2] @ now[2] or new[
            3
        ] < 0:
            beta *= 2
            now = admm(*before)
        before, now = now[:2], new
    solution = ta.ADMM(penalty=0.01, adaptive=True, tol=0, max_iter=12)(problem)
    assert float(solution.state.penalty) == pytest.approx(beta)
    assert beta > 0.01
    close(solution.x, now[4])


@pytest.mark.parametrize("lower_bound", [None, -1e3])
def test_adaptive_steps_need_no_constant_and_differ_by_sample(lower_bound):
    h = torch.tensor([[1.0], [100.0]], dtype=F64) * torch.linspace(0.2, 1, 6)
    center = torch.tensor([3, -2, 0.01, 1.5, 0.02, -4], dtype=F64)
    f = fn.Smooth(lambda x: (h * (x - center) ** 2).sum(1) / 2)
    solver = ta.DouglasRachford(step=10.0, adaptive=True, lower_bound=lower_bound)
    solution = solver(ta.Composite(f, fn.Sparse(4), x0=torch.zeros(2, 6, dtype=F64)))
    close(solution.x, (center * (center.abs() > 1)).expand(2, 6).numpy(), 1e-4)
    assert solution.state.step[0] > 8 * solution.state.step[1]
    assert solution.guarantee.holds
    assert "4.5" in solution.guarantee.theorem


@pytest.mark.parametrize(
    ("least", "relaxation"), [(-1, 0.5), (-1, 1), (-0.3, 1.2), (-1, 1.8), (0, 1.9), (0.2, 2), (0.9, 2.6)]
)
def test_the_envelope_falls_by_the_certified_amount(least, relaxation):
    h = (least + (1 - least) * torch.rand(200, 4, dtype=F64)) * (0.1 + 10 * torch.rand(200, 1, dtype=F64))
    f, g = Bowl(h, torch.randn(200, 4, dtype=F64)), fn.FiniteSet(torch.tensor([-1.0, 0.2, 1.5], dtype=F64))
    problem = ta.Composite(f, g, x0=3 * torch.randn(200, 4, dtype=F64))
    solver = ta.DouglasRachford(step="certified", relaxation=relaxation, tol=0, max_iter=1)
    assert solver.guarantee(problem).holds
    lower, L = f.curvature(None)[:2]
    state = solver(problem).state
    c = themelis.decrease_constant(L, lower, state.step, relaxation)
    assert (c > 0).all()
    for _ in range(25):
        fall = ta.envelope(problem, state.origin, state.step) - ta.envelope(problem, state.s, state.step)
        assert (fall >= c / (1 + state.step * L) ** 2 * (state.s - state.origin).square().sum(1) - 1e-11).all()
        state = solver(problem, state).state


@pytest.mark.parametrize("options", [{"relaxation": 0.7}, {"relaxation": 1.5}, {"acceleration": "lbfgs"}])
def test_the_merit_of_certified_admm_never_rises(options):
    A = torch.randn(20, 4, 6, dtype=F64)
    f = fn.LeastSquares(torch.randn(20, 9, 6, dtype=F64), torch.randn(20, 9, dtype=F64))
    solver = ta.ADMM(penalty="certified", tol=0, max_iter=60, history=True, **options)
    solution = solver(ta.Composite(f, fn.LHalf(0.2), A))
    assert solution.guarantee.holds
    assert (solution.history["merit"].diff(dim=0) <= 1e-12).all()
    expected = torch.linalg.svdvals(f.A.matrix)[:, 0] ** 2 / torch.linalg.svdvals(A)[:, -1] ** 2
    close(solution.state.penalty, (expected / 0.95).numpy(), 1e-7)


def test_the_stationarity_bound():
    A, b, _ = regression()
    problem = ta.Composite(fn.LeastSquares(A, b), fn.L1(0.5))
    for k in (1, 3, 10):
        state = ta.DouglasRachford(step="certified", tol=0, max_iter=k)(problem).state
        slope = (state.v @ A.T - b) @ A
        distance = torch.where(state.v != 0, slope + 0.5 * state.v.sign(), (slope.abs() - 0.5).relu()).norm()
        bound = themelis.stationarity_bound(torch.linalg.svdvals(A)[-1] ** 2, state.step, state.u, state.v)
        assert bound / 10 < distance <= bound


def test_the_envelope_is_differentiable_and_meets_the_objective_at_a_solution():
    A, b, problem = regression()
    solution = ta.DouglasRachford(step="certified", tol=1e-12)(problem)
    close(ta.envelope(problem, solution.state.s, solution.state.step), solution.objective.numpy())
    inputs = [t.requires_grad_() for t in (A, torch.randn(1, 5, dtype=F64), torch.tensor([0.03], dtype=F64))]
    assert torch.autograd.gradcheck(
        lambda A, s, step: ta.envelope(ta.Composite(fn.LeastSquares(A, b), fn.L1(1)), s, step), inputs
    )


@pytest.mark.parametrize("sigma", [-0.4, 0.0, 0.5])
def test_theorem_4_7_the_step_bound_is_tight(sigma):
    problem = ta.Composite(
        Kinked(2.0, sigma, 1.5), fn.FiniteSet(torch.tensor([-1.0, 1.0])), x0=torch.full((1, 1), 0.3, dtype=F64)
    )
    inside, outside = (
        ta.DouglasRachford(step=step, max_iter=300, on_failure="ignore")(problem) for step in (0.49, 0.51)
    )
    assert inside.converged
    assert inside.guarantee.holds
    assert not outside.converged
    assert [condition.statement for condition in outside.guarantee.failed] == ["step γ = 1/penalty < 1/L"]


@pytest.mark.parametrize("sigma", [-1.0, 0.0])
def test_theorem_4_8_the_relaxation_bound_is_tight(sigma):
    problem = ta.Composite(Kinked(2.0, sigma, 1.0), fn.Box(3.0, 3.0), x0=torch.full((1, 1), 3.2, dtype=F64))
    edge = 2 * (1 + 0.2 * sigma)
    inside, outside = (
        ta.DouglasRachford(step=0.2, relaxation=share * edge, max_iter=500, on_failure="ignore")(problem)
        for share in (0.98, 1.02)
    )
    assert inside.converged
    assert inside.guarantee.holds
    assert not outside.converged
    assert "relaxation" in outside.guarantee.failed[0].statement
    assert outside.guarantee.promise is Promise.NOTHING


def test_the_guarantee_claims_no_more_than_is_proven():
    A, b, _ = regression(4, 6)
    f, solver = fn.LeastSquares(A, b), ta.DouglasRachford()
    assert solver.guarantee(ta.Composite(f, fn.L1(1))).promise is Promise.OPTIMAL
    assert solver.guarantee(ta.Composite(f, fn.LHalf(1))).promise is Promise.CONVERGENCE
    flat = solver.guarantee(ta.Composite(f, fn.L0(1)))
    assert flat.promise is Promise.STATIONARY
    assert "the problem has a minimiser" in flat.assumed
    assert not solver.guarantee(ta.Composite(fn.L1(1), fn.L0(1), x0=b)).holds
    assert not solver.guarantee(ta.Composite(f, fn.Denoiser(torch.nn.Softshrink()))).holds
    guessed = solver.guarantee(ta.Composite(fn.Smooth(lambda x: x.sin().sum(1)), fn.Sparse(2), x0=b))
    assert guessed.estimated
    assert "estimated" in str(guessed)
    L = torch.linalg.svdvals(A)[0] ** 2
    mixed = ta.DouglasRachford(step=torch.tensor([0.9, 1.1]) / L).guarantee(
        ta.Composite(fn.LeastSquares(A, b.expand(2, 4)), fn.L0(1))
    )
    assert mixed.mask.tolist() == [True, False]
    assert not mixed.holds


def test_certified_names_the_missing_assumption():
    y = torch.randn(1, 6)
    with pytest.raises(ValueError, match="A is surjective"):
        ta.ADMM(penalty="certified")(ta.Composite(fn.SquaredL2(center=y), fn.L0(1), ta.operators.Gradient((6,))))
    with pytest.raises(ValueError, match="f is smooth"):
        ta.DouglasRachford(step="certified")(ta.Composite(fn.L1(1), fn.L0(1), x0=y))
    with pytest.raises(ValueError, match="strongly convex"):
        ta.DouglasRachford(step="certified", relaxation=2)(regression(3, 5)[2])


def test_lbfgs_saves_iterations():
    A, b, _ = regression(30, 60)
    problem = ta.Composite(fn.LeastSquares(A, b), fn.MCP(2.0, 3.0))
    plain, fast = (ta.DouglasRachford(step="certified", acceleration=kind)(problem) for kind in (None, "lbfgs"))
    assert fast.iterations < plain.iterations / 3
    assert fast.guarantee.holds


@pytest.mark.parametrize("smooth", [True, False])
def test_admm_without_a_closed_form(smooth):
    import cvxpy as cp

    A, b, x = torch.randn(4, 6, dtype=F64), torch.randn(4, dtype=F64), cp.Variable(6)
    f, term = (fn.Huber(1.0, 1.0), cp.sum(cp.huber(x)) / 2) if smooth else (fn.L1(1.0), cp.norm1(x))
    value = cp.Problem(cp.Minimize(term + cp.norm(A.numpy() @ x - 3 * b.numpy(), 1))).solve(cp.CLARABEL)
    solution = ta.ADMM()(ta.Constrained([ta.Block(fn.L1(1.0)), ta.Block(f, A)], 3 * b))
    assert float(solution.objective) == pytest.approx(value, rel=1e-4)
    assert solution.guarantee.holds == smooth
