"""A layer inside a torchvision model

Does a network read digits better if it knows a rule about them?

Each hand holds ten noisy digits, all different. A small ShuffleNet scores each picture alone. The layer then finds the
nearest table of probabilities in which every digit is used once, and the network is trained through it. The pictures
are the digits of Alpaydin and Kaynak, which come with scikit-learn. This needs the `experiments` extra.
"""

import sys

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torchvision.models.shufflenetv2 import ShuffleNetV2

import torch_admm as ta
from torch_admm import functions as fn

steps, digits = 10 if "--short" in sys.argv else 150, load_digits()
pictures, labels = torch.tensor(digits.images).float() / 16, torch.tensor(digits.target)


def deal(hands, part):
    cards = torch.stack([(pile := part[labels[part] == d])[torch.randint(len(pile), (hands,))] for d in range(10)], 1)
    noisy = pictures[cards].flatten(0, 1)[:, None] + 0.4 * torch.randn(10 * hands, 1, 8, 8)
    return torch.nn.functional.interpolate(noisy, scale_factor=4).expand(-1, 3, -1, -1)


class AllDifferent(ta.Layer):
    event_ndim = (2,)

    def problem(self, scores):
        table = ta.Variable(10, 10)
        return ta.Problem(fn.SquaredL2()(table - scores), [table >= 0, table.sum(0) == 1, table.sum(1) == 1])


plt.figure(figsize=(6, 3.5), layout="constrained")
accuracies = {}
for name, head in {"softmax": torch.nn.Softmax(-1), "all-different layer": AllDifferent()}.items():
    torch.manual_seed(0)
    test, network = deal(50, torch.arange(1300, 1797)), ShuffleNetV2([1, 1, 1], [16, 32, 64, 64, 64], num_classes=10)
    model = torch.nn.Sequential(network, torch.nn.Unflatten(0, (-1, 10)), head)
    optimiser, curve = torch.optim.Adam(model.parameters(), lr=0.01), {}
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        # Card d of every hand is the digit d. Neither the network nor the layer can see that order.
        (model.train()(deal(8, torch.arange(1300))) - torch.eye(10)).square().mean().backward()
        optimiser.step()
        if step % 10 == 0:
            with torch.no_grad():
                curve[step] = (model.eval()(test).argmax(-1) == torch.arange(10)).float().mean().item()
    accuracies[name] = curve[steps]
    print(f"{name}: {curve[steps]:.1%} of unseen digits right")
    plt.plot(list(curve), list(curve.values()), "o-", label=name)
plt.xlabel("training step"), plt.ylabel("accuracy on unseen digits"), plt.legend()
plt.show()
