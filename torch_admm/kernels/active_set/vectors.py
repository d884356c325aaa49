"""The kernel's innermost loops.

The tile is written in LLVM's vectors, because LLVM does not keep a tile of scalar code in registers. Any CPU runs them,
in as many pieces as it needs.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from torch_admm.kernels.jit import compiled

LANES = 8
# A tile of this many rows and columns stays in registers. A matrix needs as many spare rows and columns.
ROWS, COLUMNS = 4, 16

_INDEX, _VECTOR = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract",)


@compiled
def axpy4(target: ndarray, scales: tuple[float, ...], s0: ndarray, s1: ndarray, s2: ndarray, s3: ndarray) -> None:
    for j in range(len(target)):
        target[j] += scales[0] * s0[j] + scales[1] * s1[j] + scales[2] * s2[j] + scales[3] * s3[j]


@compiled
def dot4(first: ndarray, s0: ndarray, s1: ndarray, s2: ndarray, s3: ndarray) -> tuple[float, ...]:
    t0 = t1 = t2 = t3 = 0.0
    for j in range(len(first)):
        t0, t1, t2, t3 = t0 + first[j] * s0[j], t1 + first[j] * s1[j], t2 + first[j] * s2[j], t3 + first[j] * s3[j]
    return t0, t1, t2, t3


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lanes(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


@intrinsic
def update_tile(context: Any, matrix: Any, row: Any, column: Any, first: Any, last: Any) -> Any:
    """M[row + i, column + j] −= Σ M[k, row + i]·M[k, column + j] over first ≤ k < last, for one tile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, (row, column, first, last) = (
            context.make_array(signature.args[0])(context, builder, arguments[0]),
            arguments[1:],
        )
        stride = builder.extract_value(array.shape, 1)

        def entry(i: Any, j: Any) -> Any:
            return builder.gep(array.data, [builder.add(builder.mul(i, stride), j)])

        def line(i: Any) -> list[Any]:
            return [_lanes(builder, entry(i, column), _INDEX(offset)) for offset in range(0, COLUMNS, LANES)]

        rows = [builder.add(row, _INDEX(i)) for i in range(ROWS)]
        sums = [[cgutils.alloca_once_value(builder, builder.load(part, align=8)) for part in line(i)] for i in rows]
        with cgutils.for_range(builder, last, start=first) as loop:
            right = [builder.load(part, align=8) for part in line(loop.index)]
            for i, totals in zip(rows, sums, strict=True):
                left = _splat(builder, builder.load(entry(loop.index, i)))
                for total, values in zip(totals, right, strict=True):
                    product = builder.fmul(left, values, flags=_FLAGS)
                    builder.store(builder.fsub(builder.load(total), product, flags=_FLAGS), total)
        for i, totals in zip(rows, sums, strict=True):
            for total, part in zip(totals, line(i), strict=True):
                builder.store(builder.load(total), part, align=8)

    return numba.void(matrix, numba.int64, numba.int64, numba.int64, numba.int64), generate
