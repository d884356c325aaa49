"""The direct methods under `torch.func`, where they run out of sight of the transforms."""

from collections.abc import Callable

from torch import Tensor

from torch_admm.form.derivative import Refactored
from torch_admm.form.folding import folded
from torch_admm.form.lagrangian import Point
from torch_admm.problem import Constrained
from torch_admm.solvers.direct.factoring import Factoring

# From a plain problem: its point, and any further tensors with a batch axis. None if it can't be factored.
Solve = Callable[[Constrained], tuple[Point, tuple[Tensor, ...]] | None]


def out_of_sight(solve: Solve, problem: Constrained) -> tuple[Point, tuple[Tensor, ...], Tensor] | None:
    """What `solve` gives, and the penalty of each row that `system` needs."""

    def plainly(plain: Constrained) -> tuple[Tensor, ...]:
        if (found := solve(plain)) is None:
            return ()
        return (*found[0], found[0].scale * Factoring.shared_by(plain).algebra.units.row.square(), *found[1])

    found, count = folded(plainly, problem), len(Point._fields)
    return (Point(*found[:count]), found[count + 1 :], found[count]) if found else None


def system(problem: Constrained, penalty: Tensor, point: Point) -> Refactored:
    return Refactored(problem, point, penalty)
