"""Checks a derivative, whatever found it, against the optimality conditions and the functions' own prox Jacobians.

For ½xᵀPx + qᵀx + g(Ax), a tangent and a cotangent both solve

    P·dx + Aᵀ·dy = force,    dy = W·(A·dx + shift + dy/ρ),

where W = ρ(I − J) for the Jacobian J of g's prox, and any ρ gives the same answer. A smooth term has its Hessian for W,
and no dy/ρ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm._core.tensors import choose, tree_map
from torch_admm.linalg.dense import largest
from torch_admm.linalg.krylov import minres
from torch_admm.linalg.matrices import Linear

# The relative residual above which a derivative is found again.
_LIMIT = 1e-5
_MOST_ITERATIONS = 20_000


class Response(NamedTuple):
    """A solution of the system, and the relative error that its method owns to."""

    dx: Tensor
    dy: Tensor
    error: Tensor


class Linearised(NamedTuple):
    """The system, on `(B, n)` and `(B, m)` vectors.

    Attributes:
        weighted: The product with W.
        memory: 1/ρ, and zero for a smooth term.
        column, row: The units in which the variables and the rows are all of one size.
        penalty: ρ in those units, `(B, 1)`.
    """

    hessian_times: Linear
    times: Linear
    transposed_times: Linear
    weighted: Linear
    memory: Tensor
    column: Tensor
    row: Tensor
    penalty: Tensor

    def residuals(self, force: Tensor, shift: Tensor, dx: Tensor, dy: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.addcmul(self.times(dx) + shift, self.memory, dy)
        return force - self.hessian_times(dx) - self.transposed_times(dy), self.weighted(rows) - dy

    def error(self, force: Tensor, shift: Tensor, found: Response) -> Tensor:
        """The residual over the right side, which a solution that has blown up can't make small."""
        dual, primal = self.residuals(force, shift, found.dx, found.dy)
        size = largest(torch.cat([force / self.column, self.penalty * shift * self.row], 1))
        missed = largest(torch.cat([dual / self.column, primal / self.row], 1))
        # An incoming NaN goes on, as it does through any other operation.
        return (missed / size).nan_to_num(1.0).where((size > 0) & size.isfinite(), 0)[:, 0]

    def iterated(self, force: Tensor, shift: Tensor) -> Response:
        """By MINRES, which needs no factors. With dy = W·t the system is symmetric, and no penalty makes it stiff."""
        n, unit = force.shape[1], torch.cat([part.expand(len(force), -1) for part in (self.column, self.row)], 1)

        def product(scaled: Tensor) -> Tensor:
            dx, t = (scaled / unit).tensor_split([n], 1)
            dy = self.weighted(t)
            rows = self.weighted(torch.addcmul(self.times(dx) - t, self.memory, dy))
            return torch.cat([self.hessian_times(dx) + self.transposed_times(dy), rows], 1) / unit

        sides, tol = torch.cat([force, -self.weighted(shift)], 1) / unit, torch.finfo(force.dtype).eps ** 0.55
        dx, t = (minres(product, sides, tol, _MOST_ITERATIONS) / unit).tensor_split([n], 1)
        return Response(dx, self.weighted(t), torch.zeros_like(force[:, 0]))


def failed(error: Tensor) -> Tensor:
    """Which samples' derivatives the general solve must find again, from their `Linearised.error`."""
    return error > _LIMIT


def checked(found: Response, error: Tensor, general: Callable[[Tensor], Response | None]) -> Response:
    """`found`, but for the samples whose `error` fails the check. The `general` solve gets their mask.

    Where there is none to be had, they keep that error, so that the user hears of it.
    """
    if not anywhere(missed := failed(error)):
        return found
    return tree_map(partial(choose, missed), general(missed) or found._replace(error=error), found)
