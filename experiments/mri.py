"""Simulated multi-coil MRI: an unrolled ADMM, beside tuned total variation, wavelets and the learned prior.

The pictures are photographs with a made-up phase, and not scans. The coils and the noise are made up too.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torch_admm as ta
from experiments.common import InputError, figure
from experiments.common.regularisers import Measured, learned_prior, total_variation, tuned, wavelets
from experiments.common.restoration import centres, crops, log_error, pictures
from experiments.common.training import Training, draw_curves, train
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.layers._filter_prior import FilterPrior

# The data's weight against the first penalty, and the share of the rows, about frequency zero, that are always kept.
_GAIN, _CENTRE = 3.0, 0.08


@dataclass
class Config(Training):
    """Cartesian undersampling, with other random rows for each picture.

    Args:
        data: The training pictures, such as train400. By default they are made up.
        test_data: The test pictures, such as bsd68. By default they are split off `data`.
        validation: How many of the training pictures are held out. They tune the other methods too.
        side: The side of a picture: a random crop in training, and otherwise the centre.
        coils: The number of coils.
        acceleration: One row of frequencies in this many is measured.
        noise: The standard deviation of the complex noise, for magnitudes in [0, 1].
        stages: The network's stages.
        filters: The filters in each.
        size: Their side.
        group: How many filters share a shrinkage.
        tol: The tolerance to which the other methods are solved.
        moves: The most steps of the search for their weights.
    """

    data: str | None = None
    test_data: str | None = None
    validation: int = 8
    side: int = 64
    coils: int = 4
    acceleration: float = 4.0
    noise: float = 0.01
    stages: int = 6
    filters: int = 24
    size: int = 5
    group: int = 2
    tol: float = 2e-3
    moves: int = 30


class Reconstruction(ta.Layer):
    """`layer(b, mask)`: stages of ADMM on ‖mask · FFT(maps · x) − b‖² plus a prior of learned filters."""

    event_ndim = (3, 3)

    def __init__(self, config: Config, maps: Tensor) -> None:
        thresholds = torch.logspace(-1.0, -1.5, config.stages).tolist()
        priors = [FilterPrior(config.filters, config.size, config.group, threshold) for threshold in thresholds]
        learn = ["penalty", "relaxation"]
        super().__init__(ta.Unrolled(ta.ADMM(penalty=1.0), config.stages, learn, per_stage={"prior": priors}))
        self.prior, self.coils = priors[-1], op.Coils(maps)

    def problem(self, b: Tensor, mask: Tensor) -> ta.Constrained:
        A = op.Mask(mask) @ op.FFT(b.shape[-2:]) @ self.coils
        return self.prior.problem(fn.LeastSquares(_GAIN * A, _GAIN * b), A.adjoint(b))

    def output(self, x: tuple[Tensor, ...], b: Tensor, mask: Tensor) -> Tensor:
        return x[0]


def _grid(side: int) -> Tensor:
    """Each pixel's place, as a complex number in the square from −1 − i to 1 + i."""
    line = torch.linspace(-1, 1, side)
    return line + 1j * line[:, None]


def coil_maps(count: int, side: int) -> Tensor:
    """Coils on a ring about the picture, whose fields fall with distance. Their squares add up to 1."""
    fields = 1 / (_grid(side) - 1.6 * torch.exp(2j * math.pi * torch.arange(count) / count)[:, None, None])
    return fields / torch.linalg.vector_norm(fields, dim=0)


def row_masks(count: int, side: int, acceleration: float, generator: torch.Generator) -> Tensor:
    """`(count, 1, side, 1)`: the lowest frequencies, and random others with a chance that falls with the frequency."""
    frequency = torch.fft.fftfreq(side).abs()
    keys = torch.rand(count, side, generator=generator) * frequency * (frequency > _CENTRE / 2)
    return (keys.argsort(1).argsort(1) < math.ceil(side / acceleration))[:, None, :, None]


def run(config: Config) -> dict[str, Any]:
    config.require_positive("side", "coils", "acceleration", "noise", "stages", "filters", "size", "group", "tol")
    training, *held_out = pictures(config, config.data, config.test_data, config.validation, config.side)
    side, maps = config.side, coil_maps(config.coils, config.side).to(config.device)
    try:
        layer = Reconstruction(config, maps).to(config.device)
    except ValueError as error:
        raise InputError(str(error)) from None

    def scan(magnitudes: Tensor, generator: torch.Generator) -> tuple[Measured, Tensor]:
        grid, shares = _grid(side), torch.randn(len(magnitudes), 3, 1, 1, generator=generator, dtype=torch.complex64)
        phase = (shares * torch.stack([math.pi + 0 * grid, grid, grid**2 / 2])).real.sum(1)
        x = torch.polar(magnitudes, phase.to(magnitudes))
        mask = row_masks(len(x), side, config.acceleration, generator).to(x.device)
        A = op.Mask(mask) @ op.FFT((side, side)) @ op.Coils(maps)
        noise = torch.randn(len(x), *maps.shape, generator=generator, dtype=x.dtype).to(x.device)
        return Measured(x, A, A(x) + mask * config.noise * noise), mask

    def loss(generator: torch.Generator) -> Tensor:
        case, mask = scan(crops(training, config.batch, side, generator), generator)
        return log_error(layer(case.b, mask).abs(), case.pictures.abs(), 0)

    (validation, rows), (test, test_rows) = (
        scan(centres(images, side), config.generator(2 + i)) for i, images in enumerate(held_out)
    )
    record = train("network", layer, config, loss, lambda: float(validation.psnr(layer(validation.b, rows)).mean()))
    with torch.no_grad():
        ours = test.psnr(layer(test.b, test_rows))
    methods = [{"method": "zero filling", "psnr": test.psnr(test.A.adjoint(test.b)).mean()}]
    for term, start in ((wavelets, [0.003]), (total_variation, [0.002]), (learned_prior, [0.002, 0.08])):
        x, result = tuned(term, start, validation, test, config.tol, config.moves)
        methods.append({"method": term.__name__, **result, "network_wins": (ours > test.psnr(x)).sum()})
    with figure(config, "curves", columns=2) as axes:
        draw_curves(axes, {"network": record}, "PSNR (dB)")
    return {"test_images": len(ours), "psnr": ours.mean(), "others": methods, **record}
