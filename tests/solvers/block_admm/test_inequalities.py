"""The papers' inequalities, with their constants written out here, on runs under the library's certified parameters."""

from functools import partial
from itertools import pairwise

import pytest
import torch

import torch_admm as ta
from tests.solvers.block_problems import BLOCK_SOLVERS, Wavy, eye, iterates, norm2, randn
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm import surrogates
from torch_admm.theory import Promise

K = 20
STEPS = [0.4, 1.0, 1.6]
PRIORS = [lambda: fn.L0(0.3), lambda: fn.MCP(0.5, 1.5), lambda: fn.LHalf(0.4)]


def square(v):
    return float(v.square().sum())


def lagrangian(problem, point, beta):
    xs, y = point
    r = sum(block.operator(x[None])[0] for block, x in zip(problem.blocks, xs, strict=True)) - problem.b.reshape(-1)
    return float(problem.cost(tuple(x[None] for x in xs))) + float(y @ r) + beta / 2 * square(r)


def least(matrix):
    values = torch.linalg.eigvalsh(matrix)
    return float(values[values > 1e-9 * values[-1]][0])


def at_most(left, right):
    assert left <= right + 1e-11 * abs(right)


def assert_merit(make, problem, expected):
    """The history holds the merit function from the first iterate on, and the run is certified."""
    solution = make(tol=0, max_iter=K, history=True)(problem)
    assert solution.guarantee.holds, solution.guarantee
    torch.testing.assert_close(solution.history["merit"][:, 0], torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize(("seed", "rho"), list(enumerate(STEPS)))
@pytest.mark.parametrize("linearize", [False, True])
@pytest.mark.parametrize("remark", ["2a", "2b", "2c"])
def test_lemma_4_of_bot_and_nguyen(seed, rho, linearize, remark):
    torch.manual_seed(seed)
    U, L = torch.linalg.qr(randn(4, 4))[0], 3.0
    A = {"2a": randn(3, 4), "2b": randn(4, 4), "2c": U * torch.tensor([1.0, 1.01, 1.02, 1.03])}[remark]
    h = (
        Wavy(3 * randn(1, 4))
        if linearize or remark == "2c"
        else fn.SquaredL2(L * torch.tensor([1, 0.1, 0.5, 0]), randn(1, 4))
    )
    problem = ta.Composite(h, PRIORS[seed](), A, x0=randn(1, 4))
    proximal = (0.5, ta.FullSplitting() if remark == "2c" else None)
    make = partial(ta.VariableMetricADMM, penalty="certified", dual_step=rho, linearize=linearize, proximal=proximal)
    run, start = iterates(make, problem, K)
    r, M1 = float(start.penalty), float(start.proximal[1]) * eye(4)
    M1 = M1 + (remark == "2c") * r * (norm2(A) ** 2 * eye(4) - A.T @ A)
    mu, lam = norm2(M1), least(A @ A.T)
    assert (mu == 0) == (remark == "2b")
    T0 = 1 / (lam * rho) if rho <= 1 else rho / (lam * (2 - rho) ** 2)
    T1 = (1 - rho) / (lam * rho**2 * r) if rho <= 1 else (rho - 1) / (lam * (2 - rho) * rho * r)
    near, far = (mu, L + mu) if linearize else (L + mu, mu)
    C0, C1, CM = L + 4 * T0 * near**2 / r, 4 * T0 * far**2 / r, (4 * near**2 + 6 * far**2) * T0
    assert r >= 4 * T0 * L and torch.linalg.eigvalsh(2 * M1 + r * A.T @ A)[0] > L + CM / r
    F, gains = [], []
    for ((z0, x0), y0), ((z, x), y) in pairwise(run):
        F.append(lagrangian(problem, ((z, x), y), r) + T1 * square(A.T @ (y - y0)) + C1 / 2 * square(x - x0))
        M3 = 2 * M1 + r * A.T @ A - (C0 + C1) * eye(4)
        gains.append(float((x - x0) @ M3 @ (x - x0)) / 2 + 0.25 * square(z - z0))
    for k in range(1, K):
        at_most(F[k] + gains[k], F[k - 1])
    assert_merit(make, problem, F)


def test_full_splitting_is_not_certified_at_the_condition_number_that_remark_2c_allows():
    """At κ(AᵀA) = 1.5, no r and t ≥ r‖A‖² meet (15). At 1.3 some do."""

    def problem(kappa):
        return ta.Composite(fn.SquaredL2(center=randn(1, 2)), fn.L0(0.1), torch.diag(torch.tensor([1, kappa])).sqrt())

    r, more = torch.meshgrid(torch.logspace(-1, 6, 200), torch.logspace(-6, 2, 200), indexing="ij")
    t = r * (1.5 + more)
    assert (2 * t - 1.5 * r < 1 + (6 * (t - r) ** 2 + 4 * (1 + t - r) ** 2) / r).all()
    solver = ta.VariableMetricADMM(penalty="certified", proximal=(0, ta.FullSplitting()))
    assert solver.guarantee(problem(1.3)).holds
    with pytest.raises(ValueError, match=r"\(15\)"):
        solver(problem(1.5))


@pytest.mark.parametrize(("seed", "theta"), list(enumerate(STEPS)))
@pytest.mark.parametrize("deficient", [False, True])
def test_proposition_3_7_and_theorem_2_2_of_goncalves(seed, theta, deficient):
    torch.manual_seed(seed)
    B = randn(5, 3) @ randn(3, 4) if deficient else 1.5 * torch.linalg.qr(randn(5, 4))[0]
    A, b, center = B @ randn(4, 3), B @ randn(4), 3 * randn(1, 4)
    g, L, m = (fn.SquaredL2(2.0, center), 2.0, 0.0) if deficient else (Wavy(center), 3.0, 1.0)
    problem = ta.Constrained([ta.Block(PRIORS[seed](), A, randn(1, 3)), ta.Block(g, B, randn(1, 4))], b[None])
    make = partial(ta.ProximalADMM, penalty="certified", dual_step=theta)
    run, start = iterates(make, problem, K)
    beta, tau, positive = float(start.penalty), float(start.proximal[1]), least(B.T @ B)
    assert (tau > 0) == deficient
    G, q = beta * (norm2(A) ** 2 * eye(3) - A.T @ A), (beta * positive * (not deficient) + 2 * tau - m) / 4
    gamma, c1 = theta / (1 - abs(theta - 1)) ** 2, 2 * abs(theta - 1) / (beta * theta * (1 - abs(theta - 1)) * positive)
    delta1 = q - 3 * gamma * (L**2 + tau**2) / (beta * positive)
    delta2 = 1 / (beta * theta + 6 * theta * gamma * (L**2 + tau**2) / (positive * delta1))
    assert delta1 > 0
    # (2.7), as a least-norm problem in (Δy₀, BᵀΔλ₀).
    gap = -B.T @ run[0][1] - g.grad(run[0][0][1][None])[0]
    ways = torch.cat([tau / q**0.5 * eye(4), (1 - 1 / theta) / (c1 / 2 + 1e-300) ** 0.5 * torch.linalg.pinv(B) @ B], 1)
    eta0 = square(torch.linalg.pinv(ways) @ gap) if deficient else 0.0
    assert deficient or square(gap) < 1e-20
    P, moves, residuals = [lagrangian(problem, run[0], beta) + eta0], [0.0], []
    for ((x0, y0), w0), ((x, y), w) in pairwise(run):
        P.append(lagrangian(problem, ((x, y), w), beta) + c1 / 2 * square(B.T @ (w - w0)) + q * square(y - y0))
        moves.append(square(y - y0))
        in_metric, certificate = float((x - x0) @ G @ (x - x0)), -w0 - beta * (A @ x + B @ y0 - b)
        at_most(P[-1] + in_metric / 2 + delta1 * (moves[-1] + moves[-2]), P[-2])
        residuals.append([in_metric, square(g.grad(y[None])[0] - B.T @ certificate), square(A @ x + B @ y - b)])
    assert_merit(make, problem, P[1:])

    residuals, k = torch.tensor(residuals, dtype=torch.float64).sqrt(), torch.arange(1, K + 1)
    budget = max(eta0, P[0] - eta0) / k.double()
    bounds = [
        6 * budget,
        (beta * norm2(B) ** 2 + tau) ** 2 * 3 * budget / delta1,
        3 * budget / delta2 / (beta * theta) ** 2,
    ]
    bounds = torch.stack(bounds, 1).sqrt()
    assert all((residuals[: j + 1] <= bounds[j]).all(1).any() for j in range(K))
    torch.testing.assert_close(torch.cat(make().residual_bounds(problem, 0.0, k), 1), bounds)
    history = make(tol=0, max_iter=K, history=True)(problem).history
    torch.testing.assert_close(
        torch.cat([history[n] for n in ("move", "stationarity", "violation")], 1), residuals, atol=1e-6, rtol=1e-6
    )
    count = int(make().iteration_bound(problem, 0.0, 10.0))
    assert max(make().residual_bounds(problem, 0.0, count)) <= 10 < max(make().residual_bounds(problem, 0.0, count - 1))


def test_theorem_2_2_gives_no_count_from_a_start_that_it_does_not_cover():
    problem = ta.Composite(fn.SquaredL2(center=randn(1, 3)), fn.L0(0.1))
    assert ta.ProximalADMM(penalty=10.0).iteration_bound(problem, 0.0, 1e-3).isinf().all()
    assert ta.ProximalADMM(penalty=10.0, proximal=0.1).iteration_bound(problem, 0.0, 1e-3).isfinite().all()
    assert ta.ProximalADMM(penalty=1.0, proximal=0.1).iteration_bound(problem, 0.0, 1e-3).isinf().all()


@pytest.mark.parametrize(("seed", "theta"), list(enumerate([0.05, None, 0.45])))
@pytest.mark.parametrize("linearize", [False, True])
def test_lemma_3_3_of_xue(seed, theta, linearize):
    torch.manual_seed(seed)
    A, B, C, size = randn(3, 4), randn(3, 4), randn(6, 11) / 3, [1e-3, 1.0, 1e3][seed]
    l = size * (norm2(C) ** 2 + 1)
    coupling = fn.Smooth(lambda *xs: size * (1 + (torch.cat(xs, 1) @ C.T).sin()).sum(1), l - size, bounded_below=True)
    blocks = [ta.Block(size * PRIORS[seed](), A, randn(1, 4)), ta.Block(fn.L0(size), None, 3 * randn(1, 3))]
    problem = ta.Constrained([*blocks, ta.Block(fn.SquaredL2(size), B)], randn(1, 3), coupling)
    make = partial(ta.SequentialADMM, penalty="certified", inertia=theta, linearize=linearize)
    run, start = iterates(make, problem, K)
    beta, tau, theta, rho = float(start.penalty), float(start.proximal[0]), float(start.inertia), least(B.T @ B)
    # Assumption A(IV) as printed, for the objective divided by `unit`.
    unit = 1.001 * 3 * (l**2 + tau**2) / (beta * rho)
    assert tau / unit > (2 + l / unit) / (1 - 2 * theta) and beta > 6 * (tau**2 + l**2) / (tau * theta * rho)
    delta1, delta2 = tau * theta / 2, tau * (1 - theta) / 2 - l / 2 - unit
    merit = [lagrangian(problem, run[0], beta)]
    for (old, _), (new, y) in pairwise(run):
        move = square(torch.cat(new) - torch.cat(old))
        merit.append(lagrangian(problem, (new, y), beta) + delta1 * move)
        at_most(merit[-1] + (delta2 - delta1) * move, merit[-2])
    assert_merit(make, problem, merit[1:])


@pytest.mark.parametrize(("seed", "alpha"), list(enumerate(STEPS)))
@pytest.mark.parametrize(("inertia", "delta"), [(None, 0.0), (0.3, 0.2), ("nesterov", 0.0)])
@pytest.mark.parametrize("convex", [False, True])
def test_inequality_43_of_hien(seed, alpha, inertia, delta, convex):
    """Block 0 is nonconvex, and block 1 is reweighted."""
    torch.manual_seed(seed)
    A1, A2, B, C, L = randn(3, 4), randn(3, 2), randn(3, 3 + seed % 2), randn(5, 6) / 2, 3.0
    center = 3 * randn(1, B.shape[1])
    h = fn.SquaredL2(L, center) if convex else Wavy(center)
    coupling = fn.Smooth(lambda u, v, _: (torch.cat([u, v], 1) @ C.T).cos().sum(1), norm2(C) ** 2)
    blocks = [ta.Block(PRIORS[seed](), A1, randn(1, 4)), ta.Block(fn.LogSum(0.5, 1.0), A2, randn(1, 2)), ta.Block(h, B)]
    problem = ta.Constrained(blocks, randn(1, 3), coupling)
    options = {
        "dual_step": alpha,
        "inertia": inertia,
        "smooth_inertia": delta,
        "surrogates": [None, surrogates.Reweighted()],
    }
    make = partial(ta.InertialADMM, penalty="certified", **options)
    run, start = iterates(make, problem, K)
    beta, kappa, a1, sigma, slack = (
        float(start.penalty),
        float(start.extra.kappa[0]),
        norm2(A1) ** 2,
        least(B @ B.T),
        1 - abs(1 - alpha),
    )
    zeta = float(start.extra.ceilings[0]) if inertia == "nesterov" else inertia or 0.0
    nu, nu_y = 0.5 * (zeta > 0), 0.5 * (delta > 0)
    eta1, eta2 = (1 - nu) * (kappa - a1) * beta / 2, beta * norm2(A2) ** 2 / 2
    assert eta1 > (zeta and (beta * zeta * (kappa + a1)) ** 2 / (2 * nu * (kappa - a1) * beta))
    alpha1, alpha2, strength = (
        abs(1 - alpha) / (alpha * sigma * slack),
        3 * alpha / (sigma * slack**2),
        L + beta * sigma * (seed % 2 == 0),
    )
    eta, gamma = (
        (L / 2, L * delta**2 / 2)
        if convex
        else ((1 - nu_y) * strength / 2, delta and 2 * (L * delta) ** 2 / (nu_y * strength))
    )
    mu = eta - alpha2 * L**2 / beta
    C1, C2 = (
        (alpha2 * L**2 * (4 * (1 + delta) ** 2 if delta else 2) / beta + gamma) / mu,
        4 * alpha2 * (L * delta) ** 2 / beta / mu,
    )
    assert mu > 0 and C1 + C2 < 1
    if delta:
        assert beta >= max(4 * L * alpha, 6 * alpha * L**2 / mu * max(1, 12 * delta**2 / (1 - C1))) / (sigma * slack)
    merit, moves = [], [0.0]
    for (old, w0), (new, w) in pairwise(run):
        moves.append(square(new[2] - old[2]))
        value = lagrangian(problem, (new, w), beta) + alpha1 / beta * square(B.T @ (w - w0))
        value += eta1 * square(new[0] - old[0]) + eta2 * square(new[1] - old[1])
        merit.append(value + mu * ((C1 + C2) * moves[-1] + C2 * moves[-2]))
        if len(merit) > 1:
            at_most(merit[-1] + (1 - C1 - C2) * mu * moves[-1], merit[-2])
    assert_merit(make, problem, merit)


def sparse(**options):
    """L = 1 and B = I."""
    return ta.Composite(fn.SquaredL2(center=randn(2, 4)), fn.MCP(0.5, 2.0), **options)


@pytest.mark.parametrize(
    ("solver", "options", "edge", "named"),
    [
        (ta.ProximalADMM, {}, 12**0.5, "(2.3)"),
        (ta.ProximalADMM, {"dual_step": 1.5}, 72**0.5, "(2.3)"),
        (ta.VariableMetricADMM, {}, 4.0, "(14)"),
        (ta.VariableMetricADMM, {"proximal": (0, 2.0)}, (-3 + 249**0.5) / 2, "(15)"),
        (ta.SequentialADMM, {"proximal": 5.0, "inertia": 0.1}, 312.0, "A(IV)"),
        # Section 3.2 of the paper.
        (ta.InertialADMM, {"surrogates": surrogates.Reweighted(), "inertia": "nesterov"}, 18.0, "(21)"),
    ],
)
def test_the_guarantee_turns_at_the_edge_of_the_range_for_each_sample(solver, options, edge, named):
    penalty = edge * torch.tensor([0.999, 1.001], dtype=torch.float64)
    guarantee = solver(penalty=penalty, **options).guarantee(sparse())
    assert guarantee.mask.tolist() == [False, True] and guarantee.promise is Promise.NOTHING
    assert [named in condition.statement for condition in guarantee.failed] == [True]
    assert "holds for only 1 of 2 samples" in str(guarantee)


@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
def test_no_theorem_covers_nonconvex_total_variation(solver):
    problem = ta.Composite(fn.SquaredL2(center=randn(1, 4, 4)), fn.MCP(0.3, 9.0), op.Gradient((4, 4)))
    solution = solver()(problem)
    assert solution.converged.all() and any("surjective" in c.statement for c in solution.guarantee.failed)
    with pytest.raises(ValueError, match="surjective"):
        solver(penalty="certified")(problem)


@pytest.mark.parametrize(
    ("solver", "named"),
    [
        (ta.SequentialADMM(penalty=1e4, proximal=5.0), "inertia"),
        (ta.SequentialADMM(penalty=1e4, proximal=1.0, inertia=0.2), "proximal weight"),
        (ta.SequentialADMM(penalty=1e4, proximal=[4.0, 5.0], inertia=0.2), "one number"),
        (ta.InertialADMM(penalty=1e4), "κ >"),
        (ta.InertialADMM(penalty=1e4, kappa=2.0, inertia=0.2), "γ < η"),
        (ta.InertialADMM(penalty=1e4, kappa=2.0, surrogates=[None, surrogates.LipschitzGradient(0.5)]), "at least L"),
        (ta.InertialADMM(penalty=1e4, kappa=2.0, surrogates=[None, surrogates.Proximal()]), "(9)"),
        (ta.VariableMetricADMM(penalty=1e4, proximal=(-op.Identity(), 0)), "semidefinite"),
        (ta.VariableMetricADMM(penalty=10.0, proximal=lambda k: 100.0 * (k == 3)), "(15)"),
        (ta.ProximalADMM(penalty=1e4, acceleration="anderson"), "acceleration"),
    ],
)
def test_the_guarantee_names_what_breaks_it(solver, named):
    assert any(named in condition.statement for condition in solver.guarantee(sparse()).failed)


def test_a_metric_that_grows_late_in_the_run_breaks_the_guarantee():
    solver = ta.VariableMetricADMM(penalty=10.0, proximal=lambda k: 100.0 * (k == 70), tol=0, max_iter=80)
    assert solver.guarantee(sparse()).holds and not solver(sparse()).guarantee.holds


def test_the_guarantee_tells_how_subproblems_are_solved_and_what_it_could_not_check():
    blocks = [ta.Block(fn.L0(0.1), randn(3, 4)), ta.Block(fn.SquaredL2())]
    problem = ta.Constrained(blocks, randn(1, 3), lambda x, y: (x[:, :3] - y).square().sum(1))
    exact, linear = (ta.SequentialADMM(linearize=flag).guarantee(problem) for flag in (False, True))
    assert exact.holds and exact.estimated and exact.promise is Promise.STATIONARY
    assert "inner iteration" in str(exact) and "inner iteration" not in str(linear)
    assert "block 0 is linearised" in str(linear) and "bounded below" in " ".join(linear.assumed)
    assert "SequentialADMM" in str(ta.InertialADMM().guarantee(problem).failed[0])


@pytest.mark.parametrize(
    "solver", [ta.VariableMetricADMM, ta.SequentialADMM, ta.InertialADMM, partial(ta.ProximalADMM, proximal=(1, 0))]
)
def test_the_whole_sequence_is_promised_only_with_a_bound_and_the_kl_property(solver):
    def promise(f, g):
        return solver(penalty="certified").guarantee(ta.Composite(f, g)).promise

    assert promise(fn.SquaredL2(center=randn(1, 3)), fn.LHalf(0.1)) is Promise.CONVERGENCE
    assert promise(Wavy(randn(1, 3)), fn.LHalf(0.1)) is Promise.STATIONARY
    assert promise(fn.LeastSquares(randn(2, 3), randn(1, 2)), fn.L0(0.1)) is Promise.STATIONARY


@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
def test_values_from_the_certified_ranges_are_certified_and_have_a_gradient(solver):
    solver = solver(penalty="certified")
    problem = solver.bind(sparse(A=randn(2, 3)[:, [0, 1, 2, 2]]))
    state, shares = solver.init(problem), []
    for name in solver.certified_ranges(problem, state):
        low, high = solver.certified_ranges(problem, state)[name]
        shares.append(torch.tensor(0.3, dtype=torch.float64, requires_grad=True))
        value = torch.lerp(low, high, shares[-1]) if high.isfinite().all() else (low + 1) * (1 + shares[-1])
        state = solver.tune(problem, state, **{name: value})
    assert solver.certify(problem, state).holds
    assert torch.autograd.grad(state.penalty.sum(), shares[0])[0].abs() > 0
    assert not solver.certify(problem, solver.tune(problem, state, penalty=0.99 * low)).holds
