"""Keeps a run going until its answer lies in the objective's domain.

A `Composite` reports one of its two blocks. Small residuals put that near the other, which is not enough for a barrier
whose edge is nearer still, as it is at the least eigenvalue of an ill-conditioned precision matrix.
"""

import torch
from torch import Tensor

from torch_admm._core.host import on_host
from torch_admm._core.structure import structural
from torch_admm._core.tensors import norm, per_sample, ratio
from torch_admm.engine.algorithm import Assessment
from torch_admm.functions import Function, SeparableSum
from torch_admm.problem import Blocks, Composite, Constrained

# Two blocks that are this many roundings apart get no nearer.
_ROUNDINGS = 4


def within_domain(problem: Constrained, blocks: Blocks, assessment: Assessment, tol: float) -> Assessment:
    """The assessment, unsettled where the answer's error exceeds √tol of its distance from the domain's edge."""
    if not (tol and isinstance(problem, Composite)):
        return assessment
    (z, x), A = blocks, problem.A
    f = problem.f if A is None else problem.g
    if not _reports_other_block(problem):
        return assessment
    if on_host(assessment.residual) and not (assessment.residual <= tol).any():
        return assessment
    own, reported = (x, z) if A is None else (z, A(x))
    # An entry that is exactly zero lies on a closed edge, which holds to `tol` as a constraint does.
    error = (reported - own) * (own != 0)
    noise = _ROUNDINGS * torch.finfo(own.dtype).eps * norm(own)
    margin = (ratio(norm(error) - noise, norm(error)) * tol**-0.5).clamp(min=1)
    reach = per_sample(margin, error) * error
    inside = _contains(f, own + reach) & (_contains(f, own - reach) | (margin == 1))
    return assessment._replace(settled=inside if assessment.settled is None else inside & assessment.settled)


@structural
def _reports_other_block(problem: Composite) -> bool:
    """Whether the answer is not the output of a barrier's own prox."""
    return _has_barrier(problem.f if problem.A is None else problem.g)


def _has_barrier(f: Function) -> bool:
    return not f.smooth and any(getattr(part, "open_domain", False) for part in f.modules())


def _contains(f: Function, x: Tensor) -> Tensor:
    if not isinstance(f, SeparableSum):
        return f(x).isfinite()
    return torch.stack([_contains(g, part) for g, part in f._parts(x) if _has_barrier(g)]).all(0)
