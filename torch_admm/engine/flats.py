"""Makes x exactly flat where the prox of a nonconvex penalty has set its differences to zero.

A solve leaves Ax within `tol` of that prox's output z. But a count of nonzeros jumps, so x itself would be
charged for every difference that z has dropped.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_admm._core.host import eager, readable
from torch_admm._core.precision import has_float64
from torch_admm._core.tensors import choose, probe
from torch_admm.engine.solution import Solution
from torch_admm.functions import Function, Scaled, Translated
from torch_admm.functions._dilated import Dilated
from torch_admm.functions._joint import OfRealPart
from torch_admm.operators import Operator
from torch_admm.problem import Blocks, Composite, Problem


def is_sparsifying(f: Function) -> bool:
    """Whether it is a nonconvex penalty, or a set, whose prox makes zeros."""
    return not f.convex and not f.smooth and f.true_prox and f.keeps_zeros


def _arguments(g: Function, z: Tensor) -> Iterator[tuple[Function, Tensor]]:
    """Each of g's terms, with the argument that it gets of z, and no longer shifted or in other units."""
    for f, part in g._parts(z):
        while isinstance(f, Scaled | Translated | Dilated | OfRealPart):
            part = f._offset(part) if isinstance(f, Translated) else part / f.scale if isinstance(f, Dilated) else part
            f = f.f
        yield f, part


def _differences(A: Operator, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each row, whether it is a·(xᵢ − xⱼ), and i and j. Its images of k and k² tell them, once |a| is known."""
    size = x.shape[1:].numel()

    def image(entries: Tensor) -> Tensor:
        wide = torch.promote_types(x.dtype, torch.float64)
        return A(entries.to(wide).reshape(1, *x.shape[1:]).expand_as(x).contiguous()).real.flatten(1)

    places = torch.arange(size, device=x.device)
    # Two places differ in some binary digit.
    gain = torch.stack([image((places >> bit) & 1).abs() for bit in range(size.bit_length())]).amax(0)
    first, second = image(places), image(places.square())
    middle, half = second / first / 2, first / gain / 2
    i, j = (end.nan_to_num(0, 0, 0).round().clamp(0, size - 1).long() for end in (middle + half, middle - half))
    noise = probe(gain.new_empty(1, size))[0]
    return (image(noise) - gain * (noise[i] - noise[j])).abs() < 1e-9 * gain, i, j


def _components(i: Tensor, j: Tensor, size: int) -> Tensor:
    """The least node that each node is connected to by the edges (i, j), in each sample."""
    labels = torch.arange(size, device=i.device).repeat(len(i), 1)
    while not (left := labels.gather(1, i)).equal(right := labels.gather(1, j)):
        labels = labels.scatter_reduce(1, left.maximum(right), left.minimum(right), "amin")
        while not labels.equal(jumped := labels.gather(1, labels)):
            labels = jumped
    return labels


def _averaged(x: Tensor, labels: Tensor) -> Tensor:
    """The mean of each component. One that is flat already keeps its very value, and one with a zero is zero."""

    def summed(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(1, labels, values).gather(1, labels)

    anchor = x.gather(1, labels)
    return (anchor + summed(x - anchor) / summed(torch.ones_like(x.real))) * (summed((x == 0).long()) == 0)


def flattened(solution: Solution, problem: Problem, blocks: Callable[[], Blocks]) -> Solution:
    """The solution with those flat pieces, and with how far from zero any other such entry of Ax is left."""
    if not isinstance(problem, Composite) or problem.g.convex or (A := problem.A) is None:
        return solution
    if not (eager() and readable(problem.finite) and problem.batch):
        return solution
    with torch.no_grad():
        z, x = blocks()[0], solution.x.detach().to(problem.dtype)
        parts = [part.flatten(1) for f, part in _arguments(problem.g, z) if is_sparsifying(f)]
        if not parts:
            return solution
        if x.dtype in (torch.float64, torch.complex128) or (problem.is_closed() and has_float64(x.device)):
            places = torch.arange(z[0].numel(), device=z.device).reshape(1, *z.shape[1:])
            pairs = zip(problem.g._parts(places), _arguments(problem.g, z), strict=True)
            rows = torch.cat([own.flatten() for (_, own), (f, _) in pairs if is_sparsifying(f)])
            tied, i, j = (t[:, rows] for t in _differences(A, x))
            tied = tied & (z.flatten(1)[:, rows] == 0) & solution.converged[:, None]
            x = _averaged(x.flatten(1), _components(i * tied, j * tied, x[0].numel())).reshape(x.shape)
        images = [part.flatten(1) for f, part in _arguments(problem.g, A(x)) if is_sparsifying(f)]
        gaps = (torch.cat(images, 1).abs() * (torch.cat(parts, 1) == 0)).amax(1)
    solution.x = choose(solution.converged, x.to(solution.x.dtype) + (solution.x - solution.x.detach()), solution.x)
    solution._rounded_zeros = choose(solution.converged, gaps, 0)
    return solution
