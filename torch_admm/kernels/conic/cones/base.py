"""What the solver asks of a cone."""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Pack
from torch_admm.kernels.ldl import indices

# Where a projection's Jacobian is 0 or 1, Newton's matrix holds this or its inverse in place of 0 or infinity.
SOFTENING = 1e-8
# A search along a line halves its step at most this often, and then refines it this often.
HALVINGS, BISECTIONS = 60, 6


@compiled
def compliance(slope: Pack) -> Pack:
    """The eigenvalue of H that belongs to this eigenvalue of the projection's Jacobian J: H = J(I − J)⁻¹."""
    return slope / (1 - slope + SOFTENING)


class Cone:
    """All the cones of one kind in a program.

    Vectors are packed batches that span the whole KKT system. A step obeys ds = −H·dz − c, and each cone writes its
    block of −H into the system's `values`. Every method works in place, on the listed `groups` of samples only.

    Attributes:
        starts: The row at which each cone begins, and at which the last ends.
        rows, columns: The entries of the block, in one triangle.
        signs: Those of the pivots of any extra unknowns, through which a dense block is kept sparse.
        centre: A point e of the cones' interior at which s = z = e is on the central path.
        degree: eᵀe.
        memory: How many numbers for each sample the methods keep between calls, in `kept`.
    """

    rows: ndarray
    columns: ndarray
    centre: ndarray
    signs = np.zeros(0)
    memory = 0

    def __init__(self, sizes: ndarray, first_row: int, first_entry: int) -> None:
        self.starts, self.first_entry = indices(first_row + np.concatenate([[0], np.cumsum(sizes)])), first_entry
        self.span = slice(first_row, int(self.starts[-1]))

    @property
    def degree(self) -> int:
        return round(self.centre @ self.centre)

    def scale(self, groups: ndarray, kept: ndarray, s: ndarray, z: ndarray, values: ndarray) -> None:
        """Write the block of an interior point, for which Hz = s."""
        raise NotImplementedError

    def correct(self, groups: ndarray, kept: ndarray, *vectors: ndarray) -> None:
        """From (s, z, ds, dz, target, weight, c), write the c that aims at μ = target.

        It allows for `weight` times the second-order term of the affine step (ds, dz). `scale` has run.
        """
        raise NotImplementedError

    def limit(self, groups: ndarray, kept: ndarray, *vectors: ndarray) -> None:
        """From (s, z, ds, dz, rate), raise the positive `rate` until a step of 1/rate stays within the cones."""
        raise NotImplementedError

    def project(self, groups: ndarray, kept: ndarray, v: ndarray, s: ndarray) -> None:
        """Write the projection of v."""
        raise NotImplementedError

    def linearise(self, groups: ndarray, kept: ndarray, values: ndarray) -> None:
        """Write the block of the last projection."""
        raise NotImplementedError

    def differentiate(self, groups: ndarray, kept: ndarray, dv: ndarray, ds: ndarray) -> None:
        """Write the last projection's Jacobian times dv."""
        raise NotImplementedError
