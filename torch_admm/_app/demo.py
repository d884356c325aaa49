"""Blurs a photograph, restores it, and learns the weight of total variation through the layer."""

import io
import math
import time
from pathlib import Path

import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from torch_admm._app.files import prepare_folder, read_bytes, write_bytes
from torch_admm._app.formats import decode_pages
from torch_admm._core.extras import optional
from torch_admm.engine.solution import Solution
from torch_admm.layers import Deblur
from torch_admm.operators import Convolution

NOISE = 0.02
FIRST_WEIGHT = 0.02
STEPS = 10
# Squares of the 600 × 512 photograph, as (top, left, side). No training square meets the scored one.
SCORED = (70, 130, 256)
TRAINING = [(top, left, 48) for top, left in ((20, 40), (200, 30), (335, 190), (400, 260), (470, 120), (500, 350))]


def psnr(x: Tensor, truth: Tensor) -> float:
    """In decibels, for pictures in [0, 1]."""
    return -10 * math.log10((x.clamp(0, 1) - truth).square().mean())


def shake_kernel(side: int = 15) -> Tensor:
    """The trace of a camera that swings through a curve."""
    t, grid = torch.linspace(-1, 1, 200)[:, None], torch.arange(side) - side // 2
    rows, columns = 0.36 * side * torch.sin(2.2 * t) * t.abs().sqrt(), 0.36 * side * (t + 0.4 * (t * t - 0.33)) / 1.3
    kernel = (1 - (grid - rows).abs()).relu().T @ (1 - (grid - columns).abs()).relu()
    return kernel / kernel.sum()


def learn_weight(kernel: Tensor, blurred: Tensor, sharp: Tensor) -> list[float]:
    """The weight after each step of gradient descent on the restored crops' error, from `FIRST_WEIGHT`."""
    log_weight = torch.tensor(math.log(FIRST_WEIGHT), device=kernel.device, requires_grad=True)
    optimiser = torch.optim.Adam([log_weight], lr=0.5, betas=(0.5, 0.7))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    weights, state = [FIRST_WEIGHT], None
    for _ in trange(STEPS, desc="learning the weight", leave=False, disable=None):
        solution = Deblur(kernel, log_weight.exp(), tol=3e-3).solve(blurred, init=state)
        optimiser.zero_grad()
        (solution.x - sharp).square().mean().log().backward()
        optimiser.step()
        schedule.step()
        weights.append(math.exp(log_weight.item()))
        state = solution.state
    return weights


def run_demo(folder: Path, device: torch.device) -> None:
    """The `demo` command."""
    out = folder / "demo.png"
    prepare_folder(out)
    started = time.perf_counter()
    if device.type == "cpu" and optional("torch_admm.kernels.jit") is None:
        print('taking the slower torch path: pip install ".[fast]" adds the compiled kernels')
    source = Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    photograph = decode_pages(read_bytes(source), source)[0].colour.to(device)
    kernel, generator = shake_kernel().to(device), torch.Generator().manual_seed(0)

    def crop(top: int, left: int, side: int) -> Tensor:
        return photograph[:, top : top + side, left : left + side]

    def degrade(x: Tensor) -> Tensor:
        return Convolution(kernel, x.shape[-2:])(x) + NOISE * torch.randn(x.shape, generator=generator).to(device)

    def restore(title: str, weight: float) -> Solution:
        solution = Deblur(kernel, weight, tol=3e-4, history=True).solve(blurred)
        pictures[f"{title} {weight:.2g}"] = solution.x
        work = f"{int(solution.iterations.max())} iterations"
        print(f"restored, {title} {weight:.2g}: PSNR {psnr(solution.x, sharp):.2f} dB ({work})")
        return solution

    sharp, crops = crop(*SCORED), torch.stack([crop(*square) for square in TRAINING])
    blurred = degrade(sharp)
    pictures = {"blurred and noisy": blurred}
    print(f"blurred and noisy: PSNR {psnr(blurred, sharp):.2f} dB")
    first = restore("guessed weight", FIRST_WEIGHT)
    weights = learn_weight(kernel, degrade(crops), crops)
    print(f"learned the weight in {STEPS} gradient steps through the layer, on {len(crops)} other crops")
    last = restore("learned weight", weights[-1])
    out = write_bytes(out, _figure(sharp, pictures, {"guessed weight": first, "learned weight": last}, weights))
    print(f"wrote {out} ({time.perf_counter() - started:.1f} s on {device})")


def _figure(sharp: Tensor, pictures: dict[str, Tensor], solutions: dict[str, Solution], weights: list[float]) -> bytes:
    figure = Figure(figsize=(12, 6.3), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(6, 5))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    titled = {"original": sharp} | {f"{title}: {psnr(x, sharp):.2f} dB": x for title, x in pictures.items()}
    for axis, (title, x) in zip(top.subplots(1, len(titled)), titled.items(), strict=True):
        axis.imshow(x.clamp(0, 1).permute(1, 2, 0).cpu().numpy())
        axis.set_title(title, fontsize=11)
        axis.set_axis_off()
    convergence, learning = bottom.subplots(1, 2)
    for label, solution in solutions.items():
        assert solution.history is not None
        convergence.semilogy(solution.history["residual"].amax(1).tolist(), label=label)
    convergence.set(title="convergence of ADMM", xlabel="iteration", ylabel="relative residual")
    convergence.legend()
    learning.semilogy(weights, marker="o")
    learning.set(title="learning the weight on other crops", xlabel="gradient step", ylabel="weight")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
