"""A sample whose set has no point is `INFEASIBLE`, and decides nothing for the others."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

CONVERGED, INFEASIBLE = ta.Status.CONVERGED, ta.Status.INFEASIBLE


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


Y, FIRST = vector(3, 0, -4), vector(1, 0, 0)
# Each is empty at r = −0.5, and has its projection of Y at r = 1.
SETS = {
    "Simplex": (fn.Simplex, (1, 0, 0)),
    "L2Ball": (fn.L2Ball, (0.6, 0, -0.8)),
    "Sphere": (fn.Sphere, (0.6, 0, -0.8)),
    "L1Ball": (fn.L1Ball, (0, 0, -1)),
    "Box": (lambda r: fn.Box(0, r), (1, 0, 0)),
    "total of CappedSimplex": (lambda r: fn.CappedSimplex(r, 0.6), (0.6, 0.4, 0)),
    "cap of CappedSimplex": (lambda r: fn.CappedSimplex(1.5, r), (1, 0.5, 0)),
    "Translated": (lambda r: fn.Translated(2 * fn.Box(0, r), -1.0), (0, 0, -1)),
    "Composed": (lambda r: fn.Composed(fn.L2Ball(r), FIRST[None]), (1, 0, -4)),
    "SeparableSum": (lambda r: fn.SeparableSum([fn.Zero(), fn.L1Ball(r)], [1, 2]), (3, 0, -1)),
    "Group": (lambda r: fn.Group(fn.Box(None, r)), (0.6, 0, -0.8)),
}


def stated(f):
    x = ta.Variable(3)
    return ta.solve(ta.Problem(fn.SquaredL2()(x - Y) + f(x)))


def on_a_map(f):
    x, z = ta.Variable(3), ta.Variable(2, 2)
    solution = ta.solve(ta.Problem(fn.SquaredL2()(x - Y.flip(0)) + f(x.flip(0)) + fn.L1()(z), [x <= 9]))
    solution.x = solution.value(x.flip(0))
    return solution


WAYS = {
    "Problem": stated,
    "on a map": on_a_map,
    "Composite": lambda f: ta.solve(ta.Composite(fn.SquaredL2(center=Y), f)),
    "ADMM": lambda f: ta.ADMM()(ta.Composite(fn.SquaredL2(center=Y), f, torch.eye(3).double())),
    "SparseCode": lambda f: ta.layers.SparseCode(torch.eye(3).double(), f).solve(Y[None]),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", SETS)
def test_a_set_that_training_has_emptied_is_infeasible(name, way):
    (make, projection), r = SETS[name], nn.Parameter(vector(1, 1)[:, None])
    kept = make(r)
    with torch.no_grad():
        r[1] = -0.5
    for f in (kept, make(r)):
        with pytest.warns(ta.ConvergenceWarning, match="1 of 2 samples are infeasible"):
            solution = WAYS[way](f)
        assert solution.status.tolist() == [CONVERGED, INFEASIBLE]
        assert_close(solution.x[0], vector(*projection), atol=1e-4, rtol=0)
        assert solution.objective[1] == math.inf and not solution.guarantee.holds
        gradient = torch.autograd.grad((solution.x * vector(1, 2, 4)).sum(), r)[0]
        assert solution.x.isfinite().all() and gradient[0].abs() > 0.1 and gradient[1] == 0


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 5}, {"backward": "unrolled"}], ids=str)
@pytest.mark.parametrize("make", [fn.Simplex, fn.L2Ball, lambda r: fn.Box(0, r)])
def test_a_shared_radius_below_zero(make, options):
    x, r = ta.Variable(3), nn.Parameter(vector(0.5)[0])
    problem = ta.Problem(fn.SquaredL2()(x - Y), [make(r)(x), x[0] + x[1] <= 7])
    r.data -= 1
    assert ta.solve(problem, on_failure="ignore", **options).status.tolist() == [INFEASIBLE]


x = ta.Variable(3)
# The term and the constraints, which no point meets if s is −1.
CONFLICTS = {
    "crossed bounds": lambda s: (fn.L1(0.1)(x), [x >= 0, x <= s]),
    "crossed bounds of a QP": lambda s: (0, [x >= 0, x <= s, x.sum() <= 1]),
    "crossed bounds on a penalty": lambda s: (fn.MCP(0.1)(x), [x >= 0, x <= s]),
    "a negative bound on a norm": lambda s: (fn.MCP(0.1)(x), [fn.L2()(x) <= s[:, 0]]),
    "bounds outside a domain": lambda s: (fn.Entropy()(x), [x <= s]),
    "too many nonzeros": lambda s: (0, [fn.Sparse(2)(x), x >= -s]),
    "a budget out of reach": lambda s: (0, [fn.Sparse(2)(x), x >= 0, x <= 2 + s, x.sum() == 2.5]),
    "a budget with no zero": lambda s: (0, [fn.Sparse(2)(x), x >= -s / 9, x.sum() == 1]),
    "caps below the total": lambda s: (0, [fn.CappedSimplex(3 - s)(x)]),
    "inconsistent equations": lambda s: (0, [fn.Affine(torch.ones(2, 3).double(), s * vector(0, 1) + vector(1, 0))(x)]),
    "a zero normal": lambda s: (
        0,
        [fn.HalfSpace(nn.Parameter((s + 1) * FIRST).requires_grad_(False).add_(0), -1.0)(x)],
    ),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_an_infeasible_sample_changes_no_other(name):
    def solve(*signs):
        term, constraints = CONFLICTS[name](vector(*signs)[:, None])
        solution = ta.solve(ta.Problem(fn.SquaredL2()(x - y) + term, constraints), on_failure="ignore")
        return solution, torch.autograd.grad(solution.x.square().sum(), y)[0]

    y = (Y / 3).requires_grad_()
    (both, shared), (good, own), (bad, none) = solve(1, -1), solve(1), solve(-1)
    assert both.status.tolist() == [CONVERGED, INFEASIBLE] and bad.status.tolist() == [INFEASIBLE]
    assert_close((both.x[:1], shared, none), (good.x, own, 0 * y), atol=1e-5, rtol=0)


@pytest.mark.parametrize("extra", [[], [x.sum() <= 9]], ids=["prox", "qp"])
def test_bounds_that_cross_only_by_rounding_fix_the_variable(extra):
    for lower in (0.1 + 0.2, vector(0.1 + 0.2)):
        solution = ta.solve(ta.Problem(fn.SquaredL2()(x - Y), [x >= lower, x <= 0.3, *extra]), on_failure="raise")
        assert_close(solution.x[0], vector(0.3, 0.3, 0.3))
    crossed = ta.Problem(fn.SquaredL2()(x - Y), [x >= 1, x <= 0, *extra])
    assert ta.solve(crossed, on_failure="ignore").status.tolist() == [INFEASIBLE]


@pytest.mark.parametrize(
    "f", [fn.LogSum(2.0, 0.1), fn.Exponential(3.0, 2.0), fn.LHalf(2.0), 2 * fn.LTwoThirds(), fn.Lp(2.0, 0.3)], ids=repr
)
def test_a_concave_penalty_in_a_box_without_zero_has_its_exact_prox(f):
    """Against a search on a grid. The samples' boxes lie above zero, below it and around it."""
    y, z = torch.linspace(-4, 4, 41, dtype=torch.float64), ta.Variable(41)
    lower, upper = vector(0.4, -3, -1)[:, None], vector(3, -0.3, 2)[:, None]
    problem = ta.Problem(fn.SquaredL2()(z - y) + f(z), [z >= lower, z <= upper])
    assert "one exact prox" in ta.explain(problem)
    joint, v = ta.DouglasRachford().bind(problem).g, y.expand(3, 41).clone().requires_grad_()
    found, grid = joint.prox(v, 1.0), (lower + (upper - lower) * torch.linspace(0, 1, 3001).double())[..., None]

    def cost(points):
        return f.terms(points.flatten(1)).reshape(points.shape) + (points - y).square() / 2

    assert (cost(found) <= cost(grid).amin(1) + 1e-9).all() and (found >= lower).all() and (found <= upper).all()
    slope = (joint.prox(v + 1e-6, 1.0) - joint.prox(v - 1e-6, 1.0)) / 2e-6
    smooth = slope.abs() < 100
    assert_close(torch.autograd.grad(found.sum(), v)[0][smooth], slope[smooth], atol=1e-4, rtol=1e-4)


def test_sparse_vectors_with_entries_that_cannot_be_zero_and_with_infinite_bounds():
    fit = fn.SquaredL2()(x - Y)
    lower = torch.stack([vector(-9, 1, -9), vector(-9, -9, -9)])
    solution = ta.solve(ta.Problem(fit, [fn.Sparse(2)(x), x >= lower]))
    assert_close(solution.x, torch.stack([vector(0, 1, -4), Y]), atol=1e-4, rtol=0)
    lower, upper = vector(-math.inf, -2, -math.inf)[:, None], vector(math.inf, math.inf, 2)[:, None]
    solution = ta.solve(ta.Problem(fit, [fn.Sparse(2)(x), x.sum() == 1, x >= lower, x <= upper]))
    assert_close(solution.x, torch.stack([vector(4, 0, -3), vector(3, 0, -2), vector(2, 0, -1)]), atol=1e-4, rtol=0)


def test_a_network_keeps_to_the_nearest_set():
    r = nn.Parameter(vector(0.5)[0])
    network = ta.layers.SparseCode(op.Identity(), fn.L2Ball(r), solver=ta.Unrolled(ta.DouglasRachford(step=1.0), 3))
    r.data -= 1
    assert_close(network(Y), 0 * Y)
