"""What a layer keeps from one call to the next never shows in a result."""

import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm.problem import Constrained


def close(actual, expected):
    torch.testing.assert_close(actual.detach(), torch.tensor(expected, dtype=actual.dtype), atol=2e-3, rtol=0)


@pytest.mark.parametrize("options", [{}, {"step": 1.0, "tol": 0, "max_iter": 60}])
def test_every_change_to_a_value_reaches_the_next_call(options):
    # For A = a·I, the solution is the soft threshold of b/a at weight/a².
    layer, b = layers.Lasso(torch.eye(2), 1.0, **options), torch.tensor([4.0, 0.5])
    close(layer(b), [3, 0])
    layer.A.data *= 2
    close(layer(b), [1.75, 0])
    layer.weight.numpy()[...] = 0.4
    close(layer(b), [1.9, 0.15])
    close(layer(-b), [-1.9, -0.15])
    close(layers.Lasso(torch.eye(2), 2.0, **options)(b), [2, 0])
    close(layer.double()(b.double().expand(3, 2)), [[1.9, 0.15]] * 3)


def test_a_changed_setting_reaches_the_next_call():
    layer, y = layers.TVDenoise(0.5), torch.tensor([[4.0, 0.0], [0.0, 0.0]])
    assert layer(y)[0, 0].item() == pytest.approx(4 - 0.5 * 2**0.5, abs=2e-3)
    layer.isotropic = False
    assert layer(y)[0, 0].item() == pytest.approx(3, abs=2e-3)


def test_a_call_in_inference_mode_leaves_a_later_one_its_gradient():
    layer, b = layers.Lasso(3 * torch.eye(3), 0.9, backward="unrolled"), torch.full((3,), 2.0)
    with torch.inference_mode():
        layer(b)
    close(torch.autograd.grad(layer(b.requires_grad_()).sum(), b)[0], [1 / 3] * 3)


def test_a_solution_is_not_changed_by_later_changes_to_its_data():
    layer, b = layers.Lasso(torch.eye(2), 1.0, tol=0, max_iter=60), torch.tensor([4.0, 0.5])
    solution = layer.solve(b)
    for tensor in (b, layer.A, layer.weight, solution.x):
        tensor.zero_()
    close(solution.objective, 3.625)
    assert solution.status <= ta.Status.MAX_ITER and solution.residual < 1e-4


def test_a_structure_is_worked_out_once_and_a_problem_bound_once(monkeypatch):
    def problem(weight):
        return ta.Composite(fn.SquaredL2(center=torch.tensor([[0.0, 4.0]])), fn.L1(weight), ta.operators.Gradient((2,)))

    ta.solve(problem(1.0))
    bound, calls = Constrained.bound, []
    monkeypatch.setattr(Constrained, "_analysed", None)
    monkeypatch.setattr(Constrained, "bound", lambda self: calls.append(self) or bound(self))
    close(ta.solve(problem(0.5)).x, [[0.5, 3.5]])
    assert len(calls) == 1
