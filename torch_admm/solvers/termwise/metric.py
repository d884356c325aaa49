"""The terms' majorants as diagonals in one Fourier basis, where a sum of them is inverted entry by entry."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, flat
from torch_admm._core.versions import fft
from torch_admm.linalg.fourier import axes, real_inverse
from torch_admm.operators._majorant import Majorant
from torch_admm.problem import Composite
from torch_admm.solvers.termwise.terms import majorants, terms


class Metric:
    """M = H + Σ βᵢMᵢ, for any penalties. It acts on a sample's coefficients, which are one real vector.

    Attributes:
        filtered: Whether any majorant varies with the frequency. If none does, the coefficients are x itself.
        responses: The Mᵢ, `(1 or B, terms, K)`.
        hessian: H, `(1 or B, K)`, or None.
        shares: What each coefficient's square adds to ‖x‖², `(K,)`.
    """

    def __init__(self, problem: Composite) -> None:
        fields, (own, hessian), like = terms(problem).fields, majorants(problem), problem.start()[0][1]
        self.fields, self.shape, self.real = fields, tuple(like.shape[1:]), not like.is_complex()
        every = [*own, *filter(None, [hessian])]
        self.filtered = any(r.shape[-fields.ndim :].numel() > 1 for one in every for r in one.responses if r.ndim > 1)
        self.grids = [shape[-fields.ndim :] if self.filtered else () for shape in fields.shapes]
        # Fields on one grid take one transform.
        self.whole = len(set(self.grids)) == 1
        self.responses = torch.stack(torch.broadcast_tensors(*map(self.diagonal, own)), 1)
        self.hessian = None if hessian is None else self.diagonal(hessian)
        self.shares = self.diagonal(Majorant(tuple(self._shares(grid, like)[None] for grid in self.grids)))[0]

    def _shares(self, grid: Shape, like: Tensor) -> Tensor:
        shares = like.real.new_full(grid[-1:], 1 / math.prod(grid))
        if self.real and grid:
            shares[1 : (grid[-1] + 1) // 2] *= 2
        return shares

    def _kept(self, shape: Shape, grid: Shape) -> Shape:
        """The shape of a field's coefficients: a real one needs half of its spectrum."""
        return (*shape[:-1], shape[-1] // 2 + 1) if self.real and grid else shape

    def diagonal(self, one: Majorant) -> Tensor:
        """A majorant's value at each coefficient, `(1 or B, K)`."""
        batch, parts = max(r.shape[0] for r in one.responses), []
        for r, shape, grid in zip(one.responses, self.fields.shapes, self.grids, strict=True):
            kept = self._kept(shape, grid)
            r = r[..., : kept[-1]] if self.real and grid else r
            parts.append(flat((torch.complex(r, r) if grid or not self.real else r).expand(batch, *kept).contiguous()))
        return _joined(parts)

    def of(self, penalties: Tensor) -> Tensor:
        """M, `(B, K)`."""
        total = self.responses[:, 0] * penalties[:, :1] if self.hessian is None else self.hessian
        for i in range(self.hessian is None, penalties.shape[1]):
            total = torch.addcmul(total, self.responses[:, i], penalties[:, i, None])
        return total

    def lengths(self, coefficients: Tensor) -> Tensor:
        """√⟨x, Mᵢx⟩ for each term, `(B, terms)`."""
        return (self.responses @ (coefficients.square() * self.shares)[..., None])[..., 0].sqrt()

    def norm(self, coefficients: Tensor) -> Tensor:
        return (coefficients.square() * self.shares).sum(1).sqrt()

    def analysed(self, x: Tensor) -> Tensor:
        """The coefficients of x. Where nothing is `filtered`, they share its memory."""
        if self.whole:
            return self._transform(x, self.grids[0])
        return _joined([self._transform(*pair) for pair in zip(self.fields.split(x), self.grids, strict=True)])

    def synthesised(self, coefficients: Tensor) -> Tensor:
        """The inverse of `analysed`."""
        if self.whole:
            return self._inverse(coefficients, self.grids[0]).reshape(-1, *self.shape)
        pairs = zip(self.fields.shapes, self.grids, strict=True)
        sizes = [math.prod(self._kept(shape, grid)) * (2 if grid or not self.real else 1) for shape, grid in pairs]
        parts = zip(coefficients.split(sizes, 1), self.grids, strict=True)
        return _joined([self._inverse(part.contiguous(), grid).reshape(len(part), -1) for part, grid in parts])

    def _transform(self, x: Tensor, grid: Shape) -> Tensor:
        if not grid:
            return flat(x)
        transform = fft.rfftn if self.real else fft.fftn
        x = x if x.shape[-len(grid) :] == grid else x.reshape(x.shape[0], -1, *grid)
        return torch.view_as_real(transform(x, None, axes(len(grid)))).flatten(1)

    def _inverse(self, coefficients: Tensor, grid: Shape) -> Tensor:
        if self.real and not grid:
            return coefficients
        z = torch.view_as_complex(coefficients.view(coefficients.shape[0], -1, *self._kept(grid, grid), 2))
        if self.real:
            return real_inverse(z, grid, "backward")
        return fft.ifftn(z, grid, axes(len(grid))) if grid else z


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


def metric(problem: Composite) -> Metric:
    return problem.cached("termwise metric", lambda: Metric(problem))
