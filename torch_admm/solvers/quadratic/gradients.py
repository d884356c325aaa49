"""Derivatives of a solution and its multipliers, from the KKT system of the active rows."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, queued, readable, transformed, unread
from torch_admm._core.implicit import Equations, attach_all
from torch_admm._core.linalg import finite_part, largest
from torch_admm._core.precision import without_autocast
from torch_admm._core.tensors import choose, ratio, tree_map
from torch_admm.solvers.quadratic.active_set import System, penalised, pivoted, rigid
from torch_admm.solvers.quadratic.equilibration import sizes, units
from torch_admm.solvers.quadratic.interior import centre
from torch_admm.solvers.quadratic.krylov import Krylov
from torch_admm.solvers.quadratic.normal import Penalised
from torch_admm.solvers.quadratic.optimality import Point, sides
from torch_admm.solvers.quadratic.program import QuadraticProgram
from torch_admm.solvers.quadratic.schur import reduce, whitened

Pair = tuple[Tensor, Tensor]
_REFINEMENTS = 12
_KRYLOV_STEPS = 10_000
_FAR = 100


def conditions(program: QuadraticProgram, x: Tensor, y: Tensor, upper: Tensor) -> Pair:
    """Px + q + Aᵀy, and how far each row is from the bound that is `upper` parts u and the rest l."""
    excess = program.apply_A(x) - torch.lerp(finite_part(program.l), finite_part(program.u), upper)
    return program.q + program.apply_P(x) + program.apply_At(y), excess


def attach_kkt(program: QuadraticProgram, point: Point, report: Callable[[Tensor], None]) -> Pair:
    """x and y, with the derivative that Px + q + Aᵀy = 0 and Ax = bound on the active rows give them."""
    frozen = program.detached()
    side = sides(frozen, point)
    return _attach(program, frozen, point, point, rigid(side), (side > 0).to(side.dtype), report)


def solve_kkt(program: QuadraticProgram, point: Point, a: Tensor, b: Tensor, report: Callable[[Tensor], None]) -> Pair:
    """The backward pass of `attach_kkt`, for the gradients a of x and b of y."""
    pair, error = _respond(program, point, rigid(sides(program, point)), a, b)
    report(error)
    return pair


def unchanged(program: QuadraticProgram) -> Callable[[], None]:
    """A check that the matrices have not been edited since now. Autograd makes it only for tensors that it saves."""
    if torch.compiler.is_compiling() or transformed():
        return lambda: None
    data = [program.P, program.A] if program.dense else [datum.tensor for datum in program.data(0)]
    versions = [(t, t._version) for t in data if t is not None and not t.is_inference()]

    def check() -> None:
        if any(t._version != version for t, version in versions):
            raise RuntimeError("P or A was modified by an inplace operation between the solve and its backward pass.")

    return check


def attach_smoothed(
    program: QuadraticProgram, point: Point, smoothing: float, report: Callable[[Tensor], None]
) -> Pair:
    """x and y, with the derivative at the point of the central path where each product s·λ is `smoothing`."""
    frozen = program.detached()
    with torch.no_grad():
        wide = frozen.widened()
        central = centre(wide, tree_map(lambda t: t.to(wide.q.dtype), point), smoothing)
        inner, stiffness, upper, doubt = tree_map(lambda t: t.to(program.dtype), central)
    return _attach(program, frozen, point, inner, stiffness, upper, report, doubt)


def _attach(
    program: QuadraticProgram,
    frozen: QuadraticProgram,
    shown: Point,
    point: Point,
    stiffness: Tensor,
    upper: Tensor,
    report: Callable[[Tensor], None],
    doubt: Tensor | None = None,
) -> Pair:
    """The x and y of `shown`, with the derivative at `point` of rows that obey dy = stiffness · d(Ax − bound).

    The bound of a row is `upper` parts u and the rest l. `doubt` is the error of `point` itself.
    """
    x, _, y = point
    check = unchanged(frozen)

    def solve(a: Tensor | None, b: Tensor | None) -> Pair:
        check()
        a, b = torch.zeros_like(x) if a is None else a, torch.zeros_like(y) if b is None else b
        # A fixed count never waits for a device, so there every refinement is made and none is reported on.
        with unread() if queued(x) and not frozen.may_wait else nullcontext():
            pair, error = _respond(frozen, point, stiffness, a, b)
            report(error if doubt is None else error + doubt * ((a != 0).any(1) | (b != 0).any(1)))
        return pair

    # The system is symmetric, so it is its own adjoint.
    values = shown.z if program.A is None else shown.x, shown.y
    residuals = partial(conditions, upper=upper)
    exact = Equations(program, residuals) if doubt is None else None
    return attach_all(values, residuals(program, x, y), solve, solve, exact)  # type: ignore[return-value]


def _respond(program: QuadraticProgram, point: Point, stiffness: Tensor, a: Tensor, b: Tensor) -> tuple[Pair, Tensor]:
    """How x and y move when the conditions change by a and b, and the relative error of that."""
    with without_autocast(a.device):
        wide = program.widened()
        (dx, dy), error = _solve(wide, point, *(t.to(wide.q.dtype) for t in (stiffness, -a, -b)))
    return (dx.to(a.dtype), dy.to(a.dtype)), error


class _Equations:
    """Px + Aᵀy = a and Ax − y/stiffness = b, with y = 0 where the stiffness is 0."""

    def __init__(self, program: QuadraticProgram, stiffness: Tensor, a: Tensor, b: Tensor) -> None:
        self.program, self.active = program, stiffness > 0
        self.give, self.rhs = finite_part(stiffness.reciprocal()), (a, b.where(self.active, 0))
        self.column, self.row, _ = units(program)
        self.size = self.force_norm(self.rhs)
        self.goal = max(torch.finfo(a.dtype).eps ** 0.65, torch.finfo(program.dtype).eps)

    def apply(self, x: Tensor, y: Tensor) -> Pair:
        rows = torch.addcmul(self.program.apply_A(x), self.give, y, value=-1)
        return self.program.apply_P(x) + self.program.apply_At(y), rows.where(self.active, 0)

    def force_norm(self, pair: Pair) -> Tensor:
        return largest(torch.cat([pair[0] / self.column, pair[1] * self.row], 1))[:, 0]

    def norm(self, pair: Pair) -> Tensor:
        return largest(torch.cat([pair[0] * self.column, pair[1] / self.row], 1))[:, 0]

    def rest(self, pair: Pair) -> Pair:
        a, b = self.apply(*pair)
        return self.rhs[0] - a, self.rhs[1] - b

    def refine(self, system: System) -> tuple[Pair, Tensor]:
        """Iterative refinement, and its relative residual."""
        pair, previous = system.solve(self.program, *self.rhs), None
        for _ in range(_REFINEMENTS):
            rest = self.rest(pair)
            error = ratio(self.force_norm(rest), self.size)
            gaining = error > self.goal if previous is None else (error > self.goal) & (error < 0.8 * previous)
            if readable(error) and not anywhere(gaining):
                break
            pair, previous = tree_map(torch.add, pair, system.solve(self.program, *rest)), error
        return pair, error

    def least_squares(self, system: Penalised) -> tuple[Pair, Tensor]:
        """The pseudo-inverse's answer, and its relative residual within the range.

        For the regulariser D and the regularised matrix R, DR⁻¹ keeps the null space and shrinks all else.
        """
        give = (finite_part(system.rho.reciprocal()) - self.give).where(self.active, 0)

        def regularise(pair: Pair) -> Pair:
            return system.sigma * pair[0], -give * pair[1]

        def solve(pair: Pair) -> Pair:
            return system.solve(self.program, *pair)

        def without_null(pair: Pair, shrink: Callable[[Pair], Pair], norm: Callable[[Pair], Tensor]) -> Pair:
            least = self.goal * norm(pair)
            for _ in range(_REFINEMENTS):
                null = shrink(shrink(shrink(pair)))
                pair = tree_map(torch.sub, pair, null)
                if readable(least) and not anywhere(norm(null) > least):
                    break
            return pair

        within = copy.copy(self)
        within.rhs = without_null(self.rhs, lambda pair: regularise(solve(pair)), self.force_norm)
        pair, error = within.refine(system)
        return without_null(pair, lambda pair: solve(regularise(pair)), self.norm), error


def _solve(program: QuadraticProgram, point: Point, stiffness: Tensor, a: Tensor, b: Tensor) -> tuple[Pair, Tensor]:
    """The solution and its relative error, by the cheapest method that works for each sample."""
    equations = _Equations(program, stiffness, a, b)
    pair, error = tree_map(torch.zeros_like, equations.rhs), (equations.size != 0).to(a.dtype)

    def attempt(method: Callable[..., tuple[Pair, Tensor]], system: System, allowed: Tensor | bool = True) -> bool:
        """Take the method's answer where there is none yet. Returns whether every sample now has one."""
        nonlocal pair, error
        enough = equations.goal**0.75
        new, new_error = method(system)
        # An incoming NaN goes on, as it does through any other operation.
        wins = (error > enough) & ((new_error < error) & allowed | ~equations.size.isfinite())
        pair, error = tree_map(lambda new, old: choose(wins, new, old), new, pair), new_error.where(wins, error)
        return readable(error) and not anywhere(error > enough)

    if not program.dense:
        pair, error = equations.refine(Krylov(stiffness, equations.goal / 10, _KRYLOV_STEPS))
        # A residual in the null space is what the pseudo-inverse leaves.
        rest = equations.rest(pair)
        bent = equations.apply(rest[0] / equations.column.square(), rest[1] * equations.row.square())
        return pair, torch.minimum(error, ratio(equations.force_norm(bent), equations.force_norm(rest)))
    if (
        program.may_wait
        and len(a)
        and not anywhere(equations.give > 0)
        and (base := whitened(program)).rows is not None
    ):
        active = (equations.active if base.stiff is None else equations.active & (base.stiff == 0)) & base.usable[
            :, None
        ]
        earlier = None if transformed() else program.constant("reduced", lambda: None)
        reduced = (
            earlier if earlier is not None and torch.equal(earlier.active, active) else reduce(base, active, earlier)
        )
        if attempt(equations.refine, reduced, base.usable):
            return pair, error
    system = penalised(program, stiffness)
    if attempt(equations.refine, system):
        return pair, error
    if anywhere(far := _is_far(program, point)) and attempt(equations.refine, pivoted(program, stiffness), far):
        return pair, error
    # What refinement could not solve has a large part in the null space, however small its residual.
    error = error.where(error <= equations.goal**0.75, torch.inf)
    attempt(equations.least_squares, system)
    return pair, error


def _is_far(program: QuadraticProgram, point: Point) -> Tensor:
    """Whether the active rows magnify the bounds and the forces, so their small singular values are no rounding."""
    (x, _, y), (column, row, _) = tree_map(lambda t: t.to(program.q.dtype), point), units(program)
    force = largest((program.apply_P(x).abs() + program.q.abs()) / column)
    return ((largest(x * column) > _FAR * sizes(program).reach) & (largest(y / row) > _FAR * force))[:, 0]
