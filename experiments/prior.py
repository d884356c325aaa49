"""Trains `functions.LearnedPrior` as a denoiser, through the implicit gradient of `solve`."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torch_admm as ta
from experiments.common import InputError, figure, write_atomically
from experiments.common.restoration import crops, mean_psnr, pictures, with_noise
from experiments.common.training import Training, draw_curves, train
from torch_admm import functions as fn

_MOST_ITERATIONS, _VALIDATION_TOL = 200, 5e-3
# Each parameter's share of the learning rate.
_RATES = {"coefficients": 0.2, "log_mixing": 2.0, "potentials": 1.0}


@dataclass
class Config(Training):
    """One prior for Gaussian noise from 5 to 50 out of 255. It validates at 25.

    Args:
        data: The training pictures, such as train400. By default they are made up.
        validation: How many of them are held out.
        crop: The side of a training crop.
        filters: The prior's filters.
        pools: Its local energies.
        size: The filters' side.
        tol: The tolerance of a solve in training, and of its backward pass.
    """

    data: str | None = None
    validation: int = 12
    crop: int = 40
    filters: int = 64
    pools: int = 32
    size: int = 9
    tol: float = 2e-2


def _at(prior: fn.LearnedPrior, noise: Tensor) -> fn.LearnedPrior:
    """The prior at other noise levels, with the same parameters."""
    twin = copy.deepcopy(prior, {id(parameter): parameter for parameter in prior.parameters()})
    twin.noise = noise
    return twin


def _denoised(prior: fn.LearnedPrior, noisy: Tensor, tol: float) -> Tensor:
    problem = ta.Composite(fn.SquaredL2(center=noisy), prior)
    return ta.solve(problem, tol=tol, max_iter=_MOST_ITERATIONS, on_failure="ignore").x


def run(config: Config) -> dict[str, Any]:
    config.require_positive("crop", "tol")
    training, validation, _ = pictures(config, config.data, config.data, config.validation, config.crop)
    try:
        prior = fn.LearnedPrior(**{name: getattr(config, name) for name in ("filters", "pools", "size")})
    except ValueError as error:
        raise InputError(str(error)) from None
    prior = prior.to(config.device)

    def loss(generator: torch.Generator) -> Tensor:
        clean = crops(training, config.batch, config.crop, generator)
        noise = ((5 + 45 * torch.rand(config.batch, 1, 1, 2, generator=generator).mean(-1)) / 255).to(clean)
        noisy = clean + noise * torch.randn(clean.shape, generator=generator).to(clean)
        error = (_denoised(_at(prior, noise), noisy, config.tol) - clean) / noise
        # The floor keeps a flat crop from dominating the logarithm.
        return (error.square().mean((1, 2)) + 0.1).log().mean()

    def validate() -> float:
        generator = config.generator(2)
        noisy = [with_noise(image, float(prior.noise), generator) for image in validation]
        return mean_psnr(lambda y: _denoised(prior, y[None], _VALIDATION_TOL)[0], noisy, validation)

    groups = [{"params": [p], "lr": _RATES[name] * config.learning_rate} for name, p in prior.named_parameters()]
    results = train("prior", prior, config, loss, validate, groups)
    weights = {name: parameter.detach().cpu() for name, parameter in prior.named_parameters()}
    write_atomically(config.folder / "weights.pt", lambda path: torch.save(weights, path))
    with figure(config, "curves", columns=2) as axes:
        draw_curves(axes, {"prior": results}, "PSNR (dB)")
    return results
