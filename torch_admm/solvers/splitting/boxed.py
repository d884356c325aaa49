"""Douglas-Rachford splitting of a quadratic and a box, on plain tensors."""

import contextlib

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.extras import KernelError, triton_for
from torch_admm.linalg.dense import transposed_times


def box_steps(
    matrix: Tensor, free: Tensor, low: Tensor, high: Tensor, point: Tensor, relaxation: float, count: int
) -> Tensor:
    """The last of `count` reflected points 2u − s from s = `point`, where u = s + (free − s)·matrix.

    `point` is `(B, n)`, and the others have a first axis of 1 or B. It never waits for the device.
    """
    dense = triton_for(point, "dense") if count and plain(matrix, free, low, high, point) else None
    if dense is not None and dense.pays(len(point), *matrix.shape[1:]):
        rate = point.new_full((1,), relaxation)
        with contextlib.suppress(KernelError):
            _, s, u, _ = dense.steps(point, matrix, free, None, (dense.BOX.value, low, high), rate, rate, count)
            return torch.lerp(s, u, 2.0)
    reflected = point
    for _ in range(count):
        move = transposed_times(matrix, free - point)
        reflected = point.add(move, alpha=2)
        point = point.add(reflected.clamp(low, high).sub_(point).sub_(move), alpha=relaxation)
    return reflected
