"""A quadratic program whose matrices are sparse or are operators. Nothing is made dense."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.linalg import finite_part
from torch_admm._core.tensors import Shape, probe
from torch_admm.operators import Operator, SparseMatrix
from torch_admm.solvers.common.equilibration import Squares
from torch_admm.solvers.quadratic.program import QuadraticProgram

# An operator's entries are unknown, so their sizes are estimated from this many products.
_PROBES = 24


class MatrixFreeProgram(QuadraticProgram):
    """`P` and `A` are operators on `(B, n)`. The rows are A's output, flattened from `rows`."""

    dense = False

    def __init__(self, P: Operator, q: Tensor, A: Operator | None, l: Tensor, u: Tensor, rows: Shape) -> None:
        super().__init__(P, q, A, l, u)
        self.rows = rows

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 2

    @property
    def shared(self) -> bool:
        return False

    def apply_P(self, x: Tensor) -> Tensor:
        return torch.lerp(self.P(x), self.P.adjoint(x), 0.5)

    def apply_A(self, x: Tensor) -> Tensor:
        return x if self.A is None else self.A(x).flatten(1)

    def apply_At(self, y: Tensor) -> Tensor:
        return y if self.A is None else self.A.adjoint(y.unflatten(1, self.rows))

    def _probed(self, product: Any, weight: Tensor) -> Tensor:
        """An estimate of the squared entries of a map times `weight`."""
        # A probe's entries have a variance of ⅓.
        root = (3 * weight).sqrt().expand(self.batch, -1)
        images = [product(root * probe(weight, k)).detach() for k in range(_PROBES)]
        return torch.stack(images).square().mean(0)

    def diagonal(self) -> Tensor:
        """P's diagonal. For an operator, the norms of its rows stand in."""
        P, like = self.P, self.q.detach()[:1]
        if not isinstance(P, SparseMatrix):
            return self._probed(self.apply_P, torch.ones_like(like)).sqrt()
        values = torch.atleast_2d(P.values.detach() * (P.rows == P.columns))
        return values.new_zeros(len(values), P.size[0]).index_add(1, P.rows, values)

    def squares(self) -> Squares | None:
        A = self.A
        if A is None:
            return None
        if not isinstance(A, SparseMatrix):
            general = torch.ones_like(self.l.detach()[:1]).expand(self.batch, -1)
            return Squares(lambda x: self._probed(self.apply_A, x), lambda y: self._probed(self.apply_At, y), general)
        squares = torch.atleast_2d(A.values.detach().square())

        def product(x: Tensor, targets: Tensor, sources: Tensor, size: int) -> Tensor:
            terms = squares * finite_part(x).index_select(1, sources)
            return terms.new_zeros(len(terms), size).index_add(1, targets, terms)

        entries = squares.new_zeros(len(squares), A.size[0]).index_add(1, A.rows, squares.sign())
        return Squares(
            lambda x: product(x, A.rows, A.columns, A.size[0]),
            lambda y: product(y, A.columns, A.rows, A.size[1]),
            (entries > 1).to(squares.dtype),
        )
