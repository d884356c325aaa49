"""Gives the steps on a quadratic with one dense matrix plus an entrywise function to the kernel of a GPU."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.extras import KernelError, triton_for
from torch_admm._core.host import download
from torch_admm._core.structure import library_only
from torch_admm._core.tensors import choose, norm
from torch_admm.functions import L1, MCP, Box, Function, LeastSquares, NonNegative, Quadratic
from torch_admm.functions.quadratic import spread
from torch_admm.linalg.gram import DenseGram
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.splitting.state import SplitState

# The adjoint iteration looks at its residuals after each of these counts of steps.
_ADJOINT_STEPS = (64, 64, 128, 256, 512, 1024)


def _gram(f: Function, x: Tensor) -> DenseGram | None:
    """The Hessian, if it is a matrix that all samples share."""
    gram = None
    if type(f) is LeastSquares and f.A._matrix() is not None:
        gram = f.A.gram(x)
    elif type(f) is Quadratic and f.convex:
        gram = DenseGram(f._matrix(x), owner=f)
    return gram if isinstance(gram, DenseGram) and gram.shared(x) else None


class Dense:
    """Least squares or a convex `Quadratic`, plus ℓ1, MCP or a box. In the matrix's eigenbasis any step is as cheap."""

    large: ClassVar[bool] = True

    @staticmethod
    def suits(problem: Composite, x: Tensor) -> bool:
        direct = problem.A is None and x.ndim == 2 and library_only(problem.f)
        return direct and type(problem.g) in (L1, MCP, Box, NonNegative) and _gram(problem.f, x) is not None

    @staticmethod
    def available(problem: Composite) -> bool:
        x = problem.start()[0][1]
        kernels, gram = triton_for(x, "dense"), _gram(problem.f, x)
        return kernels is not None and gram is not None and kernels.pays(*x.shape, min(gram.source().shape[-2:]))

    def __init__(self, problem: Composite) -> None:
        x, f, g = problem.start()[0][1], problem.f, problem.g
        kernels, gram = triton_for(x, "dense"), _gram(f, x)
        assert kernels is not None and gram is not None
        self.kernels, (values, V, U) = kernels, gram.eigen()
        self.spectrum, self.matrix = (V.contiguous(), values), V.mT.contiguous()
        if U is None:
            self.pull = -spread(f._datum("q", x), x) @ V[0]
        else:
            self.pull = (
                spread(f._datum("b", image := x.new_zeros(()).expand(len(x), U.shape[1])), image) @ U[0] * values.sqrt()
            )
        if isinstance(g, Box):
            kind, first, second = kernels.BOX, g._datum("lower", x), g._datum("upper", x)
        elif isinstance(g, NonNegative):
            kind, first, second = kernels.BOX, x.new_zeros(()), x.new_full((), math.inf)
        elif isinstance(g, MCP):
            kind, first, second = kernels.MCP, g._weight(x), g._theta(x)[0]
        else:
            kind, first, second = kernels.L1, g._weight(x), g._weight(x)
        self.g, self.prox = g, (kind.value, first.to(x), second.to(x))

    def _steps(
        self, s: Tensor, pull: Tensor, prox: tuple[int, Tensor, Tensor], state: SplitState, count: int
    ) -> Tensor:
        return self.kernels.steps(s, self.matrix, pull, self.spectrum, prox, state.step, state.relaxation, count)

    def steps(self, problem: Constrained, state: SplitState, count: int) -> SplitState:
        s, origin, u, v = self._steps(state.s.expand(problem.batch, -1), self.pull, self.prox, state, count)
        return state._replace(s=s, origin=origin, u=u, v=v)

    def norms(self, problem: Constrained, state: SplitState) -> None:
        return None

    def adjoint(self, state: SplitState, rhs: Tensor, tol: float) -> Tensor | None:
        """The w with (I − Jᵀ)w = rhs for the step's Jacobian J, or zero for a sample whose iteration is too slow.

        With the proxes' Jacobians reflected to F and G, I − J = λ/2·(I − GF) and I − Jᵀ = λ/2·(I − FG). So for
        b = rhs/λ, w = 2b + Fy, where y is the fixed point of the splitting with those Jacobians and an offset of Gb.
        """
        if not (plain(rhs) and triton_for(rhs, "dense") and rhs.shape == state.s.shape):
            return None
        try:
            _, s, u, _ = self._steps(state.s, self.pull, self.prox, state, 1)
            slope, b = self.g._slope(torch.lerp(s, u, 2.0), state.step), rhs / state.relaxation[:, None]
            linear, pull = (self.kernels.AFFINE.value, slope, (2 * slope - 1) * b), torch.zeros_like(self.pull[:1])
            y, guess, limit = torch.zeros_like(b), torch.zeros_like(b), tol / 2 * norm(b)
            for count in _ADJOINT_STEPS:
                y, s, u, v = self._steps(y, pull, linear, state, count)
                # A sample keeps its first result, since that of a singular system drifts.
                done = norm(v - u) <= limit
                guess, limit = choose(done, torch.lerp(s, u, 2.0).add_(b, alpha=2), guess), limit.masked_fill(done, -1)
                if not (download(limit) > 0).any():
                    break
        except KernelError:
            return None
        return guess
