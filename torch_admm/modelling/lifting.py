"""Gives long running sums, and the states of a long simulation, unknowns of their own.

Their matrix is dense, and that of the steps which tie those unknowns is not.
"""

from collections.abc import Sequence
from dataclasses import replace

from torch_admm.modelling.building import rearranged, reshaped
from torch_admm.modelling.graph import Combination, Mapped, Node, Unknown, ordered, rebuilt
from torch_admm.modelling.maps import Difference, Map, RunningTotal
from torch_admm.modelling.pieces import Piece

_LONG_SUM, _LONG_SIMULATION = 256, 64


def lifted(pieces: Sequence[Piece]) -> tuple[list[Piece], list[Unknown]]:
    """The pieces on the new unknowns, with the equalities that tie those, and the unknowns."""
    new: dict[Node, Node] = {}
    added: list[Unknown] = []
    ties: list[Piece] = []
    nodes = ordered([piece.node for piece in pieces], lambda node: node.varies)
    states = _states(nodes)
    for node in nodes:
        total = node.operator if isinstance(node, Mapped) and not node.complex else None
        if isinstance(total, RunningTotal) and node.shape[total.axis] > _LONG_SUM:
            new[node] = unknown = Unknown(node.shape, False, "a running sum")
            added.append(unknown)
            ties += _ties(unknown, new.get(node.inputs[0], node.inputs[0]), total.axis)
            continue
        if new and any(below in new for below in node.inputs):
            new[node] = rebuilt(node, [new.get(below, below) for below in node.inputs])
        if node in states:
            added.append(unknown := Unknown(node.shape, False, "a state"))
            step = reshaped(Combination((1.0, -1.0), (unknown, new.get(node, node))), node.shape or (1,))
            ties.append(Piece(step, "a simulation's steps", None, 0.0, 0.0, True))
            new[node] = unknown
    return [*(replace(p, node=new[p.node]) if p.node in new else p for p in pieces), *ties], added


def _has_data(node: Node) -> bool:
    return isinstance(node, Mapped) and not isinstance(node.operator, Map)


def _states(nodes: Sequence[Node]) -> set[Node]:
    """Where to cut a long chain of products with data, so that only a few of them follow each other."""
    if len(nodes) <= _LONG_SIMULATION:
        return set()
    after = dict.fromkeys(nodes, 0)
    for node in reversed(nodes):
        for below in node.inputs:
            after[below] = max(after.get(below, 0), after[node] + _has_data(node))
    if max(after.values()) <= _LONG_SIMULATION:
        return set()
    states: set[Node] = set()
    before: dict[Node, int] = {}
    for node in nodes:
        before[node] = max((before.get(below, 0) for below in node.inputs), default=0) + _has_data(node)
        if after[node] > 1 and before[node] + isinstance(node, Combination) > 1 and not node.complex:
            states.add(node)
            before[node] = 0
    return states


def _ties(total: Node, terms: Node, axis: int) -> list[Piece]:
    def part(node: Node, start: int, length: int) -> Node:
        return rearranged(node, lambda positions: positions.narrow(axis, start, length))

    steps = Difference(total.shape, axis)
    pairs = (
        (part(total, 0, 1), part(terms, 0, 1)),
        (Mapped(steps, total, steps.after), part(terms, 1, steps.after[axis])),
    )
    return [Piece(Combination((1.0, -1.0), pair), "a running sum's steps", None, 0.0, 0.0, True) for pair in pairs]
