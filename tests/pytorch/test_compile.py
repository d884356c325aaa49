"""torch.compile and torch.export."""

import io
import re
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter

import torch_admm as ta
from tests.pytorch.stated import cones
from tests.pytorch.table import BY_NAME, CASES, NETWORKS, close, draw, evaluate, matrix, over, reference
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm._core.versions import OLD_TORCH


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


class Host(nn.Module):
    """Gives the compiler work on both sides of a layer, which changes no value."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x * 2 / 2) * 2 / 2


@over([case for case in CASES if not case.network])
def test_a_compiled_model_gives_eager_values_and_gradients(case):
    model, counter = Host(case.model()), CompileCounter()
    close(evaluate(model, case.data, torch.compile(model, backend=counter)), reference(case.name), 1e-12)
    assert 2 <= counter.frame_count <= 4


def test_a_problem_built_in_compiled_code():
    def solve(b):
        return 2 * ta.ADMM()(ta.Composite(fn.LeastSquares(A, b), fn.L1(0.3))).x / 2

    A = matrix()
    close(evaluate(nn.Module(), draw(3, 5), torch.compile(solve, backend="aot_eager")), reference("Lasso")[:2])


# Tracing takes seconds, so one splitting and one block ADMM stand for the six.
@over(["Unrolled-ADMM", "Unrolled-InertialADMM"])
@pytest.mark.full_graph
def test_a_network_compiles_as_one_graph(case):
    model = case.model()
    backend = "aot_eager" if case is NETWORKS[1] else "eager"
    close(evaluate(model, case.data, torch.compile(model, fullgraph=True, backend=backend)), reference(case.name), 1e-9)


@pytest.mark.skipif(not OLD_TORCH, reason="this PyTorch compiles the library")
def test_an_old_pytorch_runs_a_network_eagerly_and_says_what_it_cannot_do():
    case, message = BY_NAME["Unrolled-ADMM"], r"needs PyTorch 2\.13 or later"
    model, x = Host(case.model()), case.data
    close(evaluate(model, x, torch.compile(model, backend="aot_eager")), reference(case.name), 1e-12)
    for call in (model, lambda x: fn.L1(0.1).prox(x, 1.0)):
        torch.compiler.reset()
        with pytest.raises(RuntimeError, match=message):
            torch.compile(call, fullgraph=True, backend="eager")(x)
    for strict in (True, False):
        with pytest.raises(RuntimeError, match=message):
            torch.export.export(model, (x,), strict=strict)
    with pytest.warns(UserWarning, match=message):
        close(ta.layers.Lasso(matrix(), 0.3, polish=False, fused=True)(x), reference("Lasso")[0], 1e-4)


@pytest.mark.skipif(not OLD_TORCH, reason="only an old compiler needs to be kept out")
def test_a_stated_problem_in_compiled_code():
    def solve(b):
        return 2 * ta.solve(cones(b * 2 / 2)).x

    b = draw(2, 6)
    close(evaluate(nn.Module(), b, torch.compile(solve, backend="aot_eager")), evaluate(nn.Module(), b, solve))


class Breaking(op.Operator):
    def forward(self, x):
        torch._dynamo.graph_break()
        return x + 0.99 * x.roll(1, -1)

    def adjoint(self, y):
        return y + 0.99 * y.roll(-1, -1)


GRID = (2, 150)
UNSTRUCTURED = {
    "Convolution": lambda: op.Convolution(torch.ones(1, 5).double() / 5, GRID, "zero"),
    "Radon": lambda: op.Radon(GRID, [0, 30, 70]),
    "SparseMatrix": lambda: op.SparseMatrix((draw(150, 150) * (draw(150, 150, seed=1) > 2)).to_sparse()),
    "Linear": lambda: op.Linear(lambda x: x.cumsum(-1) / 9, GRID),
    "Breaking": Breaking,
}


@pytest.mark.full_graph
@pytest.mark.parametrize(
    ("name", "how"),
    [
        *((name, "one graph") for name in ("Convolution", "Radon", "SparseMatrix", "Linear")),
        *(("Breaking", "graphs"), ("Convolution", "export"), ("Radon", "export")),
    ],
)
def test_conjugate_gradients_converge_in_a_compiled_network(name, how):
    # From zero, one stage's first step is a ridge regression, and L1(0) passes on its reflection.
    A, penalty, units = UNSTRUCTURED[name](), 1e-3, torch.eye(300, dtype=torch.float64).reshape(300, *GRID)
    network = ta.layers.SparseCode(A, fn.L1(0.0), solver=ta.Unrolled(ta.ADMM(penalty=penalty, relaxation=1.0), 1, []))
    M, y = A(units).flatten(1), A(draw(2, *GRID)).requires_grad_()

    def ridge(y):
        return 2 * torch.linalg.solve(M @ M.T + penalty * units.flatten(1), M @ y.flatten(1).T).T.unflatten(1, GRID)

    if how == "export":
        compiled = torch.export.export(network, (y,)).module()
    else:
        compiled = torch.compile(network, fullgraph=how == "one graph", backend="aot_eager")
    close(evaluate(nn.Module(), y, compiled), evaluate(nn.Module(), y, ridge), 1e-6)


@over(["Lasso", "Unrolled-DouglasRachford"])
def test_new_batch_sizes_and_weights_stop_recompiling(case):
    model, counter, counts = Host(case.model()), CompileCounter(), []
    compiled = torch.compile(model, backend=counter, fullgraph=case.network and not OLD_TORCH)
    for batch in range(2, 8):
        with torch.no_grad():
            model.inner.layer.weight.fill_(0.1 * batch)
        x = draw(batch, 5)
        close(compiled(x), model(x), 1e-9)
        counts.append(counter.frame_count)
    assert counts[1] == counts[-1] <= 2 * counts[0]


@over(["Unrolled-DouglasRachford", "Unrolled-InertialADMM", "LearnedDenoise"])
@pytest.mark.full_graph
def test_a_network_is_exported_saved_and_loaded(case):
    model, file = case.model(), io.BytesIO()
    torch.export.save(torch.export.export(model, (case.data,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]), file)
    file.seek(0)
    x = draw(7, *case.data.shape[1:], seed=3)
    close(torch.export.load(file).module()(x), model(x), 1e-9)


@pytest.mark.full_graph
def test_a_fixed_count_is_exported_and_a_convergence_test_is_refused():
    case = BY_NAME["TVDenoise"]
    model, x = case.fixed(2), draw(*case.data.shape, seed=3)
    with torch.no_grad():
        close(torch.export.export(model, (case.data,)).module()(x), model(x), 1e-9)
    with pytest.raises(RuntimeError, match=r"convergence test.*Unrolled"):
        torch.export.export(case.model(), (case.data,))


FIRST_CALLS = """
import sys, torch, torch_admm as ta
from torch._dynamo import convert_frame

traced, trace = set(), convert_frame._compile
convert_frame._compile = lambda code, *rest, **named: traced.add(code.co_filename) or trace(code, *rest, **named)

def train(layer, data):
    x = layer(2 * data)
    x.square().sum().backward()
    return x

def check(layer, data, expected):
    x = torch.compile(train, backend="aot_eager")(layer, data.requires_grad_())
    torch.testing.assert_close([x, data.grad], [expected(2 * data), 4 * expected(2 * data)], atol=1e-3, rtol=0)

if sys.argv[1] == "CVXPY":
    import cvxpy as cp, torch_admm.compat
    from cvxpylayers.torch import CvxpyLayer
    x, y = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0])
    layer = CvxpyLayer(problem, [y], [x], solver=ta.compat.CvxpySolver())
    check(lambda y: layer(y)[0], torch.tensor([[1.0, -2, 3], [-1, 2, 1]]), torch.relu)
else:
    data = torch.linspace(-2, 2, 64).repeat(32, 1)
    check(ta.layers.Lasso(torch.eye(64), 1.0), data, lambda b: torch.nn.functional.softshrink(b, 1.0))
    check(lambda q: ta.layers.QP()(torch.eye(64), -q, torch.eye(64), 0.0, 9.0), data.detach(), torch.relu)
    picture = torch.rand(1, 192, 192, requires_grad=True)
    torch.compile(train, backend="aot_eager")(ta.layers.TVDenoise(0.01, tol=1e-2), picture)
print("numba" in sys.modules, *traced)
"""


@pytest.mark.parametrize("layers", ["CVXPY", "own"])
def test_a_compiled_first_call_keeps_the_compiler_out_of_the_kernels(layers):
    pytest.importorskip("cvxpylayers" if layers == "CVXPY" else "numba")
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", FIRST_CALLS, layers]
    loaded, *traced = subprocess.check_output(command, text=True).split()
    inside = [file for file in traced if re.search(r"numba|llvmlite|torch_admm.(solvers|compat._)", file)]
    assert loaded == "True" and "<string>" in traced and not inside


def test_an_eager_solve_does_not_import_the_compiler():
    code = (
        "import sys, torch, torch_admm as ta\n"
        "ta.layers.TVDenoise(0.1)(torch.rand(3, 3, requires_grad=True)).sum().backward()\n"
        "print('torch._dynamo' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
