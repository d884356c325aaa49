"""The form that a problem gets: its fast path, its structure and its theorem."""

import itertools

import pytest
import torch

import torch_admm as ta
from benchmarks import nonconvex_set as nonconvex
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.functions._joint import Bounded, Budget, SparseInBox, Successive
from torch_admm.functions._norm_cone import NormCone


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape) + len(shape)))


A, b, Y = noise(8, 5), noise(3, 8), noise(2, 6, 6)
x, X, S = ta.Variable(5, name="x"), ta.Variable(6, 6, name="X"), ta.Variable(6, 6, name="S")
P, Q = A.T @ A, b @ A
FAST = {
    "lasso": (fn.SquaredL2()(b - A @ x) + 0.5 * fn.L1()(x), [], lambda: ta.layers.Lasso(A, 0.5).solve(b)),
    "QP": (
        fn.Quadratic(P, Q)(x),
        [A @ x >= -0.3, A @ x <= 0.2],
        lambda: ta.layers.QP().solve(P, Q, A, -0.3, 0.2),
    ),
    "TV": (
        fn.SquaredL2()(X - Y) + fn.GroupL2(0.3, dim=-3)(op.Gradient((6, 6))(X)),
        [],
        lambda: ta.layers.TVDenoise(0.3).solve(Y),
    ),
    "TV by differences": (
        fn.SquaredL2()(X - Y) + torch.tensor(0.25) * (fn.L1()(X.diff()) + fn.L1()(X.diff(dim=0))),
        [],
        lambda: ta.layers.TVDenoise(0.25, isotropic=False).solve(Y),
    ),
    "lasso by rows": (fn.SquaredL2()(x @ A.T - b) + fn.L1(0.5)(x), [], lambda: ta.layers.Lasso(A, 0.5).solve(b)),
    "robust PCA": (fn.Nuclear()(X) + fn.L1(0.4)(S), [X + S == Y], lambda: ta.layers.RobustPCA(0.4).solve(Y)),
    "noisy robust PCA": (
        fn.Nuclear()(X) + fn.L1(0.4)(S) + fn.SquaredL2(2.0)(X + S - Y),
        [],
        lambda: ta.layers.RobustPCA(0.4, noise=0.5).solve(Y),
    ),
}


@pytest.mark.parametrize("name", FAST)
def test_a_layers_problem_runs_as_in_the_layer(name):
    objective, constraints, layer = FAST[name]
    stated, expected = ta.solve(ta.Problem(objective, constraints)), layer()
    torch.testing.assert_close(stated.x, expected.x, atol=1e-10, rtol=0)
    assert type(stated.state) is type(expected.state)
    assert stated.iterations.equal(expected.iterations)


def test_a_picture_of_one_channel_takes_the_same_steps():
    image = ta.Variable(1, 6, 6)
    variation = fn.GroupL2(0.3, dim=-3)(op.Gradient((6, 6))(image))
    stated = ta.solve(ta.Problem(fn.SquaredL2()(image - Y[:, None]) + variation), tol=0, max_iter=12)
    torch.testing.assert_close(stated.x[:, 0], ta.layers.TVDenoise(0.3, tol=0, max_iter=12)(Y), atol=1e-12, rtol=0)


IMAGE, LONG, LONG_ENOUGH = ta.Variable(1, 40, 40), ta.Variable(50_000), ta.Variable(1500)
BLUR, GRADIENT = op.Convolution(torch.ones(3, 3) / 9, (40, 40)), op.Gradient((40, 40))


@pytest.mark.parametrize(
    ("objective", "constraints", "solve"),
    [
        (fn.Poisson(torch.ones(40, 40))(BLUR(IMAGE)) + fn.GroupL2(dim=-3)(GRADIENT(IMAGE)), [IMAGE >= 0], "FFT"),
        (fn.SquaredL2()(IMAGE - BLUR(IMAGE) / 2 - 1) + fn.L1()(IMAGE), [], "FFT"),
        (fn.L1()(IMAGE - 1) + fn.L1()(IMAGE.diff()) + fn.L1(2.0)(IMAGE.diff(dim=-2)), [IMAGE <= 1], "DCT"),
        (fn.SquaredL2()(LONG - 1), [LONG.diff() >= 0], "DCT"),
        (fn.SquaredL2()(IMAGE[0, ::2] - 1) + fn.L1()(op.Wavelet((40, 40))(IMAGE)), [], "diagonal"),
        (fn.SquaredL2()(LONG - 1) + fn.L1()(LONG.diff(2)), [LONG.sum() == 1], "matrix-free"),
        (fn.SquaredL2()(noise(5, 1500) @ LONG_ENOUGH + ta.Variable() - 1) + fn.L1()(LONG_ENOUGH), [], "dense"),
    ],
)
def test_operators_keep_their_structure(objective, constraints, solve):
    assert solve in ta.explain(ta.Problem(objective, constraints), tol=0).partition("Linear solve")[2]


@pytest.mark.parametrize("objective", [fn.SquaredL2(), fn.L2()], ids=["square", "norm"])
def test_large_problems_of_several_variables_solve_without_a_matrix(objective):
    u, v, w = (ta.Variable(1500) for _ in range(3))
    y = noise(2, 1500)
    tie = u + v - 2 * w == y
    # Each of u and v stays at zero until the multiplier reaches its weight, and v's weight is the lower.
    solution = ta.solve(ta.Problem(fn.L1(2.0)(u) + fn.L1(0.002)(v) + objective(w), [tie]))
    torch.testing.assert_close(solution.value(u + v - 2 * w), y, atol=1e-4, rtol=0)
    assert not solution.x[0].any()
    large = solution.x[1].abs() > 0.1
    torch.testing.assert_close(solution.multiplier(tie)[large], -0.002 * y.sign()[large], atol=1e-5, rtol=0)
    smooth = ta.solve(ta.Problem(fn.SquaredL2()(u - y) + fn.SquaredL2()(v), [u[1:] == v[:-1]]))
    torch.testing.assert_close(smooth.x[1][:, :-1], y[:, 1:] / 2, atol=1e-3, rtol=0)


FIT, MCP, z = fn.SquaredL2()(A @ x - b), fn.MCP(0.3), ta.Variable(2, 6, 6)
LOW = 2 + Y / 20 + 3 * torch.eye(6)
NEAR, N = fn.SquaredL2()(x - Q), ta.Variable(6, 6)
COVERED = {
    "1-D TV": (NEAR + MCP(op.Gradient((5,))(x)), []),
    "1-D differences": (NEAR + fn.L0(0.3)(x.diff()), []),
    "2-D TV with a slack": (fn.SquaredL2()(X - Y) + MCP(z) + fn.SquaredL2(5.0)(op.Gradient((6, 6))(X) - z), []),
    "rank, MCP and noise": (fn.Rank(1)(X) + MCP(S) + fn.SquaredL2()(X + S - LOW), []),
    "the noise as a variable": (fn.SquaredL2()(N) + fn.Rank(1)(X) + MCP(S), [X + S + N == LOW]),
    "MCP with a sign": (MCP(x) + FIT, [x >= 0]),
    "SCAD in a box": (2 * fn.SCAD(0.3)(x) + FIT, [fn.Box(0.1, 1.0)(x)]),
    "MCP first": (MCP(x) + fn.LeastSquares(A, b)(x), []),
    "a smooth loss": (MCP(x) + fn.Huber()(A @ x - b) + NEAR, []),
    "a sparse budget": (fn.Quadratic(P, Q)(x), [fn.Sparse(2)(x), x.sum() == 1, x >= -0.5]),
    "a sparse direction": (fn.Quadratic(-P)(x), [fn.Sparse(2)(x), fn.Sphere()(x)]),
    "three convex blocks": (fn.Nuclear()(X) + fn.L1(0.4)(S) + fn.Huber()(N), [X + S + N == LOW]),
}


@pytest.mark.parametrize("name", COVERED)
def test_a_form_that_a_theorem_covers_is_chosen_and_is_the_same_problem(name):
    objective, constraints = COVERED[name]
    solution = ta.solve(ta.Problem(objective, constraints), tol=1e-4)
    assert solution.guarantee.holds, solution.guarantee
    if name not in ("1-D TV", "1-D differences"):
        torch.testing.assert_close(solution.objective, solution.value(objective), atol=1e-2, rtol=1e-3)


def test_the_units_of_a_constraint_change_neither_the_work_nor_the_answer_of_a_nonconvex_problem():
    found = []
    for unit in (2.0**-10, 2.0**-20):
        risk = fn.L2()((unit * A) @ x) <= unit
        solution = ta.solve(ta.Problem(NEAR + fn.MCP(0.3, 10.0)(x), [risk, x >= 0]), tol=1e-3)
        found.append((solution.x, solution.iterations, unit * solution.multiplier(risk)))
        assert (solution.value(A @ x).norm(dim=1) < 1.01).all()
    torch.testing.assert_close(*found)


def test_a_product_of_variables_is_a_coupling():
    # The best approximation of rank one, with the sign and the scale fixed by bounds on one factor.
    u, v = ta.Variable(6, x0=1.0), ta.Variable(6, x0=1.0)
    target = LOW.clone().requires_grad_()
    fit = fn.Smooth(lambda u, v: (u[:, :, None] * v[:, None] - target).square().sum((1, 2)))(u, v)
    bound = u <= 1
    problem = ta.Problem(fit + fn.SquaredL2(1e-3)(v), [bound])
    solution = ta.solve(problem, tol=1e-4)
    assert "coupling" in ta.explain(problem) and solution.guarantee.holds
    torch.testing.assert_close(solution.value(fit), torch.linalg.svdvals(LOW)[:, 1:].square().sum(1), rtol=1e-4, atol=0)
    slope = torch.autograd.grad(solution.value(fit).sum(), target)[0]
    expected = torch.autograd.grad(torch.linalg.svdvals(target)[:, 1:].square().sum(), target)[0]
    torch.testing.assert_close(slope, expected, atol=1e-2, rtol=0)
    # Trading a share of v for one of u changes only the ridge and the bound.
    torch.testing.assert_close(
        solution.multiplier(bound).sum(1), 1e-3 * solution.x[1].square().sum(1), atol=3e-3, rtol=0
    )


def test_one_dimensional_variation_is_the_same_without_its_zero_row():
    penalty = fn.MCP(0.3, 10.0)
    stated = ta.solve(ta.Problem(NEAR + penalty(op.Gradient((5,))(x))))
    given = ta.solve(ta.Composite(fn.SquaredL2(center=Q), penalty, op.Gradient((5,))))
    torch.testing.assert_close(stated.x, given.x, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("objective", "constraints", "advice"),
    [
        (fn.SquaredL2()(X - Y) + MCP(op.Gradient((6, 6))(X)), [], "give MCP(Gradient(X)) a new variable"),
        (FIT + MCP(x), [x >= 0, x.sum() == 1], "turn x.sum() == 1 into a penalty"),
        (fn.L1()(A @ x - b) + MCP(x), [], "fn.Huber"),
    ],
)
def test_where_no_theorem_covers_it_the_guarantee_says_what_would(objective, constraints, advice):
    problem = ta.Problem(objective, constraints)
    for guarantee in (ta.ADMM().guarantee(problem), ta.solve(problem, max_iter=5, on_failure="ignore").guarantee):
        assert not guarantee.holds
        assert advice in str(guarantee)


@pytest.mark.parametrize("square", [fn.Quadratic(P, Q)(x), fn.SquaredL2(2.0)(A @ x - b), fn.LeastSquares(A, b)(x)])
def test_the_multipliers_of_a_merged_budget_are_those_on_its_support(square):
    constraints = [x.mean() == 0.3, x <= 0.6, x >= 0]
    sparse = ta.solve(ta.Problem(square + x[0], [*constraints, fn.Sparse(4)(x)]), tol=1e-9)
    held = sparse.x != 0
    convex = ta.solve(ta.Problem(square + x[0], [*constraints, ~held * x == 0]))
    torch.testing.assert_close((sparse.x, sparse.objective), (convex.x, convex.objective), atol=1e-6, rtol=0)
    for constraint in constraints[:2]:
        torch.testing.assert_close(sparse.multiplier(constraint), convex.multiplier(constraint), atol=1e-5, rtol=0)


PENALTIES = [fn.MCP(0.7, 2.0), 2 * fn.SCAD(0.7), fn.CappedL1(0.7), fn.L0(0.7), fn.Quantile(0.3, 0.5)]
NEAR_ZERO = [fn.LogSum(0.7, 0.3), fn.Exponential(0.7, 3.0), fn.LHalf(0.7), fn.LTwoThirds(0.7), fn.Lp(0.7, 0.2)]
BOXES = [(0.0, 5.0), (-0.4, 1.1), (0.2, 2.5), (-3.0, -0.9)]


@pytest.mark.parametrize(
    ("f", "bounds"), [*itertools.product(PENALTIES, BOXES), *itertools.product(NEAR_ZERO, BOXES[:2])]
)
def test_the_prox_of_a_penalty_in_a_box_is_the_best_point_of_a_grid(f, bounds):
    v, steps = torch.linspace(-6, 6, 61).double().expand(4, -1), torch.tensor([0.3, 1.7, 4.0, 20.0]).double()
    grid = torch.cat([torch.linspace(*bounds, 500, dtype=torch.float64), torch.zeros(1).double().clamp(*bounds)])[None]
    found = Bounded(f, fn.Box(*bounds)).prox(v, steps)
    least = (steps[:, None, None] * f.terms(grid) + (grid - v[..., None]).square() / 2).amin(-1)
    assert ((found >= bounds[0]) & (found <= bounds[1])).all()
    assert (steps[:, None] * f.terms(found) + (found - v).square() / 2 <= least + 1e-12).all()


@pytest.mark.parametrize(
    ("joint", "onto_support"),
    [
        (SparseInBox(fn.Sparse(3), fn.Box(-0.2, 1.5)), fn.Box(-0.2, 1.5)),
        (Successive(fn.Sparse(3), fn.Sphere(2.0)), fn.Sphere(2.0)),
        (Budget(3, 1.0, 0.0, None), fn.Simplex()),
        (Budget(3, 1.0, 0.0, 0.4), fn.CappedSimplex(1.0, 0.4)),
        (Budget(3, 1.0, -0.5, 2.0), fn.Translated(fn.CappedSimplex(2.5, 2.5), -0.5)),
        (Budget(3, 1.0, None, 0.8), fn.Translated(fn.CappedSimplex(28.0, 9.8), -9.0)),
        (Budget(3, 1.0, None, None), fn.Affine(torch.ones(1, 3).double(), 1.0)),
    ],
)
def test_a_sparse_projection_is_the_best_over_all_supports(joint, onto_support):
    v = noise(40, 6) + noise(40, 1)
    points = [torch.zeros_like(v) for _ in range(20)]
    for point, support in zip(points, map(list, itertools.combinations(range(6), 3)), strict=True):
        point[:, support] = onto_support.prox(v[:, support], 1.0)
    best = torch.stack(points)[(torch.stack(points) - v).norm(dim=2).argmin(0), torch.arange(40)]
    torch.testing.assert_close(joint.prox(v, 1.0), best)


@pytest.mark.parametrize(("p", "dual"), [(1, torch.inf), (2, 2), (torch.inf, 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_norm_cone_splits_a_point_as_moreau_says(p, dual, dtype):
    v = torch.randn(200, 4, dtype=dtype) * torch.tensor([4.0, 1, 1, 1])
    inside = NormCone(p).prox(v, 1.0)
    rest = v - inside
    assert (inside[:, 1:].norm(p, 1) <= inside[:, 0].real + 1e-12).all()
    assert (rest[:, 1:].norm(dual, 1) <= -rest[:, 0].real + 1e-12).all()
    assert (inside.conj() * rest).real.sum(1).abs().max() < 1e-12
    assert torch.autograd.gradcheck(NormCone(p).project, v[:8].requires_grad_(), fast_mode=True)


def test_a_portfolio_of_few_assets_beats_its_rounded_relaxation(data_dir):
    returns = nonconvex.industry_returns(data_dir)
    kept = nonconvex.largest(ta.solve(nonconvex.portfolio(returns, None)).x, 3)
    rounded, sparse = ta.solve(nonconvex.portfolio(returns, None, kept)), ta.solve(nonconvex.portfolio(returns, 3))
    assert sparse.guarantee.holds
    assert ((sparse.x != 0).sum(1) <= 3).all() and (sparse.x >= 0).all()
    torch.testing.assert_close(sparse.x.sum(1), torch.ones(len(returns)).double())
    torch.testing.assert_close(sparse.objective, (returns @ sparse.x[..., None]).var((1, 2)))
    assert sparse.objective.mean() < rounded.objective.mean()


def test_mcp_regression_with_bounds_beats_the_lasso_at_any_weight():
    A, b, truth = nonconvex.regression_data(4)
    concave = ta.solve(nonconvex.bounded_regression(A, b, fn.MCP(0.15)))
    assert concave.guarantee.holds
    assert concave.x.min() == -1 and concave.x.max() == 2
    for weight in (0.02, 0.05, 0.12):
        convex = ta.solve(nonconvex.bounded_regression(A, b, fn.L1(weight)))
        assert nonconvex.relative_error(concave.x, truth).mean() < nonconvex.relative_error(convex.x, truth).mean() / 2


def test_low_rank_plus_sparse_with_missing_entries_beats_the_nuclear_norm():
    M, mask, truth = nonconvex.decomposition_data(1, size=16, rank=1)
    concave = ta.solve(nonconvex.decomposition(M, mask, fn.Rank(1), fn.MCP(0.3)), tol=1e-4)
    convex = ta.solve(nonconvex.decomposition(M, mask, fn.Nuclear(0.3), fn.L1(0.09)), tol=1e-4)
    assert concave.guarantee.holds
    assert nonconvex.relative_error(concave.x[0], truth) < 0.6 * nonconvex.relative_error(convex.x[0], truth)
