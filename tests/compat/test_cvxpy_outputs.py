"""Variables with attributes and multipliers of cones, which CVXPY stores in layouts of their own."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_admm import compat

CvxpyLayer = pytest.importorskip("cvxpylayers.torch").CvxpyLayer
cp = pytest.importorskip("cvxpy")

pytestmark = pytest.mark.filterwarnings("ignore:.*backend", "ignore:Reading from a sparse")


def layer_of(problem, parameters, outputs, **options):
    return CvxpyLayer(problem, parameters, outputs, solver=compat.CvxpySolver(on_failure="raise", **options))


def symmetric(Y):
    return (Y + Y.mT) / 2


def semidefinite(Y):
    values, vectors = torch.linalg.eigh(symmetric(Y))
    return vectors * values.relu()[..., None, :] @ vectors.mT


def on(*index):
    def project(Y):
        mask = torch.zeros(Y.shape[1:])
        mask[index] = 1
        return Y * mask

    return project


PATTERN, PATTERN_3D = ([2, 0, 1, 0], [0, 3, 1, 1]), ([1, 0, 1], [2, 1, 0], [0, 1, 1])
PROJECTIONS = {
    "diag": ((3, 3), {"diag": True}, on([0, 1, 2], [0, 1, 2])),
    "nonnegative diag": ((3, 3), {"diag": True, "nonneg": True}, lambda Y: on([0, 1, 2], [0, 1, 2])(Y).relu()),
    "sparsity": ((3, 4), {"sparsity": PATTERN}, on(*PATTERN)),
    "sparse vector": ((5,), {"sparsity": ([3, 1],)}, on([3, 1])),
    "sparse array": ((2, 3, 2), {"sparsity": PATTERN_3D}, on(*PATTERN_3D)),
    "symmetric": ((3, 3), {"symmetric": True}, symmetric),
    "symmetric stack": ((2, 3, 3), {"symmetric": True}, symmetric),
    "symmetric grid": ((2, 3, 2, 2), {"symmetric": True}, symmetric),
    "PSD": ((3, 3), {"PSD": True}, semidefinite),
    "PSD stack": ((2, 3, 3), {"PSD": True}, semidefinite),
    "NSD": ((3, 3), {"NSD": True}, lambda Y: -semidefinite(-Y)),
    "bounds": ((2, 3), {"bounds": [-0.5, 0.3]}, lambda Y: Y.clamp(-0.5, 0.3)),
    "one entry": ((1, 1), {}, lambda Y: Y),
    "stack of one entry": ((1, 1, 1), {}, lambda Y: Y),
}


@pytest.mark.parametrize(("shape", "attributes", "project"), PROJECTIONS.values(), ids=PROJECTIONS)
def test_a_variable_with_an_attribute_is_the_projection_onto_it(shape, attributes, project):
    X, z, Y = cp.Variable(shape, **attributes), cp.Variable(4), cp.Parameter(shape)
    layer = layer_of(cp.Problem(cp.Minimize(cp.sum_squares(X - Y) + cp.sum_squares(z - 7))), [Y], [X, z])
    data, weights = (torch.randn(3, *shape, dtype=torch.float64, requires_grad=True) for _ in range(2))
    (found, rest), expected = layer(data), project(data)
    assert_close([found, rest], [expected, torch.full_like(rest, 7)], atol=1e-6, rtol=0)
    assert_close(*(torch.autograd.grad(x, data, weights) for x in (found, expected)), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kernel", [True, False])
def test_a_diagonal_variable_without_a_batch_and_after_a_pickle(kernel):
    X, z, Y = cp.Variable((2, 2), diag=True), cp.Variable(4), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y) + cp.sum_squares(z - 7)))
    layer = pickle.loads(pickle.dumps(layer_of(problem, [Y], [X], kernel=kernel)))
    assert_close(layer(torch.tensor([[1.0, 2], [3, 4]]))[0], torch.tensor([[1.0, 0], [0, 4]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kernel", [True, False])
def test_the_multipliers_of_a_weighted_geometric_mean(kernel):
    # Cobb and Douglas's utility: w = α/prices, and the multiplier of w is the prices times the utility.
    w, z, price, alpha = cp.Variable(3), cp.Variable(), cp.Parameter(3), np.array([0.2, 0.3, 0.5])
    cone = cp.PowConeND(w, z, alpha)
    layer = layer_of(cp.Problem(cp.Maximize(z), [cone, price @ w <= 1]), [price], cone.dual_variables, kernel=kernel)
    prices, alpha = torch.tensor([1.0, 2, 4], dtype=torch.float64, requires_grad=True), torch.tensor(alpha)
    (found, last), expected = layer(prices), prices * (alpha / prices).pow(alpha).prod()
    assert found.tolist() == pytest.approx([0.145, 0.290, 0.580], abs=1e-3) and last.item() == pytest.approx(-1)
    assert_close(*(torch.autograd.grad(x.square().sum(), prices) for x in (found, expected)), atol=1e-5, rtol=0)


def shares(*shape, axis=0):
    weights = 1 + np.arange(np.prod(shape), dtype=float).reshape(shape)
    return weights / weights.sum(axis, keepdims=True)


CONES = {
    "second-order": ([(), (3,)], lambda t, x: cp.SOC(t, x)),
    "second-order columns": ([(2,), (3, 2)], lambda t, x: cp.SOC(t, x)),
    "second-order rows": ([(3,), (3, 2)], lambda t, x: cp.SOC(t, x, axis=1)),
    "exponential": ([(2, 3)] * 3, cp.ExpCone),
    "power": ([(2, 3)] * 3, lambda *xyz: cp.PowCone3D(*xyz, shares(2, 3))),
    "mean of two": ([(2, 3), (3,)], lambda w, z: cp.PowConeND(w, z, shares(2, 3))),
    "mean of five": ([(5,), ()], lambda w, z: cp.PowConeND(w, z, shares(5))),
    "means of columns": ([(4, 2), (2,)], lambda w, z: cp.PowConeND(w, z, shares(4, 2))),
    "means of rows": ([(2, 3), (2,)], lambda w, z: cp.PowConeND(w, z, shares(2, 3, axis=1), axis=1)),
    "semidefinite": ([(3, 3)], lambda X: X >> 0),
    "semidefinite stack": ([(2, 3, 3)], cp.constraints.PSD),
    "nonnegative": ([(2, 3)], cp.NonNeg),
    "inequality": ([(2, 3, 2)], lambda x: x >= 0),
    "rotated": ([(), (), (3,)], lambda *tux: cp.constraints.RSOC(*tux)),
    "rotated columns": ([(2,), (2,), (3, 2)], lambda *tux: cp.constraints.RSOC(*tux)),
}


@pytest.mark.parametrize(("shapes", "make"), CONES.values(), ids=CONES)
def test_the_multiplier_of_a_projection_onto_a_cone_is_the_step_to_it(shapes, make):
    xs, ys, other = [cp.Variable(shape) for shape in shapes], [cp.Parameter(shape) for shape in shapes], cp.Variable(6)
    cone, cost = make(*xs), sum(cp.sum_squares(x - y) for x, y in zip(xs, ys, strict=True)) / 2
    # Other cones move this one's rows.
    others = [other[0] == 1, other >= -2, cp.norm(other) <= 2, cp.PowConeND(other[1:4], other[4], shares(3))]
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(other - 3)), [*others, cone])
    data = [torch.randn(3, *shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    outputs = layer_of(problem, ys, [*xs, *cone.dual_variables])(*data)
    steps = [x - y for x, y in zip(outputs, data, strict=False)]
    found = [multiplier.reshape_as(step) for multiplier, step in zip(outputs[len(xs) :], steps, strict=True)]
    assert max(step.abs().max() for step in steps) > 0.1
    assert_close(found, steps, atol=1e-5, rtol=0)
    weights = [torch.randn_like(step) for step in steps]
    slopes = (torch.autograd.grad(v, data, weights, retain_graph=True) for v in (found, steps))
    assert_close(*slopes, atol=1e-4, rtol=0)


def test_an_approximated_cone_has_no_multiplier():
    x, y = cp.Variable(3), cp.Parameter(3)
    cone = cp.constraints.RelEntrConeQuad(x[:1], x[1:2], x[2:], 2, 2)
    with pytest.raises(ValueError, match="approximates a RelEntrConeQuad"):
        layer_of(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cone]), [y], cone.dual_variables)


def test_what_is_complex_is_refused():
    x, y, c, imaginary = cp.Variable(2), cp.Parameter(2), cp.Parameter(2, imag=True), cp.Variable(2, imag=True)
    rule = x * (1 + 1j) == y * (1 + 1j)
    for cost, rules, parameter, output, name in [
        (cp.imag(imaginary) - y, [], y, imaginary, "variable"),
        (x - cp.imag(c), [], c, x, "parameter"),
        (x, [rule], y, rule.dual_variables[0], "multiplier"),
    ]:
        with pytest.raises(ValueError, match=f"The {name} .* is complex"):
            layer_of(cp.Problem(cp.Minimize(cp.sum_squares(cost)), rules), [parameter], [output])
