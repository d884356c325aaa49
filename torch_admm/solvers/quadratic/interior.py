"""A regularised interior-point method (Mehrotra, 1992; Friedlander and Orban, 2012), for what ADMM can't close.

Each side of a row that has a finite bound gets a slack s and a multiplier λ, held as `(B, 2, m)`: upper, then lower.
The regularisation is centred on the current point, so it moves no solution. It lets P be singular and rows be
redundant, and it turns the steps into a certificate where there is no solution.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, readable
from torch_admm._core.linalg import finite_part, largest, subset
from torch_admm._core.tensors import choose, ratio, take, tree_map
from torch_admm.solvers.common.certificates import verdicts
from torch_admm.solvers.quadratic.active_set import Found, better, exact
from torch_admm.solvers.quadratic.equilibration import typical_lengths, units
from torch_admm.solvers.quadratic.normal import Penalised, Pivoted
from torch_admm.solvers.quadratic.optimality import Point, errors
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.rays import ProgramRays

_STEPS = 150
_CENTRING_STEPS = 50
# A sample stops after this many steps that have not halved its residual.
_PATIENCE = 30
_TO_BOUNDARY = 0.995
# The first slacks and multipliers are this many times the size of the rough point.
_HEADROOM = 10.0
# A far solution is sought from this many times further out.
_FAR = 1e8


class Iterate(NamedTuple):
    x: Tensor
    y: Tensor  # Of the equalities only.
    slack: Tensor
    push: Tensor


class Barrier(NamedTuple):
    """The sides of a program's rows, and the size of its solution in equilibrated units.

    A `far` solution is so much larger than the data that the usual regularisation would hide it.
    """

    bound: Tensor  # sign · Ax ≤ bound, with 0 for a side that is absent.
    present: Tensor
    equal: Tensor
    length: Tensor
    force: Tensor
    far: bool = False

    def multipliers(self, at: Iterate) -> Tensor:
        return at.y + at.push[:, 0] - at.push[:, 1]

    def mean(self, products: Tensor) -> Tensor:
        return products.sum((1, 2), keepdim=True) / self.present.sum((1, 2), keepdim=True).clamp(min=1)


def _both(values: Tensor) -> Tensor:
    return torch.stack([values, -values], 1)


def begin(program: QuadraticProgram, point: Point, far: bool = False) -> tuple[Barrier, Iterate]:
    """A well-centred start around a rough point, with slacks and multipliers that outweigh the solution's."""
    l, u = torch.broadcast_tensors(program.l, program.u)
    bound, equal, row = torch.stack([u, -l], 1), l == u, units(program).row.unsqueeze(1)
    present = (bound.isfinite() & ~equal.unsqueeze(1)).to(bound.dtype)
    _, _, _, length, force = errors(program, point)
    tiny = torch.finfo(program.dtype).tiny
    length = length.where(length > tiny, typical_lengths(program)[1].clamp(min=tiny**0.25))
    force = force.where(force > tiny, length)
    if far:
        length, force = _FAR * length, _FAR**2 * force
    barrier = Barrier(finite_part(bound), present, equal.to(bound.dtype), length, force, far)
    length, force = _HEADROOM * length.unsqueeze(2), _HEADROOM * force.unsqueeze(2)
    slack = torch.maximum(barrier.bound - _both(program.apply_A(point.x)), length / row)
    return barrier, Iterate(point.x, torch.zeros_like(point.y), slack, present * length * force / slack)


def _reach(value: Tensor, change: Tensor) -> Tensor:
    """The longest step, up to 1, that keeps `value` positive."""
    return (-change / value).nan_to_num(0.0).amax((1, 2), keepdim=True).clamp(
        min=_TO_BOUNDARY
    ).reciprocal() * _TO_BOUNDARY


def advance(program: QuadraticProgram, barrier: Barrier, at: Iterate, floor: Tensor | None = None) -> Iterate:
    """One predictor-corrector step, or one Newton step towards products s·λ of `floor`."""
    (x, y, slack, push), (bound, present, equal, length, force, far) = at, barrier
    (column, row, curvature), eps = units(program), torch.finfo(x.dtype).eps
    Ax, products = program.apply_A(x), slack * push
    stationarity = program.apply_P(x) + program.q + program.apply_At(barrier.multipliers(at))
    overshoot, mismatch, mean = _both(Ax) + slack - bound, Ax - bound[:, 0], barrier.mean(products)

    # Rounding may leave the constraints slightly inconsistent, and the multipliers then grow by that over `weak`.
    least = max(eps**0.75, torch.finfo(program.dtype).eps / 10)
    weak = (mean[:, 0] / (length * force)).clamp(least, max(eps**0.6, least))
    weak = torch.full_like(weak, eps**2) if far else weak
    sigma, give = weak * force / length * column.square(), weak * length / force / row.square()
    # Rounding may also leave P slightly indefinite.
    sigma = sigma + 30 * torch.finfo(program.dtype).eps * curvature * column.square()
    ease = (slack + give.unsqueeze(1) * push).reciprocal() * present
    stiff = equal / give
    rho = (push * ease).sum(1) + stiff
    system = (Pivoted if far else Penalised).of(program, sigma, rho)

    def direction(wanted: Tensor, refinements: int) -> Iterate:
        """The Newton step that changes the products by `wanted`."""
        offset = torch.addcmul(wanted, push, overshoot) * ease
        base = offset[:, 0] - offset[:, 1] + stiff * mismatch
        dx, dy = system.solve(program, -stationarity, -ratio(base, rho))
        for _ in range(refinements):
            more_x, more_y = system.solve(
                program, -stationarity - program.apply_P(dx) - sigma * dx - program.apply_At(dy), torch.zeros_like(dy)
            )
            dx, dy = dx + more_x, dy + more_y
        moved = _both(program.apply_A(dx))
        dpush = torch.addcmul(offset, push * ease, moved)
        if far:
            # That sum cancels on a stiff side, so the stiffer one takes what the solve gave its row.
            share = ratio(push * ease, rho.unsqueeze(1))
            dpush = dpush + share * _both(dy - dpush[:, 0] + dpush[:, 1])
        return Iterate(dx, equal * dy, present * (give.unsqueeze(1) * dpush - overshoot - moved), dpush)

    if floor is not None:
        # A corrector that aims at a fixed product can swing about it for ever.
        step = direction(torch.maximum(floor, mean / 10) - products, 1)
        primal = dual = torch.minimum(_reach(slack, step.slack), _reach(push, step.push))
    else:
        step = direction(-products, 0)
        primal, dual = _reach(slack, step.slack), _reach(push, step.push)
        reached = barrier.mean((slack + primal * step.slack) * (push + dual * step.push))
        target = mean * (reached / mean).nan_to_num(0.0).clamp(max=1) ** 3
        step = direction(target - products - step.slack * step.push, 1)
        primal, dual = _reach(slack, step.slack), _reach(push, step.push)
    return Iterate(
        x + primal[:, 0] * step.x, y + dual[:, 0] * step.y, slack + primal * step.slack, push + dual * step.push
    )


def point_of(program: QuadraticProgram, barrier: Barrier, at: Iterate) -> Point:
    return Point(at.x, program.apply_A(at.x).clamp(program.l, program.u), barrier.multipliers(at))


class Ending(NamedTuple):
    """The best point of each sample, and a failing `Status` where a step was a certificate."""

    found: Found
    verdict: Tensor


def follow_path(program: QuadraticProgram, start: Point, wanted: Tensor, tol: float, far: bool = False) -> Ending:
    """Run the `wanted` samples to full accuracy, to a certificate, or until they stall."""
    barrier, at = begin(program, start, far)
    point = point_of(program, barrier, at)
    found, verdict = (point, errors(program, point)), torch.zeros_like(wanted, dtype=torch.long)
    return _follow(program, barrier, at, Ending(found, verdict), wanted * _PATIENCE * (2 if far else 1), tol, _STEPS)


def _follow(
    program: QuadraticProgram, barrier: Barrier, at: Iterate, end: Ending, patience: Tensor, tol: float, steps: int
) -> Ending:
    goal = exact(program)
    for left in range(steps, 0, -1):
        live = patience > 0
        if not anywhere(live):
            break
        if program.can_slice() and (index := subset(live, share=0.5)) is not None:
            rest = _follow(program.select(index), *take((barrier, at, end, patience), index), tol, left)
            return tree_map(lambda whole, part: whole.index_copy(0, index, part), end, rest)
        new = advance(program, barrier, at)
        point = point_of(program, barrier, new)
        error, record = errors(program, point), end.found[1].residual
        residual, verdict = torch.where(live, error.residual, torch.inf), end.verdict
        gained = residual < record / 2
        # The rough point may have overrated the solution's size, and with it how much regularisation is harmless.
        if not barrier.far:
            barrier = barrier._replace(length=error.length.clamp(barrier.length / 10, barrier.length))
        if not barrier.far and anywhere(live & ~gained):
            proof = verdicts(ProgramRays(program), new.x - at.x, point.y - barrier.multipliers(at), error.length, tol)
            verdict = torch.where(live & (torch.minimum(record, residual) > tol), proof, verdict)
        end = Ending(better(end.found, (point, error._replace(residual=residual))), verdict)
        # Once within the tolerance, a sample that stops gaining has reached its rounding.
        patience = torch.where(gained, _PATIENCE, patience - torch.where(record < tol / 100, 10, 1))
        patience = patience * ((residual > goal) & (verdict == 0) & residual.isfinite())
        at = tree_map(lambda old, new: choose(patience > 0, new, old), at, new)  # noqa: B023
    return end


def centre(program: QuadraticProgram, start: Point, product: float) -> tuple[Point, Tensor, Tensor, Tensor]:
    """The point of the central path where every s·λ is `product`.

    Also returns each row's stiffness Σλ/s there, the upper side's share of that, and each sample's relative error.
    """
    barrier, at = begin(program, start)
    floor = torch.full_like(barrier.length.unsqueeze(2), product)
    at = at._replace(push=torch.maximum(at.push, barrier.present * floor / at.slack))
    error, goal = torch.full_like(at.x[:, 0], torch.inf), torch.finfo(at.x.dtype).eps ** 0.6
    for _ in range(_CENTRING_STEPS):
        new = advance(program, barrier, at, floor)
        found = errors(program, point_of(program, barrier, new))
        uneven = (barrier.present * (new.slack * new.push / floor - 1)).abs().amax((1, 2))
        moved = largest((new.x - at.x) * units(program).column) / found.length
        new_error = torch.maximum(uneven, torch.cat([found.primal, found.dual, moved], 1).amax(1))
        live = (error > goal) & new_error.isfinite()
        at, error = tree_map(lambda old, new: choose(live, new, old), (at, error), (new, new_error))  # noqa: B023
        if readable(error) and not anywhere(live & (error > goal)):
            break
    both = at.push / at.slack
    stiffness = both.sum(1).masked_fill(barrier.equal > 0, torch.inf)
    return point_of(program, barrier, at), stiffness, (both[:, 0] / stiffness).nan_to_num(0.0), error.clamp(max=1)
