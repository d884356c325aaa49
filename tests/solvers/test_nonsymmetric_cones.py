"""The interior-point method in torch on exponential and power cones, against closed forms."""

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from benchmarks.counting import Launches
from benchmarks.harness import without_kernels
from torch_admm import Status
from torch_admm import functions as fn
from torch_admm.solvers.direct.nonsymmetric import Nonsymmetric

devices = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])


@pytest.fixture(autouse=True)
def in_torch():
    with without_kernels():
        yield


def check(problem, found, expected, leaves):
    solution = ta.InteriorPoint()(problem)
    assert solution.method.startswith("interior point") and solution.iterations.max() <= 40
    assert_close(found(solution.x), expected, atol=1e-7, rtol=1e-7)
    gradients = (torch.autograd.grad(x.sin().sum(), leaves) for x in (found(solution.x), expected))
    assert_close(*gradients, atol=1e-6, rtol=1e-5)


@devices
@pytest.mark.parametrize("sharpness", [0.1, 3])
def test_the_most_entropy_is_a_softmax(device, sharpness):
    scores = (sharpness * torch.randn(6, 8, dtype=torch.float64)).to(device).requires_grad_()
    X = ta.Variable(8, 3)
    constraints = [fn.ExponentialCone(dim=-1)(X), X[:, 2] == 1, X[:, 1].sum() == 1]
    problem = ta.Problem(-X[:, 0].sum() - (scores * X[:, 1]).sum(), constraints)
    check(problem, lambda X: X[..., 1], scores.softmax(1), scores)


@devices
@pytest.mark.parametrize("sign", [1, -1])
def test_a_budget_is_spent_in_the_shares_of_the_exponent(device, sign):
    alpha = torch.linspace(0.02, 0.98, 7, dtype=torch.float64, device=device)[:, None].requires_grad_()
    prices = torch.randn(7, 2, dtype=torch.float64).exp().to(device).requires_grad_()
    x = ta.Variable(3)
    problem = ta.Problem(sign * x[2], [fn.PowerCone(alpha)(x), (prices * x[:2]).sum() <= 1])
    check(problem, lambda x: x[:, :2], torch.cat([alpha, 1 - alpha], 1) / prices, [alpha, prices])


@pytest.mark.parametrize("cone", [fn.ExponentialCone(), fn.PowerCone(0.3)], ids=repr)
def test_each_sample_gets_its_own_certificate(cone):
    price, level = torch.tensor([[1.0, 1, -1], [-1, 3, -1]], dtype=torch.float64)[..., None]
    x, exponential = ta.Variable(3), isinstance(cone, fn.ExponentialCone)
    # The entry `free` may grow for ever. The bound needs it to be above 3 where the level is 3.
    free, bound = (x[2:], x[:1]) if exponential else (x[:1], x[2:])
    constraints = [cone(x), x[1] == 1, bound >= level, (level > 0) * free <= 3]
    solution = ta.InteriorPoint(on_failure="ignore")(ta.Problem((price * free).sum(), constraints))
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED]


@pytest.mark.parametrize("alpha", [None, 0.03, 0.5, 0.8])
def test_a_step_stays_in_the_cones_and_asks_nothing_of_the_host(alpha):
    v, one = torch.randn(500, 3, dtype=torch.float64), torch.ones(500, 1, dtype=torch.float64)
    barrier = Nonsymmetric.of(alpha and alpha * one, v)
    pair = barrier.start(v, one, one)

    def margins(pair):
        (h, p, q), (u, v, w) = (side.unbind(1) for side in pair.unbind(1))
        if alpha is None:
            return torch.cat([p * (q / p).log() - h, p, v - u - u * (-w / u).log(), -u], 1)
        mean = (v / alpha) ** alpha * (w / (1 - alpha)) ** (1 - alpha)
        return torch.cat([p**alpha * q ** (1 - alpha) - h, mean + u, -u], 1)

    for _ in range(4):
        with Launches() as counted:
            model = barrier.model(pair, v, one)
            change = model.aimed(one / 10, model.aimed(None, None)[1](v))[1](torch.randn_like(v))
            length = 1 / model.rate(change).clamp(min=1)[..., None, None]
        assert not counted.reads and not counted.uploads
        # The length is a bound, but mostly a close one.
        assert (margins(pair + 1.5 * length * change) > 0).all(1)[length.flatten() < 1].double().mean() < 0.5
        pair = pair + 0.95 * length * change
        assert (margins(pair) > 0).all()
