"""A penalty for each term of a nonconvex problem, which no Newton method can solve ahead of the iteration."""

from dataclasses import replace

import torch

from torch_admm._core.tensors import norm, per_sample, probe
from torch_admm.functions._dilated import Dilated
from torch_admm.modelling.building import applied
from torch_admm.modelling.graph import Mapped, backward, linear_nodes
from torch_admm.modelling.pieces import Piece
from torch_admm.modelling.space import Space
from torch_admm.operators import Diagonal


def balanced(piece: Piece, space: Space) -> Piece:
    """The same piece in units in which its rows have a length of about one, as an unknown's own do."""
    node, numbers = piece.node, space.numbers
    nodes = linear_nodes(node)
    steps = [step for step in nodes if isinstance(step, Mapped)]
    if space.owner(node) is not None or not all(step.operator.can_slice() for step in steps):
        return piece
    y = probe(numbers.like.expand(1, *node.shape)).sign()
    # Cleaned data are kept for later, with their graph.
    operators = {step: numbers.operator(step) for step in steps}
    with torch.no_grad():
        length = norm(space.join(backward(nodes, y, lambda step, pull: operators[step].adjoint(pull)))) / norm(y)
        # A power of two changes no digit.
        scale = per_sample((-length.detach().log2()).trunc().nan_to_num(0.0, 0.0, 0.0).exp2(), y)
    return replace(
        piece,
        node=applied(Diagonal(scale), node),
        function=None if piece.function is None else Dilated(piece.function, scale),
        lower=None if piece.lower is None else scale * piece.lower,
        upper=None if piece.upper is None else scale * piece.upper,
        claims=piece.claims_through(lambda y, x: scale * y),
    )
