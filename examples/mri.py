"""MRI with several coils

Can a scan that skips three lines in four be recovered?

Six coils see the picture, each with its own complex sensitivity, and the scanner keeps a quarter of the lines of their
Fourier transforms. Wavelets and total variation fill in the rest. The scan is simulated, and its picture is a
photograph that comes with Matplotlib, not anatomy.
"""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

torch.manual_seed(0)
n = 64 if "--short" in sys.argv else 256
photograph = torch.tensor(plt.imread(get_sample_data("grace_hopper.jpg"))[:512]).float().mean(-1) / 255
truth = torch.nn.functional.avg_pool2d(photograph[None], 512 // n)

place = torch.complex(*torch.meshgrid(torch.linspace(-1, 1, n), torch.linspace(-1, 1, n), indexing="ij"))
maps = 1 / (place - 1.6 * torch.exp(2j * torch.pi * torch.arange(6) / 6)[:, None, None])
kept = torch.zeros(n, dtype=torch.bool)
kept[torch.multinomial(1 / (0.01 + torch.fft.fftfreq(n).abs()) ** 2, n // 4)] = True
scan = op.Mask(kept) @ op.FFT((n, n)) @ op.Coils(maps / maps.norm(dim=0))
measured = scan(truth) + 0.01 * kept * torch.randn(1, 6, n, n, dtype=torch.complex64)

x = ta.Variable(n, n, complex=True)
prior = fn.L1(1e-3)(op.Wavelet((n, n), "db4")(x)) + fn.GroupL2(2e-3, dim=-3)(op.Gradient((n, n))(x))
solution = ta.solve(ta.Problem(fn.SquaredL2()(scan(x) - measured) + prior), tol=1e-3)

pictures = {"missing lines as zeros": scan.adjoint(measured).abs(), "wavelets and TV": solution.x.abs()}
psnr = {name: -10 * (picture - truth).square().mean().log10() for name, picture in pictures.items()}
print(*(f"{name}: {value:.1f} dB" for name, value in psnr.items()), sep="\n")
_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (name, picture) in zip(axes, {"picture": truth, **pictures}.items(), strict=True):
    axis.imshow(picture[0], cmap="gray", vmin=0, vmax=1), axis.set_title(name), axis.set_axis_off()
plt.show()
