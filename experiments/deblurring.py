"""Trains an unrolled ADMM to deblur, and sets it beside total variation with a tuned weight."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_admm as ta
from experiments.common import InputError, Settings, figure, progress
from experiments.common.data import load_arrays
from experiments.common.restoration import crops, log_error, pictures, psnr, with_noise
from experiments.common.training import Training, draw_curves, train
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.layers._filter_prior import FilterPrior

# At first the prior holds the image as firmly as the data would at this noise level.
_TRUST = 0.05


@dataclass
class Config(Training):
    """Deblurring with a known kernel, periodic edges and Gaussian noise. One network serves all kernels.

    Args:
        data: The training pictures, such as train400. By default they are made up.
        test_data: The test pictures, such as bsd68, which take the kernels in turn. By default they are split off.
        kernels: An .npz file of kernels, such as levin09. By default they are made up.
        validation: How many of the training pictures are held out.
        noise: The noise's standard deviation, out of 255.
        crop: The side of a training crop.
        stages: The network's stages.
        filters: The filters in each.
        size: Their side.
        group: How many filters share a shrinkage.
        tv_weights: The weights from which total variation gets its best, on the validation pictures.
        tv_tol: The tolerance to which it is solved.
    """

    data: str | None = None
    test_data: str | None = None
    kernels: str | None = None
    validation: int = 16
    noise: float = 2.55
    crop: int = 64
    stages: int = 6
    filters: int = 24
    size: int = 5
    group: int = 2
    tv_weights: list[float] = field(default_factory=lambda: [0.0005, 0.0007, 0.001, 0.0014, 0.002, 0.0028])
    tv_tol: float = 1e-3


class LearnedDeblur(ta.Layer):
    """`layer(y, kernel)`: stages of ADMM on ‖k ∗ x − y‖² plus a prior of learned filters."""

    event_ndim = (2, 2)

    def __init__(self, config: Config) -> None:
        thresholds = torch.logspace(-1.1, -1.4, config.stages).tolist()
        priors = [FilterPrior(config.filters, config.size, config.group, threshold) for threshold in thresholds]
        learn = ["penalty", "relaxation"]
        super().__init__(ta.Unrolled(ta.ADMM(penalty=1.0), config.stages, learn, per_stage={"prior": priors}))
        self.prior, self.gain = priors[-1], _TRUST / (config.noise / 255)

    def problem(self, y: Tensor, kernel: Tensor) -> ta.Constrained:
        return self.prior.problem(fn.LeastSquares(op.Convolution(self.gain * kernel, y.shape[1:]), self.gain * y), y)

    def output(self, x: tuple[Tensor, ...], y: Tensor, kernel: Tensor) -> Tensor:
        return x[0]


def load_kernels(path: str | None, config: Settings) -> Tensor:
    """The kernels, each with a sum of 1, padded about their centres to one size."""
    if path is None:
        found = list(torch.rand(4, 5, 5, generator=config.generator(4)) ** 6)
    else:
        found = [torch.from_numpy(k).float() for k in load_arrays(path).values() if k.dtype.kind in "uif"]
    if not found or not all(k.ndim == 2 and k.isfinite().all() and k.sum() > 0 for k in found):
        raise InputError(f"{path} must hold only finite kernels with two axes and a positive sum.")
    side = max(max(k.shape) for k in found)
    margins = [[m for n in k.shape[::-1] for m in (side // 2 - n // 2, side - n - side // 2 + n // 2)] for k in found]
    return torch.stack([pad(k / k.sum(), margin) for k, margin in zip(found, margins, strict=True)]).to(config.device)


def run(config: Config) -> dict[str, Any]:
    config.require_positive("noise", "crop", "stages", "filters", "size", "group", "tv_weights", "tv_tol")
    training, validation, test = pictures(config, config.data, config.test_data, config.validation, config.crop)
    kernels = load_kernels(config.kernels, config)
    try:
        layer = LearnedDeblur(config).to(config.device)
    except ValueError as error:
        raise InputError(str(error)) from None

    def observed(clean: Tensor, kernel: Tensor, generator: torch.Generator) -> Tensor:
        return with_noise(op.Convolution(kernel, clean.shape[1:])(clean), config.noise / 255, generator)

    def loss(generator: torch.Generator) -> Tensor:
        clean = crops(training, config.batch, config.crop, generator)
        kernel = kernels[torch.randint(len(kernels), (config.batch,), generator=generator)]
        return log_error(layer(observed(clean, kernel, generator), kernel), clean, 2)

    @torch.no_grad()
    def scores(restore: Callable[[Tensor, Tensor], Tensor], images: list[Tensor], offset: int) -> Tensor:
        generator = config.generator(offset)
        cases = [(image[None], kernels[i % len(kernels)]) for i, image in enumerate(images)]
        return torch.cat(
            [psnr(restore(observed(x, k, generator), k), x) for x, k in progress(cases, config, "Scoring")]
        )

    def total_variation(weight: float) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda y, kernel: ta.layers.Deblur(kernel, weight, tol=config.tv_tol)(y)

    results = train("deblurrer", layer, config, loss, lambda: float(scores(layer, validation, 2).mean()))
    tuning = {weight: float(scores(total_variation(weight), validation, 2).mean()) for weight in config.tv_weights}
    weight = max(tuning, key=tuning.__getitem__)
    ours, theirs = scores(layer, test, 3), scores(total_variation(weight), test, 3)
    with figure(config, "curves", columns=2) as axes:
        axes[1].axhline(tuning[weight], color="grey", label="tuned TV")
        draw_curves(axes, {"network": results}, "PSNR (dB)")
    return {
        "test_images": len(test),
        "blurred_psnr": scores(lambda y, kernel: y, test, 3).mean(),
        "tv_psnr": theirs.mean(),
        "psnr": ours.mean(),
        "least_gain": (ours - theirs).min(),
        "tv_weight": weight,
        "tv_tuning": [{"weight": weight, "validation": score} for weight, score in tuning.items()],
        **results,
    }
