"""How the interior-point method meets each primitive: as a multiplier on its rows, and a block of W.

A barrier keeps a pair of a slack s and a multiplier λ, on the second axis of one tensor, inside its cone. Eliminating
both from a Newton step on s∘λ = target leaves dy = W·dv + e for its rows v, so no epigraph enters the matrix.
All data are in equilibrated units. A scalar for each sample is `(B, 1)`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_admm.form.pieces import Piece
from torch_admm.functions._primitives import Kind
from torch_admm.linalg.dense import finite_part

# e, and the map from dv to the pair's change.
Aim = tuple[Tensor, Callable[[Tensor], Tensor]]

# A kink or a norm with no weight has no interior, so it gets this one.
_LEAST_WEIGHT = 1e-12


class Model(NamedTuple):
    """A barrier at one iterate.

    Attributes:
        y: The multipliers of its rows.
        miss: How far those rows are from their slacks, or None if they have none.
        weights: Its blocks of W, flattened.
        aimed: The step towards a target for the products, given the predictor's. With neither it is the predictor.
        rate: For a change of the pair, the inverse of the step that would end on the boundary.
    """

    y: Tensor
    miss: Tensor | None
    weights: Tensor
    aimed: Callable[[Tensor | None, Tensor | None], Aim]
    rate: Callable[[Tensor], Tensor]


class Barrier(Protocol):
    def degree(self, pair: Tensor) -> Tensor | int:
        """How many products it has."""

    def nearest(self, zero: Tensor) -> Tensor:
        """Where its rows should start."""

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        """A central pair that outweighs a solution of these sizes."""

    def gap(self, pair: Tensor) -> Tensor:
        """How far the products are from zero, or from the weight of a logarithm, in sum."""

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        """`compliance` softens the constraints around the present multipliers, which moves no solution."""


def _summed(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1, keepdim=True)


def _highest(values: Tensor) -> Tensor:
    return values.flatten(1).amax(1, keepdim=True)


def _products(pair: Tensor) -> Tensor:
    return torch.mul(*pair.unbind(1))


def _corrector(target: Tensor | None, predictor: Tensor) -> Tensor:
    """What a corrector asks of the products beyond the predictor, on `(B, 2, m)` sides."""
    assert target is not None
    return torch.addcmul(target[:, None], *predictor.unbind(1), value=-1)


class Bounds(NamedTuple):
    """signs·v ≤ bound, for the upper side and the lower. An equality is an upper side with no slack.

    Attributes:
        open: 1 for the sides that have a slack.
        equal: 1 for the equalities.
        held, inward: The sum of those two, and minus the first.
        log_weight: For each side, the w of a cost −w·log(slack), which the products then tend to.
        entropy_weight: The w of a cost w·v·log(v / unit), which is taken at the lower slack.
    """

    bound: Tensor
    open: Tensor
    equal: Tensor
    held: Tensor
    inward: Tensor
    signs: Tensor
    log_weight: Tensor | None = None
    entropy_weight: Tensor | None = None
    unit: Tensor | None = None

    @staticmethod
    def of(lower: Tensor, upper: Tensor) -> "Bounds":
        lower, upper = torch.broadcast_tensors(lower, upper)
        bound, same = torch.stack([upper, -lower], 1), (lower >= upper)[:, None]
        signs = _reflection(2, bound.dtype, bound.device).view(1, 2, 1)
        has_slack, equal = ((bound.abs() < torch.inf) & ~same).to(bound.dtype), same * signs.relu()
        return Bounds(finite_part(bound), has_slack, equal, has_slack + equal, -has_slack, signs)

    def degree(self, pair: Tensor) -> Tensor | int:
        return _summed(self.open)

    def nearest(self, zero: Tensor) -> Tensor:
        upper, lower = (self.bound.clamp(max=0) * self.open + self.bound * self.equal).unbind(1)
        return zero + upper - lower

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        slack = torch.maximum(self.bound - self.signs * v[:, None], length[:, None])
        product = (length * force)[:, None] + (0 if self.log_weight is None else self.log_weight)
        return torch.stack([slack, product / slack], 1) * self.open[:, None]

    def gap(self, pair: Tensor) -> Tensor:
        return _summed(_products(pair) if self.log_weight is None else (_products(pair) - self.log_weight).abs())

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        (slack, dual), signs, compliance = pair.unbind(1), self.signs, compliance[:, None]
        miss = torch.addcmul(slack - self.bound, signs, v[:, None]) * self.held
        inverse = finite_part(self.open / torch.addcmul(slack, compliance, dual))
        shares = dual * inverse
        sides = torch.addcdiv(shares, self.equal, compliance)
        y, weights = torch.sub(*dual.unbind(1)), sides.sum(1)
        affine = torch.addcmul(sides * miss, slack, shares, value=-1)
        affine = affine if self.log_weight is None else torch.addcmul(affine, self.log_weight, inverse)
        own = None
        if self.entropy_weight is not None and self.unit is not None:
            curvature = self.entropy_weight / slack[:, 1]
            y, weights = y + self.entropy_weight * ((slack[:, 1] / self.unit).log() + 1), weights + curvature
            own = curvature * miss[:, 1]

        def aimed(target: Tensor | None, predictor: Tensor | None) -> Aim:
            offset = affine if predictor is None else torch.addcmul(affine, _corrector(target, predictor), inverse)

            def change(dv: Tensor) -> Tensor:
                d_dual = torch.addcmul(offset, sides, moved := signs * dv[:, None])
                d_slack = torch.addcmul(miss + moved, compliance, d_dual, value=-1) * self.inward
                return torch.stack([d_slack, d_dual], 1)

            both = torch.sub(*offset.unbind(1))
            return both if own is None else both - own, change

        falling = finite_part(self.inward[:, None] / pair)
        return Model(y, miss.flatten(1), weights, aimed, lambda change: _highest(change * falling))


class Kink(NamedTuple):
    """max(left·v, right·v), as v = p − m + softness·y with the multipliers right − y and y − left of p and m."""

    left: Tensor
    right: Tensor
    softness: Tensor

    @staticmethod
    def of(left: Tensor, right: Tensor, softness: Tensor) -> "Kink":
        return Kink(left, torch.maximum(right, left + _LEAST_WEIGHT), softness)

    def degree(self, pair: Tensor) -> Tensor | int:
        return 2 * pair.shape[-1]

    def nearest(self, zero: Tensor) -> Tensor:
        return zero

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        dual = ((self.right - self.left) / 2).expand_as(v)
        slack = torch.stack([v, -v], 1).relu() + torch.maximum(length * force / dual, length)[:, None]
        return torch.stack([slack, dual[:, None].expand_as(slack)], 1)

    def gap(self, pair: Tensor) -> Tensor:
        return _summed(_products(pair))

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        slack, dual = pair.unbind(1)
        below, above = dual.unbind(1)
        # The nearer end gives y without the rounding of the other.
        y, shares = torch.where(below < above, self.right - below, self.left + above), slack / dual
        miss = torch.addcmul(v - torch.sub(*slack.unbind(1)), self.softness, y, value=-1)
        weights, signs = (shares.sum(1) + (self.softness + compliance)).reciprocal(), _reflection(2, v.dtype, v.device)
        affine = -slack

        def aimed(target: Tensor | None, predictor: Tensor | None) -> Aim:
            drift = affine if predictor is None else torch.addcdiv(affine, _corrector(target, predictor), dual)
            offset = weights * (miss - torch.sub(*drift.unbind(1)))

            def change(dv: Tensor) -> Tensor:
                d_dual = torch.addcmul(offset, weights, dv)[:, None] * opposite
                return torch.stack([torch.addcmul(drift, shares, d_dual, value=-1), d_dual], 1)

            return offset, change

        opposite, falling = -signs[:, None], -pair.reciprocal()
        return Model(y, miss, weights, aimed, lambda change: _highest(change * falling))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _length(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


class _Boost(NamedTuple):
    """The symmetric automorphism of the cone that takes its axis to a unit vector w, as v ↦ b·⟨c, v⟩ − J·v."""

    b: Tensor
    c: Tensor
    reflection: Tensor

    def __call__(self, v: Tensor) -> Tensor:
        return torch.addcmul(self.b * _dot(self.c, v), self.reflection, v, value=-1)


def _jordan_product(a: Tensor, b: Tensor) -> Tensor:
    return torch.cat([_dot(a, b), torch.addcmul(a[..., :1] * b[..., 1:], b[..., :1], a[..., 1:])], -1)


def _jordan_quotient(a: Tensor, b: Tensor, inverse: Tensor) -> Tensor:
    """The c with b∘c = a, given the inverse of b."""
    head = _dot(a, inverse)
    return torch.cat([head, torch.addcmul(a[..., 1:], head, b[..., 1:], value=-1) / b[..., :1]], -1)


class SecondOrder(NamedTuple):
    """Second-order cones in the scaling of Nesterov and Todd, each with `size` rows.

    Those are the whole slack of a `CONE`. The slack of a `BALL` has the radius `datum` for its first entry, and the
    multiplier of a `NORM` has its weight there.
    """

    kind: Kind
    size: int
    datum: Tensor | None

    @staticmethod
    def of(kind: Kind, size: int, datum: Tensor | None) -> "SecondOrder":
        return SecondOrder(kind, size, None if datum is None else datum.clamp(min=_LEAST_WEIGHT)[..., None])

    def degree(self, pair: Tensor) -> Tensor | int:
        return pair.shape[2]

    def nearest(self, zero: Tensor) -> Tensor:
        return zero

    def _whole(self, v: Tensor, head: Tensor | None) -> Tensor:
        """Rows as the cones' vectors. Where they lack the first entry, that is `head` or zero."""
        v = v.unflatten(1, (-1, self.size))
        if self.datum is None:
            return v
        return torch.nn.functional.pad(v, (1, 0)) if head is None else torch.cat([head.expand_as(v[..., :1]), v], -1)

    def _rows(self, vectors: Tensor) -> Tensor:
        return vectors[..., -self.size :].flatten(1)

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        whole, product, margin = self._whole(v, self.datum), (length * force)[:, None], length[:, None]
        head, tail = whole[..., :1], whole[..., 1:]
        if self.kind is Kind.NORM:
            slack = torch.cat([_length(tail) + torch.maximum(margin, product / head), tail], -1)
            return torch.stack([slack, torch.cat([head, 0 * tail], -1)], 1)
        head = torch.maximum(head, 2 * _length(tail) + margin)
        dual = torch.cat([head, -tail], -1) * product / (head.square() - _dot(tail, tail))
        return torch.stack([torch.cat([head, tail], -1), dual], 1)

    def gap(self, pair: Tensor) -> Tensor:
        return _summed(_products(pair))

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        (slack, dual), (axis, reflection) = pair.unbind(1), _cone_constants(pair.shape[-1], pair.dtype, pair.device)
        radius, head, J = _length(pair[..., 1:]), pair[..., :1], reflection[1, 0]
        root = ((head - radius) * (head + radius)).sqrt()
        (root_s, root_dual), unit = root.unbind(1), pair / root
        (unit_s, unit_dual), reflected = unit.unbind(1), unit * J
        # H⁻¹ = (2uuᵀ − J)/η² maps the slack to the multiplier, where J is the reflection and η² = root_s/root_dual.
        u = (unit_dual + reflected[:, 0]) * (2 + 2 * _dot(unit_s, unit_dual)).rsqrt()
        gain, is_norm = root_dual / root_s, self.kind is Kind.NORM
        miss = self._whole(v, slack[..., :1] if is_norm else self.datum) - slack
        tail = u[..., -self.size :]
        # A norm's first multiplier is fixed, which leaves the inverse of the rest of H.
        scaled = tail * (gain / (-0.5 - _dot(tail, tail)) if is_norm else 2 * gain)
        weights = scaled[..., None] * tail[..., None, :]
        weights.diagonal(0, -2, -1).addcmul_(gain, J[-self.size :], value=-1)

        def dual_for(rest: Tensor) -> Tensor:
            """H⁻¹ times a change of the slack."""
            if is_norm:
                return torch.nn.functional.pad(
                    torch.addcmul(gain * rest[..., 1:], scaled, _dot(tail, rest[..., 1:])), (1, 0)
                )
            return torch.addcmul(u * (2 * gain * _dot(u, rest)), gain, J * rest, value=-1)

        def aimed(target: Tensor | None, predictor: Tensor | None) -> Aim:
            wanted = -slack
            if target is not None and predictor is not None:
                # The slack is boosted by u, and the multiplier back, into the one space where they are equal.
                between = torch.addcmul(axis, u[:, None], reflection)
                both = _Boost(between, between / between[..., :1], J)
                back = _Boost(both.b[:, 1], both.c[:, 1], J)
                centre = back(unit_dual)
                second = back(_jordan_quotient(_jordan_product(*both(predictor).unbind(1)), centre, centre * J))
                wanted = torch.addcdiv(
                    wanted, torch.addcmul(second, target[:, None], reflected[:, 1], value=-1), root_dual, value=-1
                )

            def change(dv: Tensor) -> Tensor:
                d_dual = dual_for(wanted - (d_slack := miss + self._whole(dv, None)))
                if is_norm:
                    d_slack[..., :1] = torch.addcdiv(wanted[..., :1], u[..., :1] * _dot(u, d_dual), gain, value=2)
                return torch.stack([d_slack, d_dual], 1)

            return self._rows(dual_for(miss - wanted)), change

        slant = unit[..., 1:] / (unit[..., :1] + 1)

        def rate(change: Tensor) -> Tensor:
            along = _dot(reflected, change)
            across = torch.addcmul(change[..., 1:], along + change[..., :1], slant, value=-1)
            return _highest((_length(across) - along) / root)

        return Model(-self._rows(dual), miss.flatten(1), weights.flatten(1), aimed, rate)


@functools.lru_cache(maxsize=64)
def _cone_constants(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The axis, and the diagonals of the identity and of J on a pair's axis."""
    reflection = _reflection(size, dtype, device)
    return reflection.relu(), torch.stack([reflection.abs(), reflection])[:, None]


@functools.lru_cache(maxsize=64)
def _reflection(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return 2 * (torch.arange(size, device=device) == 0).to(dtype) - 1


class Packing(NamedTuple):
    """The row and the column of each entry of a packed matrix and its factor, and where each of the matrix's lies."""

    rows: Tensor
    columns: Tensor
    factors: Tensor
    places: Tensor

    def packed(self, matrices: Tensor) -> Tensor:
        """The symmetric parts of `(B, count, n, n)` matrices, as `(B, count·size)`."""
        return ((matrices + matrices.mT)[..., self.rows, self.columns] * (self.factors / 2)).flatten(1)

    def unpacked(self, v: Tensor) -> Tensor:
        return (v.unflatten(1, (-1, len(self.rows))) / self.factors)[..., self.places]


@functools.lru_cache(maxsize=64)
def packing(size: int, dtype: torch.dtype, device: torch.device) -> Packing:
    with torch.inference_mode(False):
        order = math.isqrt(2 * size)
        columns, rows = torch.triu_indices(order, order, device="cpu").to(device)
        places = rows.new_empty(order, order)
        places[rows, columns] = places[columns, rows] = torch.arange(size, device=device)
        return Packing(rows, columns, (1 + (rows != columns).to(dtype)).sqrt(), places)


def _steepest_fall(matrices: Tensor, identity: Tensor) -> Tensor:
    """A close upper bound on minus each least eigenvalue, from the norm of a high power.

    Eigenvalues would take longer, and PyTorch waits for a GPU to learn whether it has found them.
    """
    limits = torch.finfo(matrices.dtype)
    size = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True).clamp(min=limits.tiny)
    # The eigenvalues are now between 0 and 2, so this many squarings leave the norm in range.
    power, squarings = torch.addcdiv(identity, matrices, size, value=-1), int(math.log2(math.log2(limits.max) - 1)) - 1
    for _ in range(squarings):
        power = power @ power
    return size * (torch.linalg.vector_norm(power, dim=(-2, -1), keepdim=True) ** 0.5**squarings - 1)


class Semidefinite(NamedTuple):
    """Packed semidefinite matrices of `size` rows each, with the direction of Helmberg, Kojima and Monteiro.

    Attributes:
        log_weight: For each, the w of a cost −w·log det, `(1 or B, count, 1, 1)`.
    """

    size: int
    log_weight: Tensor | None

    def degree(self, pair: Tensor) -> Tensor | int:
        return pair.shape[2] * pair.shape[3]

    def nearest(self, zero: Tensor) -> Tensor:
        return zero

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        matrices = packing(self.size, v.dtype, v.device).unpacked(v)
        identity = torch.eye(matrices.shape[-1], dtype=v.dtype, device=v.device).expand_as(matrices)
        slack = length[..., None, None] + _length(matrices.flatten(2))[..., None]
        product = (length * force)[..., None, None] + (0 if self.log_weight is None else self.log_weight)
        return torch.stack([slack * identity, product / slack * identity], 1)

    def gap(self, pair: Tensor) -> Tensor:
        if self.log_weight is None:
            return _summed(_products(pair))
        off = torch.matmul(*pair.unbind(1))
        off.diagonal(0, -2, -1).sub_(self.log_weight[..., 0])
        # The eigenvalues are real, so this is their root mean square, times their number.
        return _summed(((off * off.mT).sum((-2, -1)).abs() * off.shape[-1]).sqrt())

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        (slack, dual), layout = pair.unbind(1), packing(self.size, v.dtype, v.device)
        identity = torch.eye(pair.shape[-1], dtype=v.dtype, device=v.device)
        factor, info = torch.linalg.cholesky_ex(pair)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitening = whitening.where(info[..., None, None] == 0, torch.nan)
        inverse, miss = whitening[:, 0].mT @ whitening[:, 0], layout.unpacked(v) - slack
        i, j = layout.rows, layout.columns
        # The large selections take whole rows, which a CPU copies several times as fast as single entries.
        (Gi, Gj), (Di, Dj) = ((t.index_select(-1, i), t.index_select(-1, j)) for t in (inverse, dual))
        crossed = Gi.index_select(-2, j) * Dj.index_select(-2, i)
        weights = (crossed + crossed.mT).addcmul_(Gi.index_select(-2, i), Dj.index_select(-2, j))
        weights.addcmul_(Gj.index_select(-2, j), Di.index_select(-2, i)).mul_(layout.factors.outer(layout.factors) / 4)
        affine = -dual if self.log_weight is None else self.log_weight * inverse - dual

        def aimed(target: Tensor | None, predictor: Tensor | None) -> Aim:
            wanted = affine
            if target is not None and predictor is not None:
                wanted = affine + target[..., None, None] * inverse - inverse @ torch.matmul(*predictor.unbind(1))

            def change(dv: Tensor) -> Tensor:
                d_dual = wanted - inverse @ (d_slack := miss + layout.unpacked(dv)) @ dual
                return torch.stack([d_slack, (d_dual + d_dual.mT) / 2], 1)

            return -layout.packed(wanted - inverse @ miss @ dual), change

        def rate(change: Tensor) -> Tensor:
            return _highest(_steepest_fall(finite_part(whitening @ change @ whitening.mT), identity))

        return Model(-layout.packed(dual), miss.flatten(1), weights.flatten(1), aimed, rate)


class Smooth(NamedTuple):
    """A function that is met through its gradient and its Hessian, and so has an empty pair.

    Attributes:
        data: The weight of a square, or that of a softplus with its factor. With neither, the `piece` gives both.
        unit: What the rows are in the piece's own units,
        dual_unit: and what its gradient is in theirs.
    """

    data: tuple[Tensor, ...]
    piece: Piece | None = None
    unit: Tensor | None = None
    dual_unit: Tensor | None = None

    def degree(self, pair: Tensor) -> Tensor | int:
        return 0

    def nearest(self, zero: Tensor) -> Tensor:
        return zero

    def start(self, v: Tensor, length: Tensor, force: Tensor) -> Tensor:
        return v.new_zeros(len(v), 2, 0)

    def gap(self, pair: Tensor) -> Tensor:
        return _summed(pair)

    @property
    def is_quadratic(self) -> bool:
        return len(self.data) == 1

    def gradient(self, v: Tensor) -> Tensor:
        if self.piece is not None and self.unit is not None and self.dual_unit is not None:
            return self.piece.grad(v * self.unit) * self.dual_unit
        weight, *factor = self.data
        return weight * factor[0] * (factor[0] * v).sigmoid() if factor else weight * v

    def _hessian(self, v: Tensor) -> Tensor:
        if self.piece is not None and self.unit is not None and self.dual_unit is not None:
            scale = (self.unit * self.dual_unit).repeat_interleave(self.piece.block, 1)
            return self.piece.hessian(v * self.unit) * scale
        weight, *factor = self.data
        if not factor:
            return weight.expand_as(v)
        return weight * factor[0].square() * (factor[0] * v).sigmoid() * (-factor[0] * v).sigmoid()

    def model(self, pair: Tensor, v: Tensor, compliance: Tensor) -> Model:
        aim, rate = (torch.zeros_like(v), lambda dv: pair), torch.zeros_like(compliance)
        return Model(self.gradient(v), None, self._hessian(v), lambda *_: aim, lambda _: rate)
