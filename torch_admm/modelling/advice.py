"""What change would bring a problem under a theorem."""

from collections.abc import Sequence

from torch_admm.modelling.forms import listed, owners
from torch_admm.modelling.pieces import Piece
from torch_admm.modelling.space import Space


def _is_constraint(piece: Piece) -> bool:
    return piece.function is None or piece.function.indicator


def advice(pieces: Sequence[Piece], space: Space) -> str:
    """The theorems take smooth terms and, beside them, one term or constraint for each variable itself."""
    if stand_ins := [piece for piece in pieces if piece.function is not None and not piece.function.true_prox]:
        return f"Replace {listed(stand_ins)} by a function with a true prox, such as fn.Spline."
    if all(piece.convex for piece in pieces):
        return ""
    kept: list[Piece] = []
    rough = [piece for piece in pieces if not piece.smooth]
    for piece in sorted(rough, key=lambda piece: (piece.convex, not piece.merged)):
        if owners([*kept, piece], space) is not None:
            kept.append(piece)
    extra = [piece for piece in rough if piece not in kept]
    if not extra:
        return ""
    steps = []
    if sets := [piece for piece in extra if piece.convex and _is_constraint(piece)]:
        steps.append(f"turn {listed(sets)} into a penalty, with fn.SquaredL2 or fn.SquaredDistance")
    if kinks := [piece for piece in extra if piece.convex and not _is_constraint(piece)]:
        steps.append(f"smooth {listed(kinks)}, with fn.Huber or fn.MoreauEnvelope")
    if others := [piece for piece in extra if not piece.convex]:
        steps.append(
            f"give {listed(others)} a new variable z as its argument, and tie z to the old argument by a fn.SquaredL2 "
            "slack, which smooths the term"
        )
    return (
        "A nonconvex problem is covered if each term is smooth, but for one on each variable itself. So "
        f"{', and '.join(steps)}. That changes the problem, so it is your choice."
    )
