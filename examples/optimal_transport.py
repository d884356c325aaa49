"""Optimal transport

How does a regulariser change the cheapest way to move one histogram onto another?

With none, the problem is a linear program, and its plan is a curve. A quadratic term widens the curve and keeps exact
zeros around it. Entropy spreads mass everywhere. Only one term changes, and each cost is differentiable.
"""

import matplotlib.pyplot as plt
import torch

import torch_admm as ta
from torch_admm import functions as fn

grid = torch.linspace(0, 1, 30, dtype=torch.float64)
source = (-((grid - 0.3) / 0.2).square()).exp() + 0.05
target = (-((grid - 0.2) / 0.1).square()).exp() + (-((grid - 0.75) / 0.15).square()).exp() + 0.05
source, target, distance = source / source.sum(), target / target.sum(), (grid[:, None] - grid).square()

plan = ta.Variable(30, 30)
cost, margins = (distance * plan).sum(), [plan.sum(1) == source, plan.sum(0) == target, plan >= 0]
objectives = {"exact": cost, "quadratic": cost + fn.SquaredL2(3.0)(plan), "entropic": cost + fn.Entropy(0.03)(plan)}

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
costs = {}
for axis, (name, objective) in zip(axes, objectives.items(), strict=True):
    solution = ta.solve(ta.Problem(objective, margins))
    costs[name] = solution.value(cost).item()
    print(f"{name:>9}: cost {costs[name]:.4f}, {solution.x.count_nonzero()} of 900 routes carry mass")
    axis.imshow(solution.x[0].sqrt(), cmap="Blues", origin="lower", extent=(0, 1, 0, 1))
    axis.set(title=name, xlabel="to", ylabel="from")
plt.show()
