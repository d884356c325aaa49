"""What the engine costs: memory against iterations, a tiny call, and the import."""

import compileall
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from benchmarks.harness import Table, peak_megabytes, seconds
from benchmarks.images import cosine_dictionary
from torch_admm import layers

_IMPORT = "import time, torch; start = time.perf_counter(); import torch_admm; print(time.perf_counter() - start)"


def _train_step(iterations: int, backward: str, device: torch.device) -> None:
    torch.manual_seed(0)
    A, weight = cosine_dictionary(), nn.Parameter(torch.tensor(0.3))
    layer = layers.Lasso(A, weight, tol=0, max_iter=iterations, backward=backward, on_failure="ignore").to(device)
    layer(torch.randn(256, 64, device=device)).square().sum().backward()


def run(device: torch.device) -> Iterator[Table]:
    counts = (10, 100, 1000)
    rows: list[Any] = [
        [mode, *(peak_megabytes(_train_step, k, mode, device) for k in counts)] for mode in ("implicit", "unrolled")
    ]
    yield Table("Peak memory of forward and backward, MB", ["backward", *(f"{k} iterations" for k in counts)], rows)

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
