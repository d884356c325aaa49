"""A standard form as its certificates see it. They need nothing of a function but its prox and its value."""

from typing import Self

import torch
from torch import Tensor

from torch_admm._core.binding import working_dtype
from torch_admm._core.host import anywhere
from torch_admm._core.status import Status
from torch_admm.form.algebra import Algebra
from torch_admm.form.certificates import verdicts
from torch_admm.form.pieces import extreme
from torch_admm.form.sizes import Sizes, cost, onto_domains, sizes
from torch_admm.linalg.dense import finite_part, largest

# A projection from this many lengths away is along the direction, and still leaves the point accurate.
_FAR = 1e6
# A function that grows faster than linearly must not see rows this small, so they have to be exactly zero.
_SMALL, _ROUNDING = 1e-7, 1e-14
_DRAGGED = 1e-2


class FormRays:
    """The `certificates.Rays` of any functions, from near the point `image` = Ax."""

    may_wait = True

    def __init__(self, algebra: Algebra, q: Tensor, natural: Sizes, image: Tensor) -> None:
        self.pieces, self.units, self.q, self.cost = algebra.form.pieces, algebra.units, q, natural.force
        self.eps, self.squares = torch.finfo(working_dtype(algebra.form.problem.result_dtype)).eps, algebra.squares
        self.apply_P, self.apply_A, self.apply_At = algebra.hessian_times, algebra.times, algebra.transposed_times
        self.natural = natural
        self.near = onto_domains(self.pieces, image)
        self.length = self.reach = torch.maximum(largest(self.near * self.units.row), natural.length)

    def widened(self) -> Self:
        return self

    def is_feasible(self, image: Tensor, tol: float) -> Tensor:
        """Whether a point lies in the domains, beside the size of the data."""
        gap = largest((image - onto_domains(self.pieces, image)) * self.units.row)
        return (gap <= tol * self.natural.length)[:, 0]

    def normal(self, y: Tensor) -> tuple[Tensor, Tensor]:
        # What a projection takes away is an exact normal.
        row = self.units.row
        steps = finite_part(_FAR * self.length / largest(y / row)) / row.square()
        far = torch.addcmul(self.near, steps, y)
        point = onto_domains(self.pieces, far)
        return finite_part((far - point) / steps), point

    def _far_along(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows that are not small, a distance beyond any bound, and the domains' point that far along them."""
        large, distance = rows * ((rows * self.units.row).abs() > _SMALL), self.length * extreme(rows) ** 0.75
        return large, distance, onto_domains(self.pieces, self.near + distance * large)

    def blocked(self, rows: Tensor) -> Tensor:
        large, distance, point = self._far_along(rows)
        removed = (distance * large - point) / distance
        # A bound's own size, and a cone's rounding, would count as an obstacle in a row that does not move at all.
        return (rows - large) + removed * ((removed * self.units.row).abs() > _ROUNDING)

    def growth(self, rows: Tensor) -> Tensor:
        _, distance, point = self._far_along(rows)
        return cost(self.pieces, point) / distance


def falls_but_for_rounding(algebra: Algebra, x: Tensor, z: Tensor, solved: Tensor, tol: float) -> Tensor:
    """The `solved` samples whose x lies far out on a falling ray, stopped only by the rounding of the data."""
    (column, row, _), eps = algebra.units, torch.finfo(working_dtype(algebra.form.problem.result_dtype)).eps
    if not anywhere(far := solved & (largest(x * column) * eps**0.5 > largest(z * row))[:, 0]):
        return far
    q = algebra.form.gradient(torch.zeros_like(x))
    rays = FormRays(algebra, q, natural := sizes(algebra, q), z)
    far = far & (largest(x * column) * eps**0.5 > natural.length)[:, 0]
    # The huge multipliers have dragged the other entries some way too.
    directions = (x, x * ((x * column).abs() > _DRAGGED * largest(x * column)))
    found = torch.stack([verdicts(rays, one, torch.zeros_like(z), rays.length, tol) for one in directions])
    return far & (found == int(Status.UNBOUNDED)).any(0)


def drift_verdicts(algebra: Algebra, x: Tensor, dx: Tensor, dy: Tensor, tol: float) -> Tensor:
    """The certificates in one iteration's move from x. A falling ray counts only if x or the start is feasible."""
    q, image = algebra.form.gradient(torch.zeros_like(x)), algebra.times(x)
    natural = sizes(algebra, q)
    rays = FormRays(algebra, q, natural, image)
    found = verdicts(rays, dx, dy, rays.length, tol)
    start = algebra.times(algebra.form.point(*algebra.form.problem.start())[0])
    return found * (rays.is_feasible(image, tol) | rays.is_feasible(start, tol) | (found == int(Status.INFEASIBLE)))
