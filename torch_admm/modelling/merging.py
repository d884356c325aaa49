"""Makes one piece of several where the joint prox is exact, and says how its multiplier divides among them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import gradients
from torch_admm._core.tensors import inner, per_sample, ratio
from torch_admm._core.term import all_tensors
from torch_admm.functions import (
    L0,
    MCP,
    SCAD,
    CappedL1,
    CappedSimplex,
    Function,
    L2Ball,
    Simplex,
    Sparse,
    Sphere,
)
from torch_admm.functions._joint import CURVED, Bounded, Budget, SparseInBox, Successive, unscaled
from torch_admm.modelling.graph import Key, Value
from torch_admm.modelling.maps import Reshape, Total
from torch_admm.modelling.numbers import as_number
from torch_admm.modelling.pieces import Piece, box, by_owner, without
from torch_admm.modelling.space import Space
from torch_admm.operators import Matrix

# The nonconvex penalties whose prox in a box is exact.
_IN_A_BOX = (MCP, SCAD, CappedL1, L0, *CURVED)


def _text(*pieces: Piece) -> str:
    return " with ".join(dict.fromkeys(piece.text for piece in pieces))


def merge_bounds(pieces: Sequence[Piece]) -> list[Piece]:
    """Bounds on one expression become one box. Like every merge it reads no value, so no sample decides for another."""
    groups: dict[Hashable, list[Piece]] = {}
    for piece in pieces:
        name: Hashable = piece
        if piece.function is None and not piece.equal and (path := piece.node.path) is not None:
            steps = (id(s.operator.matrix if type(s.operator) is Matrix else s.operator) for s in path.steps)
            name = (path.unknown.key, path.coefficient, *(() if _only_reshapes(piece) else steps), piece.node.shape)
        groups.setdefault(name, []).append(piece)
    return [_common(group) for group in groups.values()]


def _common(bounds: Sequence[Piece]) -> Piece:
    """By halves, so that the claims of a long loop of bounds nest only a few deep."""
    half = len(bounds) // 2
    return _intersection(_common(bounds[:half]), _common(bounds[half:])) if half else bounds[0]


def _only_reshapes(piece: Piece) -> bool:
    return all(type(step.operator) is Reshape for step in piece.node.path.steps)  # type: ignore[union-attr]


def _tighter(first: Any, second: Any, sign: int) -> tuple[Value, Tensor | bool]:
    """The tighter of two upper (+1) or lower (−1) bounds, and where it is the first."""
    if first is None or second is None:
        return (second, False) if first is None else (first, True)
    wins = (first <= second if sign > 0 else first >= second) | (first != first)
    return (torch.where(wins, first, second) if isinstance(wins, Tensor) else first if wins else second), wins


def _intersection(first: Piece, second: Piece) -> Piece:
    (lower, below), (upper, above) = _tighter(first.lower, second.lower, -1), _tighter(first.upper, second.upper, 1)

    def own(y: Tensor, x: Tensor) -> Tensor:
        return y.real.relu() * above - (-y.real).relu() * below

    claims = first.claims_through(own) + second.claims_through(lambda y, x: y.real - own(y, x))
    return replace(first, text=_text(first, second), lower=lower, upper=upper, claims=claims)


def merge_direct(pieces: Sequence[Piece], space: Space, budgets: bool) -> list[Piece]:
    """Merges what acts on one unknown itself. `budgets` also merges a fixed sum, which a convex problem can spare."""
    owned, made, used = by_owner(pieces, space.owner), [], []
    totals = {key: piece for piece in reversed(pieces) if budgets and (key := _summed(piece)) is not None}
    for unknown in space.unknowns:
        if unknown.complex:
            continue
        direct = [
            p for p in owned.get(unknown.key, ()) if p.node.shape == (unknown.shape or (1,)) and not p.node.complex
        ]
        bounds = next((p for p in direct if p.function is None and not p.equal), None)
        # The piece that no theorem allows apart from the others is the first to be merged.
        terms = sorted((p for p in direct if p.function is not None), key=lambda p: (p.convex, p.smooth))
        found = (
            (_budget(terms, bounds, totals.get(unknown.key)) if budgets and len(unknown.shape) == 1 else None)
            or next(filter(None, (_bounded(term, bounds) for term in terms if bounds is not None)), None)
            or _successive(terms)
        )
        if found is not None:
            made.append(found[0])
            used += found[1]
    return [*reversed(made), *without(pieces, used)]


def _summed(piece: Piece) -> Key | None:
    """The unknown whose sum a piece fixes, if it does."""
    path = piece.node.path
    if not piece.equal or path is None or path.coefficient != 1 or piece.node.size != 1:
        return None
    kinds = [kind for step in path.steps if (kind := type(step.operator)) is not Reshape]
    return path.unknown.key if kinds == [Total] else None


def _at_bounds(y: Tensor, x: Tensor, bounds: Piece) -> Tensor:
    """What of `y` points out of the box where x is on its edge."""
    slack = 4 * torch.finfo(x.dtype).eps * x.detach().abs()
    push = torch.zeros_like(y)
    push = push if bounds.upper is None else push + y.relu() * (x + slack >= bounds.upper)
    return push if bounds.lower is None else push - (-y).relu() * (x - slack <= bounds.lower)


def _nearest_slope(f: Function, y: Tensor, x: Tensor) -> Tensor:
    """The subgradient of a separable f at x that is nearest to y, from the slopes on either side."""
    limits = torch.finfo(x.dtype)
    nudge = 4 * limits.eps * x.detach().abs() + limits.tiny**0.25
    left, right = (gradients(f, x + side * nudge)[0] for side in (-1, 1))
    # Beyond the edge of f's domain, any slope will do.
    edge = f.terms(x.detach() - nudge).isinf() if type(f).terms is not Function.terms else torch.zeros_like(x).bool()
    left = torch.where(edge, -math.inf, left)
    return torch.minimum(torch.maximum(y, torch.minimum(left, right)), torch.maximum(left, right))


def _bounded(term: Piece, bounds: Piece) -> tuple[Piece, list[Piece]] | None:
    f, kind = term.function, type(unscaled(term.function))  # type: ignore[arg-type]
    assert f is not None
    if type(f) is Sparse:
        joint: Function = SparseInBox(f, box(bounds.lower, bounds.upper))
    elif f.separable and f.true_prox and not f.indicator and not f.smooth:
        if not (f.convex or kind in _IN_A_BOX):
            return None
        joint = Bounded(f, box(bounds.lower, bounds.upper))
    else:
        return None

    # The multipliers are worked out later, from the data as they are now.
    kept = f.with_tensors([tensor.clone() for tensor in all_tensors(f)], cache=False)

    def pushed(y: Tensor, x: Tensor) -> Tensor:
        y, x = y.real, x.real
        return _at_bounds(y * (x != 0) if f.indicator else y - _nearest_slope(kept, y, x), x, bounds)

    claims = bounds.claims_through(pushed) + term.claims_through(lambda y, x: y - pushed(y, x))
    return Piece(term.node, _text(term, bounds), joint, claims=claims, merged=True), [term, bounds]


def _uniform(bound: Value) -> bool:
    return not isinstance(bound, Tensor) or not bound.ndim or bound.shape[-1] == 1


def _budget(terms: Sequence[Piece], bounds: Piece | None, total: Piece | None) -> tuple[Piece, list[Piece]] | None:
    """A fixed sum, with bounds that are the same for all entries and with a limit on the nonzeros."""
    sparse: Any = next((p for p in terms if type(p.function) is Sparse), None)
    simplex: Any = next((p for p in terms if type(p.function) in (Simplex, CappedSimplex)), None)
    lower: Any
    if total is None and bounds is None and sparse is not None and simplex is not None:
        upper = cap.clone() if (cap := getattr(simplex.function, "cap", None)) is not None else None
        mass, lower, parts = simplex.function.total, 0.0, [simplex]
    elif total is not None and (sparse is not None or (bounds is not None and all(p.smooth for p in terms))):
        lower, upper = (None, None) if bounds is None else (bounds.lower, bounds.upper)
        mass, parts = total.lower, [total] if bounds is None else [total, bounds]
    else:
        return None
    node = (sparse or parts[-1]).node
    k = None if sparse is None else min(sparse.function.k, node.size)
    lower, count = 0.0 if as_number(lower) == 0 else lower, node.size if k is None else k
    limits = Piece(node, "", None, lower, upper)
    if not (count and _uniform(lower) and _uniform(upper)):
        return None

    def price(y: Tensor, x: Tensor) -> Tensor:
        """The sum's multiplier, which is y wherever nothing else holds an entry."""
        ones = torch.ones_like(x.real)
        free = (_at_bounds(ones, x.real, limits) - _at_bounds(-ones, x.real, limits) == 0) & ((x != 0) | (k is None))
        free = torch.where(free.any(1, keepdim=True), free, x != 0)
        return ratio((y.real * free).sum(1, keepdim=True), free.sum(1, keepdim=True).to(ones.dtype))

    def pushed(y: Tensor, x: Tensor) -> Tensor:
        return _at_bounds(y.real - price(y, x), x.real, limits)

    shares = {total: price, bounds: pushed, simplex: lambda y, x: price(y, x) + pushed(y, x)}
    claims = [claim for part in parts for claim in part.claims_through(shares[part])]
    if sparse is not None:
        claims += sparse.claims_through(lambda y, x: y - price(y, x) - pushed(y, x))
        parts.append(sparse)
    joint = Budget(k, mass, lower, upper)
    return Piece(node, _text(*parts[::-1]), joint, claims=tuple(claims), merged=True), parts


def _successive(terms: Sequence[Piece]) -> tuple[Piece, list[Piece]] | None:
    """Few nonzeros in a ball or on a sphere, as in sparse principal components."""
    sparse = next((p for p in terms if type(p.function) is Sparse and p.function.dim is None and p.function.k), None)
    ball = next((p for p in terms if type(p.function) in (L2Ball, Sphere) and p.function.dim is None), None)  # type: ignore[union-attr]
    if sparse is None or ball is None:
        return None

    def radial(y: Tensor, x: Tensor) -> Tensor:
        return per_sample(ratio(inner(y, x), inner(x, x)), x) * x

    claims = ball.claims_through(radial) + sparse.claims_through(lambda y, x: y - radial(y, x))
    joint = Successive(sparse.function, ball.function)  # type: ignore[arg-type]
    return Piece(sparse.node, _text(sparse, ball), joint, claims=claims, merged=True), [sparse, ball]
