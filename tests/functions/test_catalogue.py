"""What every function owes, over the table in conftest.py."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

from torch_admm import functions as fn
from torch_admm.testing import check_function

STEPS = torch.tensor([0.45, 0.8], dtype=torch.float64)


def private_copy(f, like):
    """The copy that a solve works on, which caches."""
    return f.mapped(like.ndim, lambda datum: datum.tensor)


def test_every_public_function_is_listed(catalogue):
    public = {getattr(fn, name) for name in fn.__all__} - {fn.Function, fn.Curvature}
    # Its prox is too slow for the table's thousands of calls, so it has a file of its own.
    assert {type(entry.make()) for entry in catalogue} | {fn.LearnedPrior} == public
    assert len(public) >= 50
    manual = (Path(__file__).parents[2] / "docs" / "functions.md").read_text(encoding="utf-8")
    assert [kind.__name__ for kind in public if f"| `{kind.__name__}(" not in manual] == []


def test_passes_check_function(entry):
    check_function(entry.make(), entry.draw(), steps=entry.steps)


def test_complex_input_works_or_is_refused(entry):
    f, v = entry.make(), entry.draw(torch.complex128)
    if entry.complex is False:
        with pytest.raises(TypeError, match="complex"):
            f.prox(v, 1.0)
    else:
        check_function(f, v, steps=[0.8])


def test_scalar_prox_beats_a_grid(scalar_entry):
    f, formula = scalar_entry.make(), scalar_entry.formula
    for step in (*scalar_entry.steps, 0.35, 2.5, 2.7, 3.0):
        reach = 4 + 3 * math.sqrt(step)
        v = torch.linspace(-reach, reach, 61, dtype=torch.float64)[:, None] + 0.013
        grid = torch.linspace(-reach - 1, reach + 1, 1201, dtype=torch.float64)
        with torch.no_grad():
            x = f.prox(v, step)
            torch.testing.assert_close(f(x), formula(x)[:, 0])
        rivals = torch.cat([grid, torch.tensor([-1.0, 0, 1, 2])]).expand(len(v), -1)
        rivals = torch.cat([rivals, v, x + 1e-4, x - 1e-4], 1)
        best = (formula(rivals) + (rivals - v) ** 2 / (2 * step)).amin(1, keepdim=True)
        assert (formula(x) + (x - v) ** 2 / (2 * step) <= best + 1e-13 * (1 + best.abs())).all(), step


def test_convex_prox_matches_cvxpy(convex_entry):
    cp = pytest.importorskip("cvxpy")
    f, v = convex_entry.make(), convex_entry.draw()[:1]
    x, step = cp.Variable(convex_entry.shape), cp.Parameter(nonneg=True)
    value, constraints = convex_entry.model(cp, x)
    problem = cp.Problem(cp.Minimize(step * value + cp.sum_squares(x - v[0].numpy()) / 2), constraints)
    for step.value in convex_entry.steps:
        problem.solve(solver="CLARABEL")
        with torch.no_grad():
            ours = f.prox(v, step.value)
            objective = step.value * f(ours) + (ours - v).square().sum() / 2
        assert objective.item() == pytest.approx(problem.value, rel=1e-6, abs=1e-6)
        torch.testing.assert_close(ours[0], torch.from_numpy(x.value), rtol=1e-3, atol=2e-3)


def test_scalar_prox_saves_at_most_two_tensors(scalar_entry):
    for dtype in (torch.float64, torch.complex128)[: 1 + bool(scalar_entry.complex)]:
        f, v, saved = scalar_entry.make(), torch.randn(2, 500, dtype=dtype, requires_grad=True), {}

        def note(tensor, saved=saved):
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            f.prox(v, STEPS.clone().requires_grad_())
        assert sum(saved.values()) <= 2.2 * v.nbytes


def test_all_modes_give_one_derivative(entry):
    f, v, u, g = entry.make(), entry.draw(), entry.draw(), entry.draw()

    def prox(point, step=STEPS):
        return f.prox(point, step)

    pulled = torch.autograd.functional.vjp(prox, v, g)[1]
    jacobian = torch.func.jacrev(prox)(v)
    torch.testing.assert_close(torch.tensordot(g, jacobian, v.ndim), pulled)
    with torch.no_grad():
        h = 1e-6
        expected = (prox(v + h * u, STEPS + h) - prox(v - h * u, STEPS - h)) / (2 * h)
        with forward_ad.dual_level():
            dual = prox(forward_ad.make_dual(v, u), forward_ad.make_dual(STEPS, torch.ones_like(STEPS)))
            torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, expected, rtol=1e-5, atol=1e-6)
    pushed = torch.func.jvp(prox, (v, STEPS), (u, torch.ones_like(STEPS)))[1]
    torch.testing.assert_close(pushed, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(torch.func.vmap(prox)(torch.stack([v, u])), torch.stack([prox(v), prox(u)]))
    with torch.inference_mode():
        inferred = prox(v.clone())
    torch.testing.assert_close(inferred, prox(v))


@pytest.mark.parametrize("outer", ["reverse", "forward", "forward-forward"])
def test_second_derivatives_are_right_or_raise(entry, outer):
    f, v, u, g = entry.make(), entry.draw(), entry.draw(), entry.draw()

    def loss(t):
        return (f.prox(v + t * u, STEPS + t) * g).sum()

    def slope(t):
        if outer == "forward-forward":
            return torch.func.jvp(loss, (t,), (torch.ones_like(t),))[1]
        return torch.func.grad(loss)(t) if outer == "forward" else torch.autograd.functional.vjp(loss, t, None, True)[1]

    t = torch.zeros((), dtype=torch.float64)
    try:
        if outer == "reverse":
            bend = torch.autograd.functional.vjp(slope, t)[1]
        else:
            bend = torch.func.jvp(slope, (t,), (torch.ones_like(t),))[1]
    except RuntimeError as error:
        assert not entry.twice or (outer == "forward-forward" and "second derivative" in str(error))
    else:
        torch.testing.assert_close(bend, (slope(t + 1e-6) - slope(t - 1e-6)) / 2e-6, rtol=1e-4, atol=1e-5)


def test_a_solves_copy_gives_the_same_values_and_gradients(entry):
    f, v = entry.make(), entry.draw().requires_grad_()
    twin, sources = private_copy(f, v), [v, *f.parameters()]
    twin.check_shape(entry.shape)
    with torch.no_grad():
        for step in (0.3, STEPS, STEPS):
            torch.testing.assert_close(twin.prox(v, step), f.prox(v, step))
    grads = [
        torch.autograd.grad(h.prox(h.prox(v, STEPS) + v, STEPS).sin().sum(), sources, materialize_grads=True)
        for h in (twin, f)
    ]
    torch.testing.assert_close(*grads)


def test_is_an_ordinary_module(entry):
    f, v = entry.make(), entry.draw()
    expected, blank = f.prox(v, 0.5), entry.make()
    with torch.no_grad():
        for parameter in blank.parameters():
            parameter.mul_(1.5)
    blank.load_state_dict(f.state_dict())
    copies = [blank, copy.deepcopy(f)]
    if not isinstance(f, fn.Smooth | fn.Denoiser):
        copies.append(pickle.loads(pickle.dumps(f)))
    for other in copies:
        torch.testing.assert_close(other.prox(v, 0.5), expected, rtol=0, atol=0)


def test_an_empty_batch_stays_empty(entry):
    f, v = entry.make(), entry.draw()[:0]
    if not any(datum.batched for datum in f.data(v.ndim)):
        assert f.prox(v, 0.5).shape == v.shape and f(v).shape == (0,)
