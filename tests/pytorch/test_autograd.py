"""torch.func, forward mode and the other ways of differentiating, against a plain backward pass."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torch_admm as ta
from tests.pytorch.table import CASES, close, draw, evaluate, every_case, loss, matrix, over, reference


def test_the_table_lists_every_layer_and_solver():
    solvers = {
        name for name in ta.__all__ if isinstance(kind := getattr(ta, name), type) and issubclass(kind, ta.Solver)
    }
    assert {*ta.layers.__all__, *solvers} - {"Solver"} <= {case.name for case in CASES}


@every_case
def test_backward_matches_finite_differences(case):
    model, direction, h = case.model(tol=1e-10), draw(*case.data.shape, seed=5), 1e-5
    with torch.no_grad():
        ahead, behind = model(torch.stack([case.data + h * direction, case.data - h * direction]))
    close((reference(case.name)[1] * direction).sum(), loss(ahead - behind) / (2 * h), 1e-3)


@every_case
def test_vmap_and_a_backward_pass_outside_it(case):
    model = case.model()
    close(evaluate(model, case.data, func.vmap(model)), reference(case.name))


@every_case
def test_gradients_for_each_sample_through_functional_call(case):
    model, (y, dx, *dw) = case.model(), reference(case.name)

    def value(parameters, x):
        return loss(out := func.functional_call(model, parameters, x)), out

    parameters = {name: p.detach() for name, p in model.named_parameters()}
    (each, inputs), outputs = func.vmap(func.grad(value, (0, 1), has_aux=True), (None, 0))(parameters, case.data)
    close([outputs, inputs, *(g.sum(0) for g in each.values())], [y, dx, *dw])


@every_case
def test_jacrev_and_jacfwd(case):
    model, x, dx = case.model(), case.data[0], reference(case.name)[1][0]
    reverse, forward = func.jacrev(model)(x), func.jacfwd(model)(x)
    close(torch.tensordot(torch.linspace(1, 2, len(reverse)).double(), reverse, 1), dx)
    close(forward, reverse)


@every_case
def test_dual_tensors(case):
    direction = draw(*case.data.shape, seed=5)
    with forward_ad.dual_level():
        y, tangent = forward_ad.unpack_dual(case.model()(forward_ad.make_dual(case.data, direction)))
    close([y, loss(tangent)], [reference(case.name)[0], (reference(case.name)[1] * direction).sum()], 1e-4)


@every_case
def test_inference_mode_then_checkpointing_and_two_backward_passes(case):
    model, x, (y, dx, *_) = case.model(), case.data.clone().requires_grad_(), reference(case.name)
    with torch.inference_mode():
        close(model(case.data.clone()), y)
    value = loss(checkpoint(model, x, use_reentrant=False))
    close(torch.autograd.grad(value, x, retain_graph=True), [dx])
    close(torch.autograd.grad(value, x), [dx])
    with pytest.raises(RuntimeError, match=r"second time|already freed"):
        torch.autograd.grad(value, x)


@over(["Lasso", "QP", "ADMM"])
def test_reentrant_checkpointing(case):
    model, x = case.model(), case.data.clone().requires_grad_()
    loss(checkpoint(model, x, use_reentrant=True)).backward()
    close([x.grad, *(p.grad for p in model.parameters())], reference(case.name)[1:])


@over(["Lasso", "QP", "TVDenoise", "Unrolled-DouglasRachford"])
def test_vmap_over_parameters(case):
    models = [case.model(scale) for scale in (1.0, 0.5)]
    stacked = func.stack_module_state(models)
    outputs = func.vmap(lambda state: func.functional_call(models[0], state, case.data))(stacked)
    close(outputs, torch.stack([model(case.data) for model in models]))


@over(["Lasso", "QP", "ADMM"])
def test_a_derivative_outside_vmap_is_right_or_raises(case):
    model, dx = case.model(), reference(case.name)[1]
    close(func.grad(lambda x: loss(func.vmap(model)(x)))(case.data), dx)
    close(func.jacrev(lambda x: loss(func.vmap(model)(x)))(case.data), dx)
    # This second vmap has the level and the size of the first, so their axes could be confused.
    x = case.data.clone().requires_grad_()
    value = loss(func.vmap(model)(x))
    with pytest.raises(RuntimeError, match="leading axis"):
        func.vmap(lambda g: torch.autograd.grad(value, x, g))(torch.ones(len(x)).double())


def test_a_lasso_is_exact_under_transforms():
    A = torch.tensor([[1.0, 1.0], [0.0, 1.0]]).double()
    b, layer = torch.tensor([[4.0, 2.0], [6.0, 3.0]]).double(), ta.layers.Lasso(A, 1.0, tol=1e-2)
    slopes, sums = func.vmap(func.grad_and_value(lambda b: layer(b).sum()))(b)
    close([slopes, sums], [torch.tensor([[1.0, 0.0]] * 2).double(), torch.tensor([3.0, 5.0]).double()], 1e-13)


def test_a_failed_sample_under_vmap_warns_and_spares_the_others():
    layer, b = ta.layers.Lasso(matrix(), 0.3), draw(3, 5)
    b[1, 0] = torch.nan
    with pytest.warns(ta.ConvergenceWarning, match="1 of 3"):
        x = func.vmap(layer)(b)
    close(x[::2], reference("Lasso")[0][::2])


def _twice_backward(f, x, v):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(f(x), x, create_graph=True)
    return (torch.autograd.grad((slope * v).sum(), x)[0] * v).sum()


def _along(f, v):
    return lambda x: func.jvp(f, (x,), (v,))[1]


def _hessian(f, x, v):
    return v.flatten() @ func.hessian(f)(x).reshape(x.numel(), -1) @ v.flatten()


SECOND = {
    "backward twice": _twice_backward,
    "forward twice": lambda f, x, v: _along(_along(f, v), v)(x),
    "grad of jvp": lambda f, x, v: (func.grad(_along(f, v))(x) * v).sum(),
    "hessian": _hessian,
}


@every_case
def test_second_derivatives_are_right_or_raise(case):
    x, v, h = case.data[0], draw(*case.data.shape[1:], seed=5), 1e-4
    # A fixed count keeps this quick, and raises before its accuracy matters. A QP has second derivatives even then.
    exact = case.name.startswith("QP") and not case.network
    model = case.model() if exact else case.fixed(1)

    def f(x):
        return loss(model(x).square())

    for name, second in SECOND.items():
        try:
            found = second(f, x, v)
        except RuntimeError as error:
            assert "second" in str(error), name
            continue
        assert case.network or exact, name
        close(found, (f(x + h * v) - 2 * f(x) + f(x - h * v)) / h**2, 1e-4)


def test_second_derivatives_of_an_unrolled_solve():
    layer = ta.layers.TVDenoise(0.3, penalty=1.0, tol=0, max_iter=3, backward="unrolled")
    assert torch.autograd.gradgradcheck(layer, draw(2, 3).requires_grad_(), fast_mode=True)


def test_a_function_called_within_a_users_code_keeps_nothing_of_an_inner_transform():
    inner, b = ta.functions.SquaredL2(center=draw(1, 3)), draw(1, 3, seed=1)
    problem = ta.Composite(ta.functions.Smooth(inner, lipschitz=1.0), ta.functions.SquaredL2(center=b))
    with torch.inference_mode():
        close(ta.DouglasRachford()(problem).x, (inner.center + b) / 2)


def test_batched_cotangents_are_refused_with_the_way_out():
    with pytest.raises(RuntimeError, match=r"torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(ta.layers.TVDenoise(0.1, ndim=1), torch.randn(5), vectorize=True)
