"""iADMM's steps on one nonnegative factorisation, (66) to (68) of Hien, Phan and Gillis (2022), on a CPU.

An iteration is two products with the data. The general sweep's hundred small operations around them can take three
times as long, so here the scalars are Python numbers and the rest works in place. The iterates are the same.
"""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.host import eager, on_host
from torch_admm._core.structure import library_only
from torch_admm._core.term import all_tensors
from torch_admm.form.standard import quadratic_form
from torch_admm.functions import NonNegative
from torch_admm.linalg.gram import ScalarGram
from torch_admm.operators import Identity
from torch_admm.problem import Constrained
from torch_admm.solvers.block_admm.inertial_model import roles
from torch_admm.solvers.block_admm.sweep import SweepState
from torch_admm.surrogates import LipschitzGradient


def applies(problem: Constrained) -> bool:
    """Whether it is (65) for one matrix, in the blocks Wᵀ, H and a copy of H, with the paper's surrogates."""
    if not (hasattr(problem.coupling, "factorised") and len(problem.blocks) == 3 and problem.batch == 1):
        return False
    tensors, (W, H, Y), like = all_tensors(problem), roles(problem), problem.start()[0][2]
    if not (eager() and library_only(problem) and plain(*tensors) and all(map(on_host, tensors))):
        return False
    for role in (W, H, Y):
        own = role.surrogate
        if not (type(own) is LipschitzGradient and own._needs_constant and own.factor == 1):
            return False
        if role is not Y and not (own.extrapolate and type(role.function) is NonNegative):
            return False
    ridge, one = quadratic_form(Y.function, like), torch.ones_like(like)
    if W.block.constrained or type(H.block.operator) is not Identity or ridge is None or not problem.homogeneous:
        return False
    copies = isinstance(Y.block.operator.gram(like), ScalarGram) and torch.equal(Y.block.operator(one), -one)
    return copies and isinstance(ridge[0], ScalarGram) and not ridge[1].any()


class _Largest:
    """The largest eigenvalue of a Gram matrix that changes slowly, to rounding.

    A few powers turn the last eigenvector into the new one. The Kato-Temple bound tells whether that was enough.
    """

    def __init__(self, gram: np.ndarray) -> None:
        self.gram, self.vector, self.eps = gram, np.ones_like(gram[0]), float(np.finfo(gram.dtype).eps)
        self.flat, self.least = gram.reshape(-1), float(np.finfo(gram.dtype).tiny) ** 0.1

    def __call__(self) -> float:
        G = self.gram
        square = G.dot(G)
        v = square.dot(square.dot(self.vector))
        v /= np.sqrt(v.dot(v))
        image = G.dot(v)
        value = float(v.dot(image))
        image -= value * v
        # No other eigenvalue exceeds this.
        second = math.sqrt(max(float(self.flat.dot(self.flat)) - value * value, 0))
        # Where the powers underflow, v is no unit vector.
        found = value > max(1.1 * second, self.least) and float(image.dot(image)) <= self.eps * value * (value - second)
        self.vector = v if 0 < value < math.inf else np.ones_like(v)
        return value if found else float(np.linalg.eigvalsh(G)[-1])


class _Factor:
    """One factor x, with Fᵀx near the data D for the other factor F. It works on copies."""

    def __init__(self, data: Tensor, ridge: Tensor, x: Tensor, old: Tensor, height: Tensor | None) -> None:
        self.data, self.ridge, self.least = data, 2 * max(float(ridge), 0), torch.finfo(data.dtype).tiny ** 0.5
        # Each is held as a tensor, its transpose and an array, since making a view costs as much as a small operation.
        copies = (t[0].detach().clone(memory_format=torch.contiguous_format) for t in (x, old))
        self.now, self.old = ((t, t.T, t.numpy()) for t in copies)
        self.bar, self.gram = torch.empty_like(self.now[0]), data.new_empty(x.shape[1], x.shape[1])
        self.largest, self.height, self.follows = (
            _Largest(self.gram.numpy()),
            0.0 if height is None else float(height),
            height is not None,
        )

    def advance(self, other: "_Factor", zeta: float, cap: float, stiffness: float, beta: float) -> np.ndarray:
        """x̄ − ((FFᵀ + 2c + β)x̄ − FD)/height: the step before the multiplier's push and the projection."""
        F, Ft, _ = other.now
        torch.mm(F, Ft, out=self.gram)
        height = max(self.largest() + self.ridge + stiffness, self.least)
        if self.follows:
            zeta = min(zeta, cap * math.sqrt(self.height / height))
        bar, self.height = torch.lerp(self.now[0], self.old[0], -zeta, out=self.bar), height
        self.now, self.old = self.old, self.now
        x = torch.addmm(bar, self.gram, bar, beta=1 - (self.ridge + beta) / height, alpha=-1 / height, out=self.now[0])
        x.addmm_(F, self.data, alpha=1 / height)
        return self.now[2]


def steps(problem: Constrained, state: SweepState, count: int) -> SweepState | None:
    """`count` steps, or None for a state that only the general sweep can take on."""
    extra = state.extra
    extras = (state.control, extra.kappa[0], extra.delta, *extra.ceilings)
    if extra.kappa[1] is None or any(part is not None for part in extras) or not plain(*state.blocks, state.penalty):
        return None
    X, c1, c2 = (t.detach() for t in problem.coupling.factorised())  # type: ignore[operator, union-attr]
    X = X.reshape(X.shape[-2:])
    W, H = (_Factor(*own) for own in zip((X.T, X), (c1, c2), state.blocks, state.previous, extra.heights, strict=False))
    weight = float(quadratic_form(problem.blocks[2].function, state.blocks[2])[0].source())  # type: ignore[index]
    numbers = (state.penalty, state.dual_step, state.or_zero(state.inertia), extra.kappa[1], state.proximal[2])
    beta, alpha, cap, kappa, L = (float(cast(Tensor, number).detach()) for number in numbers)
    a, zeta = None if extra.momentum is None else float(extra.momentum), cap
    Y, u = (t[0].detach().numpy().copy() for t in (state.blocks[2], state.scaled_dual))
    try:
        with np.errstate(all="ignore"):
            for _ in range(count):
                if a is not None:
                    a, before = math.hypot(a, 0.5) + 0.5, a
                    zeta = min(max((before - 1) / a, 0), cap)
                w = W.advance(H, zeta, cap, 0, 0)
                np.maximum(w, 0, out=w)
                h = H.advance(W, zeta, cap, kappa * beta, beta)
                h += (Y - u) * (beta / H.height)
                np.maximum(h, 0, out=h)
                u += h
                last, Y = Y, u * (beta / (L + beta))
                if weight != L:
                    Y += last * ((L - weight) / (L + beta))
                u -= Y if alpha == 1 else h + alpha * (Y - h)
    except np.linalg.LinAlgError:
        return None
    scalar, (y, previous, dual) = state.stiffness[0].new_full, (torch.from_numpy(t)[None] for t in (Y, last, u))
    heights = (*(scalar((1,), f.height) if f.follows else None for f in (W, H)), None)
    return state._replace(
        blocks=(W.now[0][None], H.now[0][None], y),
        previous=(W.old[0][None], H.old[0][None], previous),
        scaled_dual=dual,
        stiffness=tuple(scalar((1,), value) for value in (W.height, H.height, L + beta)),
        extra=extra._replace(momentum=None if a is None else scalar((1,), a), heights=heights),
    )
