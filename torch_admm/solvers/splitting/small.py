"""The splitting step in NumPy, for problems so small that each torch operation costs far more than its arithmetic."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.structure import library_only
from torch_admm._core.tensors import padded
from torch_admm.linalg.eigenbasis import materialise
from torch_admm.operators import Operator
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.splitting.state import Norms, SplitState

# The most entries of A as a matrix, and of the batch's variables. Beyond these, A's own structure pays.
_MATRIX, _ENTRIES = 2**13, 2**10


class Basis(NamedTuple):
    """A·V = W, for an orthogonal V and a W with orthogonal columns of squared lengths `squares`. In float64.

    `image` is the shape of one sample of A's output.
    """

    V: ndarray
    W: ndarray
    squares: ndarray
    image: tuple[int, ...]


def _basis(A: Operator, x: Tensor) -> Basis:
    matrix = materialise(A, x, shared=True, any_batch=True)[0].nan_to_num().double().numpy()
    (rows, columns), (U, values, Vh) = matrix.shape, np.linalg.svd(matrix)
    # As in the torch path, a singular value at the level of the data's rounding is zero.
    values[values <= (4 + math.sqrt(max(rows, columns))) * torch.finfo(x.dtype).eps * values[0]] = 0
    W = np.zeros((rows, columns))
    W[:, : len(values)] = U[:, : len(values)] * values
    return Basis(Vh.T, W, np.square(W).sum(0), A.output_shape(tuple(x.shape[1:])))


class Small:
    """A sum of norms and a squared distance, of which one acts through a shared operator, in whose SVD it works."""

    large: ClassVar[bool] = False

    @staticmethod
    def suits(problem: Composite, x: Tensor) -> bool:
        fit = problem.f._fit() if library_only(problem.f) else None
        if fit is None or (fit.A is None) == (problem.A is None):
            return False
        A: Operator = problem.A or fit.A
        size, rows = x.shape[1:].numel(), math.prod(A.output_shape(tuple(x.shape[1:])))
        uniform = fit.weight is None or padded(fit.weight, x.ndim).shape[1:].numel() == 1
        return (
            uniform and bool(A._shared(x.ndim)) and 0 < size * max(rows, size) <= _MATRIX and 0 < x.numel() <= _ENTRIES
        )

    @staticmethod
    def available(problem: Composite) -> bool:
        return True

    def __init__(self, problem: Composite) -> None:
        (z, x), _ = problem.start()
        norms, fit = problem.g._shrinkage(), problem.f._fit()
        assert norms is not None and fit is not None
        A, self.axes = problem.A or fit.A, norms.axes
        V, W, squares, image = A.constant("basis", lambda: _basis(A, x))
        target = np.empty((x.shape[0], *(x.shape[1:] if fit.A is None else image)))
        target[:] = fit.target.numpy(force=True)
        # In the basis V, the distance has this curvature and pulls this way, and the constraint's operator is W.
        with np.errstate(all="ignore"):
            if fit.weight is None:
                self.curvature, self.pull = squares, target.reshape(len(target), -1) @ W
                W, squares = V, np.ones(len(V))
            else:
                self.curvature = np.maximum(fit.weight.numpy(force=True), 0).reshape(-1, 1)
                self.pull = self.curvature * (target.reshape(len(target), -1) @ V)
        self.V, self.W, self.squares = V, W, squares
        self.weight = np.maximum(norms.weight.numpy(force=True), 0)
        self.mask: ndarray | None = None
        if norms.free:
            self.mask = np.ones(z.shape[-norms.free - 1 :], self.weight.dtype)
            for axis, differences in enumerate(self.mask):
                differences.swapaxes(0, axis)[-1] = 0

    def steps(self, problem: Constrained, state: SplitState, count: int) -> SplitState:
        W, s = self.W, state.s.numpy(force=True)
        step, relaxation = (
            t.numpy(force=True).reshape(-1, *(1,) * (s.ndim - 1)) for t in (state.step, state.relaxation)
        )
        penalty = _rows(state.penalty)
        with np.errstate(all="ignore"):
            stiffness = self.curvature + penalty * self.squares
            gain = np.where(stiffness == 0, 0, 1 / stiffness)
            offset, gain, threshold = gain * self.pull, gain * penalty, step * self.weight
            least = np.maximum(threshold, np.finfo(s.dtype).tiny ** 0.5)
            for _ in range(count):
                coefficients = offset + gain * (s.reshape(len(s), -1) @ W)
                u = (coefficients @ W.T).astype(s.dtype).reshape(s.shape)
                reflected = u + (u - s)
                inside = reflected if self.mask is None else reflected * self.mask
                if self.axes:
                    lengths = np.sqrt(np.square(inside).sum(self.axes, keepdims=True))
                    v = reflected - inside * (threshold / np.maximum(lengths, least))
                else:
                    v = reflected - np.minimum(np.maximum(inside, -threshold), threshold)
                origin, s = s, s + relaxation * (v - u)
            x = None if state.x is None else (coefficients @ self.V.T).astype(s.dtype).reshape(state.x.shape)
        return SplitState._make((*[t if t is None else torch.from_numpy(t) for t in (s, origin, u, v, x)], *state[5:]))

    def norms(self, problem: Constrained, state: SplitState) -> Norms:
        W, squares, u = self.W, self.squares, _rows(state.u)
        with np.errstate(all="ignore"):
            images = np.array([u, u - _rows(state.v), u - _rows(state.origin)], np.float64)
            pulled = np.square(images[1:] @ W).sum(2) / (squares[0] or 1)
            norms = np.sqrt(np.concatenate([np.square(images).sum(2), pulled])).astype(u.dtype)
        return Norms(*map(torch.from_numpy, norms))


def _rows(tensor: Tensor) -> ndarray:
    return tensor.numpy(force=True).reshape(tensor.shape[0] if tensor.ndim else 1, -1)
