"""The time and the memory of a solve on ten times the data."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import Table, peak_megabytes, seconds
from benchmarks.images import cosine_dictionary
from torch_admm import layers


def _job(name: str, size: int, device: torch.device) -> Callable[[], Tensor]:
    """A fixed number of iterations on `size` times the usual data."""
    torch.manual_seed(0)
    fixed: dict[str, Any] = {"tol": 0, "max_iter": 20}
    random = partial(torch.rand, device=device)
    layer, data = {
        "TV denoising, 512²": lambda: (layers.TVDenoise(0.1, **fixed), random(512 * size, 512)),
        "TV deblurring, 512²": lambda: (layers.Deblur(random(9, 9), 0.1, **fixed), random(512 * size, 512)),
        "lasso, 4,096 patches": lambda: (layers.Lasso(cosine_dictionary(), 0.05, **fixed), random(4096 * size, 64)),
        "robust PCA, 20,800 × 198": lambda: (layers.RobustPCA(**fixed), random(20_800 * size, 198)),
        "NMF, 361 × 2,429": lambda: (layers.NMF(20, **fixed), random(361, 2429 * size)),
    }[name]()
    return partial(layer.to(device), data)


def _seconds(job: Callable[[], Tensor]) -> float:
    job()  # Loads the kernels, and lets the allocator settle.
    return seconds(job, 0.5)


def _run_job(name: str, size: int, device: torch.device) -> None:
    _job(name, size, device)()


def run(device: torch.device) -> Iterator[Table]:
    growth = Table("Ten times the data, 20 iterations", ["job", "s", "s at 10×", "growth", "MB", "MB at 10×", "growth"])
    for name in (
        "TV denoising, 512²",
        "TV deblurring, 512²",
        "lasso, 4,096 patches",
        "robust PCA, 20,800 × 198",
        "NMF, 361 × 2,429",
    ):
        times = [_seconds(_job(name, size, device)) for size in (1, 10)]
        peaks = [peak_megabytes(_run_job, name, size, device) for size in (1, 10)]
        growth.rows.append([name, *times, times[1] / times[0], *peaks, peaks[1] / peaks[0]])
    yield growth
