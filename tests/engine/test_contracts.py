"""The contracts of the design, on the two solvers that share the plainest step."""

import pickle
from functools import partial

import pytest
import torch
from scipy.optimize import linprog
from torch import nn

import torch_admm as ta
from torch_admm import Status
from torch_admm import functions as fn

F64 = torch.float64
SOLVERS = [ta.DouglasRachford, ta.ADMM]


class OwnL1(fn.Function):
    """A user's function, whose data the engine can't slice."""

    convex = True

    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self, x):
        return (self.weight * x.abs()).sum(1)

    def prox(self, v, step):
        return v.sign() * (v.abs() - self.weight * torch.as_tensor(step).reshape(-1, 1)).relu()


def data(batch=6, m=12, n=8, dtype=F64):
    return torch.randn(m, n, dtype=dtype), torch.randn(batch, m, dtype=dtype), torch.tensor(0.8, dtype=dtype)


def lasso(A, b, weight, prior=fn.L1):
    return ta.Composite(fn.LeastSquares(A, b), prior(weight))


def by_proximal_gradient(A, b, weight):
    x, step = b.new_zeros(len(b), A.shape[1]), 1 / torch.linalg.matrix_norm(A.detach(), 2) ** 2
    for _ in range(1500):
        v = x - step * (x @ A.T - b) @ A
        x = v.sign() * (v.abs() - step * weight).relu()
    return x


def close(actual, expected, tol=1e-5):
    torch.testing.assert_close(actual, expected.to(actual.dtype), atol=tol, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"acceleration": "anderson"}, {"acceleration": "lbfgs"}, {"adaptive": True}])
def test_the_solution_and_its_multiplier(solver, options):
    A, b, weight = data()
    expected = by_proximal_gradient(A, b, weight)
    solution = solver(polish=False, **options)(lasso(A, b, weight))
    close(solution.x, expected)
    close(solution.dual, (b - expected @ A.T) @ A, 1e-4)
    close(solution.objective, (expected @ A.T - b).square().sum(1) / 2 + weight * expected.abs().sum(1))
    assert torch.equal(solution.x == 0, expected == 0)
    assert solution.converged.all()
    assert (solution.residual <= 1e-6).all()


@pytest.mark.parametrize(("data_scale", "matrix_scale"), [(1e-6, 1), (1e6, 1), (1, 1e-4), (1e3, 1e4)])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_rescaling_changes_neither_the_answer_nor_the_work(data_scale, matrix_scale, dtype):
    A, b, weight = data(dtype=dtype)
    solver = ta.DouglasRachford(polish=False)
    plain = solver(lasso(A, b, weight))
    scaled = solver(lasso(A * matrix_scale, b * data_scale, weight * data_scale * matrix_scale))
    close(scaled.x * matrix_scale / data_scale, plain.x, 1e-4)
    assert (scaled.iterations - plain.iterations).abs().max() <= 5


@pytest.mark.parametrize("step", [1e-30, 1e-9, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_step_that_stalls_is_not_converged(step, dtype):
    A, b, weight = data(dtype=dtype)
    problem = ta.Composite(fn.LeastSquares(A, b), fn.L1(weight), x0=torch.ones(6, 8, dtype=dtype))
    assert not ta.DouglasRachford(step=step, max_iter=50, on_failure="ignore")(problem).converged.any()


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
@pytest.mark.parametrize("prior", [fn.L1, OwnL1])
@pytest.mark.parametrize("options", [{}, {"polish": False}, {"backward": "unrolled", "tol": 1e-10}])
def test_a_bad_sample_spares_the_others_and_shared_gradients(bad, prior, options):
    A, b, weight = (t.requires_grad_() for t in data())
    expected = by_proximal_gradient(A, b[1:], weight)
    spoilt = torch.cat([b[:1] + bad, b[1:]])
    with pytest.warns(ta.ConvergenceWarning, match="1 of 6 samples have non-finite") as caught:
        solution = ta.DouglasRachford(**options)(lasso(A, spoilt, weight, prior))
    assert len(caught) == 1
    assert solution.status.tolist() == [Status.NON_FINITE] + [Status.CONVERGED] * 5
    assert solution.x[0].isnan().all()
    close(solution.x[1:], expected)
    grads = torch.autograd.grad(solution.x.sum(), (A, b, weight))
    for grad, wanted in zip(grads, torch.autograd.grad(expected.sum(), (A, b, weight)), strict=True):
        close(grad, wanted, 1e-4)


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
@pytest.mark.parametrize("prior", [fn.L1, OwnL1])
def test_a_diverging_sample_ends_early_and_passes_no_gradient(backward, prior):
    center, weight = torch.full((2, 3), 5.0, dtype=F64, requires_grad=True), nn.Parameter(torch.tensor(1.0, dtype=F64))
    solver = ta.DouglasRachford(step=0.01, relaxation=torch.tensor([1.0, 3.9]), backward=backward, tol=1e-9)
    problem = ta.Composite(fn.SquaredL2(torch.tensor([[100.0], [1e4]], dtype=F64), center), prior(weight))
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2 samples diverged"):
        solution = solver(problem)
    assert solution.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    assert solution.iterations[1] < 100
    solution.x.sum().backward()
    close(center.grad, torch.tensor([[1.0] * 3, [0.0] * 3]))
    close(weight.grad, torch.tensor(-0.03))


def test_each_sample_runs_as_it_would_alone():
    A, b, _ = data(batch=12, m=8, n=20)
    weight, solver = torch.logspace(-2, 1, 12, dtype=F64)[:, None], ta.DouglasRachford(polish=False, tol=1e-3)
    together = solver(lasso(A, b, weight))
    assert len(together.iterations.unique()) > 4
    for prior in (fn.L1, OwnL1):
        for i in (0, 5, 11):
            alone = solver(lasso(A, b[i : i + 1], weight[i : i + 1], prior))
            close(together.x[i], alone.x[0], 1e-9)
            assert together.iterations[i] == alone.iterations[0]
    close(solver(lasso(A, b, weight, OwnL1)).x, together.x, 1e-9)


@pytest.mark.parametrize("prior", [fn.L0, lambda weight: fn.Scaled(fn.L0(1.0), weight)])
def test_max_iter_returns_the_checked_iterate_of_least_residual(prior):
    problem = lasso(*data(batch=40, m=8, n=20), prior)
    solution = ta.DouglasRachford(step=3.0, max_iter=30, on_failure="ignore")(problem)
    checked = [ta.DouglasRachford(step=3.0, max_iter=k, tol=0)(problem) for k in (1, 5, 10, 15, 20, 25, 30)]
    least, when = torch.stack([run.residual for run in checked]).min(0)
    assert len(when.unique()) > 3
    close(solution.residual, least, 1e-12)
    close(solution.x, torch.stack([run.x for run in checked])[when, torch.arange(40)], 1e-12)


def test_failure_can_raise():
    with pytest.raises(ta.SolverError, match="6 of 6 samples reached max_iter=2"):
        ta.ADMM(penalty=1.0, max_iter=2, on_failure="raise")(lasso(*data()))


@pytest.mark.parametrize(
    ("solver", "prior"),
    [
        (ta.DouglasRachford, fn.L1),
        (ta.ADMM, fn.L1),
        (partial(ta.DouglasRachford, step=0.03), fn.LHalf),
        (partial(ta.DouglasRachford, step=0.03), fn.L0),
        (partial(ta.ADMM, penalty=30.0), lambda weight: fn.MCP(weight, 3.0)),
    ],
)
def test_implicit_and_unrolled_gradients_pass_gradcheck_and_agree(solver, prior):
    inputs = [t.requires_grad_() for t in data(batch=2, m=16, n=3)]
    direction, grads = torch.randn(2, 3, dtype=F64), []
    for backward in ("implicit", "unrolled"):

        def solve(*inputs, backward=backward):
            solution = solver(tol=1e-12, backward=backward, polish=False)(lasso(*inputs, prior))
            return solution.x, solution.dual

        assert torch.autograd.gradcheck(solve, inputs, eps=1e-5, atol=1e-5, fast_mode=True)
        grads.append(torch.autograd.grad(solve(*inputs)[0], inputs, direction, materialize_grads=True))
    for implicit, unrolled in zip(*grads, strict=True):
        close(implicit, unrolled, 1e-7)


def test_the_finished_lasso_passes_gradcheck():
    def solve(*inputs):
        solution = ta.DouglasRachford()(lasso(*inputs))
        return solution.x, solution.dual, solution.objective

    assert torch.autograd.gradcheck(solve, [t.requires_grad_() for t in data(batch=2, m=4, n=6)])


def test_a_tensor_in_a_closure_gets_its_gradient():
    center = torch.tensor([[3.0, 0.2]], dtype=F64, requires_grad=True)
    f = fn.Smooth(lambda x: (x - center).square().sum(1) / 2, lipschitz=1.0)
    ta.DouglasRachford()(ta.Composite(f, fn.L1(1.0), x0=torch.zeros(1, 2, dtype=F64))).x.sum().backward()
    close(center.grad, torch.tensor([[1.0, 0.0]]))


def test_a_backward_pass_that_does_not_converge_warns():
    # Any x ≥ 1 minimises this, and at the kink of the first step the adjoint system has no solution.
    b = torch.zeros(1, 2, dtype=F64, requires_grad=True)
    problem = ta.Composite(fn.LeastSquares(torch.tensor([[1.0, 1.0], [1.0, 1.0]], dtype=F64), b + 1), fn.Zero())
    x = ta.DouglasRachford(polish=False)(problem).x
    with pytest.warns(ta.ConvergenceWarning, match="backward pass did not converge for 1 of 1"):
        x[0, 0].backward()
    assert b.grad.isfinite().all()


def test_a_second_derivative_raises():
    A, b, weight = (t.requires_grad_() for t in data())
    x = ta.DouglasRachford(polish=False)(lasso(A, b, weight)).x
    (grad,) = torch.autograd.grad(x.sum(), A, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        grad.sum().backward()


def test_the_data_decide_the_dtype():
    A, b, _ = data()
    solver = ta.DouglasRachford()
    assert solver(lasso(A.float(), b.float(), 0.1)).x.dtype == torch.float32
    assert solver(lasso(A.float(), b, 0.1)).x.dtype == F64
    assert solver(lasso(A.float(), b.round().long(), torch.tensor(0.1, dtype=F64))).x.dtype == torch.float32


def test_no_factor_outlives_a_change_and_no_input_is_modified():
    A, b, weight = data()
    problem, solver, copies = lasso(A, b, weight), ta.ADMM(), (A.clone(), b.clone())
    first = solver(problem).x
    assert torch.equal(solver(problem).x, first)
    assert torch.equal(A, copies[0])
    assert torch.equal(b, copies[1])
    A.data.mul_(2)
    close(solver(problem).x, by_proximal_gradient(A, b, weight))


@pytest.mark.parametrize("prior", [fn.L1, fn.LHalf])
def test_a_warm_start_saves_the_work(prior):
    A, b, weight = data()
    solver = ta.DouglasRachford(polish=False)
    cold = solver(lasso(A, b, weight, prior))
    warm = solver(lasso(A, b, weight, prior), init=pickle.loads(pickle.dumps(cold)).state)
    close(warm.x, cold.x)
    assert warm.iterations.max() <= 5 < cold.iterations.min()
    with pytest.raises(ValueError, match=r"init holds a tensor of shape \(6, 8\)"):
        solver(lasso(A[:, :5], b, weight, prior), init=cold.state)


def test_a_fixed_count_can_be_continued():
    problem = lasso(*data())
    half = ta.ADMM(penalty=2.0, tol=0, max_iter=3)
    close(half(problem, half(problem).state).x, ta.ADMM(penalty=2.0, tol=0, max_iter=6)(problem).x, 1e-13)


def test_history_and_progress_change_nothing(capsys):
    problem = lasso(*data(m=8, n=20))
    plain = ta.DouglasRachford(polish=False)(problem)
    logged = ta.DouglasRachford(polish=False, history=True, progress=True)(problem)
    assert torch.equal(plain.x, logged.x)
    assert plain.history is None
    assert {"residual", "objective", "merit", "step"} <= set(logged.history)
    assert logged.history["merit"].shape == (plain.iterations.max(), 6)
    close(logged.history["residual"][-1], plain.residual, 0)
    assert "Solving" in capsys.readouterr().err


def test_anderson_acceleration_saves_iterations_and_gives_up_the_theorem():
    problem = lasso(*data(m=30, n=20))
    plain, fast = (ta.DouglasRachford(step=0.003, acceleration=kind)(problem) for kind in (None, "anderson"))
    close(fast.x, plain.x, 1e-4)
    assert fast.iterations.sum() < plain.iterations.sum() / 3
    assert plain.guarantee.holds
    assert "anderson" in fast.guarantee.failed[0].statement


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ta.ADMM(penalty=-1), ValueError, r"penalty must be .* but got -1"),
        (lambda: ta.DouglasRachford(step="fast"), ValueError, "'auto', or 'certified', but got 'fast'"),
        (lambda: ta.DouglasRachford(relaxation=4), ValueError, r"relaxation must be .*\(0, 4\)"),
        (lambda: ta.ADMM(tol=-1), ValueError, "tol must be"),
        (lambda: ta.ADMM(max_iter=0), ValueError, "max_iter must be"),
        (lambda: ta.ADMM(backward="adjoint"), ValueError, "backward must be one of"),
        (lambda: ta.Composite(torch.sum, fn.L1()), TypeError, "f must be .*Smooth"),
        (lambda: ta.ADMM()(ta.Composite(fn.L1(), fn.L1())), ValueError, "Pass x0"),
        (lambda: ta.ADMM()(lasso(torch.eye(2), torch.ones(3, 2), torch.ones(4, 1))), ValueError, "3 samples, but .* 4"),
        (
            lambda: ta.ADMM()(lasso(torch.eye(2), torch.ones(3, 2), torch.ones(3))),
            ValueError,
            r"weight has shape \(3,\)",
        ),
        (lambda: ta.ADMM(penalty=torch.ones(2))(lasso(*data())), ValueError, "penalty has 2 entries"),
        (lambda: ta.ADMM()(lasso(torch.eye(2, device="meta"), torch.ones(3, 2), 1)), ValueError, "on meta"),
        (lambda: ta.DouglasRachford()(ta.Composite(fn.Zero(), fn.L1(), torch.eye(2))), ValueError, "Use ADMM"),
        (lambda: ta.layers.TVDenoise(0.1)(torch.ones(3)), ValueError, "y needs at least 2 axes"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_one_start_serves_a_batch_that_a_closure_holds():
    A, b, weight = data()
    f = fn.Smooth(lambda x: (x @ A.T - b).square().sum(1) / 2, convex=True)
    solution = ta.DouglasRachford()(ta.Composite(f, fn.L1(weight), x0=torch.zeros(1, 8, dtype=F64)))
    close(solution.x, by_proximal_gradient(A, b, weight))


def test_a_linear_program_converges_at_default_settings():
    A, b = torch.randn(30, 5, dtype=F64), torch.randn(4, 30, dtype=F64)
    solution = ta.ADMM()(ta.Constrained([ta.Block(fn.L1(1.0)), ta.Block(fn.Zero(), A)], b))
    # The dual of least absolute deviations.
    best = [-linprog(-row, A_eq=A.numpy().T, b_eq=[0] * 5, bounds=(-1, 1)).fun for row in b.numpy()]
    close(solution.objective, torch.tensor(best), 1e-4)
    assert solution.iterations.max() < 2000
