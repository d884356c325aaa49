"""Operators that pick entries of a grid."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_admm._core.tensors import Shape, per_sample, real_dtype
from torch_admm.linalg.arrays import as_shape, check_trailing, window
from torch_admm.linalg.gram import CombGram, DiagonalGram, Gram, ScalarGram
from torch_admm.operators.base import Operator


class _Selection(Operator):
    """Keeps a slice of each of the last `len(shape)` axes. The adjoint puts the entries back among zeros."""

    shape: Shape
    size: Shape

    def _window(self) -> Any:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        return x[self._window()]

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(y.shape[0], *self.input_shape(tuple(y.shape[1:])))
        x[self._window()] = y
        return x

    def input_shape(self, output: Shape | None = None) -> Shape:
        if output is None:
            return self.shape
        check_trailing(self, self.size, output, "output")
        return (*output[: -len(self.shape)], *self.shape)

    def output_shape(self, shape: Shape) -> Shape:
        check_trailing(self, self.shape, shape)
        return (*shape[: -len(self.shape)], *self.size)

    def _kept(self, like: Tensor) -> Tensor:
        return self.adjoint(like.new_ones(1, *self.size, dtype=real_dtype(like.dtype)))[0]

    def _gram(self, like: Tensor) -> Gram:
        return DiagonalGram(self._kept(like))

    def _cogram(self, like: Tensor) -> Gram:
        return ScalarGram(per_sample(1.0, like))

    def _pull_back(self, gram: Gram, like: Tensor) -> Gram | None:
        if not isinstance(gram, DiagonalGram):
            return None
        return DiagonalGram(self.adjoint((gram.diagonal * gram.diagonal.new_ones(self.size))[None])[0])


class Downsample(_Selection):
    """Keeps every `factor`-th entry, from the first, of the last `len(shape)` axes.

    The input is `(B, …, *shape)`, and each of those axes shrinks to ⌈n / factor⌉. Where the factors divide the sizes,
    systems in `Downsample(…) @ Convolution(…)` are solved in closed form.

    Args:
        shape: The sizes of the last axes, on which it acts.
        factor: A whole number, or one for each axis.

    Examples:
        >>> import torch
        >>> Downsample((5,), 2)(torch.arange(5.0)[None])
        tensor([[0., 2., 4.]])
    """

    def __init__(self, shape: Sequence[int] | int, factor: Sequence[int] | int) -> None:
        super().__init__()
        self.shape, factors = as_shape("shape", shape), as_shape("factor", factor)
        self.factors = factors * len(self.shape) if len(factors) == 1 else factors
        if len(self.factors) != len(self.shape):
            raise ValueError(f"factor has {len(factors)} entries, but shape has {len(self.shape)}.")
        self.size = tuple((n + f - 1) // f for n, f in zip(self.shape, self.factors, strict=True))

    def _window(self) -> Any:
        return window([slice(None, None, factor) for factor in self.factors])

    def _gram(self, like: Tensor) -> Gram:
        return CombGram(self._kept(like), self.factors)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, factor={self.factors}"


class Crop(_Selection):
    """Keeps a window of `size`, from `start`, of the last `len(shape)` axes. By default it is the middle one.

    The input is `(B, …, *shape)` and the output `(B, …, *size)`. The adjoint pads with zeros.

    Args:
        shape: The sizes of the last axes, on which it acts.
        size: The window's size on each of those axes.
        start: Its first index on each. None centres it.

    Examples:
        >>> import torch
        >>> Crop((5,), (3,))(torch.arange(5.0)[None])
        tensor([[1., 2., 3.]])
    """

    def __init__(
        self, shape: Sequence[int] | int, size: Sequence[int] | int, start: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.shape, self.size = as_shape("shape", shape), as_shape("size", size)
        room = [n - m for n, m in zip(self.shape, self.size, strict=False)]
        self.start = tuple(spare // 2 for spare in room) if start is None else tuple(start)
        fits = len(self.shape) == len(self.size) == len(self.start)
        if not fits or any(not 0 <= first <= spare for first, spare in zip(self.start, room, strict=True)):
            raise ValueError(f"A window of size {self.size} from {self.start} does not fit in shape {self.shape}.")

    def _window(self) -> Any:
        return window([slice(first, first + n) for first, n in zip(self.start, self.size, strict=True)])

    def extra_repr(self) -> str:
        return f"shape={self.shape}, size={self.size}, start={self.start}"
