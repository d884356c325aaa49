"""The block ADMMs as a user meets them: answers, gradients, failures and errors."""

import copy
import pickle
from functools import partial

import pytest
import torch

import torch_admm as ta
from tests.solvers.block_problems import BLOCK_SOLVERS, eye, lasso, randn
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm import surrogates

MANY_BLOCKS = [ta.SequentialADMM, ta.InertialADMM]
UNROLLED = {"tol": 0, "max_iter": 4, "backward": "unrolled"}


def close(found, expected, tol=1e-4):
    torch.testing.assert_close(found, expected, rtol=tol, atol=tol)


def with_gradients(solve, *inputs):
    inputs = [t.clone().requires_grad_() for t in inputs]
    x = solve(*inputs)
    return x.detach(), *torch.autograd.grad((x * torch.linspace(1, 2, x.shape[-1])).sum(), inputs)


@pytest.mark.parametrize("solver", [ta.DouglasRachford, ta.ADMM, *BLOCK_SOLVERS])
def test_all_six_give_the_lasso_and_its_gradient(solver):
    A, b, weight = randn(12, 8), randn(1, 12), torch.tensor(1.0, dtype=torch.float64)
    found = with_gradients(lambda A, b, w: solver()(ta.Composite(fn.LeastSquares(A, b), fn.L1(w))).x, A, b, weight)
    sign = found[0][0].sign()
    on = sign != 0

    def closed_form(A, b, w):
        return (eye(8)[:, on] @ torch.linalg.solve(A[:, on].T @ A[:, on], A[:, on].T @ b[0] - w * sign[on]))[None]

    expected = with_gradients(closed_form, A, b, weight)
    assert 0 < on.sum() < 8 and ((b - expected[0] @ A.T) @ A)[0, ~on].abs().max() < 1
    close(found, expected)


@pytest.mark.parametrize(
    "solver",
    [
        *BLOCK_SOLVERS,
        partial(ta.VariableMetricADMM, linearize=True, proximal=(None, ta.FullSplitting())),
        partial(ta.SequentialADMM, linearize=True),
        partial(ta.ProximalADMM, acceleration="anderson"),
        partial(ta.InertialADMM, inertia="nesterov", acceleration="anderson"),
    ],
)
def test_total_variation_and_its_gradient(solver):
    """Two steps of two and three entries: each piece is its mean, moved by weight/length."""
    y, weight = torch.tensor([[0.1, -0.1, 4.0, 4.2, 3.8]], dtype=torch.float64), torch.tensor(1.0, dtype=torch.float64)

    def closed_form(y, w):
        return torch.stack([y[:, :2].mean(1) + w / 2] * 2 + [y[:, 2:].mean(1) - w / 3] * 3, 1)

    def solve(y, w):
        return solver()(ta.Composite(fn.SquaredL2(center=y), fn.L1(w), op.Gradient((5,)))).x

    close(with_gradients(solve, y, weight), with_gradients(closed_form, y, weight))


@pytest.mark.parametrize(
    "solver",
    [
        ta.DouglasRachford,
        ta.ADMM,
        *BLOCK_SOLVERS,
        partial(ta.SequentialADMM, penalty=3.0, proximal=1.0, inertia=0.3, linearize=True),
        partial(ta.InertialADMM, penalty=2.0, inertia="nesterov", kappa=1.2, smooth_inertia=0.2, dual_step=1.2),
        partial(ta.InertialADMM, penalty=2.0, surrogates=surrogates.Reweighted()),
        partial(ta.VariableMetricADMM, penalty=2.0, proximal=(lambda k: k % 3, lambda k: eye(3) / (1 + k))),
    ],
)
def test_gradcheck_on_a_nonconvex_problem(solver):
    """One entry is zero, one is on the penalty's concave part and one is beyond it."""
    A, weight = eye(3) + 0.05 * randn(3, 3), torch.tensor(0.5, dtype=torch.float64)
    b = torch.tensor([[0.1, 1.0, -3.0]], dtype=torch.float64)

    def solve(A, b, weight):
        return solver(tol=1e-11)(ta.Composite(fn.LeastSquares(A, b), fn.MCP(weight, 3.0))).x

    x = solve(A, b, weight)[0].abs()
    assert x[0] == 0 and 0 < x[1] < 1.5 < x[2]
    assert torch.autograd.gradcheck(solve, [t.requires_grad_() for t in (A, b, weight)], eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("solver", [*MANY_BLOCKS, partial(ta.SequentialADMM, linearize=True), lambda: ta.solve])
def test_a_coupling_in_plain_code_and_the_gradient_in_what_it_closes_over(solver):
    """A quadratic problem with one block outside the constraint, against its KKT system."""
    C, b, A = randn(5, 6) / 2, randn(1, 2), randn(2, 2)

    def solve(C, b):
        blocks = [
            ta.Block(fn.SquaredL2(), op.Zero(), 0 * b.detach()),
            ta.Block(fn.SquaredL2(), A),
            ta.Block(fn.SquaredL2()),
        ]
        problem = ta.Constrained(blocks, b, lambda *xs: (torch.cat(xs, 1) @ C.T - 1).square().sum(1) / 2)
        return torch.cat(solver()(problem).x, 1)

    def closed_form(C, b):
        E = torch.cat([0 * A, A, eye(2)], 1)
        system = torch.cat([torch.cat([eye(6) + C.T @ C, E.T], 1), torch.cat([E, 0 * A], 1)])
        return torch.linalg.solve(system, torch.cat([C.sum(0), b[0]]))[None, :6]

    close(with_gradients(solve, C, b), with_gradients(closed_form, C, b))


@pytest.mark.parametrize(
    "make",
    [
        lambda p: ta.ProximalADMM(penalty=p[0], dual_step=p[1], proximal=(p[2], p[2]), **UNROLLED),
        lambda p: ta.VariableMetricADMM(
            penalty=p[0], dual_step=p[1], proximal=p[2] * eye(3), linearize=True, **UNROLLED
        ),
        lambda p: ta.SequentialADMM(penalty=p[0], proximal=p[1], inertia=p[2], **UNROLLED),
        lambda p: ta.InertialADMM(penalty=p[0], dual_step=p[1], inertia=p[2], **UNROLLED),
    ],
)
def test_unrolled_gradients_reach_the_parameters_and_the_norm_of_a_linearised_operator(make):
    def solve(A, C, parameters):
        blocks = [ta.Block(fn.L1(0.1), A), ta.Block(fn.LeastSquares(C, 1.0))]
        return make(parameters)(ta.Constrained(blocks, torch.ones(1, 3))).x

    inputs = randn(3, 3), randn(3, 3) / 2, torch.tensor([2.0, 1.2, 0.3], dtype=torch.float64)
    assert torch.autograd.gradcheck(solve, [t.requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
def test_the_solution_does_not_depend_on_a_learned_parameter(solver):
    name = "proximal" if solver is ta.SequentialADMM else "dual_step"
    solver = solver(**{key: torch.nn.Parameter(torch.tensor(value)) for key, value in (("penalty", 5.0), (name, 0.9))})
    gradients = torch.autograd.grad(solver(lasso(1, 6, 3)).x.sum(), list(solver.parameters()))
    assert len(gradients) == 2 and all(g.abs() < 1e-4 for g in gradients)


def decomposition(size=1.0, units=1.0, dtype=torch.float64):
    """Its solution scales with `size`, and its objective with `units`."""
    torch.manual_seed(1)
    M = randn(2, 6, 1) @ randn(2, 1, 6) + 3 * randn(2, 6, 6) * (torch.rand(2, 6, 6) < 0.1)
    terms = fn.Nuclear(units / size), fn.MCP(0.4 * units / size, 8 * size**2 / units), fn.SquaredL2(2 * units / size**2)
    return ta.Constrained([ta.Block(term) for term in terms], (size * M).to(dtype))


def recovery(size=1.0, units=1.0, dtype=torch.float64):
    torch.manual_seed(1)
    A, x = randn(20, 40), (torch.arange(40) < 4) * (1 + torch.rand(2, 40, dtype=torch.float64))
    return ta.Composite(
        fn.LeastSquares((units**0.5 / size * A).to(dtype), (units**0.5 * x @ A.T).to(dtype)), fn.Sparse(4)
    )


@pytest.mark.parametrize(
    ("solver", "build"), [*((s, recovery) for s in BLOCK_SOLVERS), *((s, decomposition) for s in MANY_BLOCKS)]
)
def test_auto_starts_bold_ends_certified_and_ignores_units(solver, build):
    plain, scaled = solver(history=True)(build()), solver()(build(1e3, 1e-4))
    assert plain.guarantee.holds and scaled.guarantee.holds
    assert (plain.history["penalty"][0] < plain.history["penalty"][-1] / 20).all()
    assert (plain.iterations - scaled.iterations).abs().max() <= 10
    close(scaled.state.blocks[0] / 1e3, plain.state.blocks[0])
    if build is recovery:
        assert plain.objective.max() < 1e-8
    assert solver()(build(), plain).iterations.max() <= 20
    single = solver()(build(dtype=torch.float32))
    close(single.state.blocks[0].double(), plain.state.blocks[0], 1e-2)


def test_auto_gives_up_a_range_in_which_rounding_exceeds_the_tolerance():
    A, y = randn(3, 5) * torch.tensor([[1.0], [1.0], [0.02]]), randn(1, 5)
    problem = ta.Composite(fn.SquaredL2(center=y), fn.MCP(0.5, 9.0), A)
    double, solution = ta.SequentialADMM()(problem), ta.SequentialADMM()(copy.deepcopy(problem).float())
    close(solution.x.double(), double.x, 1e-2)
    assert double.guarantee.holds
    assert solution.iterations < 1000 and not solution.guarantee.holds


@pytest.mark.parametrize("solver", MANY_BLOCKS)
def test_auto_solves_the_three_block_system_on_which_plain_admm_diverges(solver):
    A, b = torch.tensor([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]], dtype=torch.float64), randn(1, 3)
    problem = ta.Constrained([ta.Block(fn.Zero(), A[:, i : i + 1]) for i in range(3)], b)
    assert solver(penalty=1.0, tol=0, max_iter=300)(problem).x[0].abs() > 100
    close(torch.cat(solver()(problem).x, 1), torch.linalg.solve(A, b[0])[None], 1e-3)


@pytest.mark.parametrize("solver", MANY_BLOCKS)
def test_auto_corrects_a_curvature_that_the_start_understates(solver):
    """The minimiser of (wh − 10)²/2 + w²/2 + h²/2 has w = h = 3, where it is far more curved than at the start."""
    start = torch.full((1, 1), 0.01, dtype=torch.float64)
    blocks = [
        ta.Block(fn.SquaredL2(), op.Zero(), start),
        ta.Block(fn.NonNegative(), x0=start),
        ta.Block(fn.SquaredL2(), -op.Identity()),
    ]
    solution = solver(tol=1e-3)(ta.Constrained(blocks, coupling=lambda w, h, _: (w * h - 10).square().sum(1) / 2))
    close(torch.cat(solution.x), torch.full((3, 1), 3.0, dtype=torch.float64), 1e-2)


@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
@pytest.mark.parametrize("name", ["penalty", "proximal"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_iteration_that_hardly_moves_has_not_converged(solver, name, dtype):
    options = {"penalty": 1.0, "kappa" if name == "proximal" and solver is ta.InertialADMM else name: 1e18}
    start, b = torch.ones(1, 3, dtype=dtype), torch.full((1, 3), 2.0, dtype=dtype)
    smooth = ta.Composite(fn.SquaredL2(center=3 * start), fn.L1(1.0), x0=start)
    rough = ta.Constrained([ta.Block(fn.LHalf(1.0), x0=start), ta.Block(fn.L1(3.0), x0=start)], b)
    for problem in (smooth, rough):
        solution = solver(max_iter=20, on_failure="ignore", **options)(problem)
        assert solution.status == ta.Status.MAX_ITER or (problem is rough and solution.objective < 8)


def test_scli_with_the_papers_own_parameters_ends_early_as_diverged():
    """Section 4.2 of Xue et al."""
    M = randn(1, 20, 2) @ randn(1, 2, 20)
    blocks = [
        ta.Block(fn.Spectral(fn.LHalf(1.0))),
        ta.Block(fn.L1(0.02)),
        ta.Block(fn.SquaredL2(1000.0, M), -op.Identity()),
    ]
    with pytest.warns(ta.ConvergenceWarning, match="diverged"):
        solution = ta.SequentialADMM(penalty=5.0, proximal=1.0, inertia=0.3, linearize=True)(ta.Constrained(blocks))
    assert solution.status == ta.Status.DIVERGED and solution.iterations <= 10
    assert any("proximal weight" in condition.statement for condition in solution.guarantee.failed)


@pytest.mark.parametrize(
    "solver",
    [
        *BLOCK_SOLVERS,
        partial(ta.ProximalADMM, penalty="certified", proximal=(op.Diagonal(torch.arange(12.0).reshape(4, 3) / 4), 0)),
        partial(ta.InertialADMM, surrogates=surrogates.Proximal(torch.arange(4.0))),
        partial(ta.VariableMetricADMM, penalty=torch.arange(4.0, 8), proximal=lambda k: torch.arange(4.0) / (k + 1)),
    ],
)
def test_samples_are_independent(solver):
    """Each entry is a firm threshold of its own datum."""
    center = torch.tensor([[3.0, 0.2, -0.8], [0, 0, 0], [float("nan"), 1, 1], [300, 0.4, 0.9]], dtype=torch.float64)
    weight = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    with pytest.warns(ta.ConvergenceWarning, match="1 of 4"):
        solution = solver(tol=1e-8)(ta.Composite(fn.SquaredL2(center=center), fn.MCP(weight, 3.0)))
    assert solution.status.tolist() == [0, 0, ta.Status.NON_FINITE, 0]
    x = solution.x[[0, 1, 3]]
    close(x, torch.tensor([[3.0, 0, -0.45], [0, 0, 0], [300, 0, 0.6]], dtype=torch.float64))
    close(torch.autograd.grad(x.abs().sum(), weight)[0], torch.tensor(-3.0, dtype=torch.float64))


def test_an_inner_iteration_under_inference_mode():
    """min |u| + w²/2 + (u − w)²/2 with u + w = 5 has u = 14/5."""
    blocks = [ta.Block(fn.L1(1.0)), ta.Block(fn.SquaredL2())]
    problem = ta.Constrained(blocks, torch.full((1, 1), 5.0), fn.Smooth(lambda u, w: (u - w).square().sum(1) / 2, 2.0))
    with torch.inference_mode():
        close(ta.SequentialADMM(penalty=2.0)(problem).x[0], torch.tensor([[2.8]]), 1e-3)


@pytest.mark.parametrize("solver", BLOCK_SOLVERS)
def test_complex_data(solver):
    center = torch.tensor([[3 + 4j, 0.3j, -1.0]], dtype=torch.complex128)
    solution = solver()(ta.Composite(fn.SquaredL2(center=center), fn.MCP(0.5, 3.0), 1j * eye(3)))
    close(solution.x, torch.tensor([[3 + 4j, 0, -0.75]], dtype=torch.complex128))
    assert solution.guarantee.holds


@pytest.mark.parametrize(
    "solver",
    [
        ta.ProximalADMM(penalty=torch.nn.Parameter(torch.tensor(2.0)), proximal=(eye(8), torch.tensor(0.5))),
        ta.VariableMetricADMM(proximal=(0, ta.FullSplitting(extra=1.0))),
        ta.SequentialADMM(inertia=torch.tensor(0.1)),
        ta.InertialADMM(kappa=[torch.tensor(1.5)], surrogates=[None, surrogates.Proximal(0.1)]),
    ],
)
def test_a_solver_is_an_ordinary_module(solver):
    problem = lasso(1)
    x = solver(problem).x
    twin = pickle.loads(pickle.dumps(copy.deepcopy(solver)))
    twin.load_state_dict(solver.state_dict())
    assert torch.equal(twin(problem).x, x) and torch.equal(solver(problem).x, x)
    assert type(solver).__name__ in repr(solver) and not hasattr(problem.blocks[0], "metric")


THREE = ta.Constrained([ta.Block(fn.L1(1.0)), ta.Block(fn.L0(1.0)), ta.Block(fn.SquaredL2())], torch.ones(1, 2))
ROUGH = ta.Constrained([ta.Block(fn.L0(1.0)), ta.Block(fn.L1(1.0))], torch.ones(1, 2))
SMOOTH = ta.Composite(fn.SquaredL2(center=torch.ones(1, 2)), fn.L0(0.1))


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: ta.ProximalADMM()(THREE), "Use SequentialADMM or InertialADMM"),
        (lambda: ta.VariableMetricADMM()(THREE), "Use SequentialADMM or InertialADMM"),
        (lambda: ta.VariableMetricADMM(linearize=True)(ROUGH), "not smooth. Use linearize=False, or ADMM"),
        (lambda: ta.ProximalADMM(dual_step=2.0), r"dual_step must be .* \(0, 2\).* ADMM takes"),
        (lambda: ta.InertialADMM(dual_step=0), "dual_step must be"),
        (lambda: ta.InertialADMM(inertia=1.0), "inertia must be"),
        (lambda: ta.SequentialADMM(inertia="nesterov"), "InertialADMM"),
        (lambda: ta.SequentialADMM(proximal=eye(2)), "Use VariableMetricADMM"),
        (lambda: ta.ProximalADMM(proximal=lambda k: 1.0), "Use VariableMetricADMM"),
        (lambda: ta.ProximalADMM(penalty=-1.0), "penalty must be"),
        (lambda: ta.ProximalADMM(proximal=-1.0), "proximal must be"),
        (lambda: ta.ProximalADMM(proximal=(-eye(2), 0)), "semidefinite"),
        (lambda: ta.ProximalADMM(proximal=(eye(3), 0))(SMOOTH), "proximal for block 0 does not fit"),
        (lambda: ta.SequentialADMM(proximal=[1, 1])(THREE), "2 entries, but the problem has 3 blocks"),
        (lambda: ta.VariableMetricADMM(proximal=lambda k: 1.0 - k)(SMOOTH), "at iteration 2"),
        (lambda: ta.VariableMetricADMM(penalty=2.0, proximal=ta.FullSplitting(1.0))(SMOOTH), "at least penalty"),
        (lambda: ta.InertialADMM(surrogates=[None])(THREE), "1 entries, but the problem has 3 blocks"),
        (lambda: ta.InertialADMM(surrogates=surrogates.Reweighted())(SMOOTH), "Reweighted does not suit block 0"),
        (lambda: ta.InertialADMM(penalty="certified", inertia=0.6)(SMOOTH), r"\(18\): block 0"),
        (lambda: ta.SequentialADMM(penalty="certified", inertia=0)(SMOOTH), r"θ is in \(0, ½\)"),
        (lambda: surrogates.LipschitzGradient(factor=0.5), "factor"),
        *((lambda solver=solver: solver(penalty="certified")(ROUGH), "is smooth") for solver in BLOCK_SOLVERS),
    ],
)
def test_errors_name_the_cause(run, message):
    with pytest.raises(ValueError, match=message):
        run()


def chosen_for():
    y, A, wide = randn(1, 3), randn(3, 2), randn(3, 1) @ randn(1, 4)
    fit, sparse = fn.SquaredL2(center=y), fn.MCP(0.5, 3.0)
    rough, smooth = ta.Block(sparse), ta.Block(fn.SquaredL2())
    yield ta.DouglasRachford, ta.Composite(fit, sparse)
    yield ta.ADMM, ta.Composite(fit, sparse, A.T)
    yield ta.ProximalADMM, ta.Constrained([ta.Block(sparse, A), smooth], y)
    yield (
        ta.ProximalADMM,
        ta.Constrained([ta.Block(sparse, wide[:, :1]), ta.Block(fn.SquaredL2(), wide)], wide[None, :, 1]),
    )
    yield ta.InertialADMM, ta.Constrained([rough, ta.Block(fn.L1(1.0), A), smooth], y)
    yield ta.SequentialADMM, ta.Constrained([rough, ta.Block(fn.SquaredL2(), A), smooth], y)
    yield ta.SequentialADMM, ta.Constrained([rough, smooth], y, lambda u, v: (u - v).cos().sum(1))


def test_solve_picks_a_solver_whose_theorem_covers_the_problem():
    for solver, problem in chosen_for():
        assert type(ta.choose_solver(problem)) is solver
        solution = ta.solve(problem, tol=1e-7)
        assert solution.residual <= 1e-7 and solution.guarantee.holds
    with pytest.raises(TypeError, match="Composite or a Constrained"):
        ta.solve(fn.L1(1.0))
