"""CT from few views

Can 24 views of a slice give a clean picture?

Filtered back-projection needs about as many views as the picture has columns, and streaks with fewer. Total variation
and a bound at zero make up for the missing ones. The slice is a drawing of ellipses.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

torch.manual_seed(0)
n = 48 if "--short" in sys.argv else 160
u, v = torch.meshgrid(torch.linspace(-1, 1, n), torch.linspace(-1, 1, n), indexing="ij")
ellipses = [(0, 0, 0.9, 0.7, 1), (0, 0, 0.82, 0.62, -0.7), (-0.1, 0.25, 0.35, 0.14, -0.2), (0.45, -0.1, 0.1, 0.2, 0.3)]
ellipses += [(-0.2, -0.25, 0.25, 0.18, 0.2), (-0.6, 0, 0.05, 0.05, 0.5)]
truth = sum(level * (((u - a) / h) ** 2 + ((v - b) / w) ** 2 < 1) for a, b, h, w, level in ellipses)[None]

scan = op.Radon((n, n), torch.arange(24) * 7.5)
sinogram = scan(truth)
sinogram += 0.3 * torch.randn_like(sinogram)

x = ta.Variable(n, n)
variation = fn.GroupL2(1.0, dim=-3)(op.Gradient((n, n))(x))
solution = ta.solve(ta.Problem(fn.SquaredL2()(scan(x) - sinogram) + variation, [x >= 0]), tol=1e-3)

pictures = {"filtered back-projection": scan.filtered_back_projection(sinogram), "total variation": solution.x}
psnr = {name: -10 * (picture - truth).square().mean().log10() for name, picture in pictures.items()}
print(*(f"{name}: {value:.1f} dB" for name, value in psnr.items()), sep="\n")
_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (name, picture) in zip(axes, {"slice": truth, **pictures}.items(), strict=True):
    axis.imshow(picture[0], cmap="gray", vmin=0, vmax=1), axis.set_title(name), axis.set_axis_off()
plt.show()
