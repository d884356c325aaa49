"""One table for a device, in under five minutes: QPs, the ten problems, a lasso, TV and an unrolled network.

It needs no data files, and runs beside whichever peers are installed. A call is a forward and a backward pass at
default settings. Its time is the best after three calls, since a repeated call may be captured in a CUDA graph. Calls
that take seconds get fewer. The answers and gradients of the first and the last call are checked on three samples, and
a wrong one's time does not count. `JOBS` selects rows by words of their names, as in `JOBS=QP,lasso`.
"""

import contextlib
import gc
import math
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.harness import Table, timed
from benchmarks.problem_set import Data, Draw
from benchmarks.short_set import JOBS, Entrant, Task

_WARM_UPS, _MOST_CALLS = 3, 30
# In seconds: the timed calls of an entrant, all its calls, the longest call to start, and when no more is started.
_TIMED, _ALL_CALLS, _LONGEST_CALL, _DEADLINE = 0.25, 3.0, 15.0, 255.0


class Reference(NamedTuple):
    """Some samples' answers, and the answers' derivatives along one random change of the data, at two spacings."""

    samples: list[int]
    x: Tensor
    change: Data
    slopes: Tensor


class Result(NamedTuple):
    first: float
    best: float
    errors: tuple[float, float]
    right: bool


def _reference(task: Task) -> Reference:
    batch = len(task.data[0])
    samples = [0, batch // 2, batch - 1]
    data, draw = [datum[samples].cpu().double() for datum in task.data], Draw(len(samples), 2)
    change = tuple(datum.square().mean().sqrt() * draw.normal(*datum.shape[1:]) for datum in data)
    # A wide spacing may cross a kink, and a narrow one magnifies the reference's own error.
    spacings = [task.spacing, task.spacing / 30]
    steps = [0, *spacings, *(-spacing for spacing in spacings)]
    moved = tuple(torch.cat([datum + h * d for h in steps]) for datum, d in zip(data, change, strict=True))
    x, ahead, behind = task.exact(samples * len(steps), moved).unflatten(0, (len(steps), -1)).split([1, 2, 2])
    return Reference(samples, x[0], change, (ahead - behind) / (2 * x.new_tensor(spacings)[:, None, None]))


def _errors(reference: Reference, weights: Tensor, x: Tensor, gradients: Data) -> tuple[float, float]:
    """Those of the worst sample. A gradient is held against the spacing that suits it best."""
    x, weights, *parts = (t[reference.samples].cpu().double() for t in (x, weights, *gradients))
    found = sum((part * d).reshape(len(x), -1).sum(1) for part, d in zip(parts, reference.change, strict=True))
    terms = reference.slopes * weights
    # The terms' sum may cancel, so their norm is the scale. An answer that does not move has its own size for one.
    scale = terms.norm(dim=2).maximum(terms.sum(2).abs()) + 1e-3 * reference.x.norm(dim=1)
    errors = (x - reference.x).norm(dim=1) / reference.x.norm(dim=1), ((found - terms.sum(2)).abs() / scale).amin(0)
    answer, gradient = (float(error.max().nan_to_num(math.inf)) for error in errors)
    return answer, gradient


def _measure(entrant: Entrant, task: Task, reference: Reference) -> Result:
    data = task.data
    weights = Draw(len(data[0]), 3).normal(reference.x.shape[1]).to(data[0])

    def call() -> tuple[Tensor, Data]:
        leaves = [datum.detach().requires_grad_() for datum in data]
        x = entrant.solve(*leaves)
        gradients = torch.autograd.grad(x, [*leaves, *entrant.parameters], weights.to(x.device), allow_unused=True)
        return x.detach(), gradients[: len(leaves)]

    first, found = timed(call)
    errors = _errors(reference, weights, *found)
    times: list[float] = []
    while sum(times) < _ALL_CALLS and sum(times[_WARM_UPS - 1 :]) < _TIMED and len(times) < _MOST_CALLS:
        elapsed, found = timed(call)
        times.append(elapsed)
    answer, gradient = map(max, errors, _errors(reference, weights, *found))
    right = answer <= task.limits[0] and gradient <= task.limits[1]
    return Result(first, min(times[_WARM_UPS - 1 :] or times), (answer, gradient), right)


def _failure(error: Exception) -> str:
    print(f"{type(error).__name__}: {error}", file=sys.stderr)
    return (
        "out of memory" if isinstance(error, torch.OutOfMemoryError | MemoryError) else f"fails: {type(error).__name__}"
    )


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.3g}'):,g}"


def _cells(result: Result | str) -> list[str]:
    if isinstance(result, str):
        return [result, "", ""]
    best = _milliseconds(result.best) if result.right else f"wrong ({_milliseconds(result.best)})"
    return [best, _milliseconds(result.first), ", ".join(f"{error:.0e}" for error in result.errors)]


def _row(make: Callable[[], Task], pace: dict[str, float], deadline: float) -> list[str]:
    """The cells of a job at one batch size. It updates `pace`, each entrant's seconds a sample."""
    if time.monotonic() > deadline:
        return ["out of time"]
    try:
        task = make()
        reference, batch = _reference(task), len(task.data[0])
    except Exception as error:
        return [f"no reference, {_failure(error)}"]
    results: list[Result | str] = []
    for name, build in task.entrants.items():
        if batch * pace.get(name, 0) > min(_LONGEST_CALL, (deadline - time.monotonic()) / 2):
            results.append("too slow to try")
            continue
        try:
            results.append(result := _measure(build(), task, reference))
            pace[name] = result.best / batch
        except Exception as error:
            results.append(_failure(error))
    cells = [*_cells(results[0]), task.reference]
    if len(results) > 1:
        times = [result.best for result in results if isinstance(result, Result) and result.right]
        cells += [[*task.entrants][1], *_cells(results[1]), f"{times[1] / times[0]:.3g}" if len(times) > 1 else ""]
    return cells


def _name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{platform.machine()} CPU, {torch.get_num_threads()} threads" if device.type == "cpu" else str(device)


def run(device: torch.device) -> Iterator[Table]:
    words, deadline = os.environ.get("JOBS", "").split(","), time.monotonic() + _DEADLINE
    rows: dict[tuple[str, int], list[str]] = {
        (name, batch): [] for name, (_, batches) in JOBS.items() for batch in batches if any(w in name for w in words)
    }
    if not rows:
        raise ValueError(f"JOBS matches no job; choose from {'; '.join(JOBS)}.")
    paces: dict[str, dict[str, float]] = {name: {} for name in JOBS}
    # Every job's smallest batch comes first, so that a slow device loses only large ones to the deadline.
    for name, batch in sorted(rows, key=lambda row: JOBS[row[0]][1].index(row[1])):
        print(f"{name}, batch {batch:,}", file=sys.stderr, flush=True)
        # The errors say more than the peers' warnings, and what they print would spoil the table.
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(sys.stderr):
            rows[name, batch] = _row(partial(JOBS[name][0], batch, device), paces[name], deadline)
        gc.collect()
    each = ["ms", "first call", "errors"]
    header = ["job", "batch", *each, "reference", "peer", *each, "ratio"]
    table = Table(f"{_name(device)}, torch {torch.__version__}: forward and backward", header)
    for (name, batch), cells in rows.items():
        table.rows.append([name, f"{batch:,}", *cells, *[""] * (len(header) - 2 - len(cells))])
    yield table
