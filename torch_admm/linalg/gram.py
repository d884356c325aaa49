"""Self-adjoint, positive semidefinite maps, such as AᴴA, each with the structure that makes it cheap to invert."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, add_all, padded, per_sample
from torch_admm._core.term import Term
from torch_admm.linalg.arrays import multiply, squared, window
from torch_admm.linalg.eigenbasis import Eigen, Matvec, eigen_of_factor, eigen_of_matrix, is_shared, materialise
from torch_admm.linalg.fourier import Cosine, axes, fourier, fourier_filter

Weight = Tensor | float
# A sum of maps, whose weights broadcast against the variable.
Terms = list[tuple[Tensor, "Gram"]]


class Gram:
    """A self-adjoint, positive semidefinite map of tensors with one leading batch axis."""

    def apply(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def prepared(self, like: Tensor) -> Matvec:
        """`apply`, for many calls on tensors like `like`."""
        return self.apply

    def scaled(self, weight: Weight) -> "Gram":
        """This map times a number, or a tensor that is constant within a sample and broadcasts against the variable."""
        return SumGram([(weight * own, gram) for own, gram in self.terms()])

    def __add__(self, other: "Gram") -> "Gram":
        if isinstance(self, Multiplier) and isinstance(other, Multiplier):
            basis = common_basis(self, other)
            if basis is not None:
                return basis.with_values(self.values + other.values)
        return SumGram([*self.terms(), *other.terms()])

    def terms(self) -> list[tuple[Weight, "Gram"]]:
        """This map as a weighted sum of maps that are not sums."""
        return [(1.0, self)]

    def source(self) -> Any:
        """The object that defines this map. What is cached on the map is keyed on it."""
        return self

    def with_source(self, source: Tensor) -> "Gram":
        """The same kind of map, defined by another tensor. Only a map whose `source` is a tensor has one."""
        raise NotImplementedError

    def shared(self, like: Tensor) -> bool:
        """Whether the map is the same for every sample."""
        raise NotImplementedError

    def eigenvalues(self, like: Tensor) -> Tensor | None:
        """The eigenvalues, `(1, K)` or `(B, K)`, each standing for equally many; None where they are not at hand."""
        return None

    def to_matrix(self, like: Tensor) -> Tensor:
        """The detached matrix over flattened samples, `(1, N, N)` or `(B, N, N)`."""
        return materialise(self.apply, like, self.shared(like), any_batch=True)


class Multiplier(Gram):
    """A map that is diagonal in an orthonormal basis. Its `values` broadcast against the variable."""

    values: Any

    def with_values(self, values: Any) -> "Multiplier":
        """The map with these values in the same basis."""
        raise NotImplementedError

    def holds(self, other: "Multiplier") -> bool:
        """Whether `other` is diagonal in this map's basis too."""
        return isinstance(other, ScalarGram)

    def apply(self, x: Tensor) -> Tensor:
        return self.values * x

    def scaled(self, weight: Weight) -> "Multiplier":
        return self.with_values(weight * self.values)

    def source(self) -> Any:
        return self.values

    def with_source(self, source: Tensor) -> "Multiplier":
        return self.with_values(source)

    def shared(self, like: Tensor) -> bool:
        return not isinstance(self.values, Tensor) or padded(self.values, like.ndim).shape[0] == 1

    def eigenvalues(self, like: Tensor) -> Tensor:
        values = self.values if isinstance(self.values, Tensor) else per_sample(self.values, like)
        return padded(values, like.ndim)[..., None].flatten(1)


def common_basis(first: Multiplier, second: Multiplier) -> Multiplier | None:
    """A map in whose basis both are diagonal, if there is one."""
    if isinstance(first, FourierGram) and isinstance(second, FourierGram) and first.shape == second.shape:
        return second if first.real else first
    return first if first.holds(second) else second if second.holds(first) else None


def _constant_along(gram: Multiplier, ndim: int) -> bool:
    """Whether `gram` is a multiple of the identity on the last `ndim` axes."""
    return isinstance(gram, ScalarGram) or (
        isinstance(gram, DiagonalGram) and all(n == 1 for n in gram.diagonal.shape[-ndim:])
    )


class ScalarGram(Multiplier):
    """value·I. The value is a number, or a tensor such as `(B, 1, …, 1)` that broadcasts against the variable."""

    def __init__(self, value: Weight) -> None:
        self.value = self.values = value

    def with_values(self, values: Weight) -> "ScalarGram":
        return ScalarGram(values)


class DiagonalGram(Multiplier):
    """The entrywise product with `diagonal`, which broadcasts against the variable."""

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = self.values = diagonal

    def with_values(self, values: Tensor) -> "DiagonalGram":
        return DiagonalGram(values)

    def holds(self, other: Multiplier) -> bool:
        return isinstance(other, ScalarGram | DiagonalGram)


class CombGram(DiagonalGram):
    """The mask that keeps every `factors`-th entry of the last axes. After a convolution it makes a `RankOneGram`."""

    def __init__(self, diagonal: Tensor, factors: Shape) -> None:
        super().__init__(diagonal)
        self.factors = factors


class FourierGram(Multiplier):
    """A product with `values` in the Fourier basis of the last axes, which have the sizes `shape`.

    `values` holds the full spectrum. `real` says that the map takes real signals to real signals.
    """

    def __init__(self, values: Tensor, shape: Shape, real: bool = True) -> None:
        self.values, self.shape, self.real = values, shape, real

    def with_values(self, values: Tensor) -> "FourierGram":
        return FourierGram(values, self.shape, self.real)

    def holds(self, other: Multiplier) -> bool:
        return _constant_along(other, len(self.shape))

    def prepared(self, like: Tensor) -> Matvec:
        return fourier_filter(self.values, self.shape, self.real and not like.is_complex())

    def apply(self, x: Tensor) -> Tensor:
        return self.prepared(x)(x)


class LaplacianGram(FourierGram):
    """DᵀD for the periodic differences D. With a multiple of the identity it is tridiagonal along each axis."""


class CosineGram(Multiplier):
    """A product with `values` in the basis of the DCT-II, `transform`, on the last axes, of sizes `shape`."""

    def __init__(self, values: Tensor, shape: Shape, transform: Cosine) -> None:
        self.values, self.shape, self.transform = values, shape, transform

    def with_values(self, values: Tensor) -> "CosineGram":
        return CosineGram(values, self.shape, self.transform)

    def holds(self, other: Multiplier) -> bool:
        return _constant_along(other, len(self.shape)) or (isinstance(other, CosineGram) and other.shape == self.shape)

    def prepared(self, like: Tensor) -> Matvec:
        return self.transform.filter(self.values)

    def apply(self, x: Tensor) -> Tensor:
        return self.prepared(x)(x)


class RankOneGram(Gram):
    """A map of rank one on each group of Fourier coefficients: z ↦ h̄·Σ(h·z), with h the `response`.

    With `factors`, a group is the frequencies that downsampling folds together. Without, it runs along the axis before
    `shape`, as in a sum of convolutions. `response` holds the full spectrum and broadcasts against the variable.
    """

    def __init__(self, response: Tensor, shape: Shape, factors: Shape | None, real: bool) -> None:
        self.response, self.shape, self.factors, self.real = response, shape, factors, real

    def group_sum(self, z: Tensor) -> Tensor:
        """Each entry replaced by the sum over its group, or a tensor that broadcasts to that."""
        if self.factors is None:
            return z.sum(-len(self.shape) - 1, keepdim=True)
        pairs = list(zip(axes(len(self.shape)), self.factors, strict=True))
        for dim, factor in pairs:
            z = z.unflatten(dim, (factor, z.shape[dim] // factor)).sum(dim - 1)
        return z.tile(self.factors)

    def through_spectrum(self, change: Matvec, x: Tensor) -> Tensor:
        ndim = len(self.shape)
        image = fourier(change(fourier(x, ndim)), ndim, inverse=True)
        return image.real if self.real and not x.is_complex() else image

    def apply(self, x: Tensor) -> Tensor:
        return self.through_spectrum(lambda z: self.response.conj() * self.group_sum(self.response * z), x)

    def source(self) -> Any:
        return self.response

    def with_source(self, source: Tensor) -> "RankOneGram":
        return RankOneGram(source, self.shape, self.factors, self.real)

    def shared(self, like: Tensor) -> bool:
        return padded(self.response, like.ndim).shape[0] == 1

    def eigenvalues(self, like: Tensor) -> Tensor:
        response = padded(self.response, like.ndim)
        size = response.shape[-len(self.shape) - 1] if self.factors is None else math.prod(self.factors)
        values = self.group_sum(squared(response))
        if self.factors is not None:
            values = values[window([slice(n // f) for n, f in zip(self.shape, self.factors, strict=True)])]
        values = values.flatten(1)
        return torch.nn.functional.pad(values, (0, (size - 1) * values.shape[1]))


class DenseGram(Gram):
    """A Hermitian `matrix`, or AᴴA for a `factor` A, along axis `dim` (-1 or -2). Either may have a batch axis.

    The eigendecomposition is kept on `owner`, if one is given, so that all its users in a solve share it.
    """

    def __init__(
        self, matrix: Tensor | None = None, *, factor: Tensor | None = None, dim: int = -1, owner: Term | None = None
    ) -> None:
        if (matrix is None) == (factor is None):
            raise ValueError("DenseGram takes either a matrix or a factor.")
        self.matrix, self.factor, self.dim, self.owner = matrix, factor, dim, owner

    def source(self) -> Any:
        return self.matrix if self.factor is None else self.factor

    def with_source(self, source: Tensor) -> "DenseGram":
        return DenseGram(source, dim=self.dim) if self.factor is None else DenseGram(factor=source, dim=self.dim)

    def apply(self, x: Tensor) -> Tensor:
        if self.factor is None:
            return multiply(self.source(), x, self.dim)
        return multiply(self.factor.mH, multiply(self.factor, x, self.dim), self.dim)

    def eigen(self) -> Eigen:
        def build() -> Eigen:
            return eigen_of_matrix(self.source()) if self.factor is None else eigen_of_factor(self.factor)

        return build() if self.owner is None else self.owner.constant("eigen", build)

    def shared(self, like: Tensor) -> bool:
        return padded(self.source(), 3).shape[0] == 1

    def eigenvalues(self, like: Tensor) -> Tensor:
        values, V, _ = self.eigen()
        return torch.nn.functional.pad(values, (0, V.shape[-2] - V.shape[-1]))


class MatvecGram(Gram):
    """A map of no known structure.

    Args:
        matvec: The map.
        shared: Whether it is the same for every sample. None if that is not known, and then it is only ever given
            batches of the variable's size.
        nearby: A map that is like it, to precondition with.
    """

    def __init__(self, matvec: Matvec, shared: bool | None = None, nearby: Multiplier | None = None) -> None:
        self.matvec, self.known_shared, self.nearby = matvec, shared, nearby

    def apply(self, x: Tensor) -> Tensor:
        return self.matvec(x)

    def shared(self, like: Tensor) -> bool:
        return is_shared(self.matvec, like) if self.known_shared is None else self.known_shared

    def to_matrix(self, like: Tensor) -> Tensor:
        return materialise(self.matvec, like, self.shared(like), any_batch=self.known_shared is not None)


class SumGram(Gram):
    """A weighted sum of maps with no basis in common. Only the sum need be semidefinite."""

    def __init__(self, terms: Sequence[tuple[Weight, Gram]]) -> None:
        self.parts = list(terms)

    def terms(self) -> list[tuple[Weight, Gram]]:
        return self.parts

    def prepared(self, like: Tensor) -> Matvec:
        parts = [(weight, gram.prepared(like)) for weight, gram in self.parts]
        return lambda x: add_all([weight * part(x) for weight, part in parts])

    def apply(self, x: Tensor) -> Tensor:
        return self.prepared(x)(x)

    def shared(self, like: Tensor) -> bool:
        return all(ScalarGram(weight).shared(like) and gram.shared(like) for weight, gram in self.parts)

    def eigenvalues(self, like: Tensor) -> Tensor | None:
        total: Tensor | None = None
        if sum(not isinstance(gram, ScalarGram) for _, gram in self.parts) > 1:
            return None
        for weight, gram in self.parts:
            values = gram.eigenvalues(like)
            if values is None:
                return None
            values = ScalarGram(weight).eigenvalues(like) * values
            total = values if total is None else total + values
        return total

    def to_matrix(self, like: Tensor) -> Tensor:
        return add_all(
            [per_sample(w, like).detach().reshape(-1, 1, 1) * gram.to_matrix(like) for w, gram in self.parts]
        )


def diagonal_gram(values: Tensor, like: Tensor) -> Multiplier:
    """The entrywise product with `values`, as a `ScalarGram` where their shape shows that it is one."""
    values = padded(values, like.ndim)
    return ScalarGram(values) if all(n == 1 for n in values.shape[1:]) else DiagonalGram(values)
