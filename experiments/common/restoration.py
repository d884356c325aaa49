"""What the experiments that restore images share: their pictures, crops and score."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from experiments.common.data import load_pictures
from experiments.common.settings import InputError, Settings
from experiments.common.training import split


def _discs(count: int, side: int, generator: torch.Generator) -> list[Tensor]:
    """Overlapping discs of every size, whose statistics are near those of photographs."""
    grid = torch.stack(torch.meshgrid(*(torch.linspace(0, 1, side),) * 2, indexing="ij"), -1)
    images = torch.zeros(count, side, side)
    for radius in 1 / torch.linspace(0.7, 15, 60):
        centres = torch.rand(count, 1, 1, 2, generator=generator)
        images = images.where((grid - centres).norm(dim=-1) > radius, torch.rand(count, 1, 1, generator=generator))
    return list(images)


def pictures(
    config: Settings, data: str | None, test_data: str | None, validation: int, crop: int
) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """Training, validation and test images in float32. With no `data` they are made up."""
    if data is None:
        images = _discs(6 * validation, 2 * crop, config.generator(1))
    else:
        images = [image.float() for image in load_pictures(data)]
    if small := [tuple(image.shape) for image in images if min(image.shape) < crop]:
        raise InputError(f"crop is {crop}, but {data} holds a picture of size {small[0]}.")
    rest, held_out = ([images[i].to(config.device) for i in part] for part in split(len(images), validation, config))
    if test_data is not None:
        return rest, held_out, [image.float().to(config.device) for image in load_pictures(test_data)]
    if len(rest) <= validation:
        raise InputError(f"{data} has too few pictures to spare {validation} for the test. Pass --test_data.")
    return rest[validation:], held_out, rest[:validation]


def crops(images: Sequence[Tensor], count: int, side: int, generator: torch.Generator) -> Tensor:
    """Random squares of random images, each turned and mirrored at random."""

    def below(limit: int) -> int:
        return int(torch.randint(limit, (), generator=generator))

    def one() -> Tensor:
        image = images[below(len(images))]
        top, left = (below(n - side + 1) for n in image.shape)
        square = image[top : top + side, left : left + side].rot90(below(4))
        return square.mT if below(2) else square

    return torch.stack([one() for _ in range(count)])


def centres(images: Sequence[Tensor], side: int) -> Tensor:
    """The square in the middle of each image."""
    if small := [tuple(image.shape) for image in images if min(image.shape) < side]:
        raise InputError(f"side is {side}, but there is a picture of size {small[0]}.")
    return torch.stack([x[(x.shape[0] - side) // 2 :, (x.shape[1] - side) // 2 :][:side, :side] for x in images])


def with_noise(image: Tensor, level: float, generator: torch.Generator) -> Tensor:
    """The image plus white Gaussian noise, neither clipped nor rounded."""
    return image + level * torch.randn(image.shape, generator=generator).to(image)


def psnr(estimate: Tensor, truth: Tensor) -> Tensor:
    """The peak signal-to-noise ratio in dB of each image, after clipping the estimate to [0, 1]."""
    return -10 * (estimate.clamp(0, 1) - truth).square().mean((-2, -1)).log10()


def log_error(estimate: Tensor, truth: Tensor, rim: int) -> Tensor:
    """A loss that follows the mean PSNR of crops, but for `rim` pixels at each edge. A flat crop can't dominate it."""
    error = (estimate - truth)[:, rim : truth.shape[1] - rim, rim : truth.shape[2] - rim]
    return (error.square().mean((1, 2)) + 5e-4).log().mean()


@torch.no_grad()
def mean_psnr(restore: Callable[[Tensor], Tensor], spoiled: Sequence[Tensor], images: Sequence[Tensor]) -> float:
    return float(torch.stack([psnr(restore(y), x) for y, x in zip(spoiled, images, strict=True)]).mean())
