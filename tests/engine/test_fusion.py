import collections
import functools

import pytest
import torch
from torch.autograd import forward_ad

import torch_admm as ta
from tests.pytorch.table import BY_NAME, close, draw, evaluate, kernel, learned, loss, reference
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.engine import fusion

pytestmark = pytest.mark.full_graph


def test_inductor_equals_eager_in_the_step_the_test_and_the_backward_pass_over_many_calls(recwarn, monkeypatch):
    calls, compiled = collections.Counter(), fusion._compiled
    monkeypatch.setattr(fusion, "_compiled", lambda part: calls.update([part.__name__]) or compiled(part))
    for seed, weight in enumerate((0.02, 0.05)):
        layers = (ta.layers.TVDenoise(learned(weight), tol=1e-9, polish=False, fused=flag) for flag in (False, True))
        eager, fused = (evaluate(layer, draw(1, 9, 12, seed=seed)) for layer in layers)
        close(fused, eager, 1e-8)
    assert not [warning for warning in recwarn if "fused" in str(warning.message)]
    assert calls["step"] > calls["assess"] > calls["_image"] == 2


def test_a_fused_backward_pass_runs_twice_and_in_forward_mode(monkeypatch):
    monkeypatch.setattr(fusion, "_compiled", functools.partial(torch.compile, backend="aot_eager", fullgraph=True))
    case = BY_NAME["DouglasRachford"]
    model, x = case.model(fused=True, polish=False), case.data.clone().requires_grad_()
    value = loss(model(x))
    for _ in range(2):
        close(torch.autograd.grad(value, x, retain_graph=True)[0], reference(case.name)[1])
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(model(forward_ad.make_dual(case.data, case.data)))).tangent
    close(tangent, (reference(case.name)[1] * case.data).sum())


def test_a_problem_on_a_grid_fuses_its_own_step_and_that_of_its_derivative(monkeypatch, recwarn):
    def compiled(part):
        calls.append((part.__name__, torch._C._current_graph_task_id() >= 0))
        return torch.compile(part, backend="eager", fullgraph=True)

    def solve(y, fused):
        x = ta.Variable(33, 33)
        fit = fn.SquaredL2()(op.Convolution(kernel, (33, 33))(x) - y)
        return ta.solve(
            ta.Problem(fit + fn.GroupL2(0.1, dim=-3)(op.Gradient((33, 33))(x)), [x >= 0]), tol=1e-3, fused=fused
        ).x

    calls = []
    monkeypatch.setattr(fusion, "_compiled", compiled)
    eager, fused = (
        evaluate(torch.nn.Module(), draw(1, 33, 33), functools.partial(solve, fused=f)) for f in (False, True)
    )
    close(fused, eager, 1e-10)
    assert {("_advance", False), ("_advance", True)} <= set(calls) and not recwarn


def test_inductor_compiles_a_whole_model_with_a_network_and_a_solve():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network, self.denoise = BY_NAME["Unrolled-DouglasRachford"].model(), ta.layers.TVDenoise(0.05, ndim=1)

        def forward(self, x):
            return self.denoise(self.network(x.tanh())).sin()

    model, x = Model(), draw(3, 5)
    close(evaluate(model, x, torch.compile(model)), evaluate(model, x), 1e-8)


def test_a_step_that_does_not_compile_warns_once_and_runs(recwarn):
    class ThroughNumpy(fn.Function):
        def forward(self, x):
            return x.new_zeros(len(x))

        @torch.compiler.disable
        def prox(self, v, step):
            return torch.from_numpy(v.numpy().clip(0))

    problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[2.0, -1.0]])), ThroughNumpy())
    for _ in range(2):
        assert ta.DouglasRachford(fused=True)(problem).x[0].tolist() == pytest.approx([2, 0], abs=1e-3)
    assert sum("runs eagerly" in str(warning.message) for warning in recwarn) == 1


def test_a_shrinking_batch_is_compiled_only_a_few_times(monkeypatch):
    graphs = []

    def counting(graph, _):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(
        fusion, "_compiled", functools.cache(functools.partial(torch.compile, backend=counting, fullgraph=True))
    )
    A, b = torch.randn(20, 40, dtype=torch.float64), torch.randn(64, 20, dtype=torch.float64)
    eager, fused = (ta.layers.Lasso(A, 1.0, polish=False, fused=flag).solve(b) for flag in (False, True))
    torch.testing.assert_close(fused.x, eager.x, atol=1e-5, rtol=0)
    assert len(eager.iterations.unique()) > 5
    assert 1 <= len(graphs) <= 6
