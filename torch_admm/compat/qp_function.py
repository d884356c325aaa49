"""A stand-in for qpth's layer, so that its users switch by changing an import."""

import enum
import math
from typing import Any

import torch
from torch import Tensor

from torch_admm.layers import QP


class QPSolvers(enum.Enum):
    """qpth's choices of back end. Here both mean `layers.QP`."""

    PDIPM_BATCHED = 1
    CVXPY = 2


class QPFunction(torch.nn.Module):
    """Minimise ½zᵀQz + pᵀz subject to Gz ≤ h and Az = b, with qpth's call `QPFunction()(Q, p, G, h, A, b)`.

    `Q` is `(n, n)`, `p` `(n,)`, `G` `(k, n)`, `h` `(k,)`, `A` `(e, n)` and `b` `(e,)`, each with a batch axis in front
    or without. An empty tensor or None stands for no constraints. The result is `(B, n)`, where B is 1 if nothing is
    batched.

    The gradient of a shared argument is the sum over the batch, as the chain rule has it. qpth gives the mean. `Q` may
    be singular, and a sample that fails warns and spares the others.

    Args:
        eps, verbose, notImprovedLim, maxIter, solver, check_Q_spd: qpth's settings of its own method. They are accepted
            and have no effect: the result is exact, and `Q` is always checked.
        **options: The options of `layers.QP`, such as `on_failure` and `smoothing`.

    Examples:
        >>> import torch
        >>> from torch_admm.compat import QPFunction
        >>> none = torch.Tensor()
        >>> QPFunction()(torch.eye(2), torch.tensor([-2.0, -1.0]), torch.ones(1, 2), torch.tensor([2.0]), none, none)
        tensor([[1.5000, 0.5000]])
    """

    def __init__(
        self,
        eps: float = 1e-12,
        verbose: int = 0,
        notImprovedLim: int = 3,
        maxIter: int = 20,
        solver: Any = QPSolvers.PDIPM_BATCHED,
        check_Q_spd: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        self.layer = QP(**options)

    def forward(
        self,
        Q: Tensor,
        p: Tensor,
        G: Tensor | None = None,
        h: Tensor | None = None,
        A: Tensor | None = None,
        b: Tensor | None = None,
    ) -> Tensor:
        """The minimiser z, `(B, n)`."""
        given = {"Q": Q, "p": p, **_rows("G", G, "h", h), **_rows("A", A, "b", b)}
        _check_shapes(given)
        groups = [(given[M], given[v], v == "b") for M, v in ("Gh", "Ab") if M in given]
        if not groups:
            return torch.atleast_2d(self.layer(Q, p))
        rows = _stacked([matrix for matrix, _, _ in groups], 2)
        lower = _stacked([v if equal else torch.full_like(v, -math.inf, dtype=_real(v)) for _, v, equal in groups], 1)
        return torch.atleast_2d(self.layer(Q, p, rows, lower, _stacked([v for _, v, _ in groups], 1)))


def _real(tensor: Tensor) -> torch.dtype:
    return tensor.dtype if tensor.is_floating_point() else torch.float32


def _rows(matrix_name: str, matrix: Any, vector_name: str, vector: Any) -> dict[str, Any]:
    """A pair of arguments by name, or nothing if it stands for no constraints."""
    empty = [t is None or (isinstance(t, Tensor) and 0 in t.shape[-axes:]) for t, axes in ((matrix, 2), (vector, 1))]
    if empty[0] != empty[1]:
        absent, present = (matrix_name, vector_name) if empty[0] else (vector_name, matrix_name)
        raise ValueError(f"{absent} is empty, but {present} is not. Give both or neither.")
    return {} if empty[0] else {matrix_name: matrix, vector_name: vector}


def _check_shapes(given: dict[str, Tensor]) -> None:
    def clash(first: str, second: str, what: str) -> ValueError:
        shapes = tuple(given[first].shape), tuple(given[second].shape)
        return ValueError(f"{first} has shape {shapes[0]} and {second} has shape {shapes[1]}: {what}.")

    batched = []
    for name, tensor in given.items():
        axes = 2 if name.isupper() else 1
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} must be a tensor, but got {type(tensor).__name__}.")
        if tensor.ndim not in (axes, axes + 1):
            raise ValueError(
                f"{name} must have {axes} axes, or one more for the batch, but has shape {tuple(tensor.shape)}."
            )
        if tensor.ndim > axes and len(tensor) != 1:
            batched.append(name)
            if len(tensor) != len(given[batched[0]]):
                raise clash(batched[0], name, "their batch sizes differ")
    for matrix, vector in ("Qp", "Gh", "Ab"):
        if matrix in given and given[matrix].shape[-1] != given["p"].shape[-1]:
            raise clash(matrix, "p", f"{matrix} needs a column for each entry of p")
        if matrix in given and given[matrix].shape[-2] != given[vector].shape[-1]:
            raise clash(matrix, vector, f"{matrix} needs a row for each entry of {vector}")


def _stacked(parts: list[Tensor], axes: int) -> Tensor:
    """The parts, one below the other. The result is shared if all of them are."""
    if len(parts) == 1:
        return parts[0]
    leading = max((t.shape[:-axes] for t in parts), key=lambda shape: (shape.numel() != 1, len(shape)))
    return torch.cat([t.expand(*leading, *t.shape[-axes:]) for t in parts], -axes)
