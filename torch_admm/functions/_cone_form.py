"""The language in which a convex function states itself as a cone program."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Data = Tensor | float


class NoConeForm(Exception):
    """A function has none."""


class Entries(NamedTuple):
    """An array whose entries are each a `constant` plus a sum, over the last axis, of `factors` times unknowns.

    All three tensors have a first axis of B or 1, and then the array's own axes.
    """

    unknowns: Tensor
    factors: Tensor
    constant: Tensor

    @staticmethod
    def of(unknowns: Tensor) -> "Entries":
        ones = torch.ones(unknowns.shape, dtype=torch.float64, device=unknowns.device)
        return Entries(unknowns[..., None], ones[..., None], ones * 0)

    def fixed(self, value: Data) -> "Entries":
        """A constant of the same shape."""
        return Entries(self.unknowns[..., :0], self.factors[:1, ..., :0], torch.zeros_like(self.constant[:1]) + value)

    def __add__(self, other: "Entries | Data") -> "Entries":  # type: ignore[override]
        if not isinstance(other, Entries):
            return self._replace(constant=self.constant + other)
        constant, batch = self.constant + other.constant, max(len(self.factors), len(other.factors))
        unknowns = [one.unknowns.expand(1, *constant.shape[1:], -1) for one in (self, other)]
        factors = [one.factors.expand(batch, *constant.shape[1:], -1) for one in (self, other)]
        return Entries(torch.cat(unknowns, -1), torch.cat(factors, -1), constant)

    def __mul__(self, scale: Data) -> "Entries":  # type: ignore[override]
        factors = self.factors * (scale[..., None] if isinstance(scale, Tensor) else scale)
        return Entries(self.unknowns, factors, self.constant * scale)

    def __neg__(self) -> "Entries":
        return self * -1.0

    def __sub__(self, other: "Entries | Data") -> "Entries":
        return self + -other

    def summed(self) -> "Entries":
        """The sum over the last axis, which is kept."""
        unknowns, factors = (t.flatten(-2).unsqueeze(-2) for t in (self.unknowns, self.factors))
        return Entries(unknowns, factors, self.constant.sum(-1, keepdim=True))

    def arranged(self, select: Callable[[Tensor], Tensor]) -> "Entries":
        """The entries that `select` takes of a tensor of this shape, where it puts them."""
        shape = self.constant.shape[1:]
        places = select(torch.arange(shape.numel(), device=self.constant.device).view(1, *shape))[0]
        return Entries(*(t.reshape(len(t), shape.numel(), *t.shape[1 + len(shape) :])[:, places] for t in self))

    def where(self, mask: Tensor) -> "Entries":
        """The entries that a mask of one sample's shape marks, as a vector."""
        return self.arranged(lambda t: t[:, mask])


class ConeProgram:
    """Collects costs and constraints on its unknowns.

    Attributes:
        size: How many unknowns there are.
        linear: Arrays whose sum is a cost.
        squares: Unknowns u, each with the weights of the cost Σ weight/2·u².
        cones: For each kind, its arrays. Each is in parts, which give one cone when joined along the last axis.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.linear: list[Entries] = []
        self.squares: list[tuple[Entries, Tensor]] = []
        kinds = ("zero", "nonnegative", "second_order", "semidefinite", "exponential")
        self.cones: dict[str, list[Sequence[Entries]]] = {kind: [] for kind in kinds}

    def new(self, like: Entries) -> Entries:
        """New unknowns, in the shape of `like`."""
        shape, first = like.constant.shape[1:], self.size
        self.size += shape.numel()
        return Entries.of(torch.arange(first, self.size, device=like.constant.device).view(1, *shape))

    def pay(self, cost: Entries) -> None:
        self.linear.append(cost)

    def squared(self, like: Entries, weight: Tensor) -> Entries:
        """New unknowns u, which cost Σ weight/2·u²."""
        u = self.new(like)
        self.squares.append((u, u.constant + weight))
        return u

    def zero(self, z: Entries) -> None:
        self.cones["zero"].append([z])

    def nonnegative(self, *arrays: Entries) -> None:
        self.cones["nonnegative"] += [[z] for z in arrays]

    def signed_parts(self, z: Entries) -> tuple[Entries, Entries]:
        """p ≥ 0 and m ≥ 0 with z = p − m. Unlike −t ≤ z ≤ t, they hold the entries of z's matrix only once."""
        plus, minus = self.new(z), self.new(z)
        self.zero(z - plus + minus)
        self.nonnegative(plus, minus)
        return plus, minus

    def norm_at_most(self, z: Entries, bound: Entries | Tensor | None, p: float = 2) -> Entries:
        """‖z‖ₚ ≤ bound along the last axis. Returns the bound, for which None stands for new unknowns."""
        one = z.arranged(lambda t: t[..., :1])
        bound = self.new(one) if bound is None else bound if isinstance(bound, Entries) else one.fixed(bound)
        if p == 2:
            self.cones["second_order"].append([bound, z])
        elif p == 1:
            plus, minus = self.signed_parts(z)
            self.nonnegative(bound - (plus + minus).summed())
        else:
            self.nonnegative(bound - z, bound + z)
        return bound

    def semidefinite(self, z: Entries) -> None:
        """Each matrix on the last two axes is symmetric and semidefinite."""
        n, device = z.constant.shape[-1], z.constant.device
        i, j = torch.triu_indices(n, n, device=device)
        lower, off = z.arranged(lambda t: t[..., j, i]), i != j
        self.zero(z.arranged(lambda t: t[..., j[off], i[off]]) - z.arranged(lambda t: t[..., i[off], j[off]]))
        self.cones["semidefinite"].append([lower * (1 + (math.sqrt(2) - 1) * off.double())])

    def exponential(self, x: Entries, y: Entries, z: Entries) -> None:
        """y·exp(x/y) ≤ z, entry by entry."""
        self.cones["exponential"].append([one.arranged(lambda t: t[..., None]) for one in (x, y, z)])
