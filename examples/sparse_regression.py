"""Sparse regression, with and without the relaxation

What does the lasso lose by being convex?

The ℓ1 norm shrinks the large coefficients along with the small ones. The minimax concave penalty (MCP) leaves them
alone. A weight with a batch axis solves the whole path of each in one call.
"""

import matplotlib.pyplot as plt
import torch

import torch_admm as ta
from torch_admm import functions as fn

torch.manual_seed(0)
A, truth = torch.randn(60, 150, dtype=torch.float64) / 60**0.5, torch.zeros(150, dtype=torch.float64)
truth[torch.randperm(150)[:10]] = (1 + torch.rand(10).double()) * torch.randn(10).sign()
b = A @ truth + 0.05 * torch.randn(60)

x, weights = ta.Variable(150), torch.logspace(-1.5, -0.3, 12, dtype=torch.float64)[:, None]
penalties = {"lasso": fn.L1(weights), "MCP": fn.MCP(weights, concavity=3.0)}

_, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained", sharey=True)
errors = {}
for axis, (name, penalty) in zip(axes, penalties.items(), strict=True):
    solution = ta.solve(ta.Problem(fn.SquaredL2()(A @ x - b) + penalty(x)))
    errors[name], best = ((solution.x - truth).norm(dim=1) / truth.norm()).min(0)
    print(f"{name:>5}: error {errors[name]:.1%} at its best weight, with {solution.x[best].count_nonzero()} nonzeros")
    axis.plot(truth.where(truth != 0, torch.nan), "o", color="gray", fillstyle="none", label="truth")
    axis.stem(solution.x[best], markerfmt=".", basefmt=" ", label="estimate")
    axis.set(title=name, xlabel="coefficient")
print(f"MCP is covered by a theorem: {solution.guarantee.holds}")
axes[0].legend()
plt.show()
