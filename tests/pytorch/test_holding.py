"""The ways in which PyTorch holds, copies and saves a module's tensors."""

import copy
import importlib
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_admm as ta
from tests.pytorch.table import CASES, NETWORKS, close, draw, learned, loss, over
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm import operators as op

every_model = over([*CASES, NETWORKS[-1]])


def quick(case):
    """Two iterations reach every tensor."""
    return case.fixed(2, backward="unrolled")


def replicated(model):
    """What `DataParallel` makes for each device, with clones in place of its broadcast."""
    module = importlib.import_module("torch.nn.parallel.replicate")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_get_device_index", lambda *given: 0)
        patch.setattr(module, "_broadcast_coalesced_reshape", lambda ts, *_, **__: [[t.clone() for t in ts]])
        return module.replicate(model, [0])[0]


def places(model):
    return [
        (module, name) for module in list(model.modules()) for name, p in module._parameters.items() if p is not None
    ]


def parametrized(model):
    for module, name in places(model):
        parametrize.register_parametrization(module, name, nn.Identity())
    return model


def pruned(model):
    for module, name in places(model):
        prune.identity(module, name)
    return model


def gradients(call, x, parameters):
    y = call(x)
    return y.detach(), *torch.autograd.grad(loss(y), parameters, materialize_grads=True)


@every_model
def test_a_tensor_is_found_however_it_is_held(case):
    x, model = case.data[:2, None].expand(2, 2, *case.data.shape[1:]), quick(case)
    expected = gradients(model, x, list(model.parameters()))
    for hold in (replicated, parametrized, pruned):
        parameters = list((model := quick(case)).parameters())
        model = hold(model)
        close(gradients(model, x, parameters), expected, 1e-10)
    # A pruned tensor that a call does not renew has lost its graph by now.
    close(gradients(model, x, parameters), expected, 1e-10)


def test_a_replica_passes_the_gradient_of_its_weight():
    weight = nn.Parameter(torch.tensor(1.0))
    replicated(layers.SparseCode(torch.eye(2), fn.L1(weight)))(torch.tensor([3.0, 2.0])).sum().backward()
    assert weight.grad.item() == pytest.approx(-2)


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("how", ["parametrized", "pruned", "attribute", "property"])
def test_a_weight_for_each_sample_meets_two_leading_axes(how, staged):
    class Computed(layers.TVDenoise):
        weight = property(lambda self: 2 * self.raw)

    weight = learned([0.5, 1, 1.5]).detach().reshape(3, 1, 1)
    given = nn.Parameter(weight / 2 if how == "parametrized" else weight)
    network = ta.Unrolled(ta.ADMM(), 2, per_stage={"weight": given}).continued()
    layer = layers.TVDenoise(given, solver=network if staged else None)
    if how == "parametrized":
        parametrize.register_parametrization(layer, "weight", Doubled())
    elif how == "pruned":
        prune.identity(layer, "weight")
    elif how == "attribute":
        del layer.weight
        layer.weight = given * 1
    else:
        del layer.weight
        layer.__class__, layer.raw = Computed, given / 2
    x = layer(torch.tensor([0.0, 4.0]).double().expand(2, 3, 1, 2))
    close(x, torch.cat([weight, 4 - weight], 2).expand(2, 3, 1, 2), 1e-4)
    slope = 4.0 if how == "parametrized" else 2.0
    close(torch.autograd.grad(x[..., 0].sum(), given)[0], torch.full_like(weight, slope), 1e-4)


def test_a_pruned_prior_follows_its_parameter_and_its_mask():
    layer = layers.SparseCode(torch.eye(2), fn.L1(nn.Parameter(torch.ones(2))))
    prune.custom_from_mask(layer.prior, "weight", torch.tensor([1, 0]))
    layer.prior.weight_orig.data.fill_(2.0)
    close(layer.solve(torch.tensor([3.0, 3.0])).x, torch.tensor([1.0, 3.0]))


def test_a_plain_attribute_of_a_sliceable_function_gets_its_gradient():
    class Shrink(fn.Function):
        convex = sliceable = True

        def prox(self, v, step):
            return v / (1 + self.weight * step[:, None])

    f, weight = Shrink(), learned(1.0)
    f.weight = weight * 1
    ta.solve(ta.Composite(fn.SquaredL2(center=torch.tensor([[4.0]]).double()), f)).x.backward()
    assert weight.grad.item() == pytest.approx(-1, abs=1e-4)


@every_model
def test_an_average_of_a_model_is_the_model_with_the_averaged_parameters(case):
    model, expected = quick(case), quick(case)
    # PyTorch's default average can't subtract booleans.
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.5), use_buffers=True)
    average.update_parameters(model)
    for moved, mean in zip(model.parameters(), expected.parameters(), strict=True):
        moved.data *= 1.2
        mean.data *= 1.1
    average.update_parameters(model)
    with torch.no_grad():
        close(average(case.data), expected(case.data), 1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: fn.Box(0, None),
        lambda: fn.Box(torch.tensor([-math.inf, 0.0]), math.inf),
        lambda: fn.Box(0, nn.Parameter(torch.tensor([math.inf, 5.0]))),
        lambda: parametrized(fn.Box(nn.Parameter(torch.zeros(2)), None)),
        lambda: fn.HalfSpace(torch.tensor([[1.0, 0.0], [0.0, -1.0]]), torch.tensor([[math.inf], [0.0]]), dim=-1),
    ],
)
def test_an_average_keeps_an_infinite_bound(prior):
    model = layers.SparseCode(nn.Parameter(torch.eye(2)), prior())
    b = torch.tensor([3.0, -1.0]).expand(2, 2)
    expected = model(b).detach()
    close(expected[1], torch.tensor([3.0, 0.0]), 1e-3)
    average = AveragedModel(model, use_buffers=True)
    for _ in range(3):
        average.update_parameters(model)
    model.load_state_dict(average.module.state_dict())
    for twin in (average, copy.deepcopy(average), model):
        close(twin(b), expected, 1e-3)


def test_nan_in_a_finite_bound_of_a_copy_still_fails():
    layer = copy.deepcopy(
        layers.SparseCode(torch.eye(2), fn.Box(0, torch.tensor([math.inf, 5.0])), on_failure="ignore")
    )
    layer.prior.upper[1] = math.nan
    assert layer.solve(torch.ones(2)).status == ta.Status.NON_FINITE


def through_safetensors(model, other):
    safetensors = pytest.importorskip("safetensors.torch")
    other.load_state_dict(safetensors.load(safetensors.save(model.state_dict())))
    return other


@every_model
def test_safetensors_saves_and_loads_the_state_dict(case):
    model = quick(case)
    for parameter in model.parameters():
        parameter.data *= 1.1
    with torch.no_grad():
        close(through_safetensors(model, quick(case))(case.data), model(case.data), 1e-12)


def test_safetensors_takes_views_and_a_tensor_that_is_held_twice():
    def make(seed):
        A, prior = draw(4, 6, seed=seed).T[:4], fn.L1(learned(0.1 + seed))
        network = ta.Unrolled(ta.ADMM(), 2, per_stage={"prior": prior})
        return nn.Sequential(layers.SparseCode(A, prior, solver=network), layers.Lasso(A, prior.weight))

    close(through_safetensors(make(0), make(1))(draw(4)), make(0)(draw(4)))


def test_safetensors_takes_a_solver_or_a_network_alone():
    w = learned(0.5)
    for model in (ta.ADMM(penalty=w, relaxation=w), ta.Unrolled(ta.ADMM(), 2, per_stage={"g.weight": [w, w]})):
        other = copy.deepcopy(model).requires_grad_(False)
        for parameter in other.parameters():
            parameter.fill_(1.0)
        close(list(through_safetensors(model, other).parameters()), list(model.parameters()), 0)


LISTS = [
    fn.Binary,
    lambda: fn.FiniteSet([-1, 0, 1]),
    lambda: fn.L1([1.0, 2.0]),
    lambda: fn.Box([0, 0], np.ones(2, np.float32)),
    lambda: fn.Group(fn.L0(1.0), index=[0, 0]),
    lambda: fn.LeastSquares([[1.0, 2.0]], [1.0]),
    lambda: fn.LeastSquares(op.Diagonal([1.0, 2.0]), 1.0),
]


@pytest.mark.parametrize("make", LISTS)
def test_numbers_and_lists_follow_the_data(make):
    solver = ta.DouglasRachford(step=1.0, tol=0, max_iter=1)
    for like in (torch.ones(3, 2, device="meta"), torch.ones(3, 2), torch.ones(3, 2).half(), draw(3, 2)):
        for g in (make(), make().float()) if like.is_meta else (make(),):
            x = solver(ta.Composite(fn.SquaredL2(center=like), g)).x
            assert x.device == like.device
            assert x.dtype == like.dtype or (isinstance(g, fn.Box) and like.dtype == torch.half)


def test_a_tensor_on_another_device_is_still_refused():
    with pytest.raises(ValueError, match="weight is on cpu"):
        ta.solve(ta.Composite(fn.SquaredL2(center=torch.ones(3, 2, device="meta")), fn.L1(torch.ones(2))))
