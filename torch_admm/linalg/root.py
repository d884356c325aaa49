"""Derivatives of every order of a linear solve whose factors have no graph.

The backward pass of a solve is another solve with the same matrix, so one rule that calls itself gives them all.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torch_admm._core.autodiff import forward_mode, functional, private_graph
from torch_admm._core.internals import forward_grad_enabled, is_legacy_batched
from torch_admm._core.rules import Gradients, rule
from torch_admm._core.tensors import add_all
from torch_admm.linalg.eigenbasis import Inverse
from torch_admm.linalg.gram import Gram, SumGram, Terms

# Each step of iterative refinement makes one more order exact. Two serve reverse mode twice over forward mode.
_REFINEMENTS = 2


def root_of(x: Tensor, rhs: Tensor, terms: Terms, inverse: Inverse) -> Tensor:
    """The detached solution `x` of (Σ cᵢ·Gᵢ)·x = rhs, with its derivatives in `rhs`, the cᵢ and the maps' tensors."""
    pairs = [(weight, torch.as_tensor(gram.source())) for weight, gram in terms]
    factors = [t for t in inverse[1:] if t is not None]
    grams = [gram for _, gram in terms]
    return _root(x, rhs, *(t for pair in pairs for t in pair), *factors, grams=grams, dim=inverse.dim)


def _backward(
    needs: Sequence[bool], grad: Tensor, x: Tensor, *inputs: Tensor, grams: Sequence[Gram], dim: int | None
) -> Gradients:
    end = 2 + 2 * len(grams)
    system, inverse = inputs[2:end], Inverse(dim, *inputs[end:])
    if forward_mode() and not forward_grad_enabled():
        # Forward mode is transposing this, and would do so again for a rule within it, without end.
        whole = SumGram([(system[2 * k], gram.with_source(system[2 * k + 1])) for k, gram in enumerate(grams)])
        w = inverse(grad)
        for _ in range(_REFINEMENTS):
            w = w + inverse(grad - whole.apply(w))
    else:
        # The factors are those of the system's present values, and `_root` supplies how the solve changes with them.
        w = _root(inverse(_without_derivative(grad)), grad, *inputs[2:], grams=grams, dim=dim)
    wanted = [i for i in range(len(system)) if needs[2 + i]]

    def image(*changed: Tensor) -> Tensor:
        tensors = dict(enumerate(system)) | dict(zip(wanted, changed, strict=True))
        used = dict.fromkeys(i // 2 for i in wanted)
        return add_all(tensors[2 * k] * grams[k].with_source(tensors[2 * k + 1]).apply(x) for k in used)

    found = dict(zip(wanted, _pulled(image, [system[i] for i in wanted], -w), strict=True)) if wanted else {}
    return None, w, *(found.get(i) for i in range(len(system)))


def _without_derivative(t: Tensor) -> Tensor:
    # `is_grads_batched` runs a backward under an older vmap, which can't detach.
    return t if is_legacy_batched(t) else t.detach()


def _pulled(function: Callable[..., Tensor], points: Sequence[Tensor], cotangent: Tensor) -> Sequence[Tensor]:
    """The partial derivatives of `function`, whatever else depends on the `points`. They are differentiable in turn."""
    if functional():
        return torch.func.vjp(function, *points)[1](cotangent)
    graph = torch.is_grad_enabled()
    with torch.enable_grad(), nullcontext() if graph else private_graph():
        own = [t.view_as(t) if graph else t.detach().requires_grad_() for t in points]
        return torch.autograd.grad(function(*own), own, cotangent, create_graph=graph)


_root = rule("LinearSolve", lambda x, *inputs, **settings: x.clone(), _backward, unsaved=(1, 2))
