"""How a `Sweep` applies a term's operator: through the spectrum that it has, by a kernel, or as it is."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.extras import kernel_for, optional, triton_for
from torch_admm._core.host import on_host
from torch_admm._core.tensors import padded
from torch_admm.linalg.eigenbasis import Matvec
from torch_admm.operators import Convolution, Gradient, Identity, Mask, Operator
from torch_admm.operators.algebra import Product, Sum
from torch_admm.solvers.termwise.metric import Metric
from torch_admm.solvers.termwise.slopes import Balls, Ramp, Slope, group_size
from torch_admm.solvers.termwise.terms import Term, shaped

_LOOPS = "torch_admm.kernels.sweep"


class Route(NamedTuple):
    """A term's operator, as `forward` after a periodic convolution if that has a `response`.

    Attributes:
        start: If the operator is the differences of planes plus another operator or none, where those begin in x,
        rest: and that other operator.
        planes: The operator, if it is just the differences of planes.
        stencils: What a GPU's kernel keeps for those, by the size of a group.
    """

    forward: Matvec
    adjoint: Matvec
    response: Tensor | None = None
    start: int | None = None
    rest: Operator | None = None
    planes: Gradient | None = None
    stencils: Any = None

    @staticmethod
    def of(term: Term, basis: Metric, like: Tensor) -> "Route":
        A = term.operator
        outer, inner = (A.outer, A.inner) if type(A) is Product else (Identity(), A)
        image = tuple(A.output_shape(basis.shape))
        response = _response(inner, basis, like)
        forward, adjoint = _products(A if response is None else outer, like)
        if image != term.shape:
            return Route(lambda x: shaped(forward(x), term.shape), lambda y: adjoint(shaped(y, image)), response)
        first, rest = (A.first, A.second) if type(A) is Sum else (A, None)
        planes = A if type(A) is Gradient and len(A.shape) == 2 and min(A.shape) > 1 else None
        return Route(forward, adjoint, response, _start_of_planes(first), rest, planes, {})

    def kernel(self, slope: Slope, pull: Tensor, penalty: Tensor) -> Any:
        """The kernel for this term's operator and slope, if it has one."""
        if (self.start is None and self.planes is None) or not (isinstance(slope, Balls) and plain(pull)):
            return None
        group = group_size(slope.axes, pull)
        if group is None or slope.radius.shape[1:].numel() > 1:
            return None
        if self.planes is not None and (kernels := triton_for(pull, "variation")) is not None:
            like = pull.select(-3, 0)
            stencil = self.stencils.setdefault(group, kernels.Stencil(like, group, self.planes.periodic, False))
            suits = stencil.takes(like) and pull.is_contiguous()
            return kernels.Swept(stencil, pull, penalty, slope.radius.to(pull.dtype), slope.at) if suits else None
        loops = kernel_for(pull, _LOOPS) if self.start is not None and on_host(pull) else None
        return loops and loops.Variation(pull, self.start, group, penalty, slope.radius.to(pull.dtype), slope.at)


def entries_kernel(slope: Slope, pull: Tensor) -> Any:
    """The CPU kernel for a slope alone, if it has one. It is too slight to load Numba for."""
    suits = on_host(pull) and not pull.is_complex() and pull.ndim >= 2
    if not (suits and isinstance(slope, Ramp)) or (loops := optional(_LOOPS)) is None:
        return None
    parts = slope.linear, slope.clamped, slope.lower, slope.upper
    if any(isinstance(t, Tensor) and padded(t, pull.ndim).shape[1:].numel() > 1 for t in parts):
        return None
    numbers = np.empty((pull.shape[0], 4), pull.numpy().dtype)
    for i, part in enumerate(parts):
        numbers[:, i] = part.numpy(force=True).reshape(-1) if isinstance(part, Tensor) else part
    return loops.Entries(pull, numbers, None if slope.center is None else slope.center.to(pull.dtype).expand_as(pull))


def _response(A: Operator, basis: Metric, like: Tensor) -> Tensor | None:
    """That of a periodic convolution, at each of the complex coefficients of x."""
    if type(A) is not Convolution or A.boundary != "periodic" or basis.grids != [A.shape] or A.kernel.is_complex():
        return None
    values = padded(A._response(like, A.shape).values, like.ndim)
    values = values[..., : A.shape[-1] // 2 + 1] if basis.real else values
    return values.expand(len(values), *basis.shape[:-1], -1).flatten(1)


def _products(A: Operator, like: Tensor) -> tuple[Matvec, Matvec]:
    if type(A) is Mask:
        # An iterate has no NaN to hide, and on a CPU a product is many times faster than `where`.
        ones = A.mask.to(like.real.dtype)
        return (lambda x: torch.mul(x, ones),) * 2
    return A, A.adjoint


def _start_of_planes(A: Operator) -> int | None:
    outer, window = (A.outer, A.inner._window()) if type(A) is Product else (A, (0, ()))
    planar = type(outer) is Gradient and not outer.periodic and len(outer.shape) == 2 and min(outer.shape) > 1
    return window[0] if planar and window is not None else None
