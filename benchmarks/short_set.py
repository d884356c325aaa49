"""The jobs of `benchmarks.short`, each with a reference for its answers."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_admm as ta
from benchmarks import networks, qp_peers
from benchmarks.harness import without_kernels
from benchmarks.problem_set import CASES, Case, Data, Draw
from benchmarks.qp_problems import Job, control_job, exact_solution, random_job

_LASSO_WEIGHT, _TV_WEIGHT = 0.1, 0.1
_CPU = torch.device("cpu")


class Entrant(NamedTuple):
    """`solve` maps the data to a row of unknowns for each sample. `parameters` get a gradient as well."""

    solve: Callable[..., Tensor]
    parameters: Sequence[Tensor] = ()


class Task(NamedTuple):
    """A job at one batch size.

    Attributes:
        data: What the gradient is taken in, each with a batch axis.
        entrants: Builders of ours, and then of the peer if one is installed.
        exact: From the numbers of some samples, and data for them in float64 on the CPU, their rows of unknowns.
        reference: What `exact` is, in a word.
        spacing: That of central differences of `exact`, relative to the data.
        limits: The relative errors of an answer and of a gradient beyond which it is wrong.
    """

    data: Data
    entrants: dict[str, Callable[[], Entrant]]
    exact: Callable[[list[int], Data], Tensor]
    reference: str
    spacing: float = 1e-6
    limits: tuple[float, float] = (1e-3, 5e-2)


def _installed(*modules: str) -> bool:
    """One that is there but fails to import counts as missing."""
    try:
        for module in modules:
            import_module(module)
    except Exception:
        return False
    return True


def _qp(make: Callable[[int], Job], batch: int, device: torch.device) -> Task:
    job = make(batch)
    placed = job.to(device)

    def ours() -> Entrant:
        layer, rows = ta.layers.QP(), placed.stacked()
        return Entrant(lambda q: layer(placed.P, q, *rows))

    def exact(samples: list[int], data: Data) -> Tensor:
        few = job.some(samples)._replace(q=data[0])
        # The solver only suggests which rows are active, and NumPy verifies that.
        return exact_solution(few, ta.layers.QP(kernel=False).solve(few.P, few.q, *few.stacked()).dual)[0]

    peer = {"qpth": lambda: Entrant(qp_peers.qpth()[0](placed))} if _installed("qpth") else {}
    return Task((placed.q,), {"ours": ours, **peer}, exact, "KKT")


def _joined(solve: Callable[..., Sequence[Tensor]], device: torch.device) -> Entrant:
    return Entrant(lambda *data: torch.cat([part.flatten(1) for part in solve(*(t.to(device) for t in data))], 1))


def _layers(case: Case, batch: int, device: torch.device) -> dict[str, Callable[[], Entrant]]:
    """The best back end of cvxpylayers. One that has to leave the device would only take long on a large batch."""
    from cvxpylayers.torch import CvxpyLayer

    has_moreau = _installed("moreau")
    if has_moreau and import_module("moreau").device_available(device.type):
        return {"Moreau": lambda: _joined(case.moreau(), device)}
    if batch > 64:
        return {}
    if has_moreau:
        return {"Moreau, CPU": lambda: _joined(case.moreau(), _CPU)}
    return {"diffcp, CPU": lambda: _joined(CvxpyLayer(*case.cvxpy(), solver="DIFFCP", solver_args={"eps": 1e-7}), _CPU)}


def _problem(case: Case, batch: int, device: torch.device) -> Task:
    def on_the_cpu(_: list[int], data: Data) -> Tensor:
        with without_kernels():
            return _joined(case.stated, _CPU).solve(*data)

    data = tuple(datum.to(device) for datum in case.data(batch))
    entrants: dict[str, Callable[[], Entrant]] = {"ours": partial(_joined, case.stated, device)}
    if _installed("cvxpylayers.torch"):
        entrants |= _layers(case, batch, device)
    if not _installed("cvxpy"):
        return Task(data, entrants, on_the_cpu, "ours on the CPU", 1e-5)
    return Task(data, entrants, lambda _, data: case.exact(data), "Clarabel", 1e-3)


def _sparse_coding(rows: int, columns: int, batch: int) -> tuple[Tensor, Tensor]:
    """A dictionary, and noisy measurements of sparse codes, in float32."""
    A, draw = Draw(1, 0).normal(rows, columns)[0] / rows**0.5, Draw(batch, 1)
    codes = draw.normal(columns) * (draw.uniform(0, 1, columns) < 0.05)
    return A.float(), (codes @ A.T + 0.05 * draw.normal(rows)).float()


def _lasso(batch: int, device: torch.device) -> Task:
    A, b = _sparse_coding(64, 256, batch)

    def exact(_: list[int], data: Data) -> Tensor:
        """Proximal gradient steps with a constant momentum."""
        matrix = A.double()
        step = float(torch.linalg.matrix_norm(matrix, 2)) ** -2
        x = ahead = torch.zeros_like(data[0] @ matrix)
        for _step in range(3000):
            new = nn.functional.softshrink(ahead - step * (ahead @ matrix.T - data[0]) @ matrix, step * _LASSO_WEIGHT)
            x, ahead = new, new + 0.95 * (new - x)
        return x

    entrants = {"ours": lambda: Entrant(ta.layers.Lasso(A, _LASSO_WEIGHT).to(device))}
    return Task((b.to(device),), entrants, exact, "FISTA")


def _variation(batch: int, device: torch.device) -> Task:
    draw = Draw(batch, 0)
    tiles = draw.uniform(0, 1, 8, 8).repeat_interleave(16, 1).repeat_interleave(16, 2)

    def ours() -> Entrant:
        layer = ta.layers.TVDenoise(_TV_WEIGHT).to(device)
        return Entrant(lambda y: layer(y).flatten(1))

    def exact(_: list[int], data: Data) -> Tensor:
        """The fast gradient projection of Beck and Teboulle (2009), on the dual."""
        y = data[0].to(device)

        def picture(p: Tensor) -> Tensor:
            return y + p[0] - p[0].roll(1, 1) + p[1] - p[1].roll(1, 2)

        p = ahead = y.new_zeros(2, *y.shape)
        for k in range(1500):
            x = picture(ahead)
            new = ahead + torch.stack([x.diff(dim=1, append=x[:, -1:]), x.diff(dim=2, append=x[..., -1:])]) / 8
            new = new / ((new[0] ** 2 + new[1] ** 2).sqrt() / _TV_WEIGHT).clamp(min=1)
            p, ahead = new, new + k / (k + 5) * (new - p)
        return picture(p).flatten(1).cpu()

    noisy = (tiles + 0.1 * draw.normal(128, 128)).float().to(device)
    # Flat regions settle slowly, which leaves some percent in the derivative of any iteration.
    return Task((noisy,), {"ours": ours}, exact, "FGP", 1e-4, (1e-3, 0.15))


def _unrolled(batch: int, device: torch.device) -> Task:
    A, y = _sparse_coding(250, 500, batch)
    placed, start = A.to(device), torch.zeros(batch, A.shape[1], device=device)

    def entrant(network: networks.Network) -> Entrant:
        return Entrant(lambda y: network[1](y, start), [p for p in network[0].parameters() if p.requires_grad])

    def exact(_: list[int], data: Data) -> Tensor:
        matrix, step = A.double(), networks.STEP
        inverse = torch.linalg.inv(torch.eye(A.shape[1]) + step * matrix.T @ matrix)
        x = z = torch.zeros_like(data[0] @ matrix)
        for _stage in range(networks.STAGES):
            fitted = (z + step * data[0] @ matrix) @ inverse
            x = nn.functional.softshrink(2 * fitted - z, step * networks.WEIGHT)
            z = z + x - fitted
        return x

    entrants = {"ours": lambda: entrant(networks.ours(placed, device))}
    if _installed("deepinv"):
        entrants["deepinv"] = lambda: entrant(networks.deepinv(networks.decomposed(placed), device))
    return Task((y.to(device),), entrants, exact, "plain loop")


_QP_BATCHES = (128, 1024, 16_384)
# Each job's task, from a batch size and a device, and its batch sizes.
JOBS: dict[str, tuple[Callable[[int, torch.device], Task], tuple[int, ...]]] = {
    **{
        f"QP, n = m = {n}, {'shared' if shared else 'per sample'}": (
            partial(_qp, partial(random_job, n, shared=shared)),
            _QP_BATCHES[: 2 if n == 200 else 3],
        )
        for n in (10, 50, 200)
        for shared in (True, False)
    },
    "QP, control, n = m = 120": (partial(_qp, control_job), _QP_BATCHES),
    **{name: (partial(_problem, case), (64, 1024)) for name, case in CASES.items()},
    "lasso, 64 × 256, float32": (_lasso, (1024,)),
    "TV denoising, 128², float32": (_variation, (16,)),
    f"training, {networks.STAGES} stages, 250 × 500, float32": (_unrolled, (256,)),
}
