"""A guarantee that holds, and one that fails

What does it matter whether a theorem covers a run?

Both runs fit a vector with at most five nonzeros, which is a nonconvex problem. The first takes a step inside the range
of Themelis and Patrinos (2020), so its merit function falls at every iteration. The second takes a far longer step. Its
guarantee names the condition that fails, and the run never settles. Each step has its own merit function, so compare
their shapes and not their heights.
"""

import matplotlib.pyplot as plt
import torch

import torch_admm as ta
from torch_admm import functions as fn

torch.manual_seed(0)
A, b = torch.randn(20, 40, dtype=torch.float64) / 20**0.5, torch.randn(20, dtype=torch.float64)
x = ta.Variable(40)
problem = ta.Problem(fn.SquaredL2()(A @ x - b), [fn.Sparse(5)(x)])

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
solutions = {}
for step in ("certified", 10.0):
    solver = ta.DouglasRachford(step=step, max_iter=150, tol=0, history=True)
    solutions[step] = solution = solver(problem)
    print(f"step={step!r}", solution.guarantee, sep="\n", end="\n\n")
    left.plot(solution.history["merit"], label=f"step={step!r}")
    right.semilogy(solution.history["residual"])
left.set(xlabel="iteration", ylabel="merit function"), right.set(xlabel="iteration", ylabel="residual"), left.legend()
plt.show()
