"""A CVXPY layer, moved by one argument

What changes when an existing CVXPY layer is given our back end?

The layer fits a robust regression with nonnegative coefficients. Both back ends give the same answers and gradients, up
to the default one's tolerance. This needs the `cvxpy` extra, and its first run compiles the solver.
"""

import sys
import time

import cvxpy as cp
import matplotlib.pyplot as plt
import torch
from cvxpylayers.torch import CvxpyLayer

from torch_admm.compat import CvxpySolver

torch.manual_seed(0)
x, A, b = cp.Variable(10), cp.Parameter((30, 10)), cp.Parameter(30)
problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b)) + 0.1 * cp.sum_squares(x)), [x >= 0])
layers = {
    "default": CvxpyLayer(problem, [A, b], [x]),
    "CvxpySolver": CvxpyLayer(problem, [A, b], [x], solver=CvxpySolver()),
}

sizes = [1, 4] if "--short" in sys.argv else [1, 4, 16, 64, 256]
matrix, targets = torch.randn(30, 10).double(), torch.randn(sizes[-1], 30).double().requires_grad_()


def run(layer, batch):
    start = time.perf_counter()
    (coefficients,) = layer(matrix, targets[:batch])
    (gradient,) = torch.autograd.grad(coefficients.square().sum(), targets)
    return 1000 * (time.perf_counter() - start), coefficients, gradient


(_, theirs, their_gradient), (_, ours, our_gradient) = (run(layer, sizes[-1]) for layer in layers.values())
print(f"The answers differ by {(ours - theirs).abs().max():.0e}")
print(f"The gradients differ by {(our_gradient - their_gradient).norm() / our_gradient.norm():.0e} of their size")

plt.figure(figsize=(6, 3.5), layout="constrained")
for name, layer in layers.items():
    plt.loglog(sizes, [min(run(layer, batch)[0] for _ in range(2)) for batch in sizes], "o-", label=name)
plt.xlabel("batch size"), plt.ylabel("forward and backward (ms)"), plt.legend()
plt.show()
