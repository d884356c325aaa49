"""The inverses of many small Cholesky factors in one launch, each by Gaussian elimination within the registers.

One tile holds what is left of the matrix to the right of the pivot, and the rows of the inverse to its left.
"""

import triton
import triton.language as tl
from torch import Tensor

from torch_admm.kernels.cuda.launching import Value, kernel

# A larger tile would spill.
LARGEST = 64


@triton.jit
def _eliminate(matrices: Value, inverses: Value, n: Value, SIZE: tl.constexpr) -> None:
    lanes = tl.arange(0, SIZE)
    i, j = lanes[:, None], lanes[None, :]
    places, inside = tl.program_id(0).to(tl.int64) * n * n + i * n + j, (i < n) & (j < n)
    tile = tl.load(matrices + places, inside, 0)
    pivots = tl.zeros((SIZE,), tile.dtype)
    for k in range(n):
        row = tl.sum(tl.where(i == k, tile, 0), 0)
        pivot = tl.sum(tl.where(lanes == k, row, 0), 0)
        pivots = tl.where(lanes == k, pivot, pivots)
        # By symmetry, the row also gives the column below the pivot.
        factors = tl.where(lanes > k, row / pivot, 0)[:, None]
        tile = tl.where(j == k, 0, tile) - factors * tl.where(lanes == k, 1, row)[None, :]
    scales = tl.where(pivots > 0, 1 / tl.sqrt(pivots), float("nan"))[:, None]
    tl.store(inverses + places, tl.where(j < i, tile * scales, tl.where(j == i, scales, 0)), inside)


@kernel(warps=1)
def _invert_small(matrices: Value, inverses: Value, n: Value, SIZE: tl.constexpr) -> None:
    _eliminate(matrices, inverses, n, SIZE)


@kernel(warps=4)
def _invert(matrices: Value, inverses: Value, n: Value, SIZE: tl.constexpr) -> None:
    _eliminate(matrices, inverses, n, SIZE)


def inverse_factors(matrices: Tensor) -> Tensor:
    """L⁻¹ for each symmetric LLᵀ. Where there is none, its diagonal has a NaN."""
    (batch, n, _), inverses = matrices.shape, matrices.new_empty(matrices.shape)
    size = max(16, triton.next_power_of_2(n))
    (_invert if size == LARGEST else _invert_small)(batch, (matrices.contiguous(), inverses), (n, size))
    return inverses
