"""Gives each long running sum an unknown of its own. Its matrix is dense, and that of its differences is not."""

from collections.abc import Sequence
from dataclasses import replace

from torch_admm.modelling.building import rearranged
from torch_admm.modelling.graph import Combination, Join, Mapped, Node, Unknown, ordered
from torch_admm.modelling.maps import Difference, RunningTotal
from torch_admm.modelling.pieces import Piece

_LONG = 256


def lifted(pieces: Sequence[Piece]) -> tuple[list[Piece], list[Unknown]]:
    """The pieces on the new unknowns, with the equalities that tie those, and the unknowns."""
    new: dict[Node, Node] = {}
    sums: list[Unknown] = []
    ties: list[Piece] = []
    for node in ordered([piece.node for piece in pieces], lambda node: node.varies):
        total = node.operator if isinstance(node, Mapped) and not node.complex else None
        if isinstance(total, RunningTotal) and node.shape[total.axis] > _LONG:
            new[node] = unknown = Unknown(node.shape, False, "a running sum")
            sums.append(unknown)
            ties += _ties(unknown, new.get(node.inputs[0], node.inputs[0]), total.axis)
        elif new and any(below in new for below in node.inputs):
            new[node] = _rebuilt(node, [new.get(below, below) for below in node.inputs])
    return [*(replace(p, node=new[p.node]) if p.node in new else p for p in pieces), *ties], sums


def _rebuilt(node: Node, inputs: Sequence[Node]) -> Node:
    if isinstance(node, Mapped):
        return Mapped(node.operator, inputs[0], node.shape, *node.own)
    return Combination(node.coefficients, inputs) if isinstance(node, Combination) else Join(inputs)


def _ties(total: Node, terms: Node, axis: int) -> list[Piece]:
    def part(node: Node, start: int, length: int) -> Node:
        return rearranged(node, lambda positions: positions.narrow(axis, start, length))

    steps = Difference(total.shape, axis)
    pairs = (
        (part(total, 0, 1), part(terms, 0, 1)),
        (Mapped(steps, total, steps.after), part(terms, 1, steps.after[axis])),
    )
    return [Piece(Combination((1.0, -1.0), pair), "a running sum's steps", None, 0.0, 0.0, True) for pair in pairs]
