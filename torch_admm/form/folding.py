"""A bound problem out of sight of `torch.func`, with the axes that `vmap` hides folded into its batch."""

from collections.abc import Callable

from torch import Tensor

from torch_admm._core.host import hidden_axes, untransformed
from torch_admm._core.term import Datum
from torch_admm.problem import Constrained


def _has_batch_axis(datum: Datum) -> bool:
    return datum.tensor.ndim == datum.ndim and (datum.declared or datum.name in ("x0", "dual0"))


def can_fold(problem: Constrained) -> bool:
    """Whether every tensor that `vmap` maps over has a batch axis to take its axis."""
    return problem.can_slice() and all(_has_batch_axis(d) or not hidden_axes(d.tensor) for d in problem.data(0))


def folded(function: Callable[..., tuple[Tensor, ...]], problem: Constrained, *tensors: Tensor) -> tuple[Tensor, ...]:
    """`function(problem, *tensors)` on plain tensors. The tensors and the results have a batch axis."""
    data = list(problem.data(0))
    batched = list(map(_has_batch_axis, data))

    def call(finite: Tensor, *plain: Tensor) -> tuple[Tensor, ...]:
        twin = problem.with_tensors([t if own else t[0] for t, own in zip(plain, batched, strict=False)])
        vars(twin).update(batch=len(finite), finite=finite)
        return function(twin, *(t.expand(len(finite), *t.shape[1:]) for t in plain[len(data) :]))

    given = (d.tensor if own else d.tensor[None] for d, own in zip(data, batched, strict=True))
    return untransformed(call, problem.finite, *given, *tensors)
