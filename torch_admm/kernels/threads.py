"""Runs a job that releases the GIL on several threads.

Numba's own pools abort the process after a fork, or when two threads call at once. New threads would compete with
PyTorch's, which spin for milliseconds after each operation. So the job runs on PyTorch's, where they can be reached.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator

import torch

from torch_admm._core.internals import library_path

# A task ignores the pointer that it is given.
_Task = ctypes.CFUNCTYPE(None)


def _parallel_region() -> Callable[..., None] | None:
    """The function that runs a task on PyTorch's threads, or None where those are not GNU OpenMP's."""
    try:
        function = ctypes.CDLL(library_path()).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return function


_openmp = _parallel_region()


def in_parallel(job: Callable[[int], None], count: int) -> None:
    """Call `job(k)` for each k below `count`."""
    if count == 1:
        return job(0)
    waiting, failures = iter(range(count)), []

    def work() -> Iterator[None]:
        # An exception can't cross the C frames. A function could be interrupted before its `try`, where a generator
        # resumes within it.
        try:
            yield
            for k in waiting:
                job(k)
        except BaseException as error:
            failures.append(error)

    workers = [work() for _ in range(count if _openmp is None else torch.get_num_threads())]
    for worker in workers:
        next(worker)
    task = map(list, workers).__next__
    if _openmp is not None:
        _openmp(_Task(task), None, len(workers), 0)
    else:
        helpers = [threading.Thread(target=task) for _ in range(count - 1)]
        for helper in helpers:
            helper.start()
        task()
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]


def in_shares(job: Callable[[int, int], None], total: int) -> None:
    """Call `job(start, stop)` on each thread's share of `range(total)`."""
    count = max(min(torch.get_num_threads(), total), 1)
    in_parallel(lambda k: job(k * total // count, (k + 1) * total // count), count)
