"""The operators behind an expression's tensor methods. Each is made for samples of one shape, which may be `()`."""

import math

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, padded, per_sample, real_dtype
from torch_admm.linalg.fourier import Cosine
from torch_admm.linalg.gram import CosineGram, DiagonalGram, Gram, ScalarGram
from torch_admm.operators import Operator
from torch_admm.operators.base import Spectrum


class Map(Operator):
    """An operator with no data, from samples of shape `before` to samples of shape `after`."""

    def __init__(self, before: Shape, after: Shape) -> None:
        super().__init__()
        self.__dict__.update(before=tuple(before), after=tuple(after))

    before: Shape
    after: Shape

    def input_shape(self, output: Shape | None = None) -> Shape:
        return self.before

    def output_shape(self, shape: Shape) -> Shape:
        return self.after

    def output_ndim(self, ndim: int) -> int:
        return len(self.after) + 1

    def input_ndim(self, ndim: int) -> int:
        return len(self.before) + 1


def rows_of(x: Tensor) -> Tensor:
    """Each sample as a vector, also where it is a scalar or the batch is empty."""
    return x if x.ndim == 2 else x.reshape(x.shape[0], math.prod(x.shape[1:]))


class Selection(Map):
    """Each entry of the output is one of the input."""

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        if not isinstance(gram, DiagonalGram):
            return None
        weights = padded(gram.diagonal, len(self.after) + 1)
        return DiagonalGram(self.adjoint(weights.expand(weights.shape[0], *self.after)))

    def _gram(self, like: Tensor) -> Gram:
        return DiagonalGram(self.adjoint(like.new_ones((1, *self.after), dtype=real_dtype(like.dtype))))


class Reshape(Selection):
    """The same entries in another shape."""

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], *self.after)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.reshape(y.shape[0], *self.before)

    def _gram(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(1.0, like))

    _cogram = _gram

    def _spectrum(self, like: Tensor) -> Spectrum:
        one = like.real.new_ones(1)
        return Spectrum(one, one, one, one, one)


class Slice(Selection):
    """Consecutive entries of a vector, from `start`, in the shape `after`."""

    def __init__(self, size: int, start: int, after: Shape) -> None:
        super().__init__((size,), after)
        self.start = start

    def _window(self) -> tuple[int, Shape]:
        return self.start, self.after

    def forward(self, x: Tensor) -> Tensor:
        return x.narrow(1, self.start, math.prod(self.after)).reshape(x.shape[0], *self.after)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(rows_of(y), (self.start, self.before[0] - self.start - math.prod(self.after)))


class Gather(Selection):
    """The entries at the flat positions `index`, in its shape. They may repeat."""

    def __init__(self, before: Shape, index: Tensor) -> None:
        super().__init__(before, tuple(index.shape))
        # It is no buffer, since the data and not the positions decide the device.
        self.__dict__["index"] = index.reshape(-1)

    index: Tensor

    def _index(self, like: Tensor) -> Tensor:
        return self.cached("index", lambda: self.index.to(like.device))

    def forward(self, x: Tensor) -> Tensor:
        return rows_of(x).index_select(1, self._index(x)).reshape(x.shape[0], *self.after)

    def adjoint(self, y: Tensor) -> Tensor:
        zeros = y.new_zeros(y.shape[0], math.prod(self.before))
        return zeros.index_add(1, self._index(y), rows_of(y)).reshape(y.shape[0], *self.before)


class Total(Map):
    """The sum along some axes, which count from the end."""

    def __init__(self, before: Shape, axes: tuple[int, ...], keepdim: bool) -> None:
        kept = tuple(1 if axis - len(before) in axes else size for axis, size in enumerate(before))
        dropped = tuple(size for axis, size in enumerate(before) if axis - len(before) not in axes)
        super().__init__(before, kept if keepdim else dropped)
        self.axes, self.kept = axes, kept

    def forward(self, x: Tensor) -> Tensor:
        return x.sum(self.axes).reshape(x.shape[0], *self.after)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.reshape(y.shape[0], *self.kept).expand(y.shape[0], *self.before)

    def _cogram(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(math.prod(self.before) / math.prod(self.after), like))


class RunningTotal(Map):
    """The cumulative sum along an axis, which counts from the end."""

    def __init__(self, shape: Shape, axis: int) -> None:
        super().__init__(shape, shape)
        self.axis = axis

    def forward(self, x: Tensor) -> Tensor:
        return x.cumsum(self.axis)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.flip(self.axis).cumsum(self.axis).flip(self.axis)


class Difference(Map):
    """Forward differences along an axis, which counts from the end. It is onto, and the DCT diagonalises its Gram."""

    def __init__(self, before: Shape, axis: int) -> None:
        super().__init__(before, tuple(size - (i - len(before) == axis) for i, size in enumerate(before)))
        self.axis = axis

    def forward(self, x: Tensor) -> Tensor:
        return x.diff(dim=self.axis)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(-y, (0, 0) * (-self.axis - 1) + (1, 1)).diff(dim=self.axis)

    def _gram(self, like: Tensor) -> Gram:
        # Both axes of an image are transformed, so that the differences along either share one basis.
        shape, size = self.before[min(self.axis, -2) :], self.before[self.axis]
        frequencies = torch.arange(size, dtype=real_dtype(like.dtype), device=like.device)
        values = 4 * torch.sin(math.pi / (2 * size) * frequencies).square()
        values = values.reshape(size, *(1,) * (-self.axis - 1)).expand(shape)
        return CosineGram(values, shape, Cosine(shape, like))


class RealLinear(Map):
    """A map of complex entries that is linear only over the reals. Its adjoint is that for Re⟨x, y⟩."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape)


class Conjugation(RealLinear):
    """The complex conjugate."""

    def forward(self, x: Tensor) -> Tensor:
        return x.conj().resolve_conj()

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _gram(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(1.0, like))

    _cogram = _gram


class Part(RealLinear):
    """The real or the imaginary part. Like all else in a complex solve, it has a complex dtype."""

    def __init__(self, shape: Shape, imaginary: bool) -> None:
        super().__init__(shape)
        self.unit = 1j if imaginary else 1 + 0j

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.unit.conjugate()).real * (1 + 0j)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.real * self.unit
