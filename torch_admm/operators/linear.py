"""Any linear torch code as an operator."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_admm._core.autodiff import forward_mode, pullback
from torch_admm._core.tensors import Shape
from torch_admm.linalg.arrays import as_shape, inexact
from torch_admm.operators.base import Operator


class Linear(Operator):
    """A linear callable or module, with its adjoint from autograd unless one is given.

    Its tensors may be learned, whether they are a module's parameters or captured from outside. On complex input it
    need only be linear over the reals, as `x.real` and `x.conj()` are. Its output then has a complex dtype.

    Args:
        function: Maps `(B, *shape)` to `(B, …)`, treats samples separately and adds no bias.
        shape: That of one sample of the input.
        adjoint: The adjoint's code. None takes it from autograd.

    Examples:
        >>> A = Linear(lambda x: x.cumsum(-1), (3,))
        >>> A.adjoint(torch.ones(1, 3))
        tensor([[3., 2., 1.]])
    """

    # The callable may close over per-sample tensors.
    sliceable = False
    _output_axes = 0
    _gives_real = False

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: Sequence[int] | int,
        adjoint: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not callable(function) or not (adjoint is None or callable(adjoint)):
            raise TypeError("Linear's function, and its adjoint if given, must be callable.")
        self.function, self.transpose, self.shape = function, adjoint, as_shape("shape", shape)

    def forward(self, x: Tensor) -> Tensor:
        if tuple(x.shape[1:]) != self.shape:
            raise ValueError(f"Linear was made for samples of shape {self.shape}, but got {tuple(x.shape[1:])}.")
        return self._image(x)

    def _image(self, x: Tensor) -> Tensor:
        """That of a complex input is complex, so that the adjoint can tell the input's field from the output's."""
        y = self.function(x)
        if not x.is_complex() or y.is_complex():
            return y
        if not torch.compiler.is_compiling():
            self._gives_real = True
        return y.to(torch.promote_types(y.dtype, torch.complex64))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.transpose is not None:
            return self.transpose(y.real if self._gives_real else y)
        y = inexact(y)
        zeros = y.new_zeros(y.shape[0], *self.shape)
        if torch.compiler.is_compiling() or forward_mode():
            return torch.func.vjp(self._image, zeros)[1](y)[0]
        # Autograd is off in inference mode, and would answer with zero.
        graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(graph):
            return pullback(lambda x: (self._image(x),), (zeros.clone(),))((y,))[0]

    def input_shape(self, output: Shape | None = None) -> Shape:
        return self.shape

    def output_ndim(self, ndim: int) -> int:
        # Only a call tells, and every walk over a problem's data asks.
        known = self._output_axes or len(self.output_shape(self.shape)) + 1
        if not torch.compiler.is_compiling():
            self._output_axes = known
        return known

    def input_ndim(self, ndim: int) -> int:
        return len(self.shape) + 1
