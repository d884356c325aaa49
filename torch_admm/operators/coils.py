"""The coils of a magnetic resonance scanner."""

from typing import Any

from torch import Tensor

from torch_admm._core.tensors import Shape, padded
from torch_admm.linalg.arrays import broadcast_sample, check_trailing, inexact, squared, widened
from torch_admm.linalg.gram import Gram, diagonal_gram
from torch_admm.operators.base import Operator


class Coils(Operator):
    """A picture times each coil's sensitivity: `(B, …, H, W)` to `(B, …, coils, H, W)`.

    `Mask(m) @ FFT(shape) @ Coils(maps)` is a scan.

    Args:
        maps: `(coils, H, W)`, or with further axes that broadcast against the output, as one set for each sample has.

    Examples:
        >>> import torch
        >>> Coils(torch.tensor([[[1.0, 0.5]], [[0.0, 0.5]]]))(torch.full((1, 1, 2), 2.0))
        tensor([[[[2., 1.]],
        <BLANKLINE>
                 [[0., 1.]]]])
    """

    maps: Tensor

    def __init__(self, maps: Any) -> None:
        super().__init__()
        self.register_data("maps", maps)
        if self.maps.ndim < 3:
            raise ValueError(f"maps must have shape (coils, H, W), but has {tuple(self.maps.shape)}.")

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(tuple(x.shape[1:]))
        return self.maps * inexact(x).unsqueeze(-3)

    def adjoint(self, y: Tensor) -> Tensor:
        self.input_shape(tuple(y.shape[1:]))
        return (self.cached("conjugate", lambda: self.maps.conj().resolve_conj()) * inexact(y)).sum(-3)

    def operand_ndim(self, name: str, ndim: int) -> int:
        return ndim + 1

    def input_shape(self, output: Shape | None = None) -> Shape:
        if output is None:
            return tuple(self.maps.shape[-2:])
        check_trailing(self, tuple(self.maps.shape[-3:]), output, "output")
        return (*output[:-3], *output[-2:])

    def output_shape(self, shape: Shape) -> Shape:
        if tuple(shape[-2:]) != self.maps.shape[-2:]:
            raise ValueError(
                f"Coils' maps have shape {tuple(self.maps.shape)}, which does not end in that of the picture, "
                f"{tuple(shape[-2:])}. The coils come before H and W."
            )
        return broadcast_sample(self, self.maps.shape, (*shape[:-2], *self.maps.shape[-3:]), "maps")

    def output_ndim(self, ndim: int) -> int:
        return ndim + 1

    def _gram(self, like: Tensor) -> Gram:
        return diagonal_gram(padded(squared(widened(self.maps, like)), like.ndim + 1).sum(-3), like)
