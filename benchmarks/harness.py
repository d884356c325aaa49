"""Timing, peak memory and tables, shared by every benchmark.

A benchmark is a module with `run(device: torch.device) -> Iterator[Table]`, listed in `__main__.py`.
"""

import math
import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import torch

from torch_admm._core import extras

Setting = TypeVar("Setting")


@dataclass
class Table:
    """Results that print as Markdown."""

    title: str
    header: Sequence[str]
    rows: list[Sequence[Any]] = field(default_factory=list)

    def __str__(self) -> str:
        rows = [self.header, ["---"] * len(self.header), *self.rows]
        lines = ["| " + " | ".join(_cell(value) for value in row) + " |" for row in rows]
        return "\n".join([f"### {self.title}", "", *lines, ""])


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "not reached"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = _now()
    result = job()
    return _now() - start, result


def seconds(job: Callable[[], Any], budget: float = 1.0) -> float:
    """The best time of a job, repeated for about `budget` seconds. A job that fills the budget runs once."""
    times = [timed(job)[0]]
    while sum(times) < budget and len(times) < 200:
        times.append(timed(job)[0])
    return min(times)


def race(
    job: Callable[[Setting], Any], settings: Iterable[Setting], accurate: Callable[[Any], bool], limit: float = 20.0
) -> tuple[float, Setting | None]:
    """The time of `job` at the first of the ever stricter `settings` whose result is accurate, and that setting.

    The time is infinite if none is, or if a run that is still inaccurate takes over `limit` seconds.
    """
    for setting in settings:
        elapsed, result = timed(lambda: job(setting))  # noqa: B023
        if accurate(result):
            return (elapsed if elapsed > 1 else min(elapsed, seconds(lambda: job(setting)))), setting  # noqa: B023
        if elapsed > limit:
            break
    return math.inf, None


def _peak_growth(job: Callable[..., Any], arguments: tuple[Any, ...]) -> float:
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    job(*arguments)
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated() / 2**20
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10


def peak_megabytes(job: Callable[..., Any], *arguments: Any) -> float:
    """How far a module-level function raises the peak memory of a fresh process, or of its GPU if it uses one."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_admm"])
    with context.Pool(1) as pool:
        return pool.apply(_peak_growth, (job, arguments))


def data_folder() -> Path:
    """The folder of real data sets."""

    folder = os.environ.get("TORCH_ADMM_DATA")
    if not folder:
        raise FileNotFoundError("it needs real data: set TORCH_ADMM_DATA to its folder")
    return Path(folder)


def fewest(
    job: Callable[[int], Any],
    error: Callable[[Any], float],
    target: float,
    count: int = 20,
    limit: float = 20.0,
    repeat: bool = True,
) -> tuple[float, int]:
    """The time of `job` at the fewest iterations, to 10%, whose result is within `target`, and their number.

    The time is infinite if a run that is still inaccurate takes over `limit` seconds.
    """
    low, low_error, high, high_error, best = 0, math.inf, 0, 0.0, math.inf
    while not high or high - low > max(1, 0.1 * high):
        elapsed, result = timed(lambda: job(count))  # noqa: B023
        if (found := error(result)) <= target:
            high, high_error, best = count, max(found, target / 100), elapsed
        elif (elapsed > limit and not high) or not math.isfinite(found):
            return math.inf, count
        else:
            low, low_error = count, found
        # Errors fall like a power of the count, which the next trial assumes.
        if not high:
            count = math.ceil(low * min(4, max(1.1, (low_error / target) ** 0.5), max(1.1, 1.2 * limit / elapsed)))
        else:
            share = math.log(low_error / target) / math.log(low_error / high_error) if low else 1
            guess = low * (high / low) ** share if low else high * (high_error / target) ** 0.5
            count = min(max(round(guess), math.ceil(1.09 * low), low + 1), math.floor(0.91 * high))
            if count <= low:
                break
    return (best if best > 1 or not repeat else min(best, seconds(lambda: job(high), 0.7))), high


def without_kernels(*names: str) -> AbstractContextManager[Any]:
    """Run without these modules of `kernels`. With no name, as if the `fast` extra were missing, as on a GPU."""
    load, modules = extras._imported, {f"torch_admm.kernels.{name}" for name in names}
    return mock.patch.object(extras, "_imported", lambda name: load(name) if names and name not in modules else None)


def floor_seconds(job: Callable[[], Any], operations: Sequence[str]) -> float:
    """The time that a job spends inside the torch operations whose names hold one of these words."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        job()
    events = profile.key_averages()
    return sum(e.self_cpu_time_total for e in events if any(word in e.key for word in operations)) / 1e6
