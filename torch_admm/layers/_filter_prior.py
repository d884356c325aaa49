"""A prior of learned filters, whose responses are shrunk in groups."""

import math

import torch
from torch import Tensor, nn

from torch_admm._core.tensors import Shape
from torch_admm.functions import Function, Group, Spline
from torch_admm.functions._arguments import trusted
from torch_admm.functions.base import Curvature
from torch_admm.functions.scaled import Wrapper
from torch_admm.linalg.fourier import Cosine, transfer
from torch_admm.linalg.gram import FourierGram, Gram
from torch_admm.operators import FilterBank
from torch_admm.problem import Block, Constrained

# A firm threshold: nothing passes over the first knots, and everything does after the last.
_FIRST_SLOPES = (0.0, 0.0, 0.5, 1.5, 1.5, 1.5, 1.0, 1.0)


class _InGroups(Wrapper):
    """`f` of `(B, K, H, W)` responses, seen as `(B, K/size, size, H, W)`."""

    def __init__(self, f: Function, size: int) -> None:
        super().__init__(f)
        self.size = size

    def operand_ndim(self, name: str, ndim: int) -> int:
        return ndim + 1

    def _split(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (x.shape[1] // self.size, self.size))

    def check_shape(self, shape: Shape) -> None:
        self.f.check_shape((shape[0] // self.size, self.size, *shape[1:]))

    def forward(self, x: Tensor) -> Tensor:
        return self.f(self._split(x))

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        return self.f.prox(self._split(v), step).flatten(1, 2)

    def curvature(self, like: Tensor) -> Curvature:
        return self.f.curvature(self._split(like))


class _Bank(FilterBank):
    """A bank whose Gram matrix takes one FFT, of the summed autocorrelations, in place of one for each filter.

    Its small eigenvalues are then known only to the rounding of the largest, which a data term makes harmless.
    """

    def _gram(self, like: Tensor) -> Gram:
        filters, size = self.filters.flatten(1), self.filters.shape[-1]
        places = torch.arange(size * size, device=like.device)
        places = places // size * (2 * size - 1) + places % size
        lags = (places[:, None] - places + 2 * size * (size - 1)).flatten()
        correlation = filters.new_zeros((2 * size - 1) ** 2).index_add(0, lags, (filters.mT @ filters).flatten())
        return FourierGram(transfer(correlation.view(2 * size - 1, -1), self.shape).real.relu(), self.shape, True)


def _neighbouring_cosines(count: int, size: int, group: int) -> list[int]:
    """The `count` lowest cosines but the constant, in an order that puts similar frequencies in each group."""

    def distance(first: int, second: int = 0) -> float:
        return math.dist(divmod(first, size), divmod(second, size))

    left, order = sorted(range(1, size * size), key=distance)[:count], []
    while left:
        order += sorted(left, key=lambda k: distance(k, left[0]))[:group]
        left = [k for k in left if k not in order]
    return order


class FilterPrior(nn.Module):
    """Σ φₖ(‖Wₖx‖) over pixels and groups k, for banks Wₖ of filters with zero mean and splines φₖ.

    A filter is kept as its cosine coefficients, in which images are nearly uncorrelated, so that Adam trains it well.

    Args:
        filters: How many filters there are.
        size: Their side.
        group: How many of them share a shrinkage.
        threshold: The size of the response, to filters of unit norm, that is at first taken for noise.
    """

    def __init__(self, filters: int, size: int, group: int, threshold: float) -> None:
        super().__init__()
        if filters % group or filters >= size * size:
            raise ValueError(
                f"filters must be a multiple of group={group} and below size² = {size * size}, but got {filters}."
            )
        self.size, self.group = size, group
        self.coefficients = nn.Parameter(torch.eye(size * size)[_neighbouring_cosines(filters, size, group), 1:])
        self.slopes = nn.Parameter(torch.tensor(_FIRST_SLOPES).repeat(filters // group, 1))
        spacing = threshold / 2 * group**0.35 / size
        self.log_spacing = nn.Parameter(torch.full((filters // group,), math.log(spacing)))

    def filters(self) -> Tensor:
        """The filters, as `(K, size, size)`. A full set of cosines is a tight frame."""
        table = nn.functional.pad(self.coefficients, (1, 0)).unflatten(1, (self.size, self.size))
        return Cosine((self.size, self.size), table)(table, inverse=True) / self.size

    def problem(self, fit: Function, start: Tensor) -> Constrained:
        """fit(x) + prior(x), with the blocks in the order in which `ADMM` shrinks first and then solves for x."""
        slopes, spacing = self.slopes[:, None, None, None], self.log_spacing.exp()[:, None, None, None]
        penalty = _InGroups(Group(Spline(trusted(slopes), trusted(spacing)), dim=-3), self.group)
        return Constrained([Block(fit, _Bank(self.filters(), start.shape[1:]), start), Block(penalty)])
