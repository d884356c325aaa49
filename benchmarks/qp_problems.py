"""The quadratic programs that `benchmarks.qp` races on, and their exact solutions."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Job(NamedTuple):
    """Minimise ½xᵀPx + qᵀx subject to Ex = b and l ≤ Gx ≤ u; then the gradient of ⟨weights, x⟩ in q.

    `q`, `b` and `weights` are per sample, and the others are either. `l` is −∞ throughout, or finite throughout.
    """

    P: Tensor
    q: Tensor
    E: Tensor
    b: Tensor
    G: Tensor
    l: Tensor
    u: Tensor
    weights: Tensor

    def to(self, device: torch.device) -> "Job":
        return Job(*(t.to(device) for t in self))

    def first(self, count: int) -> "Job":
        """The first samples."""
        return self.some(slice(count))

    def some(self, index: slice | list[int]) -> "Job":
        return Job(*(t[index] if t.ndim > axes else t for t, axes in zip(self, (2, 1, 2, 1, 2, 1, 1, 1), strict=True)))

    def stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        """A, l and u with the equalities on top."""
        if not self.E.numel():
            return self.G, self.l, self.u
        l, u = (torch.cat([self.b, bound.expand(len(self.q), -1)], 1) for bound in (self.l, self.u))
        return torch.cat([self.E, self.G], -2), l, u


def random_job(n: int, batch: int, shared: bool) -> Job:
    """A strictly convex problem with n inequalities, of which about half hold at the solution."""
    generator = torch.Generator().manual_seed(n)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    own = () if shared else (batch,)
    root, G = normal(*own, n, n), normal(*own, n, n)
    P = root @ root.mT / n + 0.1 * torch.eye(n, dtype=torch.float64)
    u = (G @ normal(*own, n, 1))[..., 0] + normal(*own, n).abs()
    return Job(P, normal(batch, n), G[..., :0, :], normal(batch, 0), G, u - torch.inf, u, normal(batch, n))


def control_job(batch: int, states: int = 8, inputs: int = 4, horizon: int = 10) -> Job:
    """Model-predictive control of a linear system with bounded inputs, from each sample's own start."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def eye(size: int) -> Tensor:
        return torch.eye(size, dtype=torch.float64)

    drift = eye(states) + 0.2 * normal(states, states)
    drift, gain = drift / torch.linalg.eigvals(drift).abs().max(), normal(states, inputs) / states**0.5
    previous = torch.kron(eye(horizon).roll(1, 0).tril(), drift)
    E = torch.cat([eye(horizon * states) - previous, -torch.kron(eye(horizon), gain)], 1)
    b = torch.nn.functional.pad(normal(batch, states) @ drift.mT, (0, (horizon - 1) * states))
    n, controls = E.shape[1], horizon * inputs
    P = torch.block_diag(eye(horizon * states), 0.1 * eye(controls))
    limit = torch.full((controls,), 0.5, dtype=torch.float64)
    return Job(P, 0.1 * normal(batch, n), E, b, eye(n)[-controls:], -limit, limit, normal(batch, n))


def sparse_problem(n: int) -> tuple[Tensor, ...]:
    """P, q, A, l and u of fitting a smooth signal with bounded values and slopes."""
    generator, places = torch.Generator().manual_seed(0), torch.arange(n)
    left, right = places[:-1], places[1:]

    def matrix(rows: int, *bands: tuple[Tensor, Tensor, float]) -> Tensor:
        index = torch.cat([torch.stack(band[:2]) for band in bands], 1)
        values = torch.cat([torch.full(band[0].shape, band[2], dtype=torch.float64) for band in bands])
        return torch.sparse_coo_tensor(index, values, (rows, n), check_invariants=True).coalesce()

    P = matrix(n, (places, places, 3.0), (left, right, -1.0), (right, left, -1.0))
    A = matrix(2 * n - 1, (places, places, 1.0), (n + left, left, -1.0), (n + left, right, 1.0))
    u = torch.cat([torch.full((n,), 0.9), torch.full((n - 1,), 0.37)]).double()
    return P, torch.randn(n, generator=generator, dtype=torch.float64), A, -u, u


def exact_solution(job: Job, dual: Tensor) -> tuple[Tensor, Tensor]:
    """x and the gradient, by NumPy's solve of each KKT system. `dual` suggests active rows, which are verified."""
    batch, n = job.q.shape
    A, l, u = job.stacked()
    data = (job.P.expand(batch, n, n), job.q, A.expand(batch, -1, n), l.expand(batch, -1), u.expand(batch, -1))
    answers = []
    for P, q, A, l, u, w, y in zip(*(t.cpu().numpy() for t in (*data, job.weights, dual)), strict=True):
        held = (y != 0) | (l == u)
        kkt = np.block([[P, A[held].T], [A[held], np.zeros((held.sum(), held.sum()))]])
        sides = np.block([[-q, np.where(y > 0, u, l)[held]], [-w, np.zeros(held.sum())]])
        solution, gradient = np.linalg.solve(kkt, sides.T).T
        Ax, signs = A @ solution[:n], solution[n:] * np.sign(y[held]) * (l != u)[held]
        if (Ax > u + 1e-9).any() or (Ax < l - 1e-9).any() or (signs < -1e-9).any():
            raise RuntimeError("The suggested rows do not give a solution.")
        answers.append((solution[:n], gradient[:n]))
    x, gradient = torch.tensor(np.array(answers)).unbind(1)
    return x, gradient
