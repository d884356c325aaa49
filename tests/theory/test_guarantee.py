"""A guarantee claims no more than is proven, and a run that contradicts it withdraws it."""

import pickle
from functools import partial

import pytest
import torch

import torch_admm as ta
from tests.solvers.block_problems import BLOCK_SOLVERS, Wavy, randn
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm import surrogates
from torch_admm.theory import Bound, Promise

SOLVERS = [ta.DouglasRachford, ta.ADMM, *BLOCK_SOLVERS]


def row(*values):
    return torch.tensor([values], dtype=torch.float64)


def certified(solver, **options):
    return solver(
        **{"step" if solver is ta.DouglasRachford else "penalty": "certified"}, on_failure="ignore", **options
    )


def lines(guarantee, word):
    return {line.split("]")[0].strip(" [") for line in str(guarantee).splitlines()[1:] if word in line}


class SmoothQuartic(fn.Smooth):
    """Its prox is Cardano's formula, since the inner iteration would take most of these tests' time."""

    def prox(self, v, step):
        t = torch.as_tensor(step).reshape(-1, 1)
        p, q = 1 / (3 * t), (v / t + 1000) / 2
        root = q.sign() * (q.abs() + (q**2 + p**3).sqrt()) ** (1 / 3)
        return root - p / root


def quartic(g):
    """Its curvature is at most 3 where it is probed, and 300 at its minimiser, which is 10."""
    f = SmoothQuartic(lambda x: (x**4 / 4 - 1000 * x).sum(1), coercive=True, semialgebraic=True)
    return ta.Composite(f, g, x0=row(0.0))


@pytest.mark.parametrize("solver", SOLVERS)
def test_auto_revises_a_probed_constant(solver):
    solution = solver()(quartic(fn.FiniteSet([0, 9, 11])))
    x, guarantee = float(solution.x), solution.guarantee
    assert solution.converged.all() and x in (9, 11) and guarantee.holds
    assert guarantee.conditions[1].numbers["L"] >= 0.95 * 3 * x**2
    assert any("Lipschitz" in premise and "probed" in premise for premise in guarantee.assumed)
    assert lines(guarantee, "Lipschitz") == {"probed", "assumed"}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("g", [fn.FiniteSet([0, 9, 11]), fn.L0(0.1)])
def test_a_run_beyond_its_probed_constant_has_no_guarantee(solver, g):
    solver, problem = certified(solver, max_iter=20), quartic(g)
    assert solver.guarantee(problem).holds
    assert solver(problem).guarantee.promise is Promise.NOTHING


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_false_declared_constant_is_assumed_and_then_contradicted(solver):
    def problem(L):
        return ta.Composite(fn.Smooth(lambda x: 25 * (x - 3).square().sum(1), L), fn.L0(0.1), x0=row(0.0, 1.0))

    solver = certified(solver, tol=0, max_iter=3)
    assert lines(solver.guarantee(problem(1.0)), "Lipschitz") == {"declared", "assumed"}
    assert not solver(problem(1.0)).guarantee.holds and solver(problem(50.0)).guarantee.holds


class Lying(fn.SquaredL2):
    """Its prox and gradient are not those of its value, which no secant shows."""

    def forward(self, x):
        return -3 * super().forward(x)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("history", [False, True])
def test_a_rise_of_the_merit_function_withdraws_the_promise(solver, history):
    solution = certified(solver, tol=0, max_iter=5, history=history)(ta.Composite(Lying(center=row(5.0)), fn.L0(0.1)))
    assert ["merit" in condition.statement for condition in solution.guarantee.failed] == [True]
    assert not pickle.loads(pickle.dumps(solution)).guarantee.holds


def test_only_the_sample_that_diverges_loses_its_guarantee():
    """The second sample is concave, whatever is declared."""
    sign = torch.tensor([1.0, -1.0], dtype=torch.float64)
    f = fn.Smooth(lambda x: sign * (x - 1).square().sum(1), convex=True)
    problem = ta.Composite(f, fn.L1(0.1), x0=torch.zeros(2, 1, dtype=torch.float64))
    solution = ta.DouglasRachford(step=0.3, on_failure="ignore")(problem)
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.DIVERGED]
    assert solution.guarantee.mask.tolist() == [True, False]


def test_reading_the_guarantee_is_all_that_takes_further_steps():
    calls = []
    f = fn.Smooth(lambda x: calls.append(1) or (x - 1).square().sum(1), 2.0)
    solution = ta.InertialADMM(penalty="certified", tol=0, max_iter=2)(ta.Composite(f, fn.L0(0.1), x0=row(0.0)))
    before = len(calls)
    assert solution.guarantee.holds and len(calls) > 4 * before


def constrained(coupling, b=20.0):
    return ta.Constrained([ta.Block(fn.L1(10.0)), ta.Block(fn.SquaredL2())], row(b), coupling)


@pytest.mark.parametrize("knee", [5.0, 5000.0])
def test_a_coupling_that_is_flat_in_the_last_block_at_first_still_reads_it(knee):
    problem = constrained(fn.Smooth(lambda x, y: 500 * (y - knee).relu().square().sum(1), 1000.0))
    assert ["last block" in c.statement for c in ta.InertialADMM(penalty=1e5).guarantee(problem).failed] == [True]
    with pytest.raises(ValueError, match="does not depend on the last block"):
        ta.InertialADMM(penalty="certified")(problem)
    # y − 10 + 1000·relu(y − 5) = 0.
    assert float(ta.InertialADMM()(problem).x[1]) == pytest.approx(min(10, (10 + 1000 * knee) / 1001), abs=1e-4)


def test_a_dependence_that_no_probe_finds_is_assumed_away_until_the_run_meets_it():
    bump = fn.Smooth(lambda x, y: (0.2 - (y - 2.6).square()).relu().pow(3).sum(1), 1.0)
    solver = ta.InertialADMM(penalty="certified", tol=0, max_iter=30)
    assert lines(solver.guarantee(constrained(bump)), "coupling") == {"probed", "assumed"}
    assert not solver(constrained(bump)).guarantee.holds
    assert "ok" in lines(solver.guarantee(constrained(lambda x, y: x.square().sum(1))), "coupling")


class Quartic(fn.Function):
    smooth = bounded_below = True

    def forward(self, x, y):
        return (x - y).pow(4).sum(1)

    def curvature(self, like, *others):
        return fn.Curvature.of(like)


def test_a_coupling_with_no_lipschitz_constant_breaks_assumption_a_of_xue():
    guarantee = ta.SequentialADMM(penalty=1.0, proximal=1.0, inertia=0.2).guarantee(constrained(Quartic()))
    assert ["A(I)" in condition.statement for condition in guarantee.failed] == [True]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: 2.0 * f])
def test_what_is_declared_prints_as_assumed(solver, wrap):
    f = wrap(fn.Smooth(lambda x: (x**2 - 1).square().sum(1), convex=True, coercive=True))
    guarantee = solver().guarantee(ta.Composite(f, fn.L1(0.1), x0=row(2.0)))
    assert "f is convex and bounded below and coercive, as declared" in guarantee.assumed
    assert "ok" not in lines(guarantee, "functions are convex")
    known = solver().guarantee(ta.Composite(fn.SquaredL2(center=row(2.0)), fn.L1(0.1)))
    assert known.holds and "declared" not in str(known) and "probed" not in str(known)


@pytest.mark.parametrize(
    ("g", "holds"),
    [(fn.CappedL1(0.5, 1.0), False), (2.0 * fn.CappedL1(0.5, 1.0), False), (fn.Group(fn.CappedL1()), False)]
    + [(penalty(0.5), True) for penalty in (fn.MCP, fn.SCAD, fn.LogSum, fn.Exponential)],
)
def test_reweighting_needs_weights_that_do_not_jump(g, holds):
    solver = ta.InertialADMM(penalty=100.0, surrogates=surrogates.Reweighted())
    assert solver.guarantee(ta.Composite(fn.SquaredL2(center=randn(1, 3)), g)).holds == holds


@pytest.mark.parametrize("g", [fn.L0(0.1), fn.L1(0.1)])
@pytest.mark.parametrize("solver", [ta.DouglasRachford, ta.ADMM])
def test_the_line_search_is_named_and_promises_only_limit_points(solver, g):
    guarantee = solver(acceleration="lbfgs").guarantee(ta.Composite(fn.SquaredL2(center=randn(1, 3)), g))
    assert "line search" in guarantee.theorem and guarantee.promise is Promise.STATIONARY


@pytest.mark.parametrize("g", [fn.L0(0.1), fn.L1(0.1)])
def test_admm_certifies_no_linearised_block(g):
    problem = ta.Constrained([ta.Block(g, randn(3, 4)), ta.Block(fn.SquaredL2())], randn(1, 3))
    for solver in (ta.ADMM(penalty="certified"), ta.Unrolled(ta.ADMM(), 2, certified=True)):
        with pytest.raises(ValueError, match="no subproblem is linearised"):
            solver(problem)


@pytest.mark.parametrize("solver", [ta.ProximalADMM, ta.SequentialADMM, ta.InertialADMM])
@pytest.mark.parametrize("g", [fn.L0(0.1), fn.L1(0.1)])
def test_an_estimated_norm_of_the_first_operator_is_marked(solver, g):
    def guarantee(A):
        blocks = [ta.Block(g, A), ta.Block(fn.SquaredL2())]
        return solver().guarantee(ta.Constrained(blocks, torch.ones(1, 5000, dtype=torch.float64)))

    estimated = guarantee(op.Linear(lambda x: x + x.roll(1, 1) / 2, 5000))
    assert estimated.holds and estimated.estimated and any("norm of block 0" in text for text in estimated.assumed)
    assert any("operator is linear" in text for text in estimated.assumed) and not guarantee(None).estimated


@pytest.mark.parametrize(("smoothing", "L"), [(0.5, 2.0), (1.5, 2.0), (2.0, None), (3.0, None)])
def test_the_envelope_of_a_concave_penalty_is_smooth_below_the_concavity(smoothing, L):
    """With the concavity 2, its curvature lies between −1/(2 − smoothing) and 1/smoothing."""
    f = fn.MoreauEnvelope(fn.MCP(1.0, 2.0), smoothing)
    guarantee = ta.DouglasRachford().guarantee(ta.Composite(f, fn.Rank(1), x0=randn(1, 3, 3)))
    assert f.smooth == guarantee.holds == (L is not None)
    if f.smooth:
        x = torch.linspace(-4, 4, 801, dtype=torch.float64)[:, None]
        torch.testing.assert_close(f.grad(x), (f(x + 1e-7) - f(x - 1e-7))[:, None] / 2e-7, atol=1e-6, rtol=0)
        secants, (lower, lipschitz, *_) = f.grad(x).diff(dim=0) / 0.01, f.curvature(x[:1])
        assert (float(lower), float(lipschitz)) == pytest.approx((float(secants.min()), L))
        assert float(secants.abs().max()) == pytest.approx(L)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_three_convex_blocks_end_at_a_certified_penalty(dtype):
    """The cheaper of two ℓ₁ terms takes all that the noise does not."""
    b = torch.tensor([[3.0, -0.2, -5.0]], dtype=dtype, requires_grad=True)
    blocks = [ta.Block(fn.L1(1.0)), ta.Block(fn.L1(2.0)), ta.Block(fn.SquaredL2())]
    solver, problem = ta.InertialADMM(), ta.Constrained(blocks, b)
    solution = solver(problem)
    assert solution.guarantee.holds and solver.guarantee(problem).holds and solution.state.penalty > 1
    assert solution.x[0][0].tolist() == pytest.approx([2, 0, -4], abs=2e-3)
    assert torch.autograd.grad(solution.x[0].sum(), b)[0][0].tolist() == pytest.approx([1, 0, 1], abs=2e-3)


def test_theorem_2_2_of_goncalves_promises_only_the_best_iterate():
    problem, make = ta.Composite(Wavy(randn(1, 3)), fn.L0(0.1)), partial(ta.ProximalADMM, penalty="certified")
    guarantee = make().guarantee(problem)
    assert guarantee.theorem.startswith("Theorem 2.2") and guarantee.promise is Bound.BEST_ITERATE
    guarantee = make(proximal=(1.0, 0)).guarantee(problem)
    assert guarantee.theorem.startswith("Proposition 4.2") and guarantee.promise is Promise.STATIONARY
