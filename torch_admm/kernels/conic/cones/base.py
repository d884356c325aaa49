"""What the solver asks of a cone."""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Pack, Vector
from torch_admm.kernels.ldl import indices
from torch_admm.kernels.tables import Indices, Numbers, Routine, Table

# Where a projection's Jacobian is 0 or 1, Newton's matrix holds this or its inverse in place of 0 or infinity.
SOFTENING = 1e-8
# A search along a line halves its step at most this often, and then refines it this often.
HALVINGS, BISECTIONS = 60, 6


@compiled
def compliance(slope: Pack) -> Pack:
    """The eigenvalue of H that belongs to this eigenvalue of the projection's Jacobian J: H = J(I − J)⁻¹."""
    return slope / (1 - slope + SOFTENING)


class Cone(Table):
    """All the cones of one kind in a program.

    Vectors span the whole KKT system. A step obeys ds = −H·dz − c, and each cone writes its block of −H into the
    system's `values`. Each routine takes the cone and the vectors that are listed, and works in place.

    Attributes:
        starts: The row at which each of the `count` cones begins, and at which the last ends.
        parameters: Each cone's order or exponent.
        rows, columns: The entries of the block, in one triangle.
        signs: Those of the pivots of any extra unknowns, through which a dense block is kept sparse.
        centre: A point e of the cones' interior at which s = z = e is on the central path.
        degree: eᵀe.
        memory: How many numbers for each sample the routines keep between calls, in `kept`.
        scale: (s, z, values). Writes the block of an interior point, for which Hz = s.
        correct: (s, z, ds, dz, target, weight, c). After `scale`, writes the c that aims at μ = target. It allows for
            `weight` times the second-order term of the affine step (ds, dz).
        limit: (s, z, ds, dz, rate). Raises the positive `rate` until a step of 1/rate stays within the cones.
        project: (v, s). Writes the projection of v.
        linearise: (values). Writes the block of the last projection.
        differentiate: (dv, ds). Writes the last projection's Jacobian times dv.
    """

    count: int
    start: int
    stop: int
    first_entry: int
    starts: Indices
    parameters: Numbers = np.zeros(0)
    kept: Vector
    scale: Routine
    correct: Routine
    limit: Routine
    project: Routine
    linearise: Routine
    differentiate: Routine
    rows: ndarray
    columns: ndarray
    centre: ndarray
    signs = np.zeros(0)
    memory = 0

    def __init__(self, sizes: ndarray, first_row: int, first_entry: int) -> None:
        self.starts, self.first_entry = indices(first_row + np.concatenate([[0], np.cumsum(sizes)])), first_entry
        self.count, self.start, self.stop = len(sizes), first_row, int(self.starts[-1])

    @property
    def degree(self) -> int:
        return round(self.centre @ self.centre)
