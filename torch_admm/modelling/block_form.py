"""Each variable as a block of a `Constrained` problem, where one equality or one sum of squares ties them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_admm.functions import Function, MoreauEnvelope, SquaredL2
from torch_admm.functions._arguments import trusted
from torch_admm.functions.separable import Even
from torch_admm.modelling.forms import Form, function_of, is_quadratic, listed, smooth_function
from torch_admm.modelling.graph import Key, Path, keys_in
from torch_admm.modelling.numbers import Numbers, as_number
from torch_admm.modelling.pieces import Piece
from torch_admm.modelling.space import Space, chain, is_regular
from torch_admm.operators import Operator
from torch_admm.problem import Block, Constrained


class Member:
    """One variable, with the pieces that act on it alone and its part of the tie."""

    def __init__(self, path: Path, pieces: list[Piece], space: Space) -> None:
        self.path, self.pieces, self.space = path, pieces, Space([path.unknown], space.numbers)
        self.smooth = all(piece.smooth for piece in pieces)
        self.convex = all(piece.convex for piece in pieces)

    @property
    def has_prox(self) -> bool:
        return self.smooth or (len(self.pieces) == 1 and self.space.owner(self.pieces[0].node) is not None)

    @property
    def is_exact(self) -> bool:
        """Whether its update is a prox or a linear solve."""
        return not self.path.steps or all(is_quadratic(piece, self.space) for piece in self.pieces)

    def function(self) -> Function:
        if self.smooth:
            return smooth_function(self.pieces, None, self.space)
        return function_of(self.pieces[0], self.space)

    def block(self, function: Function) -> Block:
        block = Block(function, chain(self.path, self.space.numbers), self.space.start())
        block.default_start = self.path.unknown.start is None
        return block


def members_of(pieces: Sequence[Piece], space: Space) -> tuple[list[Member], Piece] | None:
    """The variables and their tie, if the problem has that shape. The last variable is smooth if any is."""
    own: dict[Key, list[Piece]] = {unknown.key: [] for unknown in space.unknowns}
    ties: list[Piece] = []
    for piece in pieces:
        keys = keys_in(piece.node)
        (own[keys.pop()] if len(keys) == 1 else ties).append(piece)
        if len(ties) > 1:
            return None
    if len(ties) != 1 or not (ties[0].equal or type(ties[0].function) is SquaredL2):
        return None
    paths = sorted(ties[0].node.paths or (), key=lambda path: path.unknown.key)
    if [path.unknown.key for path in paths] != list(own):
        return None
    if not all(path.coefficient and path.unknown.shape and is_regular(path) for path in paths):
        return None
    members = [Member(path, own[path.unknown.key], space) for path in paths]
    # The nonconvex theory needs the last block to be smooth and to reach every right side.
    members.sort(key=lambda one: (one.smooth and bool(one.pieces), one.convex, one.smooth and not one.path.steps))
    return (members, ties[0]) if all(member.has_prox for member in members) else None


def can_absorb(member: Member, tie: Piece) -> bool:
    """Whether a variable can be minimised out of a sum of squares, which leaves the smooth Moreau envelope."""
    weight: Any = getattr(tie.function, "weight", None)
    plain = not member.path.steps and abs(member.path.coefficient) == 1 and not member.smooth and member.convex
    return plain and isinstance(member.pieces[0].function, Even) and (as_number(weight) or 0) > 0


def _unknowns(places: Sequence[int], absorbed: bool, problem: Any, point: Sequence[Tensor]) -> list[Tensor]:
    *blocks, last = point
    if absorbed:
        # A failed sample is NaN, which must not reach the gradient of a shared weight.
        failed = last.detach().isnan()
        last = problem.blocks[-1].function._nearest(last.masked_fill(failed, 0))[0].masked_fill(failed, torch.nan)
    return [(*blocks, last)[place] for place in places]


class BlockForm(Form):
    """Σ fᵢ(xᵢ) subject to Σ Aᵢxᵢ = b. A sum of squares as the tie is absorbed by the last block."""

    def __init__(self, space: Space, members: list[Member], tie: Piece) -> None:
        self.space, self.members, self.tie = space, members, tie
        self.pieces = [tie, *(piece for member in members for piece in member.pieces)]
        self.duals_read_data = any(one.path.steps and not one.smooth and one.pieces[0].claims for one in members)
        square: Any = tie.function
        last = members[-1].function()
        self.envelope = None if square is None else MoreauEnvelope(last, trusted(1 / float(square.weight)))
        blocks = [*(one.block(one.function()) for one in members[:-1]), members[-1].block(self.envelope or last)]
        b: Any = tie.lower if square is None else square.center
        self.problem = Constrained(blocks, 0 if as_number(b) == 0 else b)
        places = {member.path.unknown.key: i for i, member in enumerate(members)}
        self.reader = partial(_unknowns, [places[key] for key in space.shapes], square is not None)

    def duals(self, dual: Tensor, values: dict[Key, Tensor]) -> Iterator[tuple[Piece, Tensor]]:
        yield self.tie, dual
        for member in self.members:
            if not member.smooth and member.pieces[0].claims:
                yield member.pieces[0], -self._operator(member).adjoint(dual)

    def _operator(self, member: Member) -> Operator:
        numbers = Numbers.beside(self.space.numbers.like)
        return chain(member.path, numbers).mapped(len(member.space.shape) + 1, numbers.placed, cache=False)

    def outline(self) -> list[str]:
        lines = [f"{len(self.problem.blocks)} blocks, tied by {self.tie.text}"]
        lines += [f"{member.path.unknown.name}: {listed(member.pieces)}" for member in self.members]
        if self.envelope is not None:
            lines[-1] += ", minimised out of the sum of squares"
        return lines
