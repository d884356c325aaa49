"""The layer as a module: shapes, errors, options, warm starts and the reuse of factors."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_admm as ta
from torch_admm import Status


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__.split(".")[0])
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("leading", [(), (0,), (1,), (2, 3)])
def test_leading_axes(QP, leading):
    q = torch.randn(*leading, 4, requires_grad=True)
    solution = QP().solve(2 * torch.eye(4).expand(*leading[1:], 4, 4), q, None, -0.2, torch.tensor(0.3))
    assert_close(solution.x, (-q / 2).clamp(-0.2, 0.3))
    assert solution.status.shape == solution.objective.shape == leading
    assert_close(torch.autograd.grad(solution.x.sum(), q)[0], ((q < 0.4) & (q > -0.6)) / -2)


def test_any_argument_may_bring_the_batch(QP, random_qp):
    P, q, A, l, u = (t[0] for t in random_qp())
    expected = QP()(P, q, A, l, u).expand(3, -1)
    for position in range(5):
        data = [P, q, A, l, u]
        data[position] = torch.stack([data[position]] * 3)
        assert_close(QP()(*data), expected)


def test_no_rows_and_other_dtypes(QP):
    solution = QP().solve(
        torch.eye(2, dtype=torch.int64), torch.tensor([1, 2]), torch.zeros(0, 2), None, torch.zeros(0)
    )
    assert_close(solution.x, torch.tensor([-1.0, -2.0]))
    assert solution.dual.shape == (0,)
    assert QP()(torch.eye(2).half(), torch.ones(2).half(), None, -1e20).dtype == torch.float16
    assert QP()(torch.eye(2).float(), torch.ones(2)).dtype == torch.float64


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"P": torch.eye(4)}, ValueError, "P has 4 columns, but q has 3"),
        ({"P": torch.ones(2, 3)}, ValueError, r"P must be square.*\(2, 3\)"),
        ({"P": torch.ones(3)}, ValueError, "P must be a matrix"),
        ({"A": torch.ones(2, 4)}, ValueError, "A has 4 columns, but q has 3"),
        ({"A": ta.operators.Matrix(torch.ones(2, 4))}, ValueError, "A does not fit q"),
        ({"l": torch.ones(3)}, ValueError, "l has 3 entries on its last axis, but A has 2 rows"),
        ({"A": None, "u": torch.ones(2)}, ValueError, "u has 2 entries on its last axis, but q has 3"),
        ({"u": torch.ones(4, 2)}, ValueError, r"q has shape \(5, 3\), u has shape \(4, 2\)"),
        ({"q": [1.0, 2.0, 3.0]}, TypeError, "q must be a tensor"),
        ({"l": "0"}, TypeError, "l must be a tensor, a number or None"),
        ({"P": torch.eye(3) * 1j}, TypeError, "P must be real"),
        ({"A": torch.ones(2, 3, device="meta")}, ValueError, "A is on meta, but q is on cpu"),
        ({"init": torch.ones(5, 3)}, TypeError, "init must be a Solution or its state"),
    ],
)
def test_bad_input_names_its_cause(change, error, message):
    with pytest.raises(error, match=message):
        ta.layers.QP()(**{"P": torch.eye(3), "q": torch.ones(5, 3), "A": torch.ones(2, 3), **change})


@pytest.mark.parametrize("options", [{"smoothing": -1}, {"smoothing": 1, "backward": "unrolled"}])
def test_bad_smoothing_is_refused(options):
    with pytest.raises(ValueError, match="smoothing"):
        ta.layers.QP(**options)


def test_a_warm_start_saves_work(QP, random_qp):
    P, q, A, l, u = random_qp(n=12, m=20)
    cold = QP().solve(P, q, A, l, u)
    warm = QP().solve(P, q + 1e-3, A, l, u, init=cold.state)
    assert_close(warm.x, QP()(P, q + 1e-3, A, l, u))
    assert warm.iterations.max() <= 2 < cold.iterations.min()
    with pytest.raises(ValueError, match="init holds a tensor of shape"):
        QP()(P[:2], q[:2], A[:2], l[:2], u[:2], init=cold)


def test_a_warm_start_crosses_paths_and_survives_a_failed_sample(QP, random_qp):
    P, q, A, l, u = random_qp()
    spoiled = q.index_fill(0, torch.tensor([1]), torch.nan)
    state = ta.layers.QP(on_failure="ignore").solve(P, spoiled, A, l, u).state
    assert_close(QP()(P, q, A, l, u, init=state), QP()(P, q, A, l, u))


@pytest.mark.parametrize("batch", [1, 4])
def test_factors_are_reused_only_while_the_matrices_stay_the_same(QP, random_qp, batch):
    P, q, A, l, u = random_qp(n=30, m=40, batch=batch, shared=True)
    layer = QP()

    def factorisations():
        with Calls() as calls:
            x = layer(P, q, A, l, u)
        # Under a dispatch mode, matrices are padded as on a GPU, which changes their rounding.
        with Calls():
            assert torch.equal(x, QP()(P, q, A, l, u))
        return sum(name in ("qp_factorise", "linalg_cholesky_ex", "_linalg_eigh") for name in calls.names)

    first = factorisations()
    assert factorisations() < first
    for tensor in (P, A[3:], l[:, 0]):
        tensor.data.sub_(1e-3 * torch.rand_like(tensor))
        assert factorisations() > factorisations()


def test_copies_threads_and_inference_mode(QP, random_qp):
    problems, layer = [random_qp(n=30, m=40, batch=12, shared=True) for _ in range(2)], QP()
    expected, size = [QP()(*data) for data in problems], len(pickle.dumps(layer))
    with torch.inference_mode():
        layer(*problems[0])
    layer(problems[0][0].clone().requires_grad_(), *problems[0][1:]).sum().backward()
    assert len(pickle.dumps(layer)) == size and not layer.state_dict()
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(*problems[0]), expected[0])
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(lambda data: layer(*data), problems * 3)), expected * 3)


def test_inputs_are_left_alone(QP, random_qp):
    data = random_qp()
    before = [t.clone() for t in data]
    solution = QP().solve(*data)
    state = copy.deepcopy(solution.state)
    solution.x.zero_()
    QP()(*data, init=solution.state)
    assert_close((data, solution.state), (before, state), atol=0, rtol=0)


def test_max_iter_limits_the_work(QP, random_qp):
    with pytest.warns(ta.ConvergenceWarning, match="max_iter=2"):
        solution = QP(max_iter=2).solve(*random_qp(n=12, m=20))
    assert solution.status.tolist() == [Status.MAX_ITER] * 3


def test_a_fixed_count_never_reads_the_device(random_qp):
    data = random_qp(shared=True)
    with Calls() as calls:
        solution = ta.layers.QP(tol=0, max_iter=300).solve(*data)
    assert not {"_local_scalar_dense", "nonzero", "equal"} & set(calls.names)
    assert solution.iterations.tolist() == [300] * 3
    assert_close(solution.x, ta.layers.QP()(*data), atol=1e-4, rtol=1e-4)


def test_fake_tensors():
    with FakeTensorMode():
        P, q, A = (torch.randn(shape, requires_grad=True) for shape in ((4, 4), (3, 4), (5, 4)))
        ta.layers.QP(tol=0, max_iter=2)(P, q, A, 0, 1).sum().backward()
    assert A.grad.shape == (5, 4)


def test_history_shows_the_residual_fall(random_qp):
    history = ta.layers.QP(tol=0, max_iter=40, history=True).solve(*random_qp()).history
    assert history["merit"].shape == history["penalty"].shape == (40, 3)
    assert (history["residual"][-1] < history["residual"][0] / 10).all()


def test_the_units_of_the_rows_do_not_slow_the_iteration(random_qp):
    P, q, A, l, u = random_qp(m=12, shared=True)
    units, exact = torch.logspace(-3, 3, 12), ta.layers.QP().solve(P, q, A, l, u)
    layer, data = ta.layers.QP(backward="unrolled"), (P, q, units[:, None] * A, units * l, units * u)
    solution = layer.solve(*data)
    assert solution.iterations.max() <= 1000 and layer.solve(*data, init=solution).iterations.max() <= 20
    assert_close((solution.x, units * solution.dual), (exact.x, exact.dual), atol=1e-3, rtol=1e-3)


def test_the_guarantee(QP, random_qp):
    solution = QP().solve(*random_qp())
    assert solution.guarantee.holds and "optimality conditions" in solution.guarantee.theorem
    assert_close(pickle.loads(pickle.dumps(solution)).objective, solution.objective)


@pytest.mark.parametrize("solver", [ta.ADMM, ta.DouglasRachford])
def test_a_general_solver(random_qp, solver):
    P, q, A, l, u = random_qp(batch=4)
    A, l, u = (A, l, u) if solver is ta.ADMM else (None, -torch.ones(4, 5), torch.ones(4, 5))
    P[1], l[2, 3] = -P[1], 100.0
    results = []
    for layer in (ta.layers.QP(solver=solver(tol=1e-9)), ta.layers.QP()):
        with pytest.warns(ta.ConvergenceWarning, match="infeasible.*semidefinite"):
            solution = layer.solve(P, q.requires_grad_(), A, l, u)
        assert solution.status.tolist() == [Status.CONVERGED, Status.INVALID, Status.INFEASIBLE, Status.CONVERGED]
        results.append((solution.x[::3], solution.dual[::3], *torch.autograd.grad(solution.x.square().sum(), q)))
    assert_close(*results, atol=1e-5, rtol=1e-5)


def test_an_unrolled_network_learns(random_qp):
    P, q, A, l, u = random_qp()
    network = ta.layers.QP(solver=ta.Unrolled(ta.ADMM(penalty=1.0), stages=4, learn=["penalty"]))
    x = network(P, q, A, l, u)
    assert_close(x, ta.layers.QP(solver=ta.ADMM(penalty=1.0, tol=0, max_iter=4))(P, q, A, l, u))
    x.square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())
