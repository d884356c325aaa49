"""Total variation, however it was written, in the form that is covered by a theorem or else is fastest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch_admm.functions import L1
from torch_admm.functions._arguments import trusted
from torch_admm.functions._without_wrap import WithoutWrap
from torch_admm.modelling.building import applied, reshaped
from torch_admm.modelling.graph import Mapped, Path, bare, linear_nodes
from torch_admm.modelling.maps import Difference
from torch_admm.modelling.numbers import as_number
from torch_admm.modelling.pieces import Piece
from torch_admm.operators import FFT, Convolution, FilterBank, Gradient


def _differences_along(axis: int, pieces: Sequence[Piece]) -> Any:
    """The first piece that is the ℓ1 norm of an unknown's differences along an axis, with one weight for a sample."""
    for piece in pieces:
        f, path = piece.function, piece.node.path
        if type(f) is L1 and path is not None and path.coefficient == 1 and len(path.steps) == 1:
            operator = path.steps[0].operator
            if type(operator) is Difference and operator.axis == axis and f.weight.shape[-2:].numel() == 1:
                return piece
    return None


def with_joint_differences(pieces: list[Piece]) -> list[Piece]:
    """The ℓ1 norms of an image's differences along each of its axes, as one of its `Gradient`."""
    down = _differences_along(-2, pieces)
    across = None if down is None else _differences_along(-1, pieces)
    if across is None or (unknown := down.node.path.unknown).key != across.node.path.unknown.key:
        return pieces
    weight, other = down.function.weight, across.function.weight
    if weight is not other and (as_number(weight) is None or as_number(weight) != as_number(other)):
        return pieces
    norm = L1(trusted(weight.unsqueeze(-3) if weight.ndim > 2 else weight))
    whole = Piece(applied(Gradient(unknown.shape[-2:]), unknown), f"{down.text} + {across.text}", norm)
    return [whole, *(piece for piece in pieces if piece not in (down, across))]


def with_best_differences(piece: Piece, pieces: Sequence[Piece], second: Sequence[Piece]) -> Piece:
    """A penalty on a `Gradient` that does not wrap around, in the form that is covered, or else fastest."""
    f, path = piece.function, piece.node.path
    if f is None or piece.claims or path is None or path.coefficient != 1 or not path.steps:
        return piece
    gradient = path.steps[-1].operator
    if type(gradient) is not Gradient or gradient.periodic or not (f.separable or f.keeps_zeros):
        return piece
    below = bare(Path(path.unknown, 1.0, path.steps[:-1]))
    if not f.convex and len(gradient.shape) == 1 < gradient.shape[0]:
        # Without its last row, which is zero, the operator is onto, as the nonconvex theorems ask.
        alike = all(not datum.tensor.ndim or datum.tensor.shape[-1] == 1 for datum in f.data(len(piece.node.shape) + 1))
        if not (f.keeps_zeros and alike):
            return piece
        differences = applied(Difference(below.shape, -1), below)
        return replace(piece, node=reshaped(differences, (*below.shape[:-1], 1, below.shape[-1] - 1)))
    if len(path.steps) > 1 or len(gradient.shape) == 1 or not (len(second) == 1 or any(map(_is_periodic, pieces))):
        return piece
    # Periodic differences share the Fourier basis with convolutions, and have a kernel of their own.
    node = Mapped(Gradient(gradient.shape, periodic=True), below, piece.node.shape)
    return replace(piece, node=node, function=WithoutWrap(f, len(gradient.shape)))


def _is_periodic(piece: Piece) -> bool:
    operators = [node.operator for node in linear_nodes(piece.node) if isinstance(node, Mapped)]
    modules = (module for root in (*operators, piece.function) if root is not None for module in root.modules())
    return any(isinstance(module, Convolution | FilterBank | FFT) for module in modules)
