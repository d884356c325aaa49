"""The barrier of the exponential and power cones, with the scaling and the corrector of Dahl and Andersen (2022).

Both are made of the sets h ≤ φ(p, q) with p, q ≥ 0. The exponential cone has φ = p·log(q/p), and a power cone is two
such sets with φ = p^α·q^β, one for each sign of its last row. With the margin ψ = φ − h, the barrier is
−log ψ − log p − log q.

The algebra is short in a slack's own coordinates (dψ/ψ, dp/p, dq/q). There the slack and the barrier's pull are both
(1, 1, 1), the multiplier is three products, and the Hessian is I + κeeᵀ with e = (0, 1, −1). The exponential cone is
the limit β → 0 of these formulas. Vectors lie on the last axis but one, and the sets on the last.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm.solvers.direct.barriers import Aim, Model

# The exponential cone's β, for which log(1 + βx)/β is x to the last digit.
_FLAT = 2.0**-64
# A pair this near to the central path gets the Hessian for its scaling.
_CENTRAL = 1e-6


class _Constants(NamedTuple):
    """Each is `(3, 1)`, but for the last.

    Attributes:
        centre: The point of the exponential cone at which the barrier's pull is the point itself.
        to_cone: The maps that take a slack and a multiplier into the exponential cone, `(2, 3, 3)`.
    """

    e: Tensor
    first: Tensor
    centre: Tensor
    to_cone: Tensor


@functools.lru_cache(maxsize=16)
def _constants(dtype: torch.dtype, device: torch.device) -> _Constants:
    with torch.inference_mode(False):
        rows = [[0, 1, -1], [1, 0, 0], [-1.051383945322714, 0.556409619469370, 1.258967884768947]]
        maps = [[[1, 0, 0], [0, 1, 0], [0, 0, 1]], [[1, -1, 0], [-1, 0, 0], [0, 0, 1]]]
        vectors, to_cone = (torch.tensor(values, dtype=dtype, device=device) for values in (rows, maps))
        e, first, centre = vectors[..., None]
        return _Constants(e, first, centre, to_cone)


def _sum(vectors: Tensor) -> Tensor:
    return vectors.sum(-2, keepdim=True)


def _tilt(vectors: Tensor) -> Tensor:
    """The product with e."""
    return vectors[..., 1:2, :] - vectors[..., 2:, :]


class _Frame(NamedTuple):
    """The coordinates of some points of the set.

    Attributes:
        scale: ψ, p and q.
        shear: ψ's gradient, less 1 in the first entry.
    """

    scale: Tensor
    shear: Tensor
    kappa: Tensor

    def of_slack(self, change: Tensor) -> Tensor:
        margin = _sum(self.shear * change) + change[..., :1, :]
        return torch.cat([margin, change[..., 1:, :]], -2) / self.scale

    def of_dual(self, dual: Tensor) -> Tensor:
        return torch.addcmul(dual, dual[..., :1, :], self.shear) * self.scale

    def dual(self, own: Tensor) -> Tensor:
        """The inverse of `of_dual`."""
        own = own / self.scale
        return torch.addcmul(own, own[..., :1, :], self.shear)


class Nonsymmetric(NamedTuple):
    """Exponential cones or power cones, of three rows each.

    Attributes:
        powers: α and β for each set, `(1 or B, 2, 1 or sets)`.
        two_sided: Whether they are power cones.
    """

    powers: Tensor
    two_sided: bool

    @staticmethod
    def of(alpha: Tensor | None, like: Tensor) -> "Nonsymmetric":
        """Power cones with these exponents, or exponential cones."""
        if alpha is None:
            return Nonsymmetric(torch.stack([like.new_ones(1, 1), like.new_full((1, 1), _FLAT)], 1), False)
        eps = torch.finfo(alpha.dtype).eps
        alpha = alpha.clamp(eps, 1 - eps).repeat(1, 2)
        return Nonsymmetric(torch.stack([alpha, 1 - alpha], 1), True)

    def degree(self, pair: Tensor) -> Tensor | int:
        return 3 * pair.shape[-1]

    def nearest(self, zero: Tensor) -> Tensor:
        return zero

    def _vectors(self, rows: Tensor) -> Tensor:
        """h, p and q."""
        vectors = rows.unflatten(1, (-1, 3)).mT
        if not self.two_sided:
            return vectors.contiguous()
        base, height = vectors.split([2, 1], 1)
        return torch.cat([torch.cat([height, -height], 2), base.repeat(1, 1, 2)], 1)

    def _by_rows(self, vectors: Tensor) -> Tensor:
        """The adjoint of `_vectors` for each set on its own, with the two sides of a power cone on a new axis."""
        sides = vectors.unflatten(-1, (1 + self.two_sided, -1))
        if not self.two_sided:
            return sides
        signs = _constants(vectors.dtype, vectors.device).e[1:]
        return torch.cat([sides[..., 1:, :, :], sides[..., :1, :, :] * signs], -3)

    def _rows(self, vectors: Tensor) -> Tensor:
        sides = self._by_rows(vectors)
        return (sides.sum(2) if self.two_sided else sides[:, :, 0]).mT.flatten(1)

    def _frame(self, points: Tensor) -> _Frame:
        """That of `(B, any, 3, sets)` points."""
        height, base = points.split([1, 2], 2)
        (p, q), powers = base.split(1, 2), self.powers[:, None]
        ratio = q / p
        if self.two_sided:
            value = p * ratio ** powers[:, :, 1:]
            slopes, bend = [powers * value / base], powers.prod(2, keepdim=True) * value
        else:
            logarithm = ratio.log()
            value, slopes, bend = p * logarithm, [logarithm - 1, ratio.reciprocal()], p
        margin = value - height
        return _Frame(torch.cat([margin, base], 2), torch.cat([torch.full_like(p, -2), *slopes], 2), bend / margin)

    def _in_set(self, pair: Tensor) -> Tensor:
        """The slack, and the multiplier under a linear map that takes the dual cone into the set."""
        if not self.two_sided:
            return _constants(pair.dtype, pair.device).to_cone @ pair
        slack, dual = pair.unbind(1)
        return torch.stack([slack, torch.cat([-dual[:, :1], dual[:, 1:] / self.powers], 1)], 1)

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        _, first, centre, _ = _constants(v.dtype, v.device)
        slack = (length[:, None] * (1 - first if self.two_sided else centre)).expand_as(self._vectors(v))[:, None]
        return torch.cat([slack, self._frame(slack).dual((length * force)[..., None, None])], 1)

    def gap(self, pair: Tensor) -> Tensor:
        return torch.mul(*pair.unbind(1)).sum((1, 2))[:, None]

    def _shadow(self, products: Tensor, kappa: Tensor) -> Tensor:
        """The slack at which the barrier's pull would be the multiplier.

        It follows from the root u of Λ(u, u) = Λ(the last two products over κ times the first), where
        Λ(a, b) = log(1 + βa)/β + log(1 + αb)/α. Any u near that gives a valid scaling.
        """
        (first, rest), swapped, both = products.split([1, 2], 1), self.powers.flip(1), self.powers.prod(1, keepdim=True)
        unit = first * kappa
        rise = swapped * rest / unit
        level = _sum(rise.log1p() / swapped)
        # This is at least half of the root, and one Newton step leaves a percent.
        u = (both * level).expm1() / (2 * both)
        own = swapped * u
        u = torch.addcdiv(u, level - _sum(own.log1p() / swapped), _sum((1 + own).reciprocal()))
        base = (u.reciprocal() + swapped) / torch.addcmul(unit, unit, rise)
        return torch.cat([(3 - _sum(rest * base)) / first, base], 1)

    def _roots(self, products: Tensor, kappa: Tensor) -> Tensor:
        """Three vectors whose squares add up to the scaling, which maps slack and shadow to multiplier and pull."""
        e, mean = _constants(kappa.dtype, kappa.device).e, products.mean(1, keepdim=True)
        products, stiff = products / mean, 2 * kappa + 1
        ds, dz = 1 - self._shadow(products, kappa), products - 1
        off = _sum(ds * dz) > _CENTRAL
        ds, dz = ds.where(off, e), dz.where(off, stiff * e)
        axis = ds.roll(1, 1) - ds.roll(-1, 1)
        # The product with the Hessian's inverse, in terms that do not cancel.
        spread = torch.addcdiv(1.5 * axis[:, :1].square(), _tilt(axis).square(), stiff, value=0.5)
        sizes = torch.stack([torch.full_like(mean, 3), _sum(ds * dz), spread], 1)
        return torch.stack([products, dz, axis], 1) * (mean[:, None] / sizes).sqrt()

    def _correction(self, d_slack: Tensor, d_dual: Tensor, kappa: Tensor) -> Tensor:
        """−½ of the barrier's third derivative, along the slack's change and the one that the multiplier's implies."""
        e, first, *_ = _constants(kappa.dtype, kappa.device)
        along, across = kappa * _tilt(d_slack), _tilt(d_dual) / (2 * kappa + 1)
        implied = torch.addcmul(d_dual, across := kappa * across, e, value=-1)
        mixed = torch.addcmul(across * d_slack, along, implied)
        growth = first - torch.nn.functional.pad(self.powers, (0, 0, 1, 0))
        bent = torch.addcmul((mixed + mixed[:, :1]) * e, _tilt(d_slack) * across, growth)
        return torch.addcmul(bent / 2, d_slack, implied)

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        (slack, dual), frames = pair.unbind(1), self._frame(self._in_set(pair))
        frame, miss = _Frame(*(t[:, 0] for t in frames)), self._vectors(v) - slack
        roots = _Frame(*(t[:, :1] for t in frames)).dual(self._roots(frame.of_dual(dual), frame.kappa))
        sides = self._by_rows(roots)
        weights = (sides[:, :, None] * sides[:, :, :, None]).sum((1, 4)).permute(0, 3, 1, 2)

        def weighted(change: Tensor) -> Tensor:
            return (roots * _sum(roots * change[:, None])).sum(1)

        resting = dual + weighted(miss)

        def aimed(target: Tensor | None, predictor: Tensor | None) -> Aim:
            offset = resting
            if target is not None and predictor is not None:
                second = self._correction(frame.of_slack(predictor[:, 0]), frame.of_dual(predictor[:, 1]), frame.kappa)
                offset = resting + frame.dual(second - target[:, None])

            def change(dv: Tensor) -> Tensor:
                moved = self._vectors(dv)
                return torch.stack([miss + moved, -(offset + weighted(moved))], 1)

            return self._rows(offset), change

        def rate(change: Tensor) -> Tensor:
            highest = self._rate(frames.of_slack(self._in_set(change)), frames.kappa)
            if self.two_sided:
                # The dual cone is only the part of the set with h ≥ 0.
                highest = highest.maximum((-change[:, 1, :1] / dual[:, :1])[:, None])
            return highest.flatten(1).amax(1, keepdim=True)

        return Model(-self._rows(dual), miss.flatten(1), weights.flatten(1), aimed, rate)

    def _rate(self, change: Tensor, kappa: Tensor) -> Tensor:
        """The inverse of a step that stays in the set, with no search.

        If p and q grow by the factors P and Q, the margin over ψ lies at most κ(P − Q)²/(βP + αQ + min(P, Q)) below its
        tangent. That is exact to second order, and leaves a quadratic equation.
        """
        margin, base = change.split([1, 2], 2)
        least = base.amin(2, keepdim=True)
        room = (_sum(self.powers.flip(1)[:, None] * base) + least) / 2
        root = torch.addcmul((margin - room).square(), kappa, _tilt(change).square(), value=2).sqrt()
        return torch.maximum((root - margin - room) / 2, -least)
