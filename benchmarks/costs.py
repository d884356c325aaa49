"""What the engine costs: memory against iterations, growth with size, a tiny call, and the import."""

import compileall
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import Table, peak_megabytes, seconds
from benchmarks.images import cosine_dictionary
from torch_admm import layers

_IMPORT = "import time, torch; start = time.perf_counter(); import torch_admm; print(time.perf_counter() - start)"


def _train_step(iterations: int, backward: str, device: torch.device) -> None:
    torch.manual_seed(0)
    A, weight = cosine_dictionary(), nn.Parameter(torch.tensor(0.3))
    layer = layers.Lasso(A, weight, tol=0, max_iter=iterations, backward=backward, on_failure="ignore").to(device)
    layer(torch.randn(256, 64, device=device)).square().sum().backward()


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
    counts = (10, 100, 1000)
    rows: list[Any] = [
        [mode, *(peak_megabytes(_train_step, k, mode, device) for k in counts)] for mode in ("implicit", "unrolled")
    ]
    yield Table("Peak memory of forward and backward, MB", ["backward", *(f"{k} iterations" for k in counts)], rows)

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

    A, b = torch.eye(2, device=device), torch.ones(2, device=device)
    tiny = Table("Fixed costs, ms", ["what", "ms"])
    for step in ("auto", 1.0):
        one, many = (seconds(partial(layers.Lasso(A, 0.1, step=step, tol=0, max_iter=k), b), 0.3) for k in (1, 101))
        tiny.rows.append(
            [f"a 2 × 2 lasso with step={step!r}, besides its iterations", 1e3 * (one - (many - one) / 100)]
        )
    tiny.rows.append(["each of its iterations", 10 * (many - one)])
    # An installed package has its bytecode, which a checkout may lack.
    compileall.compile_dir(Path(layers.__file__).parents[1], quiet=1)
    imports = [float(subprocess.check_output([sys.executable, "-c", _IMPORT])) for _ in range(3)]
    tiny.rows.append(["import torch_admm, after torch", 1e3 * min(imports)])
    yield tiny
