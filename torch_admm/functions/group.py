"""Scalar functions lifted to the 2-norms of groups of entries."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated
from torch_admm._core.host import anywhere, launch_bound
from torch_admm._core.rules import Gradients, rule, spare
from torch_admm._core.tensors import Shape, total
from torch_admm._core.term import as_tensor
from torch_admm.functions._arguments import (
    Data,
    check_axes,
    check_cardinality,
    check_weight,
    require_axes,
    require_inexact,
    trusted,
)
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.base import Curvature, Function, Shrinkage, check_child, either, flag, in_sample, positive
from torch_admm.functions.norms import L1
from torch_admm.functions.scaled import Wrapper
from torch_admm.functions.separable import least
from torch_admm.functions.sets import Box

# Up to this many entries, adding slices beats PyTorch's reduction over an axis.
_SHORT = 4


def _dot(x: Tensor, y: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The real inner product of each pair of groups."""
    if x.is_complex() or len(axes) > 1 or not 0 < x.shape[axes[0]] <= _SHORT:
        return (x.conj() * y).real.sum(axes, keepdim=True)
    (a, *xs), (b, *ys) = x.split(1, axes[0]), y.split(1, axes[0])
    result = a * b
    for a, b in zip(xs, ys, strict=True):
        result = torch.addcmul(result, a, b, out=spare(result, a, b))
    return result


def _root(squares: Tensor) -> Tensor:
    """A square root with a gradient of zero at zero."""
    zero = squares == 0
    return torch.where(zero, 0, torch.where(zero, 1, squares).sqrt())


def _shrink(v: Tensor, t: Tensor, axes: tuple[int, ...]) -> Tensor:
    size = torch.linalg.vector_norm(v, 2, axes, keepdim=True) if launch_bound(v) else _dot(v, v, axes).sqrt_()
    size = torch.maximum(size, t.clamp(min=least(v)))
    return torch.addcmul(v, v, torch.div(t, size, out=spare(size)), value=-1)


def _shrink_backward(
    needs: Sequence[bool], grad: Tensor, x: None, v: Tensor, t: Tensor, axes: tuple[int, ...]
) -> Gradients:
    inverse = _dot(v, v, axes).clamp(min=least(v) ** 2).rsqrt()
    lost = t * inverse
    kept = (1 - lost).relu()
    along = _dot(v, grad, axes) * (inverse * kept.detach().sign())
    return torch.addcmul(grad * kept, v, along * inverse * lost), -along if needs[1] else None


group_prox = rule("GroupL2Prox", _shrink, _shrink_backward, unsaved=(0,))


def rescale(v: Tensor, size: Tensor, new: Tensor, unit: Data = 1.0) -> Tensor:
    """`v`, whose norm is `size`, with the norm `new`. Where it has no direction, entries of `unit` give it one."""
    lost = (size <= least(size)) & (new > 2 * size)
    return torch.where(lost, (new * unit).to(v.dtype), v * (torch.where(lost, 0, new) / size))


def check_separable(lift: object, f: Function) -> Function:
    """`f`, after checking that it is a sum over entries."""
    if not check_child("f", f).separable:
        raise ValueError(
            f"{type(lift).__name__} needs a function that is a sum over entries, but {type(f).__name__} does not say "
            "separable = True."
        )
    return f


class Lift(Wrapper):
    """A separable function of magnitudes, such as norms or singular values."""

    separable = False
    # A convex function that keeps zeros is least at zero, so it grows with the magnitude.
    convex = flag(lambda self: self.f.convex and self.f.keeps_zeros)
    smooth = flag(lambda self: self.f.smooth and self.f.keeps_zeros)
    true_prox = flag(lambda self: self.f.true_prox and (self.f.keeps_zeros or self.f.convex))

    def __init__(self, f: Function) -> None:
        super().__init__(check_separable(self, f))

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        # No length is negative.
        negative = in_sample(self.f._held("upper") < 0, like) if isinstance(self.f, Box) else None
        return either([negative, self.f._empty(like, tol)])

    def _resize(self, sizes: Tensor, step: Data) -> Tensor:
        """The prox of `f` among magnitudes, which can't be negative."""
        new = self.f.prox(sizes, step)
        return new if self.f.keeps_zeros else new.relu()

    def _resize_slope(self, sizes: Tensor, step: Data) -> Tensor:
        slope = self.f._slope(sizes, step)
        return slope if self.f.keeps_zeros else slope * (self.f.prox(sizes, step) > 0)

    def variable_shape(self) -> Shape | None:
        return None


def _count_groups(index: Tensor) -> int | None:
    return None if index.is_meta else int(index.max()) + 1


class Group(Lift):
    """A separable `f` of the 2-norms of groups of entries.

    Args:
        f: A separable function. Its data broadcast against the variable with size 1 along `dim`.
        dim: One or more negative axes, along which the groups lie.
        index: Puts entry i along the single axis `dim` into group `index[i]`. The data of `f` then see one entry for
            each group on that axis.
        count: The number of groups, which is otherwise read from `index`.

    Examples:
        >>> from torch_admm.functions import L0
        >>> Group(L0(2.0), index=torch.tensor([0, 1, 0])).prox(torch.tensor([[3.0, 1.0, 1.0]]), 1.0)
        tensor([[3., 0., 1.]])
    """

    keeps_zeros = flag(lambda self: self.f.keeps_zeros)
    index: Tensor | None

    def __init__(
        self, f: Function, dim: int | Sequence[int] = -1, index: Tensor | None = None, count: int | None = None
    ) -> None:
        super().__init__(f)
        self.dim = check_axes(dim)
        if index is not None:
            index = as_tensor("index", index)
            if index.ndim != 1 or index.dtype not in (torch.int32, torch.int64) or len(self.dim) > 1:
                raise ValueError(
                    f"index must be a vector of integers for one axis, but got {index.dtype} of shape "
                    f"{tuple(index.shape)} for dim={dim}."
                )
            count = _count_groups(index) if count is None else check_cardinality("count", count)
            if count is not None and anywhere((index < 0) | (index >= count)):
                raise ValueError(f"index must hold group numbers from 0 to {count - 1}.")
        self.register_buffer("index", index)
        self.count = count

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        if self.count is None and self.index is not None:
            self.count = _count_groups(self.index)

    def check_shape(self, shape: Shape) -> None:
        count = 1 if self.index is None else self.count or 0
        self.f.check_shape(tuple(count if axis in self.dim else n for axis, n in enumerate(shape, -len(shape))))

    def _coupled_axes(self) -> tuple[int, ...]:
        return self.dim

    def _squares(self, x: Tensor) -> Tensor:
        require_inexact(x)
        require_axes(self, x, -min(self.dim))
        if self.index is None:
            return _dot(x, x, self.dim)
        axis, shape = self.dim[0], list(x.shape)
        if shape[axis] != len(self.index):
            raise ValueError(f"Group's index has {len(self.index)} entries, but x has {shape[axis]} along dim={axis}.")
        shape[axis] = self.count or 0
        return x.real.new_zeros(shape).index_add(axis, self.index, (x.conj() * x).real)

    def _sizes(self, x: Tensor) -> Tensor:
        return self._squares(x).clamp(min=least(x) ** 2).sqrt()

    def _spread(self, values: Tensor, sizes: Tensor) -> Tensor:
        """Each group's value, at each of its entries."""
        if values.shape[1:] != sizes.shape[1:]:
            raise ValueError(f"Group's function must have one weight for each group, not {tuple(values.shape)}.")
        return values if self.index is None else values.index_select(self.dim[0], self.index)

    def forward(self, x: Tensor) -> Tensor:
        return self.f(_root(self._squares(x)))

    def terms(self, x: Tensor) -> Tensor:
        return self.f.terms(_root(self._squares(x)))

    def prox(self, v: Tensor, step: Data) -> Tensor:
        sizes = self._sizes(v)
        new = self._resize(sizes, step)
        if self.keeps_zeros:
            return v * self._spread(new / sizes, sizes)
        lengths = self._squares(torch.ones_like(v))
        return rescale(v, *(self._spread(value, sizes) for value in (sizes, new, lengths.rsqrt())))

    def grad(self, x: Tensor) -> Tensor:
        sizes = self._sizes(x)
        return x * self._spread(self.f.grad(sizes) / sizes, sizes)

    def curvature(self, like: Tensor) -> Curvature:
        return self.f.curvature(self._squares(like)) if self.keeps_zeros else Curvature.of(like)

    def reweighted(self, x: Tensor) -> Function:
        inner = self.f.reweighted(_root(self._squares(x)))
        if type(inner) is L1 and self.index is None:
            return GroupL2(trusted(inner.weight), self.dim)
        return Group(inner, self.dim, self.index, self.count)


class GroupL2(Function):
    """weight · Σ of the 2-norms along `dim`.

    Args:
        weight: Not negative. A number, or a tensor that broadcasts against the variable with size 1 along `dim`.
        dim: One or more negative axes, along which the groups lie.

    Examples:
        >>> GroupL2(1.0, dim=-1).prox(torch.tensor([[0.0, 0.0], [3.0, 4.0]]), 1.0)
        tensor([[0.0000, 0.0000],
                [2.4000, 3.2000]])
    """

    convex = keeps_zeros = bounded_below = semialgebraic = True
    coercive = flag(lambda self: positive(self.weight))
    weight: Tensor

    def __init__(self, weight: Data = 1.0, dim: int | Sequence[int] = -1) -> None:
        super().__init__()
        self.register_data("weight", check_weight("weight", weight))
        self.dim = check_axes(dim)

    def _coupled_axes(self) -> tuple[int, ...]:
        return self.dim

    def forward(self, x: Tensor) -> Tensor:
        return total(self.terms(x))

    def terms(self, x: Tensor) -> Tensor:
        require_axes(self, x, -min(self.dim))
        squares = _dot(x, x, self.dim)
        return self._weight(squares) * (_root(squares) if differentiated(x) else squares.sqrt_())

    def prox(self, v: Tensor, step: Data) -> Tensor:
        require_axes(self, v, -min(self.dim))
        t = self._weighted_step(step, v)
        if any(t.shape[axis] != 1 for axis in self.dim):
            raise ValueError(f"GroupL2's weight must have size 1 along dim={self.dim}, but got {tuple(t.shape)}.")
        return group_prox(v, t, axes=self.dim)

    def _shrinkage(self) -> Shrinkage:
        return Shrinkage(self.weight, self.dim)

    def reweighted(self, x: Tensor) -> Function:
        return self

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.NORM, weight=self._weight(like))]
