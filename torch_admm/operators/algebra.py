"""Operators made of operators: multiples, sums, products, adjoints and stacks."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_admm._core.tensors import Shape, add_all
from torch_admm._core.term import as_tensor
from torch_admm.linalg.arrays import inexact, squared, widened
from torch_admm.linalg.gram import DenseGram, DiagonalGram, Gram, Multiplier, ScalarGram, common_basis
from torch_admm.operators.base import Operator, Spectrum, as_operator, pull_back
from torch_admm.operators.entrywise import Diagonal, Identity


def scaled(scale: Any, operator: Operator) -> Operator:
    """`scale * operator`. A scale with axes broadcasts against the output."""
    if isinstance(scale, Operator):
        raise TypeError("Operators are composed with A @ B, not with A * B.")
    scale = as_tensor("An operator's scale", scale)
    return Product(Diagonal(scale), operator) if scale.ndim else Scaled(scale, operator)


def composed(outer: Operator, inner: Operator) -> Operator:
    """`outer @ inner`. Scales move to the front, so that `r * A.H @ A` is seen to be a multiple of AᴴA."""
    if isinstance(outer, Scaled):
        return Scaled(outer.scale, composed(outer.operator, inner))
    if isinstance(inner, Scaled):
        return Scaled(inner.scale, composed(outer, inner.operator))
    if isinstance(outer, Adjoint) and outer.operator is inner:
        return Normal(inner)
    return Product(outer, inner)


class Scaled(Operator):
    """c·A for a 0-d c."""

    scale: Tensor

    def __init__(self, scale: Tensor, operator: Operator) -> None:
        super().__init__()
        self.register_data("scale", scale)
        self.operator = operator
        self.makes_complex = operator.makes_complex

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * inexact(self.operator(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.scale.conj() * inexact(self.operator.adjoint(y))

    def norm(self, like: Tensor | None = None) -> Tensor:
        norm = self.operator.norm(like)
        return self.scale.abs().to(norm.dtype) * norm

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return self.operator.input_shape(output)

    def output_shape(self, shape: Shape) -> Shape:
        return self.operator.output_shape(shape)

    def output_ndim(self, ndim: int) -> int:
        return self.operator.output_ndim(ndim)

    def input_ndim(self, ndim: int) -> int:
        return self.operator.input_ndim(ndim)

    def _squared(self, gram: Gram | None, like: Tensor) -> Any:
        return None if gram is None else gram.scaled(squared(widened(self.scale, like)))

    def _structure(self, like: Tensor) -> Gram | None:
        own = self.operator._structure(like)
        return None if own is None else own.scaled(widened(self.scale, like))

    def _gram(self, like: Tensor) -> Gram:
        return self._squared(self.operator.gram(like), like)

    def _cogram(self, like: Tensor) -> Gram | None:
        return self._squared(self.operator._cogram(like), like)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        return self._squared(self.operator._pull_back(gram, like), like)

    def _spectrum(self, like: Tensor) -> Spectrum:
        own, factor = self.operator.spectrum(like), squared(widened(self.scale.detach(), like))
        largest, injective, surjective, positive, mean = (factor * value for value in own[:5])
        return Spectrum(largest, injective, surjective, positive, mean, own.estimated)


class Sum(Operator):
    """A + B."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__()
        self.first, self.second = first, second
        self.makes_complex = first.makes_complex or second.makes_complex

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        _check_alike("added", [first.shape[1:], second.shape[1:]])
        return first + second

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return _longest([self.first.input_shape(output), self.second.input_shape(output)])

    def output_shape(self, shape: Shape) -> Shape:
        return _check_alike("added", [self.first.output_shape(shape), self.second.output_shape(shape)])

    def output_ndim(self, ndim: int) -> int:
        return self.first.output_ndim(ndim)

    def input_ndim(self, ndim: int) -> int:
        return self.first.input_ndim(ndim)

    def _structure(self, like: Tensor) -> Gram | None:
        first, second = self.first._structure(like), self.second._structure(like)
        if first is None or second is None:
            return None
        total = first + second
        # Matrices are added up, since only their sum need be semidefinite.
        matrix = None if isinstance(total, Multiplier) else _as_matrix(total, like)
        return total if matrix is None else DenseGram(matrix)

    def _is_factor(self) -> bool:
        return True

    def _gram(self, like: Tensor) -> Gram:
        own = self._structure(like)
        return DenseGram(factor=own.matrix) if isinstance(own, DenseGram) else super()._gram(like)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        own = self._structure(like)
        return _product([own, own, gram], conjugate_first=True)


def _as_matrix(structure: Gram, like: Tensor) -> Tensor | None:
    """A sum of matrices and diagonals on the last axis as one matrix, with its graph."""
    size, total = like.shape[-1], None
    for weight, part in structure.terms():
        if isinstance(part, DenseGram) and part.matrix is not None and part.dim == -1:
            matrix = part.matrix
        elif isinstance(part, ScalarGram) or (isinstance(part, DiagonalGram) and like.ndim == 2):
            matrix = torch.diag_embed(part.values.flatten(1) * like.new_ones(size))
        else:
            return None
        if isinstance(weight, Tensor) and weight.ndim:
            weight = weight.reshape(-1, 1, 1)
        total = weight * matrix if total is None else total + weight * matrix
    return total


def _product(factors: Sequence[Gram | None], conjugate_first: bool = False) -> Gram | None:
    """The product of maps that are diagonal in one basis."""
    total = factors[0]
    if not isinstance(total, Multiplier):
        return None
    if conjugate_first:
        total, factors = total.with_values(squared(total.values)), factors[1:]
    for factor in factors[1:]:
        basis = common_basis(total, factor) if isinstance(factor, Multiplier) else None
        if basis is None:
            return None
        total = basis.with_values(total.values * factor.values)  # type: ignore[union-attr]
    return total


class Product(Operator):
    """A·B, the `outer` operator after the `inner` one."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.makes_complex = outer.makes_complex or inner.makes_complex

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def operand_ndim(self, name: str, ndim: int) -> int:
        return self.inner.output_ndim(ndim) if name == "outer" else ndim

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return self.inner.input_shape(self.outer.input_shape(output))

    def output_shape(self, shape: Shape) -> Shape:
        return self.outer.output_shape(self.inner.output_shape(shape))

    def output_ndim(self, ndim: int) -> int:
        return self.outer.output_ndim(self.inner.output_ndim(ndim))

    def input_ndim(self, ndim: int) -> int:
        return self.inner.input_ndim(self.outer.input_ndim(ndim))

    def _is_factor(self) -> bool:
        return self.outer._is_factor() and self.inner._is_factor()

    def _structure(self, like: Tensor) -> Gram | None:
        inner = self.inner._structure(like)
        return _product([inner, self.outer._structure(like)]) if isinstance(inner, Multiplier) else None

    def _gram(self, like: Tensor) -> Gram:
        gram = self._structured_gram(like)
        return super()._gram(like) if gram is None else gram

    def _cogram(self, like: Tensor) -> Gram | None:
        return Product(self.inner.H, self.outer.H)._structured_gram(like)

    def _structured_gram(self, like: Tensor) -> Gram | None:
        return pull_back(self.inner, self.outer.gram(self.inner._output_like(like)), like)

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        middle = pull_back(self.outer, gram, self.inner._output_like(like))
        return None if middle is None else pull_back(self.inner, middle, like)


class Adjoint(Operator):
    """Aᴴ."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator
        self.makes_complex = operator.makes_complex

    @property
    def H(self) -> Operator:
        return self.operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def norm(self, like: Tensor | None = None) -> Tensor:
        return self.operator.norm(None if like is None else self._output_like(inexact(like)))

    def operand_ndim(self, name: str, ndim: int) -> int:
        return self.operator.input_ndim(ndim)

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        shape = self.operator.input_shape() if output is None else output
        return None if shape is None else self.operator.output_shape(shape)

    def output_shape(self, shape: Shape) -> Shape:
        own = self.operator.input_shape(shape)
        if own is None:
            return super().output_shape(shape)
        if self.operator.output_shape(own) != tuple(shape):
            raise ValueError(
                f"The adjoint of {type(self.operator).__name__} takes samples of shape "
                f"{self.operator.output_shape(own)}, but got {tuple(shape)}."
            )
        return own

    def output_ndim(self, ndim: int) -> int:
        return self.operator.input_ndim(ndim)

    def input_ndim(self, ndim: int) -> int:
        return self.operator.output_ndim(ndim)

    def _structure(self, like: Tensor) -> Gram | None:
        if self.output_shape(tuple(like.shape[1:])) != tuple(like.shape[1:]):
            return None
        own = self.operator._structure(like)
        return own.with_values(own.values.conj()) if isinstance(own, Multiplier) else None

    def _gram(self, like: Tensor) -> Gram:
        gram = self.operator._cogram(like)
        return super()._gram(like) if gram is None else gram

    def _is_factor(self) -> bool:
        return self.operator._is_factor()

    def _cogram(self, like: Tensor) -> Gram | None:
        return self.operator._gram(like)

    def _spectrum(self, like: Tensor) -> Spectrum:
        output = self._output_like(like)
        if self.gram(like).eigenvalues(like) is not None:
            return super()._spectrum(like)
        own = self.operator.spectrum(output)
        mean = own.mean * (math.prod(output.shape[1:]) / math.prod(like.shape[1:]))
        return own._replace(injective=own.surjective, surjective=own.injective, mean=mean)


class Normal(Operator):
    """AᴴA."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator
        self.makes_complex = operator.makes_complex

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.operator(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def norm(self, like: Tensor | None = None) -> Tensor:
        return self.operator.norm(like).square()

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return self.operator.input_shape() if output is None else tuple(output)

    def output_shape(self, shape: Shape) -> Shape:
        self.operator.output_shape(shape)
        return tuple(shape)

    def _structure(self, like: Tensor) -> Gram:
        return self.operator.gram(like)


class _Several(Operator):
    """Operators that act on the same input. The Gram matrix of their joint output is the sum of theirs."""

    def __init__(self, operators: Sequence[Any]) -> None:
        super().__init__()
        if not isinstance(operators, list | tuple | nn.ModuleList) or len(operators) == 0:
            raise ValueError(f"{type(self).__name__} needs a list of at least one operator.")
        parts = [Identity() if A is None else as_operator(A, f"operators[{i}]") for i, A in enumerate(operators)]
        self.operators: Any = nn.ModuleList(parts)
        self.makes_complex = any(A.makes_complex for A in parts)

    def _adjoint(self, parts: Sequence[Tensor]) -> Tensor:
        return add_all([A.adjoint(part) for A, part in zip(self.operators, parts, strict=True)])

    def _gram(self, like: Tensor) -> Gram:
        first, *rest = (A.gram(like) for A in self.operators)
        for gram in rest:
            first = first + gram
        return first


class Stack(_Several):
    """The outputs of several operators, which have one shape, on a new axis after the batch's.

    The input is `(B, …)` and the output `(B, len(operators), …)`.

    Args:
        operators: Operators or matrices that take the same input.

    Examples:
        >>> A = Stack([Identity(), 2 * Identity()])
        >>> A(torch.ones(1, 3))
        tensor([[[1., 1., 1.],
                 [2., 2., 2.]]])
    """

    def forward(self, x: Tensor) -> Tensor:
        parts = [A(x) for A in self.operators]
        _check_alike("stacked", [part.shape[1:] for part in parts], " Concatenate takes any shapes.")
        return torch.stack(torch.broadcast_tensors(*parts), 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 2 or y.shape[1] != len(self.operators):
            raise ValueError(f"Stack has {len(self.operators)} operators, but its output has shape {tuple(y.shape)}.")
        return self._adjoint(y.unbind(1))

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        return _longest([A.input_shape(None if output is None else output[1:]) for A in self.operators])

    def output_shape(self, shape: Shape) -> Shape:
        shapes = [A.output_shape(shape) for A in self.operators]
        return (len(shapes), *_check_alike("stacked", shapes, " Concatenate takes any shapes."))

    def output_ndim(self, ndim: int) -> int:
        return self.operators[0].output_ndim(ndim) + 1

    def input_ndim(self, ndim: int) -> int:
        return self.operators[0].input_ndim(ndim - 1)


class Concatenate(_Several):
    """The outputs of several operators, of any shapes, flattened and joined into one vector.

    The input is `(B, *shape)` and the output `(B, M)`.

    Args:
        operators: Operators or matrices that take the same input.
        shape: That of one sample of the input. It may be left out if an operator knows it.

    Examples:
        >>> A = Concatenate([torch.ones(1, 2), Identity()])
        >>> A(torch.tensor([[1.0, 2.0]]))
        tensor([[3., 1., 2.]])
    """

    def __init__(self, operators: Sequence[Any], shape: Sequence[int] | None = None) -> None:
        super().__init__(operators)
        known = _longest([A.input_shape() for A in self.operators]) if shape is None else tuple(shape)
        if known is None:
            raise ValueError("None of Concatenate's operators knows its input's shape: pass shape, for one sample.")
        self.shape = known
        self.parts = [A.output_shape(known) for A in self.operators]

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        parts = [A(x)[..., None].flatten(1) for A in self.operators]
        batch = torch.broadcast_shapes(*(part.shape[:1] for part in parts))
        return torch.cat([part.expand(*batch, -1) for part in parts], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if tuple(y.shape[1:]) != self.output_shape(self.shape):
            raise ValueError(
                f"Concatenate's output has samples of shape {self.output_shape(self.shape)}, not {tuple(y.shape[1:])}."
            )
        parts = y.split([math.prod(shape) for shape in self.parts], 1)
        return self._adjoint([part.reshape(y.shape[0], *shape) for part, shape in zip(parts, self.parts, strict=True)])

    def input_shape(self, output: Shape | None = None) -> Shape:
        return self.shape

    def output_shape(self, shape: Shape) -> Shape:
        if tuple(shape) != self.shape:
            raise ValueError(f"Concatenate was made for samples of shape {self.shape}, but got {tuple(shape)}.")
        return (sum(math.prod(part) for part in self.parts),)

    def output_ndim(self, ndim: int) -> int:
        return 2

    def input_ndim(self, ndim: int) -> int:
        return len(self.shape) + 1


def _longest(shapes: Sequence[Shape | None]) -> Shape | None:
    """The known shape with the most axes, since an operator may know only its input's last axes."""
    best = None
    for shape in shapes:
        if shape is not None and (best is None or len(shape) > len(best)):
            best = shape
    return best


def _check_alike(verb: str, shapes: Sequence[Sequence[int]], hint: str = "") -> Shape:
    for shape in shapes[1:]:
        if tuple(shape) != tuple(shapes[0]):
            raise ValueError(
                f"Operators with outputs of shapes {tuple(shapes[0])} and {tuple(shape)} can't be {verb}.{hint}"
            )
    return tuple(shapes[0])
