"""A control policy

Can a small quadratic program, trained on simulated runs, steer better than a clipped linear controller?

The policy picks the bounded input that minimises its own cost plus a quadratic value of the next state, as in Agrawal,
Barratt, Boyd and Stellato (2020). The value starts as that of the linear-quadratic regulator (LQR), which knows nothing
of the bounds. Each training step differentiates through 30 programs in a row, for 32 runs at once.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torch_admm as ta

torch.manual_seed(0)
states, inputs, limit, steps = 8, 2, 0.1, 10 if "--short" in sys.argv else 100
A, B = torch.randn(states, states), torch.randn(states, inputs)
A = A / torch.linalg.eigvals(A).abs().max()

value = torch.eye(states)
for _ in range(200):  # Riccati's iteration
    gain = torch.linalg.solve(torch.eye(inputs) + B.T @ value @ B, B.T @ value @ A)
    value = torch.eye(states) + A.T @ value @ (A - B @ gain)
root, qp = torch.linalg.cholesky(value).requires_grad_(), ta.layers.QP()


def program(x):
    pull = root @ root.T @ B
    return qp(torch.eye(inputs) + B.T @ pull, x @ A.T @ pull, None, -limit, limit)


def clipped(x):
    return (-x @ gain.T).clamp(-limit, limit)


def cost(policy, noise):
    x, total = noise[0], 0
    for kick in noise[1:]:
        u = policy(x)
        x = x @ A.T + u @ B.T + kick
        total = total + x.square().sum(-1) + u.square().sum(-1)
    return total.mean() / (len(noise) - 1)


test, optimiser, costs = torch.randn(31, 512, states) / 2, torch.optim.Adam([root], lr=0.05), {}
for step in range(steps + 1):
    if step % 10 == 0:
        with torch.no_grad():
            costs[step] = cost(program, test).item()
    optimiser.zero_grad()
    cost(program, torch.randn(31, 32, states) / 2).backward()
    optimiser.step()

baseline = cost(clipped, test).item()
print(f"Cost on unseen runs: {baseline:.2f} for clipped LQR, {costs[0]:.2f} untrained, {costs[steps]:.2f} trained")
plt.figure(figsize=(6, 3.5), layout="constrained")
plt.plot(list(costs), list(costs.values()), "o-", label="quadratic program")
plt.axhline(baseline, color="gray", linestyle="--", label="clipped LQR")
plt.xlabel("training step"), plt.ylabel("cost per time step, unseen runs"), plt.legend()
plt.show()
