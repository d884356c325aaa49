"""Puts the compiled solver's answers before the verdict, where a cone program is the problem as it was stated."""

from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm._core.status import Status
from torch_admm.form import verdict
from torch_admm.form.candidates import of_matrices
from torch_admm.functions import Box, Function, SeparableSum
from torch_admm.functions.sets import Indicator
from torch_admm.kernels import lanes
from torch_admm.kernels.conic.certificates import product
from torch_admm.kernels.conic.polish import project
from torch_admm.kernels.conic.solve import Result
from torch_admm.kernels.conic.structure import Structure
from torch_admm.kernels.threads import in_shares


def _tensor(array: ndarray) -> Tensor:
    """Tensors of mixed layouts are slow."""
    return torch.from_numpy(array if array.flags.carray else array.copy())


class _Program:
    """The matrices as they were given, on tensors."""

    def __init__(self, structure: Structure, entries: ndarray, q: ndarray) -> None:
        self.structure, self.q, in_P = structure, _tensor(q), len(structure.layout.P[0])
        entries = np.asfortranarray(entries)
        self.upper, self.A = entries[:, :in_P], entries[:, in_P:]
        self._last = self.q, self.q

    @cached_property
    def halves(self) -> ndarray:
        """The triangle that gives P when it is added to its transpose."""
        return self.upper / (1 + np.equal(*self.structure.layout.P))

    def apply_P(self, x: Tensor) -> Tensor:
        (i, j), n, v = self.structure.layout.P, self.structure.n, x.numpy()
        if not len(i):
            return torch.zeros_like(x)
        return _tensor(product(self.halves, i, j, v, n) + product(self.halves, j, i, v, n))

    def apply_A(self, x: Tensor) -> Tensor:
        if x is not self._last[0]:
            self._last = x, _tensor(product(self.A, *self.structure.layout.A, x.numpy(), self.structure.m))
        return self._last[1]

    def apply_At(self, y: Tensor) -> Tensor:
        return _tensor(product(self.A, *self.structure.layout.A[::-1], y.numpy(), self.structure.n))


class _Curved(Indicator):
    """The last rows v, for which b − v lies in the cones that are not flat."""

    convex = True

    def __init__(self, structure: Structure, b: ndarray) -> None:
        super().__init__()
        self.structure, self.b = structure, np.ascontiguousarray(b)

    def project(self, v: Tensor) -> Tensor:
        system, slack = self.structure.system(len(v)), lanes.pack(self.b - v.numpy())

        def share(first: int, last: int) -> None:
            project(system.words, system.workspace(), slack[first:last])

        in_shares(share, len(slack))
        return _tensor(self.b - lanes.unpack(slack, len(v)))


def _rows(structure: Structure, b: ndarray) -> Function:
    cones = structure.layout.cones
    upper = _tensor(b[:, : cones.zero + cones.nonnegative])
    lower, flat = upper.clone(), upper.shape[1]
    lower[:, cones.zero :] = -torch.inf
    box, curved = Box._unchecked(lower, upper), structure.m - flat
    if not (flat and curved):
        return _Curved(structure, b) if curved else box
    return SeparableSum([box, _Curved(structure, b[:, flat:])], [flat, curved])


def judge(structure: Structure, entries: ndarray, q: ndarray, b: ndarray, result: Result, tol: float) -> ndarray:
    """Turn the samples that the verdict rejects into `MAX_ITER`, with its residual. Returns their mask."""
    program, (x, y) = _Program(structure, entries, q), map(_tensor, (result.x, result.z))
    with np.errstate(all="ignore"), torch.inference_mode():
        found = of_matrices(program, _rows(structure, b), (x, program.apply_A(x), y), torch.float64)
        residual = verdict.rejected(found, torch.from_numpy(result.status == Status.CONVERGED), tol).numpy()
    rejected = residual > 0
    result.status[rejected], result.residual[rejected] = Status.MAX_ITER, residual[rejected]
    return rejected
