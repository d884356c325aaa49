"""The augmented Lagrangian of a standard form, minimised over z: its multipliers, and their derivative."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import pullback
from torch_admm._core.capture import is_capturing
from torch_admm._core.host import anywhere, on_host
from torch_admm._core.tensors import choose
from torch_admm.form.algebra import Explicit
from torch_admm.form.pieces import Piece
from torch_admm.linalg.dense import dot, largest
from torch_admm.linalg.matrices import Linear
from torch_admm.linalg.normal import Weights

# The most trials of a line search, and how many pass between two looks at a device.
_SEARCHES, _UNSEEN = 20, 4


class Point(NamedTuple):
    """For each sample: x, a point z of the functions' domains near Ax, a subgradient y there, and how it ended.

    Attributes:
        residual: The larger of the relative residuals of Ax = z and of Px + q + Aᵀy = 0.
        verdict: `INFEASIBLE` or `UNBOUNDED` where that is certified, and 0 elsewhere.
        steps: How many steps led to it.
        scale: The size of its multipliers over its own, which is a natural penalty, `(B, 1)`.
    """

    x: Tensor
    z: Tensor
    y: Tensor
    residual: Tensor
    verdict: Tensor
    steps: Tensor
    scale: Tensor

    def only(self, kept: Tensor) -> "Point":
        """Zero, with an infinite residual, for all other samples."""
        x, z, y = (choose(kept, t, 0) for t in (self.x, self.z, self.y))
        residual, scale = self.residual.where(kept, torch.inf), choose(kept, self.scale, 1)
        return self._replace(x=x, z=z, y=y, residual=residual, scale=scale)


def paired(algebra: Explicit, x: Tensor, y: Tensor, stiffness: float, z: Tensor | None = None) -> Point:
    """The `Point` near x and y, for this multiple of the natural penalty, and on the kinks of `z` if that is given.

    Its residual is relative to its own sizes, and so is infinite for a point at zero or with no multipliers.
    """
    (column, row, _), image = algebra.units, algebra.times(x)
    slope = algebra.form.gradient(x)
    length, force = largest(torch.cat([x * column, image * row], 1)), largest(torch.cat([y / row, slope / column], 1))
    scale = (force / length).nan_to_num(1.0, 1.0)
    scale = scale.where(scale > 0, 1)
    lagrangian = Lagrangian.around(algebra.form.pieces, y, stiffness * scale * row.square())
    z, y = lagrangian.pair(image if z is None else z)
    primal, dual = largest((image - z) * row) / length, largest((slope + algebra.transposed_times(y)) / column) / force
    residual = torch.maximum(primal, dual).where(length * force > 0, torch.inf).nan_to_num(torch.inf, torch.inf)
    none = torch.zeros(len(x), dtype=torch.long, device=x.device)
    return Point(x, z, y, residual[:, 0], none, none, scale)


class Lagrangian(NamedTuple):
    """Its pieces, and what stays fixed while it is minimised over x.

    Attributes:
        penalty: ρ for each row. A smooth piece needs none.
        shift: The last multipliers over ρ.
        steps: Each piece's step 1/ρ, as its prox takes it.
    """

    pieces: list[Piece]
    penalty: Tensor
    shift: Tensor
    steps: Sequence[Tensor]

    @staticmethod
    def around(pieces: list[Piece], y: Tensor, penalty: Tensor) -> "Lagrangian":
        steps = penalty.reciprocal()
        return Lagrangian(pieces, penalty, y * steps, [piece.step(steps) for piece in pieces])

    def pair(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """A point z near `image` = Ax, and a subgradient y there."""
        w = image + self.shift
        parts = [
            piece.own(image) if piece.smooth else piece.prox(piece.own(w), step)
            for piece, step in zip(self.pieces, self.steps, strict=True)
        ]
        z = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        y = (w - z) * self.penalty
        if any(piece.smooth for piece in self.pieces):
            y = torch.cat([p.grad(p.own(image)) if p.smooth else p.own(y) for p in self.pieces], 1)
        return z, y

    @property
    def memory(self) -> Tensor:
        """1/ρ, and zero for a smooth piece, whose multiplier is its gradient and does not depend on the last one."""
        memory = self.penalty.reciprocal()
        for piece in self.pieces:
            if piece.smooth:
                piece.own(memory).zero_()
        return memory

    def derivative(self, image: Tensor) -> Linear:
        """The product with `weights`. Blocks come from the functions' own derivative rules, and are never formed."""
        products = [self._product(piece, step, image) for piece, step in zip(self.pieces, self.steps, strict=True)]
        return lambda v: torch.cat([times(p.own(v)) for p, times in zip(self.pieces, products, strict=True)], 1)

    def _product(self, piece: Piece, step: Tensor, image: Tensor) -> Linear:
        if piece.block == 1 and not piece.smooth:
            return self._weights(piece, step, image).mul
        with torch.inference_mode(False):
            if piece.smooth:
                pull = pullback(lambda rows: (piece.grad(rows),), (piece.own(image).clone(),))
                return lambda v: pull((v,))[0]
            step = step.clone()
            pull = pullback(lambda rows: (piece.prox(rows, step),), (piece.own(image + self.shift),))
        return lambda v: piece.own(self.penalty) * (v - pull((v,))[0])

    def weights(self, image: Tensor) -> Weights:
        """The derivative of y in `image`."""
        return [self._weights(piece, step, image) for piece, step in zip(self.pieces, self.steps, strict=True)]

    def _weights(self, piece: Piece, step: Tensor, image: Tensor) -> Tensor:
        if piece.smooth:
            return piece.hessian(piece.own(image))
        jacobian = piece.prox_jacobian(piece.own(image) + piece.own(self.shift), step)
        penalty, k = piece.own(self.penalty), piece.block
        if k == 1:
            return penalty * (1 - jacobian)
        unit = torch.eye(k, dtype=image.dtype, device=image.device)
        return ((unit - jacobian.view(len(image), -1, k, k)) * penalty[:, ::k, None, None]).flatten(1)

    def search(
        self, image: Tensor, along: Tensor, y: Tensor, first: Tensor, bend: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """A step length in [0, 1] near the zero of the slope along a direction, and the pair (z, y) there.

        The slope may be a staircase whose steps lie orders of magnitude apart, so secants alternate with geometric
        means.

        Args:
            along: A times the direction.
            first: The slope at the start, where the multipliers are `y`.
            bend: The second derivative of the subproblem's quadratic part.
        """
        t = high = before = torch.ones_like(first)
        low, at_low, at_high, at_before = torch.zeros_like(first), first, None, None
        least, most, level = first / 2, -first / 10, first - dot(along, y)
        for k in range(_SEARCHES):
            pair = self.pair(torch.addcmul(image, t, along))
            slope = (torch.addcmul(level, t, bend) + dot(along, pair[1])).nan_to_num(torch.inf)
            if at_high is None or at_before is None:
                at_high = at_before = slope
                done = (slope <= most) | ((first >= 0) & slope.isfinite())
            else:
                done = done | ((slope <= most) & (slope >= least))
            # Further trials change no sample that is done, so a graph makes them all.
            if (on_host(done) or not (k % _UNSEEN or is_capturing())) and not anywhere(~done):
                return t, pair
            rises = slope > 0
            before, at_before = high.where(rises, before), at_high.where(rises, at_before)
            low, at_low = low.where(rises, t), at_low.where(rises, slope)
            high, at_high = t.where(rises, high), slope.where(rises, at_high)
            secant = low - at_low * (high - low) / (at_high - at_low)
            # Two points beyond the last kink give the zero exactly.
            outside = high - at_high * (before - high) / (at_before - at_high)
            middle = (torch.maximum(low, high / 1000) * high).sqrt()
            guess = torch.where(rises, secant.minimum(middle), secant.maximum(middle)) if k else secant
            guess = outside.where((outside > secant) & (outside < high), guess)
            t = t.where(done, guess.where(guess > 0, high / 10))
        t = t.where(done | (low == 0), low)
        return t, self.pair(torch.addcmul(image, t, along))
