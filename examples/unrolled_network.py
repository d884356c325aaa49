"""An unrolled network

How many iterations are eight trained stages worth?

`ta.Unrolled` cuts Douglas-Rachford splitting to eight stages, and each learns its step, its relaxation and its weight.
The task is to recover sparse vectors from half as many measurements. The solver beside it has the best of eight weights
at each count.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torch_admm as ta
from torch_admm import functions as fn

torch.manual_seed(0)
A, stages, steps = torch.randn(50, 100) / 50**0.5, 8, 30 if "--short" in sys.argv else 500


def sample(count):
    x = torch.randn(count, 100) * (torch.rand(count, 100) < 0.1)
    return x, x @ A.T + 0.01 * torch.randn(count, 50)


def decibels(estimate, x):
    return 10 * ((estimate - x).square().sum((-2, -1)) / x.square().sum()).log10()


prior = fn.L1(torch.nn.Parameter(torch.tensor(0.1)))
solver = ta.DouglasRachford(step=3.0)
network = ta.Unrolled(solver, stages, learn=["step", "relaxation"], per_stage={"prior": prior}, keep_stages=True)
layer = ta.layers.SparseCode(A, prior, solver=network)

groups = [{"params": network.offsets.parameters(), "lr": 0.05}]
groups += [{"params": [p for name, p in layer.named_parameters() if name.endswith("weight")], "lr": 0.003}]
optimiser = torch.optim.Adam(groups)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for _ in range(steps):
    x, b = sample(64)
    optimiser.zero_grad()
    decibels(layer(b), x).backward()
    optimiser.step(), schedule.step()

x, b = sample(300)
with torch.no_grad():
    trained = decibels(torch.stack(list(layer.solve(b).stages)), x)
counts, weights = [1, 2, 4, 8, 16, 32, 64], torch.logspace(-2.3, -0.7, 8).view(8, 1, 1)
plain = [decibels(ta.layers.Lasso(A, weights, max_iter=count, tol=0)(b), x).min().item() for count in counts]

print(f"{sum(p.numel() for p in layer.parameters())} parameters reach {trained[-1]:.1f} dB in {stages} stages")
print(f"The solver reaches {plain[3]:.1f} dB in 8 iterations, and {plain[-1]:.1f} dB in 64")
plt.figure(figsize=(6, 3.5), layout="constrained")
plt.semilogx(counts, plain, "o-", color="gray", label="solver")
plt.semilogx(range(1, stages + 1), trained, "o-", label="trained network")
plt.xticks(counts, counts), plt.minorticks_off(), plt.xlabel("iterations"), plt.ylabel("error (dB)"), plt.legend()
plt.show()
