"""Products with a sparse matrix."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.host import readable
from torch_admm._core.internals import uncoalesced_values
from torch_admm._core.sources import following
from torch_admm._core.tensors import Shape, padded
from torch_admm.linalg.arrays import product_dtype, squared, widened
from torch_admm.linalg.gram import Gram, MatvecGram, diagonal_gram
from torch_admm.operators.base import Operator


class SparseMatrix(Operator):
    """x ↦ A·x on the last axis, for a sparse `(m, n)` matrix. Gradients reach the stored entries only.

    Args:
        A: A sparse tensor of any layout, or a SciPy sparse matrix.
        values: `(nnz,)` or `(B, nnz)`, to learn the entries or to give each sample its own. They replace those of A, in
            row-major order.

    Examples:
        >>> A = SparseMatrix(torch.tensor([[0.0, 2.0], [0.0, 0.0]]).to_sparse())
        >>> A(torch.ones(1, 2))
        tensor([[2., 0.]])
    """

    values: Tensor
    rows: Tensor
    columns: Tensor

    def __init__(self, A: Any, values: Any = None) -> None:
        super().__init__()
        given = A
        if hasattr(A, "tocoo"):
            A = A.tocoo()
            with torch.device("cpu"):
                places = torch.tensor(np.stack([A.row, A.col]), dtype=torch.int64)
                A = torch.sparse_coo_tensor(places, torch.tensor(A.data), A.shape, check_invariants=True)
        if not isinstance(A, Tensor) or A.ndim != 2:
            got = f"shape {tuple(A.shape)}" if isinstance(A, Tensor) else type(A).__name__
            raise ValueError(f"SparseMatrix needs a sparse matrix of shape (m, n), but got {got}.")
        self.size, (places, entries) = (A.shape[0], A.shape[1]), _stored(A)
        # The compiler takes no view of a sparse tensor.
        self.register_buffer("rows", places[0].clone())
        self.register_buffer("columns", places[1].clone())
        entries = entries.clone()
        if values is None and hasattr(given, "tocoo"):
            entries = following(entries, given)
        self.register_data("values", entries if values is None else values)
        if self.values.ndim not in (1, 2) or self.values.shape[-1] != len(self.rows):
            raise ValueError(f"values has shape {tuple(self.values.shape)}, but A has {len(self.rows)} stored entries.")

    @classmethod
    def _of_entries(cls, size: tuple[int, int], rows: Tensor, columns: Tensor, values: Tensor) -> Self:
        """From entries that are in row-major order, each place once. They are not checked."""
        matrix = cls.__new__(cls)
        Operator.__init__(matrix)
        matrix.size = size
        matrix._buffers.update(rows=rows, columns=columns)
        matrix.register_data("values", values)
        return matrix

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, adjoint=True)

    def _times(self, x: Tensor, adjoint: bool) -> Tensor:
        shape = self._resized(tuple(x.shape[1:]), adjoint)
        x = x.to(product_dtype(self.values, x))
        values = (self.values.conj() if adjoint else self.values).to(x.dtype)
        targets, sources = (self.columns, self.rows) if adjoint else (self.rows, self.columns)
        # Sorting for the compressed form pays only in a solve, which keeps it.
        if self._memo is not None and values.ndim == 1 and plain(x, values) and readable(x) and x.numel():
            name = f"compressed {adjoint} {x.dtype}"
            matrix = self.cached(name, lambda: _compressed(targets, sources, values, shape[-1], x.shape[-1]))
            flat = x.reshape(-1, x.shape[-1])
            product = matrix @ flat[0] if len(flat) == 1 else (matrix @ flat.mT).mT
            return product.reshape(x.shape[0], *shape)
        if values.ndim == 2:
            values = values.reshape(len(values), *(1,) * (x.ndim - 2), values.shape[1])
        products = values * x.index_select(-1, sources)
        return products.new_zeros(products.shape[0], *shape).index_add(-1, targets, products)

    def _resized(self, shape: Shape, adjoint: bool) -> Shape:
        given, taken = self.size[::-1] if adjoint else self.size
        if not shape or shape[-1] != taken:
            side = "rows" if adjoint else "columns"
            raise ValueError(f"The matrix has {taken} {side}, but a sample has shape {tuple(shape)}.")
        return (*shape[:-1], given)

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 2

    def input_shape(self, output: Shape | None = None) -> Shape:
        return (self.size[1],) if output is None else self._resized(output, True)

    def output_shape(self, shape: Shape) -> Shape:
        return self._resized(shape, False)

    def _gram(self, like: Tensor) -> Gram:
        squares = padded(squared(widened(self.values.detach(), like)), 2)
        diagonal = squares.new_zeros(len(squares), self.size[1]).index_add(1, self.columns, squares)
        jacobi = diagonal_gram(diagonal.reshape(len(squares), *(1,) * (like.ndim - 2), self.size[1]), like)
        return MatvecGram(lambda x: self.adjoint(self(x)), self._shared(like.ndim), jacobi)


def _stored(A: Tensor) -> tuple[Tensor, Tensor]:
    """The places and the values of a matrix's entries, in row-major order. A meta tensor tells only how many."""
    if A.is_meta and A.layout != torch.strided:
        entries = (uncoalesced_values(A) if A.is_sparse else A.values()).flatten()
        return entries.new_empty(2, len(entries), dtype=torch.int64), entries
    A = (A if A.is_sparse else A.to_sparse()).coalesce()
    # An export takes no view of a sparse tensor.
    return A.indices().detach(), A.values() if A.requires_grad else A.values().detach()


def _compressed(targets: Tensor, sources: Tensor, values: Tensor, rows: int, columns: int) -> Tensor:
    targets, order = targets.sort(stable=True)
    starts = torch.searchsorted(targets, torch.arange(rows + 1, device=targets.device))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        entries = values.detach()[order].resolve_conj()
        # MKL would narrow the indices at each product.
        kind = torch.int32 if max(len(order), rows, columns) < 2**31 else torch.int64
        return torch.sparse_csr_tensor(
            starts.to(kind), sources[order].to(kind), entries, (rows, columns), check_invariants=False
        )
