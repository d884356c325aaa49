"""What runs is what `explain` says and what the solution records, whoever watches."""

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from benchmarks.problem_set import CASES
from torch_admm import functions as fn
from torch_admm import operators as op


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def stated(name):
    return lambda: CASES[name].problem(*CASES[name].data(3))


def regression(g):
    return lambda: ta.Composite(fn.LeastSquares(noise(12, 8), noise(3, 12, seed=1)), g)


PROBLEMS = {
    "linear program": (stated("robust regression"), "interior point"),
    "cone program": (stated("Markowitz"), "interior point"),
    "quadratic program": (stated("isotonic"), "active set"),
    "lasso": (regression(fn.L1(0.5)), "active set"),
    "nonconvex": (regression(fn.MCP(0.5)), "DouglasRachford"),
    "variation": (lambda: ta.Composite(fn.SquaredL2(center=noise(3, 6, 6)), fn.L1(0.2), op.Gradient((6, 6))), "ADMM"),
}
every_problem = pytest.mark.parametrize(("make", "method"), PROBLEMS.values(), ids=PROBLEMS)


@every_problem
def test_explain_names_the_method_that_the_solution_records(make, method):
    assert f"Method: {method}" in ta.explain(make()).splitlines()
    assert ta.solve(make()).method.startswith(method)


@every_problem
@pytest.mark.parametrize("watching", ["history", "progress"])
def test_watching_changes_nothing(make, method, watching):
    plain, watched = ta.solve(make()), ta.solve(make(), **{watching: True})
    assert watched.method == plain.method and torch.equal(watched.iterations, plain.iterations)
    assert_close(watched.x, plain.x, atol=1e-12, rtol=0)
    if watching == "history":
        assert watched.history["residual"].shape == (plain.iterations.max(), 3)
        assert_close(watched.history["objective"][-1], plain.objective, atol=1e-5, rtol=1e-5)


@every_problem
def test_the_guarantee_speaks_of_what_ran(make, method):
    guarantee = ta.solve(make()).guarantee
    assert ("optimality conditions" in guarantee.theorem) == (method in ("interior point", "active set"))


@pytest.mark.parametrize("name", ["linear program", "quadratic program", "lasso"])
@pytest.mark.parametrize("solver", [ta.ADMM, ta.ProximalADMM])
def test_a_named_solver_runs_its_own_iteration(name, solver):
    problem = PROBLEMS[name][0]()
    solution, fixed = solver(history=True)(problem), solver(tol=0, max_iter=1, history=True)(problem)
    assert solution.method.startswith(solver.__name__) and fixed.method == solver.__name__
    assert_close(solution.x, ta.solve(problem).x, atol=1e-4, rtol=0)
    assert solution.history.keys() == fixed.history.keys() > {"residual", "objective", "merit"}


def test_the_chosen_solver_gives_the_same_answer():
    problem = PROBLEMS["cone program"][0]()
    solver = ta.choose_solver(problem)
    assert type(solver) is ta.InteriorPoint and torch.equal(solver(problem).x, ta.solve(problem).x)


@pytest.mark.parametrize("options", [{"tol": 0, "max_iter": 5}, {"backward": "unrolled", "tol": 1e-2}])
def test_options_that_speak_of_iterations_get_an_iteration(options):
    assert ta.solve(PROBLEMS["linear program"][0](), **options).method == "ADMM"
