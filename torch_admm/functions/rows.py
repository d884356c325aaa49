"""Functions of a whole vector: a sample's entries in order, or each line along one axis."""

from torch import Tensor

from torch_admm.functions._arguments import Data, check_axes, check_weight, require_axes
from torch_admm.functions.base import Function, flag, in_sample, positive
from torch_admm.functions.sets import Indicator


class Rowwise(Function):
    """A function of the whole sample as one vector, or with `dim`, its sum over the vectors along that axis."""

    def __init__(self, dim: int | None = None) -> None:
        super().__init__()
        if dim is not None and len(check_axes(dim)) > 1:
            raise ValueError(f"dim must be None or one negative axis, but got {dim!r}.")
        self.dim = dim

    def _coupled_axes(self) -> tuple[int, ...] | None:
        return None if self.dim is None else (self.dim,)

    def _rows(self, x: Tensor) -> Tensor:
        """`x` with its vectors on the last axis. It keeps its number of axes."""
        require_axes(self, x, -(self.dim or -1))
        if self.dim is not None:
            return x.movedim(self.dim, -1)
        return x.flatten(1)[(slice(None), *(None,) * (x.ndim - 2))]

    def _restore(self, rows: Tensor, like: Tensor) -> Tensor:
        """The inverse of `_rows`."""
        return rows.reshape(rows.shape[0], *like.shape[1:]) if self.dim is None else rows.movedim(-1, self.dim)

    def _per_row(self, name: str, value: Tensor, like: Tensor) -> Tensor:
        """A datum that broadcasts against `like` and has one value for each vector, laid out as `_rows` does."""
        rows = self._rows(value[(None,) * (like.ndim - value.ndim)])
        if rows.shape[-1] != 1:
            where = "every axis but the batch's" if self.dim is None else f"dim={self.dim}"
            raise ValueError(
                f"{type(self).__name__}'s {name} must have size 1 along {where}, but got shape {tuple(value.shape)}."
            )
        return rows


class RowNorm(Rowwise):
    """A weight times a norm of each vector."""

    convex = keeps_zeros = bounded_below = semialgebraic = True
    coercive = flag(lambda self: positive(self.weight))

    def __init__(self, weight: Data = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("weight", check_weight("weight", weight))


class RadialSet(Indicator, Rowwise):
    """A bounded set of vectors, whose size is a radius."""

    coercive = True

    def __init__(self, radius: Data = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.register_data("radius", check_weight("radius", radius))

    def _empty(self, like: Tensor, tol: float) -> Tensor | None:
        return in_sample(self._held("radius") < 0, like)

    def _radius(self, v: Tensor) -> Tensor:
        return self._per_row("radius", self._weight(v, "radius"), v)
