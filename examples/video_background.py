"""The background of a video

Which part of a video stands still, if the light changes and something is always in the way?

With one frame in each column, the background is a matrix of low rank, and what moves is sparse. Robust PCA parts the
two, with nothing to tune. The clip is a photograph that comes with Matplotlib, under a moving light and three drawn
balls.
"""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import torch_admm as ta

n, frames = (32, 40) if "--short" in sys.argv else (128, 80)
photograph = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))[:512]).float().mean(-1) / 255
u, v, t = torch.meshgrid(*(torch.linspace(0, 1, size) for size in (n, n, frames)), indexing="ij")
background = torch.nn.functional.avg_pool2d(photograph[None], 512 // n)[0, ..., None] * (0.7 + 0.3 * v * (7 * t).sin())
paths = [(0.2 + 0.6 * t, t), (0.8 - 0.3 * t, 1 - t), (t, 0.5 + 0.35 * (9 * t).cos())]
video = background.masked_fill(sum((u - a).hypot(v - b) < 0.07 for a, b in paths) > 0, 1.0)

still, moving = (part.view_as(video) for part in ta.layers.RobustPCA()(video.flatten(0, 1)))

estimates = {"median frame": video.median(-1, keepdim=True).values, "robust PCA": still}
errors = {name: (estimate - background).norm() / background.norm() for name, estimate in estimates.items()}
print(*(f"{name}: the background is off by {error:.2%}" for name, error in errors.items()), sep="\n")
_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (name, clip) in zip(axes, {"one frame": video, "low rank": still, "sparse": moving}.items(), strict=True):
    axis.imshow(clip[..., frames // 4], cmap="gray", vmin=0, vmax=1), axis.set_title(name), axis.set_axis_off()
plt.show()
