"""The ADMM step in NumPy, for problems so small that each torch operation costs far more than its arithmetic."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm.operators import Operator
from torch_admm.operators._dense import materialise
from torch_admm.operators.gram import ScalarGram
from torch_admm.problem import Composite
from torch_admm.solvers.common.subproblem import form
from torch_admm.solvers.splitting.state import Norms, SplitState

# The most entries of A as a matrix, and of the batch's variables. Beyond these, A's own structure pays.
_MATRIX, _ENTRIES = 2**13, 2**10


class Basis(NamedTuple):
    """A·V = W, for an orthogonal V and a W with orthogonal columns of squared lengths `squares`. In float64."""

    V: ndarray
    W: ndarray
    squares: ndarray


def _basis(A: Operator, x: Tensor) -> Basis:
    matrix = materialise(A, x, shared=True, any_batch=True)[0].nan_to_num().double().numpy()
    (rows, columns), (U, values, Vh) = matrix.shape, np.linalg.svd(matrix)
    values[values <= (4 + columns) * torch.finfo(x.dtype).eps * values[0]] = 0
    W = np.zeros((rows, columns))
    W[:, : len(values)] = U[:, : len(values)] * values
    return Basis(Vh.T, W, np.square(W).sum(0))


class Small:
    """A multiple of ‖x − c‖² plus a sum of norms of Ax, for any shared A. The x-update is diagonal in A's SVD."""

    @staticmethod
    def suits(problem: Composite, x: Tensor) -> bool:
        A, quadratic = problem.blocks[1].operator, form(problem.f, x)
        size, rows = x.shape[1:].numel(), problem.start()[1].shape[1:].numel()
        fits = 0 < size * rows <= _MATRIX and 0 < x.numel() <= _ENTRIES
        return fits and bool(A._shared(x.ndim)) and quadratic is not None and isinstance(quadratic[0], ScalarGram)

    @staticmethod
    def available(problem: Composite) -> bool:
        return True

    def __init__(self, problem: Composite) -> None:
        (z, x), _ = problem.start()
        A, norms, quadratic = problem.blocks[1].operator, problem.g._shrinkage(), form(problem.f, x)
        assert norms is not None and quadratic is not None
        (hessian, pull), self.axes = quadratic, norms.axes
        self.basis: Basis = A.lasting("basis", x, lambda: _basis(A, x))
        curvature = hessian.source()
        self.curvature = _rows(curvature) if isinstance(curvature, Tensor) else curvature
        self.pull = _rows(pull) @ self.basis.V
        self.weight = np.maximum(norms.weight.numpy(force=True), 0)
        self.mask: Any = 1
        if norms.free:
            self.mask = np.ones(z.shape[-norms.free - 1 :], self.weight.dtype)
            for axis, differences in enumerate(self.mask):
                differences.swapaxes(0, axis)[-1] = 0

    def steps(self, problem: Composite, state: SplitState, count: int) -> SplitState:
        assert state.x is not None
        (V, W, squares), s = self.basis, state.s.numpy(force=True)
        step, relaxation = (
            t.numpy(force=True).reshape(-1, *(1,) * (s.ndim - 1)) for t in (state.step, state.relaxation)
        )
        penalty = _rows(state.penalty)
        with np.errstate(all="ignore"):
            stiffness = self.curvature + penalty * squares
            gain = np.where(stiffness == 0, 0, 1 / stiffness)
            offset, gain, threshold = gain * self.pull, gain * penalty, step * self.weight
            least = np.maximum(threshold, np.finfo(s.dtype).tiny ** 0.5)
            for _ in range(count):
                coefficients = offset + gain * (s.reshape(len(s), -1) @ W)
                u = (coefficients @ W.T).astype(s.dtype).reshape(s.shape)
                reflected = u + (u - s)
                inside = reflected * self.mask
                if self.axes:
                    lengths = np.sqrt(np.square(inside).sum(self.axes, keepdims=True))
                    v = reflected - inside * (threshold / np.maximum(lengths, least))
                else:
                    v = reflected - np.minimum(np.maximum(inside, -threshold), threshold)
                origin, s = s, s + relaxation * (v - u)
            x = (coefficients @ V.T).astype(s.dtype).reshape(state.x.shape)
        return SplitState._make((*map(torch.from_numpy, (s, origin, u, v, x)), *state[5:]))

    def norms(self, problem: Composite, state: SplitState) -> Norms:
        (_, W, squares), u = self.basis, _rows(state.u)
        with np.errstate(all="ignore"):
            images = np.array([u, u - _rows(state.v), u - _rows(state.origin)], np.float64)
            pulled = np.square(images[1:] @ W).sum(2) / (squares[0] or 1)
            norms = np.sqrt(np.concatenate([np.square(images).sum(2), pulled])).astype(u.dtype)
        return Norms(*map(torch.from_numpy, norms))


def _rows(tensor: Tensor) -> ndarray:
    return tensor.numpy(force=True).reshape(tensor.shape[0] if tensor.ndim else 1, -1)
