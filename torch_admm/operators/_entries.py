"""The nonzero entries of a linear map, as a real matrix over flattened samples: from its structure, or by probing."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import flat, padded, real_dtype, unpack
from torch_admm.linalg.gram import DenseGram, DiagonalGram, Gram, MatvecGram, ScalarGram
from torch_admm.linalg.sparse import Entries, TooLarge, along, joined, of_dense, of_diagonal, product
from torch_admm.operators.algebra import Adjoint, Concatenate, Product, Scaled, Stack, Sum
from torch_admm.operators.base import Operator
from torch_admm.operators.entrywise import Diagonal, Identity, Mask, Zero
from torch_admm.operators.gradient import Gradient
from torch_admm.operators.matrix import Matrix
from torch_admm.operators.sparse import SparseMatrix

# Unit vectors are mapped in groups of about this many entries.
_CHUNK = 2**21
# Up to this many numbers, one probe of a chain of operators is quicker than the product of their entries.
_FEW = 2**16


class Limits(NamedTuple):
    """The most entries that a matrix may have, and the most numbers that probing for them may take."""

    entries: int
    probed: int


Rule = Callable[[Any, Tensor, Limits], Entries | None]
# The key is a `forward`, so that a subclass that overrides it loses the rule.
_RULES: dict[Callable[..., Tensor], Rule] = {}


def rule(*kinds: type[Operator]) -> Callable[[Rule], Rule]:
    """Registers how the entries of such operators follow from their structure. A rule may decline, by None."""

    def register(function: Rule) -> Rule:
        _RULES.update({kind.forward: function for kind in kinds})
        return function

    return register


def entries(A: Operator, like: Tensor, limits: Limits) -> Entries:
    """Those of an operator on inputs like `like`. Raises `TooLarge` beyond the limits."""
    found = None if needs_probing(A) else _RULES[type(A).forward](A, like, limits)
    if found is None:
        found = _probed(A, like, A._shared(like.ndim), limits)
    if len(found.rows) > limits.entries:
        raise TooLarge
    return found


def needs_probing(A: Operator) -> bool:
    """Whether no rule gives its entries from those of its parts."""
    return type(A).forward not in _RULES


def _real_size(like: Tensor) -> int:
    return math.prod(like.shape[1:]) * (1 + like.is_complex())


def _probes(like: Tensor, shared: bool | None) -> int:
    return _real_size(like) ** 2 * (1 if shared else len(like))


def worth_composing(A: Operator, like: Tensor) -> bool:
    """Whether to multiply the entries of an operator's parts, and not to probe it."""
    return not like.is_complex() and not A.makes_complex and _probes(like, A._shared(like.ndim)) > _FEW


def _probed(function: Callable[[Tensor], Tensor], like: Tensor, shared: bool | None, limits: Limits) -> Entries:
    """From the images of the unit vectors. `shared` is None for code that may close over a batch of data.

    It gives up as soon as it has too many entries, since a transform that takes no memory may have a dense matrix.
    """
    size, batch, most, parts = _real_size(like), 1 if shared else len(like), limits.entries, []
    if _probes(like, shared) > limits.probed:
        raise TooLarge

    def image(units: Tensor) -> Tensor:
        return flat(function(unpack(units, (like[:1].expand(len(units), *like.shape[1:]),))[0]))

    def of_one(unit: Tensor) -> Tensor:
        return image(unit.expand(batch, -1).contiguous())

    height = of_one(like.real.new_zeros(1, size)).shape[1] if _probes(like, shared) > _FEW else size
    if size * batch * height > limits.probed:
        raise TooLarge
    count = max(_CHUNK // (max(size, height) * batch), 1)
    for first in range(0, size, count):
        units = torch.zeros(min(count, size - first), size, dtype=real_dtype(like.dtype), device=like.device)
        units.diagonal(first).fill_(1)
        if shared is None:
            columns = torch.stack([of_one(unit) for unit in units])
        else:
            columns = image(units)[:, None] if shared else torch.func.vmap(of_one)(units)
        parts.append(of_dense(columns.permute(1, 2, 0)).moved(0, first))
        if (most := most - len(parts[-1].rows)) < 0:
            raise TooLarge
    whole = joined(parts)
    alike = len(whole.values) > 1 and torch.equal(whole.values[1:], whole.values[:-1])
    return whole._replace(values=whole.values[:1]) if alike else whole


def differences(length: int, like: Tensor, periodic: bool = False) -> Entries:
    """Those of the forward differences of a vector."""
    rows = torch.arange(length if periodic else length - 1, device=like.device)
    ones = like.new_ones(1, len(rows))
    return joined([Entries(rows, rows, -ones), Entries(rows, (rows + 1) % length, ones)])


@rule(Identity)
def _of_identity(A: Identity, like: Tensor, limits: Limits) -> Entries:
    return of_diagonal(like.real.new_ones(1, _real_size(like)))


@rule(Diagonal, Mask, Zero)
def _of_entrywise(A: Operator, like: Tensor, limits: Limits) -> Entries | None:
    return None if like.is_complex() else of_diagonal(flat(A(like.new_ones(1, *like.shape[1:]))))


@rule(Matrix)
def _of_matrix(A: Matrix, like: Tensor, limits: Limits) -> Entries | None:
    if like.is_complex():
        return None
    matrix = A._acting(like)
    if matrix.shape[-2:].numel() > limits.entries and padded(matrix, 3)[0].count_nonzero() > limits.entries:
        raise TooLarge
    found = of_dense(matrix)
    return found if like.ndim == 2 else along(found, matrix.shape[-2], like.shape[1:], A._dim, limits.entries)


@rule(SparseMatrix)
def _of_sparse(A: SparseMatrix, like: Tensor, limits: Limits) -> Entries | None:
    found = Entries(A.rows, A.columns, padded(A.values.detach(), 2))
    return None if like.is_complex() else along(found, A.size[0], like.shape[1:], -1, limits.entries)


@rule(Gradient)
def _of_gradient(A: Gradient, like: Tensor, limits: Limits) -> Entries | None:
    if not worth_composing(A, like):
        return None
    points, parts = math.prod(A.shape), []
    for axis, length in enumerate(A.shape):
        own = along(differences(length, like, A.periodic), length, A.shape, axis - len(A.shape), limits.entries)
        parts.append(own.moved(axis * points, 0))
    grids = (_real_size(like) // points, points)
    return along(joined(parts), len(A.shape) * points, grids, -1, limits.entries)


@rule(Scaled)
def _of_multiple(A: Scaled, like: Tensor, limits: Limits) -> Entries | None:
    return entries(A.operator, like, limits).scaled(A.scale.detach()) if worth_composing(A, like) else None


@rule(Adjoint)
def _of_adjoint(A: Adjoint, like: Tensor, limits: Limits) -> Entries | None:
    if not worth_composing(A, like):
        return None
    rows, columns, values = entries(A.operator, A._output_like(like), limits)
    return Entries(columns, rows, values)


@rule(Sum)
def _of_sum(A: Sum, like: Tensor, limits: Limits) -> Entries | None:
    return joined([entries(part, like, limits) for part in (A.first, A.second)]) if worth_composing(A, like) else None


@rule(Product)
def _of_product(A: Product, like: Tensor, limits: Limits) -> Entries | None:
    if not worth_composing(A, like):
        return None
    inner, outer = entries(A.inner, like, limits), entries(A.outer, A.inner._output_like(like), limits)
    try:
        return product(outer, inner, limits.entries).merged(_real_size(like))
    except TooLarge:
        # Two dense matrices have far more pairs than their product has entries.
        return None


@rule(Stack, Concatenate)
def _of_several(A: Stack | Concatenate, like: Tensor, limits: Limits) -> Entries:
    parts, first = [], 0
    for part in A.operators:
        parts.append(entries(part, like, limits).moved(first, 0))
        first += math.prod(part.output_shape(tuple(like.shape[1:]))) * (1 + like.is_complex())
    return joined(parts)


class SymmetricPart(MatvecGram):
    """That of a square operator, whose entries are then the operator's own."""

    def __init__(self, operator: Operator, ndim: int) -> None:
        super().__init__(lambda x: torch.lerp(operator(x), operator.adjoint(x), 0.5), operator._shared(ndim))
        self.operator = operator


def is_at_hand(gram: Gram, like: Tensor) -> bool:
    """Whether a self-adjoint map's entries need no probing, and are not far more than those of its data."""
    parts = [part for _, part in gram.terms() if not isinstance(part, ScalarGram | DiagonalGram | SymmetricPart)]
    dense = [part.source().shape for part in parts if isinstance(part, DenseGram) and _is_vector(like)]
    return len(dense) == len(parts) and all(2 * shape[-2] >= shape[-1] for shape in dense)


def _is_vector(like: Tensor) -> bool:
    return like.ndim == 2 and not like.is_complex()


def gram_entries(gram: Gram, like: Tensor, limits: Limits) -> Entries:
    """Those of a self-adjoint map, in both triangles."""
    parts = []
    for weight, part in gram.terms():
        if isinstance(part, ScalarGram | DiagonalGram):
            values = padded(part.values * like.real.new_ones(like.shape[1:]), like.ndim).flatten(1)
            own = of_diagonal(values.repeat_interleave(2, 1) if like.is_complex() else values)
        elif isinstance(part, DenseGram) and _is_vector(like):
            if like.shape[1] ** 2 > limits.entries:
                raise TooLarge
            own = of_dense(part.source() if part.factor is None else part.factor.mT @ part.factor)
        elif isinstance(part, SymmetricPart):
            half = entries(part.operator, like, limits).scaled(0.5)
            own = joined([half, half.transposed()]).merged(_real_size(like))
        else:
            shared = part.known_shared if isinstance(part, MatvecGram) else part.shared(like)
            own = _probed(part.apply, like, shared, limits)
        parts.append(own.scaled(weight.detach().reshape(-1, 1) if isinstance(weight, Tensor) else weight))
    return joined(parts)
