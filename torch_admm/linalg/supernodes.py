"""The two ways to factor a batch of supernodes, from the upper triangle of their rows [A₁₁ A₁₂].

Tensors come as `(supernodes, ..., B)`. Each way writes −A₂₁A₁₁⁻¹A₁₂ into `update`, and each substitution its result
into `out`. Inverses of the triangles would save launches, but cost four digits at the end of an interior-point run.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm.linalg.dense import cholesky_of_upper


class Entrywise(NamedTuple):
    """LDLᵀ by a launch or two for each column, which vectorise over the samples.

    Supernodes that are all coupled to the same unknowns may have one update, and one change, between them.

    Attributes:
        upper: −L₁₁ᵀ, above its diagonal.
        coupling: −L₂₁ᵀ.
        inverse: D⁻¹, and NaN for a pivot that is not positive.
    """

    upper: Tensor
    coupling: Tensor
    inverse: Tensor

    @staticmethod
    def of(rows: Tensor, update: Tensor) -> "Entrywise":
        width = rows.shape[1]
        for j in range(1, width):
            pivot = rows[:, j - 1, j - 1 :]
            rows[:, j:, j:].addcmul_(
                (pivot[:, 1 : 1 + width - j] / pivot[:, :1])[:, :, None], pivot[:, None, 1:], value=-1
            )
        inverse = rows.diagonal(0, 1, 2).mT.rsqrt().square_()
        upper, coupling = (rows * -inverse[:, :, None]).split_with_sizes([width, rows.shape[2] - width], 2)
        if len(update) == len(rows):
            _summed(rows[:, :, width:, None], coupling[:, :, None], update)
        else:
            left, right = (part.flatten(0, 1).permute(2, 0, 1).contiguous() for part in (rows[:, :, width:], coupling))
            update[0].copy_((left.mT @ right).permute(1, 2, 0))
        return Entrywise(upper, coupling, inverse)

    def forward(self, sides: Tensor, out: Tensor) -> Tensor:
        """From b₁, what `backward` needs of it. The change of the later right sides goes `out`."""
        for j in range(1, sides.shape[1]):
            sides[:, j:].addcmul_(self.upper[:, j - 1, j:], sides[:, j - 1 : j])
        if len(out) == len(sides):
            _summed(self.coupling, sides[:, :, None], out)
        else:
            torch.sum(self.coupling * sides[:, :, None], (0, 1), out=out[0])
        return sides

    def backward(self, own: Tensor, later: Tensor, out: Tensor) -> None:
        """x₁, from x₂."""
        torch.addcmul((self.coupling * later[:, None]).sum(2), self.inverse, own, out=out)
        for j in range(out.shape[1] - 1, 0, -1):
            out[:, :j].addcmul_(self.upper[:, :j, j], out[:, j : j + 1])


def _summed(first: Tensor, second: Tensor, out: Tensor) -> None:
    """The sum of the products along the second axis, with no room taken for them."""
    (a, b), *rest = zip(first.unbind(1), second.unbind(1), strict=True)
    torch.mul(a, b, out=out)
    for a, b in rest:
        out.addcmul_(a, b)


class Batched(NamedTuple):
    """Cholesky factors by batched LAPACK calls: L₁₁ and L₂₁ᵀ, as `(supernodes, B, ...)`."""

    lower: Tensor
    coupling: Tensor

    @staticmethod
    def of(rows: Tensor, update: Tensor) -> "Batched":
        rows, width = rows.permute(0, 3, 1, 2), rows.shape[1]
        lower = cholesky_of_upper(rows[..., :width])
        coupling = torch.linalg.solve_triangular(lower, rows[..., width:], upper=False)
        torch.neg(coupling.mT @ coupling, out=update.permute(0, 3, 1, 2))
        return Batched(lower, coupling)

    def forward(self, sides: Tensor, out: Tensor) -> Tensor:
        own = torch.linalg.solve_triangular(self.lower, sides.mT[..., None], upper=False).mT
        torch.neg(own @ self.coupling, out=out.mT[:, :, None])
        return own

    def backward(self, own: Tensor, later: Tensor, out: Tensor) -> None:
        rest = own - later.mT[:, :, None] @ self.coupling.mT
        out.copy_(torch.linalg.solve_triangular(self.lower.mT, rest.mT, upper=True)[..., 0].mT)
