"""A quadratic program as its certificates see it."""

import torch
from torch import Tensor

from torch_admm.solvers.quadratic.equilibration import sizes, units
from torch_admm.solvers.quadratic.optimality import pushed_bound
from torch_admm.solvers.quadratic.program import QuadraticProgram


class ProgramRays:
    """The `certificates.Rays` of bounds on Ax."""

    def __init__(self, program: QuadraticProgram) -> None:
        self.program, self.units, self.q, self.may_wait = program, units(program), program.q, program.may_wait
        self.eps, (self.cost, _, self.reach) = torch.finfo(program.dtype).eps, sizes(program)
        self.apply_P, self.apply_A, self.apply_At = program.apply_P, program.apply_A, program.apply_At
        self.squares = program.squares

    def widened(self) -> "ProgramRays":
        return ProgramRays(self.program.widened())

    def normal(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.blocked(y), pushed_bound(self.program, y)

    def blocked(self, rows: Tensor) -> Tensor:
        return rows * torch.where(rows > 0, self.program.u, self.program.l).isfinite()

    def growth(self, rows: Tensor) -> float:
        return 0.0
