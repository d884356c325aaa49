"""The nonzero entries of expressions, which a direct method needs, and which a large one is too costly to probe for."""

import torch
from torch import Tensor

from torch_admm.linalg.sparse import Entries, TooLarge, along, joined, of_diagonal, product
from torch_admm.modelling.graph import Combination, Mapped, Node, Unknown
from torch_admm.modelling.maps import Difference, Gather, Reshape, RunningTotal, Selection, Slice, Total
from torch_admm.modelling.space import Program
from torch_admm.operators._entries import Limits, differences, entries, rule, worth_composing


def _positions(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.arange(torch.Size(shape).numel(), device=like.device).view(1, *shape)


@rule(Reshape, Slice, Gather)
def _of_selection(A: Selection, like: Tensor, limits: Limits) -> Entries | None:
    if like.is_complex():
        return None
    columns = A(_positions(A.before, like)).flatten()
    return Entries(_positions(A.after, like).flatten(), columns, like.new_ones(1, len(columns)))


@rule(Total)
def _of_total(A: Total, like: Tensor, limits: Limits) -> Entries | None:
    if like.is_complex():
        return None
    rows = A.adjoint(_positions(A.after, like)).flatten()
    return Entries(rows, _positions(A.before, like).flatten(), like.new_ones(1, len(rows)))


@rule(Difference)
def _of_difference(A: Difference, like: Tensor, limits: Limits) -> Entries | None:
    if not worth_composing(A, like):
        return None
    return along(differences(A.before[A.axis], like), A.after[A.axis], A.before, A.axis, limits.entries)


@rule(RunningTotal)
def _of_running_total(A: RunningTotal, like: Tensor, limits: Limits) -> Entries | None:
    if not worth_composing(A, like):
        return None
    if (length := A.before[A.axis]) ** 2 > 2 * limits.entries:
        raise TooLarge
    rows, columns = torch.tril_indices(length, length, device=like.device)
    return along(Entries(rows, columns, like.new_ones(1, len(rows))), length, A.before, A.axis, limits.entries)


@rule(Program)
def _of_program(A: Program, like: Tensor, limits: Limits) -> Entries | None:
    if not worth_composing(A, like):
        return None
    found: dict[Node, Entries] = {}
    # Each row of these is one unknown, so a product with them needs no search, which would wait for the device.
    selections: set[Node] = set()
    count = 0
    for node in A.nodes:
        if isinstance(node, Unknown):
            own = of_diagonal(like.new_ones(1, node.size)).moved(0, A.layout.starts[node.key])
            selections.add(node)
        elif isinstance(node, Mapped):
            (below,) = node.inputs
            step = entries(A._step(node), like.new_zeros(()).expand(len(like), *below.shape), limits)
            if below in selections:
                own = step._replace(columns=found[below].columns[step.columns])
                selections.update([node] * isinstance(node.operator, Reshape | Slice | Gather))
            else:
                try:
                    own = product(step, found[below], limits.entries)
                except TooLarge:
                    return None
                own = own if isinstance(node.operator, Selection) else own.merged(A.layout.size)
        elif isinstance(node, Combination):
            pairs = zip(node.coefficients, node.inputs, strict=True)
            own = joined([found[below].scaled(c) for c, below in pairs if below.varies])
        else:
            firsts = torch.tensor([0, *(below.size for below in node.inputs)]).cumsum(0).tolist()
            own = joined([found[b].moved(first, 0) for b, first in zip(node.inputs, firsts, strict=False) if b.varies])
        found[node], count = own, count + len(own.rows)
        if count > 4 * limits.entries:
            return None
    return own
