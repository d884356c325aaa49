"""The shipped `LearnedPrior` on denoising, and beside tuned total variation on problems that it was not trained for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import torch_admm as ta
from experiments.common import InputError, Settings, figure, progress
from experiments.common.regularisers import Measured, learned_prior, total_variation, tuned
from experiments.common.restoration import centres, mean_psnr, pictures, with_noise
from experiments.deblurring import load_kernels
from torch_admm import functions as fn
from torch_admm import operators as op

# Where the search for each problem's weights starts: that of total variation, and those of the learned prior.
_STARTS = {
    "deblurring": ([0.001], [0.0014, 0.08]),
    "inpainting": ([0.002], [0.002, 0.08]),
    "tomography": ([0.7], [1.0, 0.08]),
}


@dataclass
class Config(Settings):
    """Denoising takes the whole test pictures and tunes nothing. The other problems take their centres.

    Args:
        data: The pictures from which those for tuning are drawn, such as train400. By default they are made up.
        test_data: The test pictures, such as bsd68. By default they are split off `data`.
        kernels: An .npz file of blur kernels, such as levin09, which the pictures take in turn.
        validation: How many pictures tune the weights.
        side: The side of a centre.
        levels: The noise levels for denoising, out of 255.
        problems: Any of deblurring, inpainting and tomography.
        noise: The noise in deblurring and inpainting, out of 255.
        kept: The share of the pixels that inpainting sees, drawn at random.
        angles: The views in tomography.
        sinogram_noise: The noise there, for pixels in [0, 1] of length 1.
        tol: The tolerance of their solves.
        denoising_tol: That of denoising, which is far better conditioned.
        moves: The most steps of the search for the weights.
    """

    data: str | None = None
    test_data: str | None = None
    kernels: str | None = None
    validation: int = 12
    side: int = 96
    levels: list[float] = field(default_factory=lambda: [25.0])
    problems: list[str] = field(default_factory=lambda: list(_STARTS))
    noise: float = 2.55
    kept: float = 0.5
    angles: int = 30
    sinogram_noise: float = 0.25
    tol: float = 2e-3
    denoising_tol: float = 1e-2
    moves: int = 30


def _measured(name: str, images: Tensor, config: Config, generator: torch.Generator) -> Measured:
    shape, noise = images.shape[1:], config.noise / 255
    A: op.Operator
    if name == "deblurring":
        kernels = load_kernels(config.kernels, config)
        A = op.Convolution(kernels[torch.arange(len(images)) % len(kernels)], shape)
    elif name == "inpainting":
        A = op.Mask((torch.rand(images.shape, generator=generator) < config.kept).to(images.device))
        return Measured(images, A, A(with_noise(images, noise, generator)))
    else:
        A, noise = op.Radon(shape, torch.arange(config.angles) * 180 / config.angles), config.sinogram_noise
    return Measured(images, A, with_noise(A(images), noise, generator))


def _denoiser(noise: float, config: Config) -> Callable[[Tensor], Tensor]:
    prior = fn.LearnedPrior.pretrained(noise).to(config.device)
    return lambda y: ta.solve(ta.Composite(fn.SquaredL2(center=y[None]), prior), tol=config.denoising_tol).x[0]


def run(config: Config) -> dict[str, Any]:
    config.require_positive("side", "noise", "kept", "angles", "sinogram_noise", "tol", "denoising_tol")
    if unknown := [name for name in config.problems if name not in _STARTS]:
        raise InputError(f"problems must be among {', '.join(_STARTS)}, but got {unknown[0]}.")
    if not all(level > 0 for level in config.levels):
        raise InputError(f"levels must be positive, but got {config.levels}.")
    _, validation, test = pictures(config, config.data, config.test_data, config.validation, config.side)
    denoising, rows = [], []
    for level in progress(config.levels, config, "Denoising"):
        generator = config.generator(3)
        noisy = [with_noise(image, level / 255, generator) for image in test]
        denoising.append({"noise": level, "psnr": mean_psnr(_denoiser(level / 255, config), noisy, test)})
    for name in progress(config.problems, config, "Other problems"):
        tuning, case = (
            _measured(name, centres(images, config.side), config, config.generator(2 + i))
            for i, images in enumerate((validation, test))
        )
        terms: Any = zip((total_variation, learned_prior), _STARTS[name], strict=True)
        (theirs, tv), (ours, prior) = (
            tuned(term, start, tuning, case, config.tol, config.moves) for term, start in terms
        )
        gains = case.psnr(ours) - case.psnr(theirs)
        row = {f"tv_{key}": value for key, value in tv.items()} | prior
        rows.append({"problem": name, "images": len(gains), **row, "gain": gains.mean(), "least_gain": gains.min()})
    with figure(config, "gains") as axis:
        axis.bar([row["problem"] for row in rows], [float(row["gain"]) for row in rows])
        axis.set(ylabel="gain over total variation (dB)")
    return {"test_images": len(test), "denoising": denoising, "problems": rows}
