"""A deepinv physics, or anything like one, as an operator."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_admm._core.host import anywhere, eager
from torch_admm._core.tensors import Shape, inner, norm, probe
from torch_admm._core.term import is_several_outputs, joined_outputs, shallow_copy
from torch_admm.operators.base import Operator
from torch_admm.operators.linear import Linear

# A mismatch of this share is far beyond the rounding of single precision.
_MISMATCH = 1e-3
# From this many roundings on, a mismatch of the adjoint would show in a solution.
_ROUNDINGS = 100
# What code raises on a dtype or a shape that it does not take.
_REFUSALS = (RuntimeError, IndexError, TypeError, AssertionError, ValueError)


def _by_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A linear map of real tensors, on one that may be complex."""
    if not x.is_complex():
        return function(x)
    return function(x.real.contiguous()) + 1j * function(x.imag.contiguous())


def _differ(first: Tensor, second: Tensor) -> bool:
    return anywhere(norm(first - second) > _MISMATCH * (norm(first) + norm(second)))


class Physics(Operator):
    """The map `physics.A`. Its noise and its sensor play no part, and several outputs become one vector.

    The adjoint is `physics.A_adjoint` where a probe shows that it is one, and otherwise comes from autograd.
    """

    sliceable = False
    # It may hold a complex spectrum and yet take only real pictures, so its tensors make no problem complex.
    _is_black_box = True
    # What the probes have shown. They replace these, and never change them in place, since copies share them.
    _added_axes = 0
    _takes_only_real = False
    # For each output shape that has been seen: the input's shape, and whether `A_adjoint` serves.
    _inputs: Mapping[Shape, tuple[Shape, bool]] = {}

    def __init__(self, physics: Any) -> None:
        super().__init__()
        if isinstance(physics, nn.Module) and isinstance(parts := vars(physics).get("physics_list"), list):
            # deepinv stacks them in a plain list, where their tensors would be neither cast nor moved.
            physics = shallow_copy(physics)
            physics.physics_list = nn.ModuleList(parts)
        self.physics = physics

    def _measure(self, x: Tensor) -> Tensor:
        y = self.physics.A(x)
        return y if isinstance(y, Tensor) else joined_outputs(y)

    def forward(self, x: Tensor) -> Tensor:
        if not self._inputs and eager():
            self.output_shape(tuple(x.shape[1:]))
        return self._forward(x)

    def _forward(self, x: Tensor) -> Tensor:
        return _by_parts(self._measure, x) if self._takes_only_real else self._measure(x)

    def adjoint(self, y: Tensor) -> Tensor:
        output = tuple(y.shape[1:])
        if output not in self._inputs and eager() and (known := self.input_shape(output)) is not None:
            self.output_shape(known)
        shape, is_given = self._inputs.get(output, ((), True))
        try:
            return self._adjoint(y, shape, is_given)
        except RuntimeError as error:
            # deepinv finds some adjoints by `torch.func`, which can't run within a backward solve or a checkpoint.
            if not (is_given and shape and "saved tensor hooks" in str(error)):
                raise
            return self._adjoint(y, shape, False)

    def _adjoint(self, y: Tensor, shape: Shape, is_given: bool) -> Tensor:
        if not is_given and (self.makes_complex or not self._takes_only_real):
            return Linear(self._forward, shape).adjoint(y)
        adjoint = self.physics.A_adjoint if is_given else Linear(self._measure, shape).adjoint
        return _by_parts(adjoint, y) if self._takes_only_real and not self.makes_complex else adjoint(y)

    def expect(self, measurements: object) -> None:
        """Learn the input's shape from measurements in several parts, which their joined vector would not tell."""
        if is_several_outputs(measurements):
            self.output_shape(tuple(self.physics.A_adjoint(measurements).shape[1:]))

    def _declared_shapes(self) -> Iterator[Shape]:
        parts = self.physics.modules() if isinstance(self.physics, nn.Module) else [self.physics]
        sizes = (getattr(part, name, None) for part in parts for name in ("img_size", "imsize"))
        return (tuple(size) for size in sizes if isinstance(size, tuple | list))

    def input_shape(self, output: Shape | None = None) -> Shape | None:
        if output is None:
            return None
        if output in self._inputs:
            return self._inputs[output][0]
        if len(output) == 1:
            # A vector may be several outputs joined, which `A_adjoint` can't take.
            for shape in self._declared_shapes():
                with contextlib.suppress(ValueError):
                    if self.output_shape(shape) == output:
                        return shape
        try:
            shape = tuple(self._probe(self.physics.A_adjoint, output)[1].shape[1:])
        except ValueError:
            if len(output) == 1:
                return None
            raise
        self._added_axes = len(output) - len(shape)
        return shape

    def _learn_fields(self, zeros: Tensor) -> None:
        """Whether it takes real input only, and whether it gives complex output. It is known to take `zeros`."""
        x = probe(zeros.real).expand_as(zeros)
        try:
            y = self._measure(x)
        except _REFUSALS:
            self._takes_only_real, self.makes_complex = False, True
            return
        self._takes_only_real, self.makes_complex = True, y.is_complex()
        if y.is_complex():
            with contextlib.suppress(*_REFUSALS):
                self._takes_only_real = _differ(self._measure(1j * x), 1j * y)

    @torch.no_grad()
    def output_shape(self, shape: Shape) -> Shape:
        (zeros, image), name = self._probe(self._measure, shape), type(self.physics).__name__
        self._learn_fields(zeros)
        output, x, other = tuple(image.shape[1:]), *(probe(zeros.real, seed).expand_as(zeros) for seed in (0, 1))
        if self.makes_complex:
            x, other = torch.complex(x, other), torch.complex(other, other.flip(-1))
        y, second = self._forward(x), self._forward(other)
        if anywhere(norm(self._forward(x - 2 * other) - y + 2 * second) > _MISMATCH * (norm(y) + norm(second))):
            raise ValueError(f"{name} is not linear, so it is no operator. Put its data term into functions.Smooth.")

        def mismatch(is_given: bool) -> Tensor:
            try:
                back = self._adjoint(y, shape, is_given)
                errors = (inner(x, back) - inner(y, y)).abs() + (inner(other, back) - inner(second, y)).abs()
            except _REFUSALS:
                return x.real.new_full((), torch.inf)
            return (errors / inner(y, y).clamp_min(torch.finfo(errors.dtype).tiny)).max()

        error = mismatch(True) if isinstance(self.physics.A(zeros), Tensor) else x.real.new_full((), torch.inf)
        is_given = not anywhere(error > _ROUNDINGS * torch.finfo(error.dtype).eps)
        is_given = is_given or not anywhere(10 * mismatch(False) < error.clamp_max(10 * _MISMATCH))
        if is_given and anywhere(error > _MISMATCH):
            raise ValueError(
                f"{name}'s A_adjoint is not the adjoint of its A, and nor is its derivative. Choose the physics' exact "
                "one, such as adjoint_via_backprop=True, or give it to operators.Linear(physics.A, shape, adjoint)."
            )
        self._inputs, self._added_axes = {**self._inputs, output: (shape, is_given)}, y.ndim - x.ndim
        return output

    def output_ndim(self, ndim: int) -> int:
        return ndim + self._added_axes
