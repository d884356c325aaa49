"""One unrolled network of Douglas-Rachford stages, in this library and in deepinv."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm.operators import Operator

STAGES, STEP, WEIGHT = 10, 2.0, 0.02
# What holds the parameters, and the map from measurements and a start to the output.
Network = tuple[nn.Module, Callable[[Tensor, Tensor], Tensor]]


def ours(A: Tensor | Operator, device: torch.device, denoiser: nn.Module | None = None) -> Network:
    weight = nn.Parameter(torch.tensor(WEIGHT, device=device))
    prior = fn.L1(weight) if denoiser is None else fn.Denoiser(denoiser)
    per_stage = {"g.weight": weight} if denoiser is None else None
    network = ta.Unrolled(ta.DouglasRachford(step=STEP), STAGES, ["step", "relaxation"], per_stage=per_stage)
    model = nn.ModuleList([network, prior]).to(device)
    return model, lambda y, start: network(ta.Composite(fn.LeastSquares(A, y), prior, x0=start)).x


def deepinv(physics: Any, device: torch.device, denoiser: nn.Module | None = None) -> Network:
    from deepinv import optim

    model = optim.DRS(
        data_fidelity=optim.L2(),
        prior=optim.L1Prior() if denoiser is None else optim.PnP(denoiser),
        stepsize=[STEP] * STAGES,
        beta=[1.0] * STAGES,
        lambda_reg=[WEIGHT] * STAGES,
        max_iter=STAGES,
        unfold=True,
        trainable_params=["stepsize", "beta", *["lambda"] * (denoiser is None)],
    ).to(device)
    return model, lambda y, start: model(y, physics, init=(start, start))


def decomposed(A: Tensor) -> Any:
    """A wide matrix as deepinv's physics with an exact prox."""
    from deepinv.physics import DecomposablePhysics

    (U, S, Vh), (m, n) = torch.linalg.svd(A), A.shape
    return DecomposablePhysics(
        U=lambda z: z[:, :m] @ U.T,
        U_adjoint=lambda y: nn.functional.pad(y @ U, (0, n - m)),
        V=lambda z: z @ Vh,
        V_adjoint=lambda x: x @ Vh.T,
        mask=nn.functional.pad(S, (0, n - m)),
        device=A.device,
    )
