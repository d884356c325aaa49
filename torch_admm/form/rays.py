"""A standard form as its certificates see it. They need nothing of a function but its prox and its value."""

from functools import cached_property

import torch
from torch import Tensor

from torch_admm._core.binding import working_dtype
from torch_admm._core.structure import library_only
from torch_admm.form.algebra import Algebra
from torch_admm.form.pieces import Piece, extreme
from torch_admm.form.sizes import Sizes, cost, onto_domains
from torch_admm.functions._primitives import Kind
from torch_admm.linalg.dense import finite_part, largest

# A projection from this many lengths away is along the direction, and still leaves the point accurate.
_FAR = 1e6
# A function that grows faster than linearly must not see rows this small, so they have to be exactly zero.
_SMALL, _ROUNDING = 1e-7, 1e-14
_CONES = (Kind.CONE, Kind.SEMIDEFINITE, Kind.PACKED, Kind.EXPONENTIAL, Kind.POWER)


def _tip(piece: Piece, rows: Tensor) -> Tensor:
    """That of a cone, or else the `rows` themselves."""
    like = piece.argument(rows)
    own = piece.function._primitives(like) if library_only(piece.function) and not piece.complex else None
    if not own or len(own) > 1 or own[0].kind not in _CONES:
        return rows
    return 0 * rows if own[0].center is None else piece.rows(own[0].center.expand_as(like))


class Rays:
    """What the problem looks like from afar, from near the point `image` = Ax.

    Attributes:
        eps: The rounding of its data.
        cost: The size of its gradient, equilibrated, `(B, 1)`.
        length: That of the point, or of the data if that is larger.
    """

    def __init__(self, algebra: Algebra, q: Tensor, natural: Sizes, image: Tensor) -> None:
        self.pieces, self.units, self.q, self.cost = algebra.form.pieces, algebra.units, q, natural.force
        self.eps, self.squares = torch.finfo(working_dtype(algebra.form.problem.result_dtype)).eps, algebra.squares
        self.apply_P, self.apply_A, self.apply_At = algebra.hessian_times, algebra.times, algebra.transposed_times
        self.natural = natural
        self.near = onto_domains(self.pieces, image)
        self.length = torch.maximum(largest(self.near * self.units.row), natural.length)

    def is_feasible(self, image: Tensor, tol: float) -> Tensor:
        """Whether a point lies in the domains, beside the size of the data."""
        gap = largest((image - onto_domains(self.pieces, image)) * self.units.row)
        return (gap <= tol * self.natural.length)[:, 0]

    @cached_property
    def _tips(self) -> Tensor:
        """`near`, but for the cones. Only from its tip is a normal on the edge of a cone's polar found exactly."""
        return torch.cat([_tip(piece, piece.own(self.near)) for piece in self.pieces], 1)

    def normal(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The normal of the domains that is nearest to y, and a point at which it is one."""
        # What a projection takes away is an exact normal.
        row = self.units.row
        steps = finite_part(_FAR * self.length / largest(y / row)) / row.square()
        far = torch.addcmul(self._tips, steps, y)
        point = onto_domains(self.pieces, far)
        return finite_part((far - point) / steps), point

    def _far_along(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows that are not small, a distance beyond any bound, and the domains' point that far along them."""
        large, distance = rows * ((rows * self.units.row).abs() > _SMALL), self.length * extreme(rows) ** 0.75
        return large, distance, onto_domains(self.pieces, self.near + distance * large)

    def blocked(self, rows: Tensor) -> Tensor:
        """The part of a direction along which g does not stay finite, or that must be exactly zero for it to."""
        large, distance, point = self._far_along(rows)
        removed = (distance * large - point) / distance
        # A bound's own size, and a cone's rounding, would count as an obstacle in a row that does not move at all.
        return (rows - large) + removed * ((removed * self.units.row).abs() > _ROUNDING)

    def growth(self, rows: Tensor) -> Tensor:
        """The slope of g far along a direction that is not blocked."""
        _, distance, point = self._far_along(rows)
        return cost(self.pieces, point) / distance
