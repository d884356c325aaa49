"""Every layer and solver as a model of one input and one parameter. A new one is tested by being listed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch
from torch import nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import layers

BATCH = 3
SOLVERS = [ta.DouglasRachford, ta.ADMM, ta.ProximalADMM, ta.VariableMetricADMM, ta.SequentialADMM, ta.InertialADMM]


def draw(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def learned(value):
    return nn.Parameter(torch.as_tensor(value, dtype=torch.float64))


class Model(nn.Module):
    """A layer with all inputs but one fixed, and its outputs joined into one vector for each sample."""

    def __init__(self, layer, event, position=0, **fixed):
        super().__init__()
        self.layer, self.event, self.position, self.names = layer, event, position, list(fixed)
        for name, value in fixed.items():
            self.register_parameter(name, value) if isinstance(value, nn.Parameter) else self.register_buffer(
                name, value
            )

    def inputs(self, x):
        fixed = [getattr(self, name) for name in self.names]
        return *fixed[: self.position], x, *fixed[self.position :]

    def solve(self, x):
        return self.layer.solve(*self.inputs(x))

    def forward(self, x):
        y = self.layer(*self.inputs(x))
        return torch.cat([t.flatten(x.ndim - self.event) for t in (y if isinstance(y, tuple) else (y,))], -1)


@dataclass(frozen=True)
class Case:
    """`make(c, **options)` suits data scaled by c, and its output is then scaled by c to the power `degree`."""

    name: str
    make: Callable[..., Model]
    data: torch.Tensor
    degree: float = 1
    spectral: bool = False
    network: bool = False
    complex: bool = True

    def model(self, scale=1.0, **options):
        return self.make(scale, **({} if self.network else options)).double()

    def fixed(self, count=3, **options):
        return self.model(tol=0, max_iter=count, **options)


def matrix():
    return torch.eye(5, 4).double() + 0.2 * draw(5, 4, seed=1)


def regression(solver):
    # The elastic net has no exact finish, so the solver and the implicit backward pass do all the work.
    def make(c, **options):
        return Model(layers.SparseCode(matrix(), fn.ElasticNet(learned(0.3 * c), 0.5), solver=solver(**options)), 1)

    return Case(solver.__name__, make, draw(BATCH, 5))


def central(c, **options):
    # It has no iterations to differentiate, and can't be traced, so a test that asks for those gets ADMM.
    iterates = options.get("tol") == 0 or options.keys() & {"backward", "acceleration"}
    return regression(ta.ADMM if iterates else ta.InteriorPoint).make(c, **options)


def network(solver, stages=2):
    name = "step" if solver is ta.DouglasRachford else "penalty"

    def make(c):
        return Model(layers.Lasso(matrix(), learned(0.3 * c), solver=ta.Unrolled(solver(**{name: 1.5}), stages)), 1)

    return Case(f"Unrolled-{solver.__name__}", make, draw(BATCH, 5), network=True)


def program(c, **options):
    A, bound = torch.cat([torch.eye(4), torch.ones(1, 4)]).double(), torch.full((5,), 0.5 * c, dtype=torch.float64)
    return Model(layers.QP(**options), 1, 1, P=matrix().T @ matrix(), A=A, l=-bound, u=learned(bound))


def denoiser(c):
    layer = layers.LearnedDenoise(0.2 * c, stages=2, filters=4, size=3, group=2, margin=0)
    return Model(layer, 2)


def unrolled_deblur(c):
    return layers.Deblur(learned(kernel.clone()), learned(0.1 * c), solver=ta.Unrolled(ta.ADMM(), 2))


def plain(layer, event):
    return lambda c, **options: Model(layer(c, **options), event)


low_rank = (1 + 0.2 * draw(BATCH, 4, 1)) * (1 + 0.2 * draw(BATCH, 1, 3, seed=1))
noisy = low_rank + 0.1 * draw(BATCH, 4, 3, seed=2)
spiked = noisy + 3 * (torch.arange(12).reshape(4, 3) == 4)
observed = torch.arange(12).reshape(4, 3) != 4
samples = draw(BATCH, 3, 12)
kernel = torch.tensor([[0.0, 0.1, 0.0], [0.05, 0.7, 0.1], [0.0, 0.05, 0.0]]).double()

LAYERS = [
    Case("Lasso", plain(lambda c, **o: layers.Lasso(matrix(), learned(0.3 * c), **o), 1), draw(BATCH, 5)),
    Case(
        "SparseCode",
        plain(lambda c, **o: layers.SparseCode(matrix(), fn.MCP(learned(0.3 * c), 8.0), **o), 1),
        draw(BATCH, 5),
    ),
    Case("TVDenoise", plain(lambda c, **o: layers.TVDenoise(learned(0.03 * c), **o), 2), draw(BATCH, 3, 4)),
    Case("Deblur", plain(lambda c, **o: layers.Deblur(kernel.clone(), learned(0.01 * c), **o), 2), draw(BATCH, 3, 4)),
    Case("QP", program, draw(BATCH, 4), complex=False),
    Case("QP-torch", functools.partial(program, kernel=False), draw(BATCH, 4), complex=False),
    Case(
        "RobustPCA", plain(lambda c, **o: layers.RobustPCA(learned(0.6), noise=0.5 * c, **o), 2), spiked, spectral=True
    ),
    Case(
        "MatrixCompletion",
        lambda c, **o: Model(layers.MatrixCompletion(learned(0.5 * c), **o), 2, mask=observed),
        noisy,
        spectral=True,
    ),
    Case(
        "GraphicalLasso",
        plain(lambda c, **o: layers.GraphicalLasso(learned(0.1 * c), **o), 2),
        samples @ samples.mT / 12,
        degree=-1,
        spectral=True,
    ),
    Case(
        "NMF",
        plain(lambda c, **o: layers.NMF(1, (learned(0.2 * c), 0.2 * c), **o), 2),
        noisy,
        degree=0.5,
        complex=False,
    ),
    Case(
        "LatentLRR", plain(lambda c, **o: layers.LatentLRR(learned(0.1 * c * c), **o), 2), draw(BATCH, 3, 4), degree=0
    ),
    Case("LearnedDenoise", denoiser, draw(BATCH, 4, 4), network=True, complex=False),
]
NETWORKS = [
    *map(network, SOLVERS),
    Case("Unrolled-Deblur", plain(unrolled_deblur, 2), draw(BATCH, 3, 4), network=True),
]
CASES = [*LAYERS, *map(regression, SOLVERS), Case("InteriorPoint", central, draw(BATCH, 5)), NETWORKS[0]]
BY_NAME = {case.name: case for case in (*CASES, *NETWORKS)}


def over(cases):
    cases = [BY_NAME[case] if isinstance(case, str) else case for case in cases]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


every_case = over(CASES)


def loss(y):
    """A loss in which every entry of a sample counts differently."""
    return (y * torch.linspace(1, 2, y.shape[-1], dtype=y.real.dtype, device=y.device)).real.sum()


def evaluate(model, x, call=None):
    """The output, and the loss's gradient in the input and in each parameter."""
    x = x.detach().requires_grad_()
    y = (model if call is None else call)(x)
    return y.detach(), *torch.autograd.grad(loss(y), [x, *model.parameters()], materialize_grads=True)


@functools.cache
def reference(name):
    """`evaluate` of a plain call in float64, which every other way of calling must reproduce."""
    return evaluate(BY_NAME[name].model(), BY_NAME[name].data)


def close(actual, expected, tol=1e-5):
    """Compares tensors, or sequences of them, relative to the largest expected entry of each."""
    pairs = [(actual, expected)] if isinstance(actual, torch.Tensor) else zip(actual, expected, strict=True)
    for a, e in pairs:
        size = float(e.detach().abs().max()) if e.numel() else 0
        torch.testing.assert_close(a.detach().to(e), e.detach(), rtol=0, atol=tol * max(size, 1e-2))
