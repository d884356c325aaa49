"""A solve beside busy processes, as a training job's data loaders are, and a solve on ten times the data."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import Table, peak_megabytes, seconds, timed, without_kernels
from benchmarks.images import cosine_dictionary
from torch_admm import layers

_SECONDS = 0.7


@contextmanager
def _busy(count: int) -> Iterator[None]:
    # They end by themselves, should this process be killed.
    spin = "import time\nend = time.monotonic() + 60\nwhile time.monotonic() < end: pass"
    processes = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _typical(job: Callable[[], Any], threads: int) -> float:
    """The median time, since under load the best is that of a lucky run."""
    before, times, end = torch.get_num_threads(), list[float](), time.monotonic() + _SECONDS
    torch.set_num_threads(threads)
    try:
        while len(times) < 3 or time.monotonic() < end:
            times.append(timed(job)[0])
    finally:
        torch.set_num_threads(before)
    return median(times)


def _holding_threads(job: Callable[[], Any]) -> None:
    torch.use_deterministic_algorithms(True)
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    try:
        job()
    finally:
        torch.use_deterministic_algorithms(False)
        torch.utils.deterministic.fill_uninitialized_memory = True  # type: ignore[attr-defined]


def _in_torch(job: Callable[[], Any]) -> None:
    with without_kernels():
        job()


def _crowded() -> Table:
    torch.manual_seed(0)
    denoise = partial(layers.TVDenoise(0.1, tol=0, max_iter=30), torch.rand(512, 512))
    jobs: dict[str, Callable[[], Any]] = {"TV denoising": denoise, "no kernel": partial(_in_torch, denoise)}
    threads = torch.get_num_threads()
    header = ["busy processes", "job", "one thread, s", f"{threads} threads, s", "ratio", "ratio if it keeps them"]
    table = Table("30 iterations on 512² beside busy processes", header)
    for job in jobs.values():
        _holding_threads(job)
    for count in (0, threads // 2, 3 * threads // 2):
        with _busy(count):
            for name, job in jobs.items():
                one, several = (_typical(job, n) for n in (1, threads))
                held = timed(partial(_holding_threads, job))[0]
                table.rows.append([count, name, one, several, several / one, held / one])
    return table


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


def _growth(device: torch.device) -> Table:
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
    return growth


def run(device: torch.device) -> Iterator[Table]:
    if device.type == "cpu":
        yield _crowded()
    yield _growth(device)
