"""Checks the arguments of `QP`, and gives each one batch axis."""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import untracked_derivatives
from torch_admm._core.binding import common_dtype
from torch_admm._core.tensors import Shape
from torch_admm.layers._leading import broadcast, flatten
from torch_admm.operators import Operator, SparseMatrix


class Arguments(NamedTuple):
    """`q` is `(B, n)`. The other tensors have a first axis of B, or of 1 where they are shared.

    Attributes:
        rows: The shape of A's output for one sample. `l` and `u` have it flattened.
        leading: The leading axes that B stands for.
    """

    P: Tensor | Operator
    q: Tensor
    A: Tensor | Operator | None
    l: Tensor
    u: Tensor
    rows: Shape
    leading: Shape


def checked(P: Any, q: Any, A: Any, l: Any, u: Any) -> Arguments:
    P, A = _matrix("P", P), None if A is None else _matrix("A", A)
    if not isinstance(q, Tensor):
        raise TypeError(f"q must be a tensor, but got {type(q).__name__}. Use torch.as_tensor.")
    if q.ndim == 0:
        raise ValueError("q must have shape (..., n), but has no axis.")
    q = q if q.layout == torch.strided else q.to_dense()
    n = q.shape[-1]
    if not n:
        raise ValueError(f"q must have at least one variable on its last axis, but has shape {tuple(q.shape)}.")
    if isinstance(P, Tensor) and P.shape[-1] != P.shape[-2]:
        raise ValueError(f"P must be square, but has shape {tuple(P.shape)}, where q has shape {tuple(q.shape)}.")
    if _image("P", P, q) != (n,):
        raise ValueError(f"P must map the {n} entries of q to as many, but gives shape {_image('P', P, q)}.")
    rows = (n,) if A is None else _image("A", A, q)
    m = math.prod(rows)

    given = (("P", P, 2), ("q", q, 1), ("A", A, 2), ("l", l, 1), ("u", u, 1))
    tensors, device = [entry for entry in given if isinstance(entry[1], Tensor)], q.device
    for name, operator, _ in given[0:3:2]:
        if isinstance(operator, Operator):
            tensors += [(name, d.tensor, d.ndim - 1) for d in operator.data(2) if d.declared]
    leading: Shape = ()
    for name, t, event in tensors:
        if t.is_complex():
            raise TypeError(f"{name} must be real, but has dtype {t.dtype}.")
        if t.device != device and (t.ndim or t.device.type != "cpu"):
            raise ValueError(f"{name} is on {t.device}, but q is on {q.device}. Move them to one device.")
        if t.ndim > event:
            leading = broadcast(leading, tuple(t.shape[: t.ndim - event]), name, tensors)
    dtype = common_dtype([t for _, t, _ in tensors])

    def flat_bound(name: str, bound: Any, absent: float) -> Tensor:
        if not isinstance(bound, Tensor) and (bound is None or isinstance(bound, Real)):
            # Filling would raise for a number beyond the dtype's range.
            value = absent if bound is None else float(bound)
            value = math.copysign(math.inf, value) if abs(value) > torch.finfo(dtype).max else value
            return torch.full((1, m), value, dtype=dtype, device=q.device)
        if not isinstance(bound, Tensor):
            raise TypeError(f"{name} must be a tensor, a number or None, but got {type(bound).__name__}.")
        if bound.ndim and bound.shape[-1] not in (1, m):
            other = f"q has {n} (A is None)" if A is None else f"A has {m} rows"
            raise ValueError(f"{name} has {bound.shape[-1]} entries on its last axis, but {other}.")
        if bound.shape[-1:] != (m,):
            bound = bound.to(device).expand(*bound.shape[:-1], m)
        return _folded(bound, 1, leading, dtype)

    def flat_matrix(name: str, matrix: Any) -> Any:
        if isinstance(matrix, Tensor):
            return _folded(matrix, 2, leading, dtype) if matrix.layout == torch.strided else _sparse(matrix, leading)
        if matrix is not None and len(leading) > 1 and any(d.batched for d in matrix.data(2)):
            raise ValueError(f"{name} differs by sample, so the inputs need one leading axis, but have {leading}.")
        return matrix

    l, u = flat_bound("l", l, -math.inf), flat_bound("u", u, math.inf)
    return Arguments(
        flat_matrix("P", P),
        flatten(q if q.dtype == dtype else q.to(dtype), 1, leading),
        flat_matrix("A", A),
        l,
        u,
        rows,
        leading,
    )


def _matrix(name: str, matrix: Any) -> Tensor | Operator:
    if isinstance(matrix, Tensor) and matrix.ndim >= 2:
        return matrix
    if hasattr(matrix, "tocoo"):
        return SparseMatrix(matrix)
    if not isinstance(matrix, Tensor | Operator):
        raise TypeError(
            f"{name} must be a tensor or an operator, but got {type(matrix).__name__}. Use torch.as_tensor."
        )
    if isinstance(matrix, Tensor):
        raise ValueError(f"{name} must be a matrix, with at least 2 axes, but has shape {tuple(matrix.shape)}.")
    return matrix


def _image(name: str, matrix: Tensor | Operator, q: Tensor) -> Shape:
    """The shape of the matrix times one sample of q."""
    n = q.shape[-1]
    if isinstance(matrix, Operator):
        try:
            return tuple(matrix.output_shape((n,)))
        except ValueError as error:
            raise ValueError(f"{name} does not fit q, which has {n} entries on its last axis. {error}") from None
    if matrix.shape[-1] != n:
        raise ValueError(
            f"{name} has {matrix.shape[-1]} columns, but q has {n} entries on its last axis: "
            f"their shapes are {tuple(matrix.shape)} and {tuple(q.shape)}."
        )
    return (matrix.shape[-2],)


def _folded(tensor: Tensor, event: int, leading: Shape, dtype: torch.dtype) -> Tensor:
    """One batch axis, of 1 where the samples share the tensor. `expand` shares it too, unless each needs a gradient."""
    tensor, axes = tensor if tensor.dtype == dtype else tensor.to(dtype), tensor.ndim - event
    if not axes:
        return tensor.unsqueeze(0)
    if axes == 1 and tensor.shape[0] == 1:
        return tensor
    if not tensor.requires_grad and tensor.numel() and not any(tensor.stride()[:axes]) and _plain():
        tensor = tensor[(0,) * axes]
    return flatten(tensor, event, leading, shared=True)


def _plain() -> bool:
    return not (untracked_derivatives() or torch.compiler.is_compiling())


def _sparse(matrix: Tensor, leading: Shape) -> SparseMatrix:
    """The operator of a sparse tensor. Samples share one pattern: the union of theirs."""
    if matrix.ndim == 2:
        return SparseMatrix(matrix)
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse()).coalesce()
    *samples, rows, columns = matrix.indices()
    height, width = matrix.shape[-2:]
    places, slots = torch.unique(rows * width + columns, return_inverse=True)
    values = matrix.values().new_zeros(*matrix.shape[:-2], len(places)).index_put((*samples, slots), matrix.values())
    index = torch.stack([places // width, places % width])
    pattern = torch.sparse_coo_tensor(index, torch.ones_like(places), (height, width), check_invariants=False)
    return SparseMatrix(pattern, flatten(values, 1, leading, shared=True).squeeze(0))
