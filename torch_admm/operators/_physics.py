"""A deepinv physics, or anything like one, as an operator."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import Shape, inner, norm, probe
from torch_admm.operators.base import Operator

# A mismatch of this share is far beyond the rounding of single precision.
_MISMATCH = 1e-3


class Physics(Operator):
    """The map `physics.A`, with the adjoint `physics.A_adjoint`. Its noise and its sensor play no part."""

    sliceable = False
    # It may hold a complex spectrum and yet take only real pictures, so its tensors make no problem complex.
    _is_black_box = True
    _added_axes = 0

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        shape = super().input_shape(output)
        if shape is not None and output is not None:
            self._added_axes = len(output) - len(shape)
        return shape

    @torch.no_grad()
    def output_shape(self, shape: Shape) -> Shape:
        zeros, name = self._probe(self, shape)[0], type(self.physics).__name__
        x, other = (probe(zeros, seed).expand_as(zeros) for seed in (0, 1))
        y, second = self(x), self(other)
        if anywhere(norm(self(x - 2 * other) - y + 2 * second) > _MISMATCH * (norm(y) + norm(second))):
            raise ValueError(f"{name} is not linear, so it is no operator. Put its data term into functions.Smooth.")
        if anywhere((inner(x, self.adjoint(y)) - inner(y, y)).abs() > _MISMATCH * inner(y, y)):
            raise ValueError(
                f"{name}'s A_adjoint is not the adjoint of its A. operators.Linear(physics.A, shape) finds that."
            )
        self._added_axes = y.ndim - x.ndim
        return tuple(y.shape[1:])

    def output_ndim(self, ndim: int) -> int:
        return ndim + self._added_axes
