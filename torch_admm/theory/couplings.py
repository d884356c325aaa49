"""What a coupling reads, and its gradients."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import forward_mode, gradients
from torch_admm._core.host import transformed
from torch_admm.functions import Function
from torch_admm.problem import Blocks, Constrained


def uncached(f: Function) -> Function:
    """A copy to call inside `torch.func.grad`, where nothing may be kept for later."""
    twin = f.mapped(0, lambda datum: datum.tensor, cache=False)
    for module in twin.modules():
        module.__dict__.pop("_memo", None)
    return twin


def partial_grad(coupling: Any, i: int, blocks: Sequence[Tensor]) -> Tensor:
    """The coupling's gradient in block `i`."""
    if hasattr(coupling, "partial_grad"):
        return coupling.partial_grad(i, *blocks)
    coupling = uncached(coupling)
    return gradients(lambda x: coupling(*blocks[:i], x, *blocks[i + 1 :]), blocks[i])[0]


def has_prox(coupling: Any) -> bool:
    """Whether a coupling is not smooth, and gives its prox in each block in place of a gradient."""
    return hasattr(coupling, "partial_prox")


def coupled(problem: Constrained) -> tuple[bool, ...]:
    """For each block, whether the coupling may depend on it."""
    return problem.constant("coupled", lambda: _coupled(problem))


def _coupled(problem: Constrained) -> tuple[bool, ...]:
    coupling, starts = problem.coupling, problem.start()[0]
    if coupling is None:
        return (False,) * len(starts)
    ignored = getattr(coupling, "ignores", None)
    if ignored is not None or hasattr(type(coupling), "partial_lipschitz"):
        return tuple(not {i, i - len(starts)} & set(ignored or ()) for i in range(len(starts)))
    if torch.compiler.is_compiling() or transformed() or forward_mode() or torch.is_inference_mode_enabled():
        return (True,) * len(starts)
    # The graph tells which blocks the code reads, with no look at their values.
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        points = [x.detach().requires_grad_() for x in starts]
        value = coupling(*points).sum()
        slopes = torch.autograd.grad(value, points, allow_unused=True) if value.requires_grad else [None] * len(points)
    return tuple(slope is not None for slope in slopes)


def starts_of(problem: Constrained) -> Blocks:
    """The first blocks, with no graph."""
    return tuple(x.detach() for x in problem.start()[0])
