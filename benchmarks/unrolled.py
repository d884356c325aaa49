"""Training: a step of an unrolled network against deepinv, a Sudoku epoch against qpth, and checkpoints' memory."""

import copy
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torch_admm as ta
from benchmarks import networks
from benchmarks.harness import Table, data_folder, peak_megabytes, seconds, timed, without_kernels
from experiments import sudoku
from torch_admm import operators as op

Network = tuple[nn.Module, Callable[[], Tensor]]


class _Residual(nn.Module):
    """A small convolutional denoiser."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1))

    def forward(self, x: Tensor, *_: Any) -> Tensor:
        return x - 0.1 * self.body(x)


def _on(network: networks.Network, y: Tensor, start: Tensor) -> Network:
    return network[0], partial(network[1], y, start)


def _jobs(device: torch.device) -> Iterator[tuple[str, Tensor, Network, Network]]:
    """The same network in both libraries. deepinv gets its exact, decomposed prox, with the SVD made beforehand."""
    from deepinv import physics

    torch.manual_seed(0)
    A = torch.randn(250, 500, device=device) / 250**0.5
    x = torch.randn(256, 500, device=device) * (torch.rand(256, 500, device=device) < 0.1)
    pair = networks.ours(A, device), networks.deepinv(networks.decomposed(A), device)
    yield "sparse coding, 250 × 500, batch 256", x, _on(pair[0], x @ A.T, 0 * x), _on(pair[1], x @ A.T, 0 * x)
    x, kernel = torch.rand(8, 1, 128, 128, device=device), torch.rand(9, 9, device=device) ** 4
    kernel = kernel / kernel.sum()
    blur, theirs = op.Convolution(kernel, (128, 128)), physics.BlurFFT((1, 128, 128), kernel[None, None], device=device)
    y = blur(x)
    for name, denoiser in (("ℓ₁ prior", None), ("convolutional prior", _Residual())):
        pair = networks.ours(blur, device, denoiser), networks.deepinv(theirs, device, copy.deepcopy(denoiser))
        yield f"deblurring, 8 × 128², {name}", x, _on(pair[0], y, y), _on(pair[1], y, y)


def _training_step(network: Network, truth: Tensor) -> Callable[[], None]:
    model, run = network
    optimiser = torch.optim.Adam(model.parameters(), 1e-4)

    def step() -> None:
        optimiser.zero_grad()
        (run() - truth).square().mean().backward()
        optimiser.step()

    return step


def training_step(device: torch.device) -> Table:
    header = ["job", "outputs differ by", "ours (ms)", "deepinv (ms)", "ratio"]
    table = Table(f"One training step of {networks.STAGES} stages of Douglas-Rachford, float32", header)
    for name, truth, ours, theirs in _jobs(device):
        gap = float(((ours[1]() - theirs[1]()).norm() / truth.norm()).detach())
        steps = [_training_step(network, truth) for network in (ours, theirs)]
        # They take turns, so that a busy moment hits both.
        mine, peer = map(min, zip(*([seconds(step, 0.5) for step in steps] for _ in range(4)), strict=True))
        table.rows.append([name, gap, 1e3 * mine, 1e3 * peer, peer / mine])
    return table


def _gradient(backward: str, stages: int, side: int, device: torch.device) -> Tensor:
    y = torch.rand(4, side, side, generator=torch.Generator().manual_seed(0)).to(device)
    network = ta.Unrolled(ta.ADMM(penalty=0.05), stages, ["penalty", "relaxation"], backward=backward)
    layer = ta.layers.TVDenoise(nn.Parameter(torch.tensor(0.1)), solver=network).to(device)
    # The tiny problem would not load Numba, whose code would then count as the large one's tensors.
    with without_kernels():
        gradients = torch.autograd.grad((layer(y) - 0.5).square().mean(), [*layer.parameters()])
    return torch.cat([g.flatten() for g in gradients])


def memory(device: torch.device) -> Table:
    header = ["backward", "peak (MB)", "share", "code loaded (MB)", "gradient differs by"]
    table = Table("TV denoising of 4 × 128² by 200 stages, forward and backward, float32", header)
    results = []
    for backward in ("unrolled", "checkpoint", "truncated"):
        # A first call loads code, which a tiny problem measures.
        peak, code = (peak_megabytes(_gradient, backward, *size, device) for size in ((200, 128), (2, 8)))
        peak -= code
        gradient = _gradient(backward, 200, 128, device)
        results.append((peak, gradient))
        gap = float((gradient - results[0][1]).norm() / results[0][1].norm())
        table.rows.append([backward, peak, peak / results[0][0], code, gap])
    return table


def sudoku_epoch(device: torch.device, count: int = 60) -> Table:
    from qpth.qp import QPFunction

    def qpth(P: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
        return QPFunction(verbose=-1, check_Q_spd=False)(P, q, -torch.eye(len(P)).to(P), P.new_zeros(len(P)), A, b)

    config = sudoku.Config(data=str(data_folder() / "sudoku4") if os.environ.get("TORCH_ADMM_DATA") else None)
    batches = list(zip(*(part[: 150 * count].to(device).split(150) for part in sudoku.boards(config)), strict=True))

    def epoch(model: nn.Module) -> float:
        optimiser, total = torch.optim.Adam(model.parameters(), 0.1), 0.0
        for puzzles, solutions in batches:
            optimiser.zero_grad()
            (loss := (model(puzzles) - solutions).square().mean()).backward()
            optimiser.step()
            total += float(loss.detach())
        return total / len(batches)

    results = []
    for solve in (None, qpth):
        model = sudoku.Rules(config, solve).to(device)
        model(batches[0][0]).sum().backward()
        results.append(timed(lambda: epoch(model)))  # noqa: B023
    (mine, my_loss), (peer, peer_loss) = results
    header = ["ours (s)", "mean loss", "qpth (s)", "mean loss", "ratio"]
    row = [mine, my_loss, peer, peer_loss, peer / mine]
    return Table(f"Training on 4 × 4 Sudoku: the first {count} batches of 150, float64", header, [row])


def run(device: torch.device) -> Iterator[Table]:
    for job in (training_step, memory, sudoku_epoch):
        yield job(device)
