"""Keeps a solve on a CPU to the cores that other processes leave free.

Each of its many short operations ends when its last thread does, so one thread that has lost its core stalls them all
for a time slice. OpenMP and MKL keep a count of threads for each calling thread. Only that is lowered, until the call
returns. Where the system does not tell its load, nothing changes.
"""

import ctypes
import math
import os
import threading
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm.kernels.threads import native

# The system counts in hundredths of a second, so the load is a mean over at least this many seconds.
_WINDOW = 0.1
# A core counts as taken once others use this share of it.
_TAKEN = 0.4
# Smaller tensors are left to one thread anyway.
_LARGE = 2**14

_set_openmp = native("omp_set_num_threads", None, ctypes.c_int)
_set_mkl = native("MKL_Set_Num_Threads_Local", ctypes.c_int, ctypes.c_int)
_thread = threading.local()


class Usage(NamedTuple):
    """Seconds so far: on the clock, used by this process, and spent busy and idle by the `cores` that it may run on."""

    clock: float
    own: float
    busy: float = 0
    idle: float = 0
    cores: int = 0

    def free_since(self, before: "Usage") -> float:
        """How many cores other processes have left meanwhile, or ∞ if they have taken none."""
        elapsed, own, busy, idle = (new - old for new, old in zip(self[:4], before[:4], strict=True))
        if self.cores != before.cores or own < 0:
            return math.inf
        # Busy time is only sampled, and idle time leaves out what a hypervisor takes.
        taken = math.floor((min(busy, self.cores * elapsed - idle) - own) / elapsed + 1 - _TAKEN)
        return self.cores - taken if taken > 0 else math.inf


def _usage() -> Usage:
    clock, own = time.monotonic(), time.process_time()
    try:
        names, tick = {f"cpu{core}" for core in os.sched_getaffinity(0)}, os.sysconf("SC_CLK_TCK")
        with open("/proc/stat") as file:
            rows = [list(map(int, row[1:6])) for line in file if (row := line.split(None, 6)) and row[0] in names]
        user, nice, system, idle, waiting = (sum(column) / tick for column in zip(*rows, strict=True))
    except (AttributeError, OSError, ValueError):
        return Usage(clock, own)
    return Usage(clock, own, user + nice + system, idle + waiting, len(rows))


_latest = (_usage(), math.inf)


def _free_cores() -> float:
    global _latest
    before, free = _latest
    if time.monotonic() - before.clock >= _WINDOW:
        _latest = (now := _usage()), (free := now.free_since(before))
    return free


class Crowding:
    """The scope of `give_way`. On leaving it, this thread has its own count again."""

    # The count that the user has set, while the solve gives way, and the one in force.
    most = count = 0
    _mkl = 0

    def __enter__(self) -> None:
        self.before, _thread.crowding = getattr(_thread, "crowding", None), self

    def __exit__(self, *details: Any) -> None:
        self.use(self.most)
        _thread.crowding = self.before

    def use(self, count: int) -> None:
        if count == self.count:
            return
        _set_openmp(count)
        if _set_mkl is not None:
            before = _set_mkl(self._mkl if count == self.most else count)
            self._mkl = before if self.count == self.most else self._mkl
        self.count = count


def give_way(tensors: Iterable[Any]) -> bool:
    """From here on, follow the load, if there is a large tensor on the CPU among these. Returns whether it does.

    The count of threads changes how sums round, so `torch.use_deterministic_algorithms` turns this off.
    """
    scope = getattr(_thread, "crowding", None)
    if scope is None or _set_openmp is None:
        return False
    large = any([isinstance(t, Tensor) and t.numel() >= _LARGE and t.is_cpu for t in tensors])  # noqa: C419
    if large and not scope.most and torch.get_num_threads() > 1 and not torch.are_deterministic_algorithms_enabled():
        scope.most = scope.count = torch.get_num_threads()
        follow_load()
    return scope.most > 0


def follow_load() -> None:
    """Take as many threads as there are free cores now, after `give_way`."""
    if not torch.compiler.is_compiling() and (scope := getattr(_thread, "crowding", None)) is not None and scope.most:
        scope.use(int(max(min(_free_cores(), scope.most), 1)))


def hold_threads() -> None:
    """Undo `give_way`, for code that may be compiled: it would be compiled again for each count of threads."""
    if (scope := getattr(_thread, "crowding", None)) is not None:
        scope.use(scope.most)
        scope.most = scope.count = 0
