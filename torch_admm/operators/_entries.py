"""The nonzero entries of a linear map, as a real matrix over flattened samples. They have no graph."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import flat, padded, real_dtype, unpack
from torch_admm.operators.algebra import Concatenate, Stack
from torch_admm.operators.base import Operator
from torch_admm.operators.entrywise import Identity
from torch_admm.operators.gram import DenseGram, DiagonalGram, Gram, MatvecGram, ScalarGram
from torch_admm.operators.matrix import Matrix
from torch_admm.operators.sparse import SparseMatrix

# Unit vectors are mapped in groups of about this many entries.
_CHUNK = 2**21


class TooLarge(Exception):
    """A matrix has more entries than there is room for."""


class Entries(NamedTuple):
    """A matrix with one pattern for all samples. `values` is `(1 or B, nnz)`, and entries that repeat add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def moved(self, down: int, right: int) -> "Entries":
        return Entries(self.rows + down, self.columns + right, self.values)


def joined(parts: Sequence[Entries]) -> Entries:
    """The sum of the matrices."""
    if len(parts) == 1:
        return parts[0]
    batch, (rows, columns, values) = max(len(part.values) for part in parts), zip(*parts, strict=True)
    return Entries(torch.cat(rows), torch.cat(columns), torch.cat([v.expand(batch, -1) for v in values], 1))


def _of_dense(matrix: Tensor) -> Entries:
    matrix = padded(matrix.detach(), 3)
    places = matrix.abs().sum(0).flatten().nonzero()[:, 0]
    width = matrix.shape[2]
    return Entries(places // width, places % width, matrix.flatten(1).index_select(1, places))


def _of_diagonal(values: Tensor) -> Entries:
    places = torch.arange(values.shape[1], device=values.device)
    return Entries(places, places, values.detach())


def _real_size(like: Tensor) -> int:
    return math.prod(like.shape[1:]) * (1 + like.is_complex())


def _probed(function: Callable[[Tensor], Tensor], like: Tensor, shared: bool | None, most: int) -> Entries:
    """From the images of the unit vectors. `shared` is None for code that may close over a batch of data.

    It gives up beyond `most` entries, since a transform that takes no memory may have a dense matrix.
    """
    size, batch, parts = _real_size(like), 1 if shared else len(like), []

    def image(units: Tensor) -> Tensor:
        return flat(function(unpack(units, (like[:1].expand(len(units), *like.shape[1:]),))[0]))

    def of_one(unit: Tensor) -> Tensor:
        return image(unit.expand(batch, -1).contiguous())

    count = max(_CHUNK // (size * batch), 1)
    for first in range(0, size, count):
        units = torch.zeros(min(count, size - first), size, dtype=real_dtype(like.dtype), device=like.device)
        units.diagonal(first).fill_(1)
        if shared is None:
            columns = torch.stack([of_one(unit) for unit in units])
        else:
            columns = image(units)[:, None] if shared else torch.func.vmap(of_one)(units)
        parts.append(_of_dense(columns.permute(1, 2, 0)).moved(0, first))
        if (most := most - len(parts[-1].rows)) < 0:
            raise TooLarge
    whole = joined(parts)
    alike = len(whole.values) > 1 and torch.equal(whole.values[1:], whole.values[:-1])
    return whole._replace(values=whole.values[:1]) if alike else whole


def _is_vector(like: Tensor) -> bool:
    return like.ndim == 2 and not like.is_complex()


@functools.singledispatch
def entries(A: Operator, like: Tensor, most: int) -> Entries:
    """Those of an operator on inputs like `like`. Raises `TooLarge` if it would have to probe for more than `most`."""
    return _probed(A, like, A._shared(like.ndim), most)


def _inherited(A: Operator, kind: type[Operator]) -> bool:
    return type(A).forward is kind.forward


@entries.register
def _(A: Identity, like: Tensor, most: int) -> Entries:
    if not _inherited(A, Identity):
        return _probed(A, like, None, most)
    return _of_diagonal(like.real.new_ones(1, _real_size(like)))


@entries.register
def _(A: Matrix, like: Tensor, most: int) -> Entries:
    plain = _inherited(A, Matrix) and _is_vector(like)
    return _of_dense(A.matrix) if plain else _probed(A, like, A._shared(like.ndim), most)


@entries.register
def _(A: SparseMatrix, like: Tensor, most: int) -> Entries:
    if _inherited(A, SparseMatrix) and _is_vector(like):
        return Entries(A.rows, A.columns, padded(A.values.detach(), 2))
    return _probed(A, like, A._shared(like.ndim), most)


@entries.register(Stack)
@entries.register(Concatenate)
def _(A: Stack | Concatenate, like: Tensor, most: int) -> Entries:
    parts, first = [], 0
    for part in A.operators:
        parts.append(entries(part, like, most).moved(first, 0))
        first += math.prod(part.output_shape(tuple(like.shape[1:]))) * (1 + like.is_complex())
    return joined(parts)


def probes(A: Operator, like: Tensor) -> int:
    """How many inputs `entries` maps."""
    if isinstance(A, Stack | Concatenate):
        return max(probes(part, like) for part in A.operators)
    if isinstance(A, Identity) or (isinstance(A, Matrix | SparseMatrix) and _is_vector(like)):
        return 0
    return _real_size(like) * (1 if A._shared(like.ndim) else len(like))


def gram_entries(gram: Gram, like: Tensor, most: int) -> Entries:
    """Those of a self-adjoint map, in both triangles."""
    parts = []
    for weight, part in gram.terms():
        if isinstance(part, ScalarGram | DiagonalGram):
            values = padded(part.values * like.real.new_ones(like.shape[1:]), like.ndim).flatten(1)
            own = _of_diagonal(values.repeat_interleave(2, 1) if like.is_complex() else values)
        elif isinstance(part, DenseGram) and _is_vector(like):
            own = _of_dense(part.source() if part.factor is None else part.factor.mT @ part.factor)
        else:
            shared = part.known_shared if isinstance(part, MatvecGram) else part.shared(like)
            own = _probed(part.apply, like, shared, most)
        scale = weight.detach().reshape(-1, 1) if isinstance(weight, Tensor) else weight
        parts.append(own._replace(values=own.values * scale))
    return joined(parts)


def gram_probes(gram: Gram, like: Tensor) -> int:
    """How many inputs `gram_entries` maps."""
    direct = (ScalarGram, DiagonalGram, DenseGram) if _is_vector(like) else (ScalarGram, DiagonalGram)
    return 0 if all(isinstance(part, direct) for _, part in gram.terms()) else _real_size(like)
