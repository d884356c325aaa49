"""Matrix-free linear solves, each sample with its own scalars and its own stopping test."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.host import anywhere, download, readable
from torch_admm._core.tensors import choose, flat, inner, norm, per_sample, ratio
from torch_admm.linalg.dense import qr_triangle

Linear = Callable[[Tensor], Tensor]
State = tuple[Tensor, ...]

# The iterations on tensors whose values can't be read, such as fake ones.
_BLIND_ITERATIONS = 30
_CHECK_INTERVAL = 4
# Orthogonalising soon costs more than a product, so GMRES deepens its basis only when it stalls.
_SHALLOW, _DEEPEST = 16, 200
_BASIS_ENTRIES = 2**23


def peak(x: Tensor) -> Tensor:
    """Each sample's largest magnitude. Dividing by it keeps the squares of tiny or huge data within range."""
    return flat(x.detach()).abs().amax(1)


def cg(
    apply: Linear,
    rhs: Tensor,
    guess: Tensor | None = None,
    precondition: Linear | None = None,
    tol: float | Tensor | None = None,
    max_iter: int | None = None,
    gain: float = 0,
) -> Tensor:
    """Solve a self-adjoint semidefinite system to a relative residual of `tol`, by default a few roundings.

    It also stops at the share `gain` of the guess's residual.
    """
    tol = 4 * torch.finfo(rhs.dtype).eps if tol is None else tol
    looped = max_iter is None and torch.compiler.is_compiling()
    if max_iter is None:
        max_iter = min(10 * rhs.shape[1:].numel() + 20, 5000) if looped or readable(rhs) else _BLIND_ITERATIONS
    size = per_sample(peak(rhs), rhs)
    r = ratio(rhs, size)
    tol = tol * norm(r)
    x = torch.zeros_like(rhs) if guess is None else ratio(guess, size)
    r = r if guess is None else r - apply(x)
    tol = torch.maximum(tol, gain * norm(r)) if gain else tol
    z = r if precondition is None else precondition(r)

    def step(x: Tensor, r: Tensor, direction: Tensor, energy: Tensor) -> tuple[Tensor, ...]:
        live = norm(r) > tol
        image = apply(direction)
        length = per_sample(torch.where(live, ratio(energy, inner(direction, image)), 0), rhs)
        x, r = torch.addcmul(x, length, direction), torch.addcmul(r, -length, image)
        z = r if precondition is None else precondition(r)
        energy, previous = inner(r, z), energy
        direction = torch.addcmul(z, per_sample(torch.where(live, ratio(energy, previous), 0), rhs), direction)
        return x, r, direction, energy

    state: tuple[Tensor, ...] = x, r, z, inner(r, z)
    if looped:
        # A loop passes no gradient to a part of its state that starts without one.
        state = x + 0 * r, *state[1:]
        return size * _looped(step, state, lambda state: (norm(state[1]) > tol).any(), max_iter)[0]
    for k in range(max_iter):
        if k % _CHECK_INTERVAL == 0 and readable(rhs) and not anywhere(norm(state[1]) > tol):
            break
        state = step(*state)
    return state[0] * size


def minres(apply: Linear, rhs: Tensor, tol: float, max_iter: int) -> Tensor:
    """Solve a symmetric `(B, n)` system to a relative residual of `tol` (Paige and Saunders, 1975).

    Where it has no solution, it stops at one of least squares.
    """
    top = peak(rhs)[:, None]
    size = norm(rhs := ratio(rhs, top))[:, None]
    v, left, live = ratio(rhs, size), size, size > 0
    x = before = move = earlier = torch.zeros_like(rhs)
    height = sine = below = corner = largest = torch.zeros_like(size)
    cosine = -torch.ones_like(size)
    for k in range(max_iter):
        if k % _SHALLOW == 0 and not anywhere(live):
            break
        w = torch.addcmul(apply(v), height, before, value=-1)
        level = inner(v, w)[:, None]
        height = norm(w.addcmul_(level, v, value=-1))[:, None]
        # The last two rotations act on the new column of Lanczos's tridiagonal matrix, and a new one clears it.
        above, beside, own = corner, cosine * below + sine * level, sine * below - cosine * level
        corner, below, pivot = sine * height, -cosine * height, torch.hypot(own, height)
        largest = torch.maximum(largest, pivot)
        live = live & (left > tol * size) & (torch.hypot(own, below) > tol**0.75 * largest)
        inverse = pivot.reciprocal().where(live, 0)
        cosine, sine = own * inverse, height * inverse
        earlier, move = move, torch.addcmul(v, above, earlier, value=-1).addcmul_(beside, move, value=-1).mul_(inverse)
        x, left = torch.addcmul(x, cosine * left, move), sine * left
        before, v = v, w * ratio(live.to(w.dtype), height)
    return x * top


def _looped(step: Callable[..., State], state: State, goes_on: Callable[[State], Tensor], limit: int) -> State:
    """Steps in a loop that a compiler keeps as one."""

    def own(state: State) -> State:
        return tuple([part.clone(memory_format=torch.contiguous_format) for part in state])

    count = torch.zeros((), dtype=torch.int64, device=state[0].device)
    return torch.while_loop(
        lambda count, *state: (count < limit) & goes_on(state),
        lambda count, *state: (count + 1, *own(step(*state))),
        (count, *own(state)),
    )[1:]


def gmres(
    apply: Linear,
    rhs: Tensor,
    tol: float,
    max_iter: int,
    enough: float = 0,
    summed: Linear = lambda own: own,
    waits: bool = True,
    guess: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Solve a real `(B, n)` system by restarted GMRES. Returns the best solution and its relative residual.

    A singular system gets a finite answer. A sample whose right side is zero gets zero. One that is slow to converge
    may stop at the residual `enough`. Where each process holds a part of the vectors, `summed` adds up their products.
    Unless it `waits` for the device to learn when to stop, it takes `max_iter` iterations.
    """

    def dot(x: Tensor, y: Tensor) -> Tensor:
        return summed(inner(x, y))

    top = summed(peak(rhs))[:, None]
    rhs = ratio(rhs, top)
    size = whole_norm(rhs, summed)[:, None]
    rhs = ratio(rhs, size)
    x = torch.zeros_like(rhs) if guess is None else ratio(guess, size * top)
    r = rhs if guess is None else rhs - apply(x)
    error = whole_norm(r, summed)
    live = error > tol
    deepest = min(rhs.shape[1], max_iter, max(_SHALLOW, min(_DEEPEST, _BASIS_ENTRIES // max(rhs.numel(), 1))))
    depth, spent = deepest if rhs.shape[1] <= 4 * _SHALLOW else min(deepest, _SHALLOW), 0
    cycles: list[tuple[Tensor, Tensor]] = []
    # With a basis of the whole space, a second cycle only mends the first one's rounding.
    max_iter = min(max_iter, 2 * depth) if depth == rhs.shape[1] and not waits else max_iter
    worst, due = float(not waits or anywhere(live)), 0.0
    while spent < max_iter and worst:
        move = _arnoldi(apply, choose(live, r, 0), tol / 2, depth, summed, due if waits else depth)
        # Minimising over the last cycles' moves too keeps most of what a restart forgets.
        image = apply(move)
        for old_move, old_image in cycles:
            overlap = dot(old_image, image)[:, None]
            move, image = move - overlap * old_move, image - overlap * old_image
        length = whole_norm(image, summed)[:, None]
        move, image = ratio(move, length), ratio(image, length)
        trial = x + dot(image, r)[:, None] * move
        trial_r = rhs - apply(trial)
        trial_error, spent = whole_norm(trial_r, summed), spent + depth
        better, stalled = live & (trial_error < error), live & ~(trial_error < 0.995 * error)
        x, r, error = choose(better, trial, x), choose(better, trial_r, r), choose(better, trial_error, error)
        live = live & (error > (tol if spent < _DEEPEST else max(tol, enough)))
        cycles = [*cycles[1 - _SHALLOW :], (move, image)]
        if depth == deepest and len(cycles) == 1:
            live = live & ~stalled
        if not waits:
            continue
        # One read tells both, with the sign for a stall.
        signed = download((error * live).nan_to_num(0.0).copysign(0.5 - stalled.to(error.dtype)))
        worst, stalls = float(abs(signed).max()), np.signbit(signed).any()
        if stalls:
            depth, cycles = min(4 * depth, deepest), []
        # No look within a cycle is worth a wait before the mean rate so far would have brought the end.
        due = spent * (math.log(tol, worst) - 1) if 0 < worst < 1 and tol and not stalls else 0
    return x * size * top, error


def whole_norm(x: Tensor, summed: Linear) -> Tensor:
    """The norm of each sample over all processes."""
    own = norm(x)
    squares = own.square()
    # Squaring may leave the floating-point range, so one process keeps its own norm.
    return own if (total := summed(squares)) is squares else total.sqrt()


def _arnoldi(apply: Linear, r: Tensor, tol: float, depth: int, summed: Linear, due: float) -> Tensor:
    """The point of least residual in a Krylov space of at most `depth` dimensions, and at least `due` of those."""
    batch, eps, size = r.shape[0], torch.finfo(r.dtype).eps, whole_norm(r, summed)[:, None]
    basis = r.new_empty(batch, depth + 1, r.shape[1])
    basis[:, 0] = ratio(r, size)
    # Each row is a column of the Hessenberg matrix.
    columns = r.new_zeros(batch, depth + 1, depth + 1)
    for used in range(1, depth + 1):
        span, w = basis[:, :used], apply(basis[:, used - 1])[:, None]
        column = summed(w @ span.mT)
        w = torch.baddbmm(w, column, span, alpha=-1)
        # A second pass restores the orthogonality that cancellation loses.
        again = summed(w @ span.mT)
        w = torch.baddbmm(w, again, span, alpha=-1)[:, 0]
        height = whole_norm(w, summed)[:, None]
        columns[:, used - 1, : used + 1] = torch.cat(((column + again)[:, 0], height), 1)
        if used == depth or (used >= due and used % max(_CHECK_INTERVAL, depth // 8) == 2):
            # One factorisation at each check takes far fewer operations than a Givens rotation at each step.
            columns[:, used, :1] = size
            factor = qr_triangle(columns[:, : used + 1, : used + 1].mT)
            left = factor[:, :, used].square().flip(1).cumsum(1).flip(1)
            pivots = factor.diagonal(dim1=1, dim2=2)[:, :used].abs()
            live = ((left[:, :used] > tol**2) & (pivots > 16 * eps)).cumprod(1) > 0
            if used == depth or not anywhere(live[:, -1] & (left[:, -1] > tol**2)):
                break
        basis[:, used] = w / height.clamp(min=eps)
    unit = torch.eye(used, dtype=r.dtype, device=r.device)
    triangle = factor[:, :used, :used].where(live[:, None], unit)
    mix = torch.linalg.solve_triangular(triangle, factor[:, :used, used:].where(live[:, :, None], 0), upper=True)
    return (mix.mT @ basis[:, :used])[:, 0]
