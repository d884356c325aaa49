"""A portfolio learned end to end

Is it better to train a forecast for the decision that it feeds, or for its own accuracy?

A linear model forecasts the returns of ten assets, and a layer turns each forecast into a long-only portfolio. The
returns are synthetic, and not linear in the features, so the model must be wrong somewhere. Least squares spreads that
error evenly. Training through the layer moves it to where it costs least.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torch_admm as ta
from torch_admm import functions as fn

torch.manual_seed(0)
assets, features, steps = 10, 4, 10 if "--short" in sys.argv else 150
loadings, root = torch.randn(features, assets) / 2, torch.randn(assets, assets) / 4


def market(days):
    signals = torch.randn(days, features)
    return signals, (1 + signals @ loadings / 2) ** 4 / 4 + torch.randn(days, assets) @ root


class Portfolio(ta.Layer):
    event_ndim = (1,)

    def problem(self, forecast):
        w = ta.Variable(assets)
        return ta.Problem(-(forecast * w).sum(-1) + fn.SquaredL2(2.0)(root @ w), [w.sum(-1) == 1, w >= 0, w <= 0.4])


def utility(signals, returns):
    w = portfolio(model(signals))
    return ((returns * w).sum(-1) - (w @ root.T).square().sum(-1)).mean()


portfolio, model = Portfolio(), torch.nn.Linear(features, assets)
(signals, returns), test = market(2000), market(1000)
with torch.no_grad():
    fit = torch.linalg.lstsq(torch.cat([signals, torch.ones(2000, 1)], 1), returns).solution
    model.weight.copy_(fit[:-1].T), model.bias.copy_(fit[-1])

optimiser, scores = torch.optim.Adam(model.parameters(), lr=0.02), {}
for step in range(steps + 1):
    if step % 10 == 0:
        with torch.no_grad():
            scores[step] = utility(*test).item()
    days = torch.randint(2000, (128,))
    optimiser.zero_grad()
    (-utility(signals[days], returns[days])).backward()
    optimiser.step()

print(f"Return less risk on unseen days: {scores[0]:.3f} by least squares, {scores[steps]:.3f} end to end")
plt.figure(figsize=(6, 3.5), layout="constrained")
plt.plot(list(scores), list(scores.values()), "o-", label="trained through the layer")
plt.axhline(scores[0], color="gray", linestyle="--", label="least squares")
plt.xlabel("training step"), plt.ylabel("return less risk, unseen days"), plt.legend()
plt.show()
