"""The nodes that tensor operations make, with their shapes worked out and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import anywhere, readable
from torch_admm._core.tensors import Shape
from torch_admm._core.term import Term, as_tensor
from torch_admm.modelling.graph import Mapped, Node
from torch_admm.modelling.maps import Gather, Reshape, Total
from torch_admm.operators import Diagonal, LeftProduct, Matrix, Operator, RightProduct, as_operator


def layout_of(module: Term, ndim: int) -> tuple[int, bool]:
    """The number of samples that a module's data have, or 1, and whether any is complex."""
    batch, is_complex = 1, False
    for datum in module.data(ndim):
        batch = datum.tensor.shape[0] if datum.batched else batch
        is_complex = is_complex or datum.tensor.is_complex()
    return batch, is_complex


def applied(operator: Operator, node: Node) -> Node:
    shape = tuple(operator.output_shape(node.shape))
    batch, is_complex = layout_of(operator, len(node.shape) + 1)
    return Mapped(operator, node, shape, batch, is_complex or operator.makes_complex)


def reshaped(node: Node, shape: Shape) -> Node:
    return node if shape == node.shape else Mapped(Reshape(node.shape, shape), node, shape)


def positions_of(node: Node) -> Tensor:
    return torch.arange(node.size, device="cpu").reshape(node.shape)


def gathered(node: Node, index: Tensor, positions: Tensor) -> Node:
    """The entries of a node at `index`. Where that is all its `positions` in order, only the shape changes."""
    if not index.numel():
        raise ValueError("the result has no entries")
    if index.numel() == node.size and index.equal(positions.reshape(index.shape)):
        return reshaped(node, tuple(index.shape))
    return Mapped(Gather(node.shape, index), node, tuple(index.shape))


def rearranged(node: Node, change: Callable[[Tensor], Tensor]) -> Node:
    """The node after torch code that only moves, drops or repeats entries. Run on their positions, it tells how."""
    positions = positions_of(node)
    return gathered(node, change(positions), positions)


def broadcast(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else rearranged(node, lambda positions: positions.expand(shape))


def common_shape(first: Shape, second: Shape) -> Shape:
    if first == second:
        return first
    try:
        return np.broadcast_shapes(first, second)
    except ValueError:
        raise ValueError(f"the shapes {first} and {second} do not broadcast") from None


def shape_with(node: Node, data: Any) -> Shape:
    """The shape that a node takes on meeting data, whose first axis is the batch's if it has more than the node."""
    if not isinstance(data, Tensor):
        return node.shape
    if node.shape and data.ndim > len(node.shape) + 1:
        raise ValueError(
            f"data of shape {tuple(data.shape)} meet an expression of shape {node.shape}, but may have only one more "
            "axis, which is the batch's. Otherwise give the expression that axis too, as in x[None]"
        )
    if not node.shape and _is_symmetric(data):
        raise ValueError(
            f"beside a scalar, the first axis of data of shape {tuple(data.shape)} is the batch's, but these are a "
            "symmetric matrix. For a multiple of it write t.reshape(1, 1), and for one row a sample t.reshape(1)"
        )
    return common_shape(node.shape, tuple(data.shape[data.ndim > len(node.shape) :]))


def _is_symmetric(data: Tensor) -> bool:
    """Whether data are a symmetric matrix that is not constant, as in t * torch.eye(n), and so hardly a batch."""
    square = data.ndim == 2 and data.shape[0] == data.shape[1] > 1
    return square and readable(data) and not anywhere(data != data.mH) and anywhere(data != data[0, 0])


class Reciprocal(Operator):
    """Stands for x ↦ x / divisor. Each solve makes it a `Diagonal`, since the divisor may be learned."""

    divisor: Tensor

    def __init__(self, divisor: Tensor) -> None:
        super().__init__()
        self.register_data("divisor", divisor)

    def output_shape(self, shape: Shape) -> Shape:
        return shape


def matrix_product(node: Node, matrix: Any, on_left: bool) -> Node:
    if hasattr(matrix, "tocoo") or (isinstance(matrix, Tensor) and matrix.layout != torch.strided):
        if not on_left:
            return applied(as_operator(matrix.T if hasattr(matrix, "tocoo") else matrix.t()), node)
        if len(node.shape) == 1:
            return applied(as_operator(matrix), node)
        return rearranged(applied(as_operator(matrix), rearranged(node, lambda t: t.mT)), lambda t: t.mT)
    matrix, axis = as_tensor("A matrix", matrix), -2 if on_left and len(node.shape) > 1 else -1
    if matrix.ndim not in (1, 2, 3):
        raise ValueError(f"a matrix is (m, n), or (B, m, n) with one for each sample, but got {tuple(matrix.shape)}")
    if (size := matrix.shape[-1 if on_left or matrix.ndim == 1 else -2]) != node.shape[axis]:
        side = "entries" if matrix.ndim == 1 else "columns" if on_left else "rows"
        raise ValueError(f"the data have {size} {side}, but the expression has shape {node.shape}")
    if matrix.ndim > 1:
        return applied((RightProduct if not on_left else Matrix if axis == -1 else LeftProduct)(matrix), node)
    # The vector is kept as it was given, since a view of a Parameter would not be one.
    turned = node if axis == -1 else rearranged(node, lambda t: t.mT)
    total = Total(turned.shape, (-1,), False)
    return Mapped(total, applied(Diagonal(matrix), turned), total.after)
