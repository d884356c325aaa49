"""Keeps in its range a parameter that training has taken out of it.

Out there the result does not depend on it. A gradient of zero would leave it stuck, and that of the range's edge would
let it run away. So the edge's gradient passes only where a step against it leads back. Forward mode gives zero.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated, plain
from torch_admm._core.host import on_host
from torch_admm._core.rules import Gradients, rule


def _only_back(
    needs: Sequence[bool], grad: Tensor, held: None, nearest: Tensor, excess: Tensor, value: None
) -> Gradients:
    return None, None, grad.masked_fill((excess != 0) & (excess.sign() * grad <= 0), 0)


_held = rule("HeldInRange", lambda nearest, excess, value: nearest.clone(), _only_back, unsaved=(0, 3))


def held_at(value: Tensor, nearest: Tensor) -> Tensor:
    """`nearest`, the detached point of its range that stands in for `value`, with the gradient that leads back."""
    if not differentiated(value):
        return nearest
    if on_host(value) and torch.equal(value, nearest):
        return value
    return _held(nearest, value.detach() - nearest, value)


def clamped(value: Tensor, floor: float | None = 0, ceiling: float | None = None) -> Tensor:
    """`value`, held between `floor` and `ceiling`."""
    return value.clamp(floor, ceiling) if plain(value) else held_at(value, value.detach().clamp(floor, ceiling))


def above(value: Tensor, floor: float = 0) -> Tensor:
    """`value`, or just over `floor` where it is not over it."""
    fixed = value.detach()
    return held_at(value, fixed.masked_fill(fixed <= floor, floor + torch.finfo(value.dtype).eps))
