"""A parameter trained out of its range acts as at the edge, and gets only the gradient that leads back."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm._core.versions import OLD_TORCH


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape) + len(shape)))


def number(value):
    return torch.tensor(value, dtype=torch.float64)


A, Y = noise(6, 4), noise(2, 4)


def proximal(make):
    """The prox of a function, as the solution of a problem."""
    return lambda p: lambda: ta.solve(ta.Composite(fn.SquaredL2(center=Y), make(p)), tol=1e-11).x


def layer(make, *inputs):
    def build(p):
        module = make(p)
        return lambda: torch.cat(
            [t.flatten() for t in (lambda x: x if isinstance(x, tuple) else (x,))(module(*inputs))]
        )

    return build


def stated(p):
    x = ta.Variable(4)
    problem = ta.Problem(fn.SquaredL2()(x - Y) + p * fn.L1()(x) + p * fn.L2(3.0)(x - 2 * Y))
    return lambda: ta.solve(problem, tol=1e-11).x


def unrolled(make):
    return layer(lambda p: layers.SparseCode(A, make(p), solver=ta.Unrolled(ta.ADMM(penalty=1.0), 4)), noise(2, 6))


def spline(p):
    return lambda: fn.Spline(p.expand(1) * number([1.0, 0, 0]) + number([0.0, 0.5, 1]), 0.4).prox(Y, 1.0)


# What gives the result from the parameter; the edge of its range; and the way into the range from there.
TIGHT = {"tol": 1e-11}
CASES = {
    "L1": (proximal(fn.L1), 0, 1),
    "GroupL2": (proximal(fn.GroupL2), 0, 1),
    "ridge": (proximal(lambda p: fn.ElasticNet(0.1, p)), 0, 1),
    "Huber's delta": (proximal(lambda p: fn.Huber(1.0, p)), 0, 1),
    "CappedL1's weight": (proximal(lambda p: fn.CappedL1(p, 0.7)), 0, 1),
    "Exponential's theta": (proximal(lambda p: fn.Exponential(0.3, p)), 0, 1),
    "level below 0": (proximal(lambda p: fn.Quantile(p, weight=0.1)), 0, 1),
    "level above 1": (proximal(lambda p: fn.Quantile(p, weight=0.1)), 1, -1),
    "counts": (lambda p: (lambda f: lambda: f.prox(2 + Y.abs(), 1.0))(fn.Poisson(p)), 0, 1),
    "magnitudes": (lambda p: (lambda f: lambda: f.prox(Y / 9, 1.0))(fn.Amplitude(p)), 0, 1),
    "smoothing": (proximal(lambda p: fn.MoreauEnvelope(fn.L1(9.0), p)), 0, 1),
    "a slope that would pass the identity": (spline, 1, -1),
    "two terms": (stated, 0, 1),
    "Lasso": (layer(lambda p: layers.Lasso(A, p, **TIGHT), noise(2, 6)), 0, 1),
    "Lasso by ADMM": (layer(lambda p: layers.Lasso(A, p, polish=False, **TIGHT), noise(2, 6)), 0, 1),
    "unrolled weight": (unrolled(fn.L1), 0, 1),
    "unrolled delta": (unrolled(lambda p: fn.Huber(1.0, p)), 0, 1),
    "TVDenoise": (layer(lambda p: layers.TVDenoise(p, **TIGHT), noise(5, 5)), 0, 1),
    "Deblur": (layer(lambda p: layers.Deblur(number([[0.8, 0.2]]), p, **TIGHT), noise(4, 4)), 0, 1),
    "GraphicalLasso": (layer(lambda p: layers.GraphicalLasso(p, **TIGHT), A.T @ A), 0, 1),
    "MatrixCompletion": (layer(lambda p: layers.MatrixCompletion(p, **TIGHT), A, A > -9), 0, 1),
    "RobustPCA's noise": (layer(lambda p: layers.RobustPCA(0.4, noise=p, **TIGHT), A), 0, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_out_of_range_only_the_gradient_that_leads_back_passes(name):
    build, edge, inwards = CASES[name]
    parameter = nn.Parameter(number(0.5))
    run = build(parameter)

    def at(value):
        with torch.no_grad():
            parameter.fill_(value)
        return run()

    near, further = at(edge + inwards * 1e-4).detach(), at(edge + inwards * 2e-4).detach()
    direction, found = noise(*near.shape, 1)[..., 0], at(edge - inwards * 0.5)
    assert_close(found, 2 * near - further, atol=1e-5, rtol=0)
    slope = ((further - near) * direction).sum() / 1e-4
    assert slope.abs() > 1e-2
    for sign in (1, -1):
        gradient = torch.autograd.grad(found, parameter, sign * direction, retain_graph=True)[0]
        assert_close(inwards * gradient, (sign * slope).clamp(max=0), rtol=2e-2, atol=1e-9)


def test_a_ridge_of_a_factorisation_below_zero_acts_as_zero():
    X, module = A.abs(), layers.NMF(2, (nn.Parameter(number(0.1)), 0.1), tol=0, max_iter=20)
    module.ridge_w.data.fill_(-0.5)
    with torch.no_grad():
        assert_close(module(X), layers.NMF(2, (0.0, 0.1), tol=0, max_iter=20)(X))


def test_a_lassos_weight_stays_near_zero_under_sgd_and_comes_back():
    module, b = layers.Lasso(torch.eye(2).double(), nn.Parameter(number(0.3))), number([2.0, -3.0])
    optimiser = torch.optim.SGD(module.parameters(), lr=0.1)
    # The first target wants less than no shrinkage, and the second a weight of 1.
    for target, expected in ((2 * b, 0.3 - 0.1 * 5.6), (b - b.sign(), 1.0)):
        for _ in range(60):
            optimiser.zero_grad()
            ((module(b) - target).square().sum() / 2).backward()
            optimiser.step()
        assert module.weight.item() == pytest.approx(expected, abs=1e-4)


def test_transforms_forward_mode_and_the_compiler_agree():
    network = layers.Lasso(
        torch.eye(3).double(), number([1.0, 1, 1]), solver=ta.Unrolled(ta.DouglasRachford(step=1.0), 30)
    )
    b, weight, signs = number([2.0, 2, 2]), number([-0.5, -0.5, 0.5]), number([1.0, -1, -1])

    def loss(weight):
        return (torch.func.functional_call(network, {"weight": weight}, (b,)) * signs).sum()

    expected = number([-1.0, 0, 1])
    assert_close(torch.func.grad(loss)(weight), expected)
    assert_close(torch.func.vmap(torch.func.grad(loss))(torch.stack([weight, -weight]))[1], number([-1.0, 1, 0]))
    assert_close(torch.func.jacfwd(loss)(weight), number([0.0, 0, 1]))
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(loss(forward_ad.make_dual(weight, signs))).tangent, number(-1.0))
    if not OLD_TORCH:
        f = fn.L1(nn.Parameter(weight.abs()))
        f.weight.data.copy_(weight)
        (torch.compile(f.prox, backend="aot_eager", fullgraph=True)(b[None], 1.0) * signs).sum().backward()
        assert_close(f.weight.grad, expected)


class Shrink(ta.Layer):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(number(0.5))

    def problem(self, y):
        x = ta.Variable(4)
        return ta.Problem(fn.SquaredL2()(x - y) + fn.L1(self.weight)(x) + self.weight * fn.L2()(x))


def test_a_copy_of_a_layer_whose_weight_went_below_zero_still_runs(tmp_path):
    module = Shrink()
    module.weight.data.fill_(-0.5)
    torch.save(module, tmp_path / "layer.pt")
    for one in (module, torch.load(tmp_path / "layer.pt", weights_only=False)):
        assert_close(one(Y), Y, atol=1e-5, rtol=0)


def test_a_function_can_be_built_again_after_a_fused_step_below_zero():
    weight = nn.Parameter(number([0.1]))
    optimiser = torch.optim.SGD([weight], lr=1.0, fused=True)
    fn.L1(weight)(Y).sum().backward()
    optimiser.step()
    assert weight < 0
    assert_close(fn.L1(weight).prox(Y, 1.0), Y)
