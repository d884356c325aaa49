"""A quadratic program's equilibrated units, and the sizes of its data in them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.linalg import finite_part, largest, least_positive
from torch_admm.solvers.common.equilibration import Units, equilibrate
from torch_admm.solvers.quadratic.program import QuadraticProgram

# A bound this large is most often a stand-in for none.
_STAND_IN = 1e9
# So is one that is this many times the next smaller, unless that is mere rounding beside it.
_LOOSE = (1e3, 1e12)


class Sizes(NamedTuple):
    """Each sample's data in equilibrated units, `(B, 1)`: its linear cost, a length that is small for its x, and its
    largest finite bound."""

    cost: Tensor
    length: Tensor
    reach: Tensor


def units(program: QuadraticProgram) -> Units:
    return program.reused("units", lambda: equilibrate(program.diagonal(), program.squares()))


def sizes(program: QuadraticProgram) -> Sizes:
    def build() -> Sizes:
        column, row, _ = units(program)
        cost = largest(program.q.detach() / column)
        bounds = torch.cat(
            [finite_part(bound.detach()) * row for bound in torch.broadcast_tensors(program.l, program.u)], 1
        ).abs()
        return Sizes(cost, torch.minimum(least_positive(bounds), cost), bounds.amax(1, keepdim=True))

    return program.constant("sizes", build)


def typical_lengths(program: QuadraticProgram) -> tuple[Tensor, Tensor]:
    """Two guesses of the solution's size from the bounds, `(1 or B, 1)`, or 0 where they say nothing.

    The first takes the bounds that are far larger than the others to be loose, and the second takes them to hold.
    """
    row, (l, u) = units(program).row, torch.broadcast_tensors(program.l.detach(), program.u.detach())
    needed = largest(torch.zeros_like(l).clamp(l, u) * row)
    bounds = torch.cat([bound.abs().where(bound.abs() < _STAND_IN, 0) * row for bound in (l, u)], 1)
    ladder = bounds.maximum(needed).sort(1).values
    lower, upper, widest = ladder[:, :-1], ladder[:, 1:], ladder[:, -1:]
    below_gap = (upper > _LOOSE[0] * lower) & (upper < _LOOSE[1] * lower)
    return lower.where(below_gap, widest).amin(1, keepdim=True), widest
