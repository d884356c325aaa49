"""Penalties on an image's differences, in the form whose linear solve is one FFT."""

from torch import Tensor

from torch_admm._core.tensors import Shape
from torch_admm.functions import Function
from torch_admm.functions._without_wrap import WithoutWrap
from torch_admm.operators import Gradient
from torch_admm.problem import Composite


def on_differences(weight: Tensor, ndim: int) -> Tensor:
    """A weight that broadcasts against an image, made to broadcast against its stacked differences."""
    return weight.unsqueeze(-ndim - 1) if weight.ndim > ndim else weight


def variation_problem(fit: Function, prior: Function, shape: Shape) -> Composite:
    """fit(x) + prior(∇x), where ∇ does not wrap around.

    Periodic differences share the Fourier basis with convolutions. Leaving the wrapped ones unpenalised is exact for
    any prior whose prox does not mix a zero entry into the others.
    """
    if prior.separable or prior.keeps_zeros:
        return Composite(fit, WithoutWrap(prior, len(shape)), Gradient(shape, periodic=True))
    return Composite(fit, prior, Gradient(shape))
