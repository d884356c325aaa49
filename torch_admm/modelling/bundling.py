"""Like terms from a loop as one, so that an iteration takes one prox for all of them."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from torch_admm._core.tensors import padded
from torch_admm._core.term import own_tensors
from torch_admm.functions import L2, PSD, Function, L1Ball, L2Ball, LInf, Quantile, SecondOrderCone, Translated
from torch_admm.functions._norm_cone import NormCone
from torch_admm.functions.rows import Rowwise
from torch_admm.functions.separable import Separable
from torch_admm.modelling.building import reshaped
from torch_admm.modelling.graph import Join, conformed
from torch_admm.modelling.pieces import Piece, with_data
from torch_admm.modelling.space import Space

_FEWEST, _LARGEST = 3, 256
_OF_VECTORS = (L2, LInf, L1Ball, L2Ball, SecondOrderCone)


def _untranslated(f: Function) -> Function:
    return f.f if type(f) is Translated else f


def _kind(piece: Piece) -> tuple[object, ...] | None:
    """What pieces must share to be bundled, or None for one whose function can't take a further axis."""
    if piece.function is None:
        return None
    f, node = _untranslated(piece.function), piece.node
    if isinstance(f, Separable) and f.can_slice():
        setting: Hashable = tuple(f._settings().items())
    elif type(f) in (NormCone, Quantile, PSD) or (type(f) in _OF_VECTORS and len(node.shape) == 1):
        setting = getattr(f, "p", None)
    else:
        return None
    return type(f), setting, node.shape, node.complex


def bundled(pieces: Sequence[Piece], space: Space) -> list[Piece]:
    groups: dict[Hashable, list[Piece]] = {}
    for piece in pieces:
        kind = _kind(piece) if space.owner(piece.node) is None else None
        groups.setdefault(piece if kind is None else kind, []).append(piece)
    # A large term is worth its own call, and keeps its operator's structure by it.
    return [
        piece
        for group in groups.values()
        for piece in ([_bundle(group, space)] if len(group) >= _FEWEST and group[0].node.size <= _LARGEST else group)
    ]


def _bundle(group: Sequence[Piece], space: Space) -> Piece:
    shape, like = group[0].node.shape, space.numbers.like
    whole = [piece.function for piece in group if piece.function is not None]
    functions = [_untranslated(f) for f in whole]

    def stacked(data: Sequence[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(padded(conformed(t, like), len(shape) + 1) for t in data)), 1)

    data = {name: stacked([getattr(f, name) for f in functions]) for name in own_tensors(functions[0])}
    function = with_data(functions[0], **data)
    if isinstance(function, Rowwise):
        function.dim = -1
    if any(type(f) is Translated for f in whole):
        function = Translated(function, stacked([f.center if type(f) is Translated else like for f in whole]))
    claims = [claim for i, piece in enumerate(group) for claim in piece.claims_through(lambda y, x, i=i: y[:, i])]  # type: ignore[misc]
    node = reshaped(Join([piece.node for piece in group]), (len(group), *shape))
    return Piece(node, f"{group[0].text} and {len(group) - 1} like it", function, claims=tuple(claims))
