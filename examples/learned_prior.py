"""A learned prior

Can a prior that was trained only to denoise also deblur, and keep a guarantee?

`fn.LearnedPrior` is a term like any other, so it takes the place of total variation in the same problem. Each prior has
the best of three weights, solved as one batch. The photograph comes with Matplotlib, and was not in the training set.
"""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

torch.manual_seed(0)
n = 40 if "--short" in sys.argv else 128
photograph = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))).float().mean(-1) / 255
truth = torch.nn.functional.avg_pool2d(photograph[None, 100 : 100 + 2 * n, 130 : 130 + 2 * n], 2)
blur = op.Convolution(torch.eye(7) / 7, (n, n), "reflect")
blurred = blur(truth) + 0.02 * torch.randn(1, n, n)

x, weights = ta.Variable(n, n), torch.tensor([0.5, 1.0, 2.0])
priors = {
    "total variation": fn.GroupL2(0.002, dim=-3)(op.Gradient((n, n))(x)),
    "learned prior": 0.15 * fn.LearnedPrior.pretrained(0.04)(x),
}

pictures, psnr = {"blurred": blurred[0]}, {}
for name, prior in priors.items():
    solution = ta.solve(ta.Problem(fn.SquaredL2()(blur(x) - blurred) + weights * prior), tol=1e-3)
    psnr[name], best = (-10 * (solution.x - truth).square().mean((1, 2)).log10()).max(0)
    pictures[name] = solution.x[best]
    print(f"{name}: {psnr[name]:.1f} dB at weight {weights[best]}, covered by a theorem: {solution.guarantee.holds}")

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (name, picture) in zip(axes, pictures.items(), strict=True):
    axis.imshow(picture, cmap="gray", vmin=0, vmax=1), axis.set_title(name), axis.set_axis_off()
plt.show()
