"""A user's own code. Stored pickles name it, so it keeps this path, these names and what they compute."""

import torch
from torch import nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op


class Smoother(ta.Layer):
    """States a problem in a new variable at each call."""

    event_ndim = (2,)

    def __init__(self, weight, **options):
        super().__init__(**options)
        self.weight = nn.Parameter(torch.tensor(weight, dtype=torch.float64))

    def problem(self, y):
        x = ta.Variable(*y.shape[1:])
        return ta.Problem(fn.SquaredL2()(x - y) + self.weight * fn.L1()(op.Gradient(x.shape)(x)))


class Allocation(ta.Layer):
    """Keeps its variable and a constraint, to read them from its solutions."""

    def __init__(self, root, **options):
        super().__init__(**options)
        self.root = nn.Parameter(root)
        self.w = ta.Variable(root.shape[1], name="w")
        self.budget = self.w.sum() == 1

    def problem(self, mean):
        return ta.Problem(fn.SquaredL2()(self.root @ self.w) - (mean * self.w).sum(-1), [self.budget, self.w >= 0])


class Shrink(fn.Function):
    convex = True

    def __init__(self, weight):
        super().__init__()
        self.register_data("weight", weight)

    def forward(self, x):
        return (self.weight * x.abs()).flatten(1).sum(1)

    def prox(self, v, step):
        return v.sign() * (v.abs() - self.weight * torch.as_tensor(step).reshape(-1, 1)).relu()


def soft_maximum(x):
    return x.logsumexp(-1)


def soft_maximum_of_sum(x, y):
    return (x + y).logsumexp(-1)


def misfit_of_product(x, y):
    return (x * y - 1).square().sum(-1) / 2


def running_sum(x):
    return x.cumsum(-1)


def damp(v, sigma):
    return v / (1 + sigma[:, None])


def solve(model, inputs, init=None):
    """`model` is a layer, a solver, or None for `ta.solve`."""
    call = ta.solve if model is None else model.solve if isinstance(model, ta.Layer) else model
    return call(*inputs, init=init)


def gradients(solution, modules):
    """Those of a fixed loss in the modules' parameters, by name."""
    blocks = solution.x if isinstance(solution.x, tuple) else (solution.x,)
    loss = sum((x + 1).abs().square().sum() for x in blocks)
    learned = {name: p for module in modules if isinstance(module, nn.Module) for name, p in module.named_parameters()}
    learned = {name: p for name, p in learned.items() if p.requires_grad}
    if not (learned and loss.requires_grad):
        return {}
    return dict(zip(learned, torch.autograd.grad(loss, list(learned.values()), allow_unused=True), strict=True))
