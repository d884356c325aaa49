"""A torchvision classifier with a total-variation layer after its first convolution, beside the same one without."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torchvision.transforms import v2

import torch_admm as ta
from experiments.common import InputError, figure
from experiments.common.data import load_images
from experiments.common.settings import expanded
from experiments.common.training import Training, draw_curves, split, train


@dataclass
class Config(Training):
    """Classification of noisy images. A fifth of them is the test set, and a tenth validates.

    Args:
        data: Labelled pictures, such as yaleb10, or with `dataset` its root. By default scikit-learn's digits.
        dataset: The name of a class of `torchvision.datasets`, such as CIFAR10. Its training part is used.
        download: Whether torchvision may fetch that data set.
        images: The most images to use.
        model: The name of a torchvision classifier. It starts from random weights.
        blocks: Keep only this many blocks of each stage of a ShuffleNet or a ResNet, which then trains sooner.
        side: The side to which images are resized.
        noise: The standard deviation of the noise that is added to them, for pixels in [0, 1].
        stages: The stages of the total-variation layer.
        weight: Its first weight, which each channel then learns.
        seeds: Run once with each of these as `seed`, which draws the split, the noise and the first weights.
    """

    data: str | None = None
    dataset: str | None = None
    download: bool = False
    images: int = 10_000
    model: str = "shufflenet_v2_x0_5"
    side: int = 48
    noise: float = 0.1
    stages: int = 3
    weight: float = 0.05
    seeds: list[int] | None = None
    blocks: int | None = None


def _torchvision_set(config: Config) -> Any:
    names = {name.lower(): name for name in torchvision.datasets.__all__}
    if str(config.dataset).lower() not in names:
        raise InputError(f"dataset must be a class of torchvision.datasets, such as MNIST, but got {config.dataset}.")
    kind = getattr(torchvision.datasets, names[str(config.dataset).lower()])
    offered = {"root": str(expanded(config.data or "data")), "download": config.download}
    try:
        return kind(**{key: value for key, value in offered.items() if key in inspect.signature(kind).parameters})
    except (RuntimeError, OSError, TypeError) as error:
        raise InputError(f"Can't open {config.dataset}: {error} Pass its root as --data, or --download true.") from None


def _labelled(config: Config) -> tuple[Tensor, Tensor]:
    """`(count, 3, side, side)` images in [0, 1], and their classes from 0."""
    if config.dataset is not None:
        items = _torchvision_set(config)
    elif config.data is not None:
        pixels, labels = load_images(config.data)
        if labels is None:
            raise InputError(f"{config.data} has no labels. Give each class a folder, or the .npz an array `labels`.")
        items = torch.utils.data.TensorDataset(pixels[:, None], labels)
    else:
        from sklearn.datasets import load_digits

        digits = load_digits()
        items = torch.utils.data.TensorDataset(torch.tensor(digits.images[:, None] / 16), torch.tensor(digits.target))
    shape = (config.side, config.side)
    prepare = v2.Compose([v2.ToImage(), v2.RGB(), v2.ToDtype(torch.float32, scale=True), v2.Resize(shape)])
    chosen = [items[i] for i in torch.randperm(len(items), generator=config.generator(1))[: config.images].tolist()]
    try:
        classes = torch.tensor([int(label) for _, label in chosen]).unique(return_inverse=True)[1]
    except (TypeError, ValueError):
        raise InputError(f"{config.dataset} does not give each image one class.") from None
    return torch.stack([prepare(image) for image, _ in chosen]), classes


def _classifier(config: Config, classes: int, smoothed: bool) -> nn.Module:
    """The model, with the same random weights whether or not it has the layer."""
    if config.model not in torchvision.models.list_models(torchvision.models):
        raise InputError(f"model must name a torchvision classifier, such as resnet18, but got {config.model}.")
    torch.manual_seed(config.seed)
    model = torchvision.models.get_model(config.model, weights=None, num_classes=classes)
    if config.blocks is not None:
        config.require_positive("blocks")
        stages = [stage for name, stage in model.named_children() if name.startswith(("stage", "layer"))]
        if not stages:
            raise InputError(f"blocks must be null for {config.model}, which is neither a ShuffleNet nor a ResNet.")
        for stage in stages:
            del stage[config.blocks :]
    if smoothed:
        name, stem = next(pair for pair in model.named_modules() if isinstance(pair[1], nn.Conv2d))
        weight = nn.Parameter(torch.full((stem.out_channels, 1, 1), config.weight))
        network = ta.Unrolled(ta.ADMM(penalty=2.0), config.stages, ["penalty", "relaxation"])
        model.set_submodule(name, nn.Sequential(stem, ta.layers.TVDenoise(weight, solver=network)))
    return model.to(config.device)


def _compare(config: Config) -> dict[str, Any]:
    images, labels = (part.to(config.device) for part in _labelled(config))
    tenth = len(images) // 10
    training, held_out = split(len(images), 3 * tenth, config)
    validation, test = held_out[:tenth], held_out[tenth:]
    spoil = v2.Compose([v2.GaussianNoise(sigma=config.noise, clip=False), v2.Normalize([0.5], [0.25])])
    shift = v2.RandomCrop(config.side, padding=config.side // 16, padding_mode="edge")
    torch.manual_seed(config.seed)
    noisy = spoil(images)

    def fit(name: str, smoothed: bool) -> dict[str, Any]:
        model = _classifier(config, int(labels.max()) + 1, smoothed)

        def loss(generator: torch.Generator) -> Tensor:
            batch = training[torch.randint(len(training), (config.batch,), generator=generator)]
            inputs = spoil(torch.stack([shift(image) for image in images[batch]]))
            return nn.functional.cross_entropy(model(inputs), labels[batch])

        @torch.no_grad()
        def accuracy(index: Tensor) -> float:
            guesses = torch.cat([model(noisy[part]).argmax(1) for part in index.split(256)])
            return float((guesses == labels[index]).float().mean())

        record = train(name, model, config, loss, lambda: accuracy(validation))
        return {"accuracy": accuracy(test), **record}

    runs = {"plain": fit("plain", False), "with_layer": fit("with_layer", True)}
    with figure(config, "curves", columns=2) as axes:
        draw_curves(axes, runs, "accuracy")
    return {"test_images": len(test), **runs}


def run(config: Config) -> dict[str, Any]:
    config.require_positive("images", "side", "stages", "weight", "noise")
    if config.seeds is None:
        return _compare(config)
    if len(set(config.seeds)) < max(len(config.seeds), 2) or min(config.seeds) < 0:
        raise InputError(f"seeds must be null, or two or more different numbers from 0, but got {config.seeds}.")
    runs = [_compare(replace(config, seed=s, seeds=None, output=str(config.folder / f"seed{s}"))) for s in config.seeds]
    names = ("plain", "with_layer")
    accuracies = torch.tensor([[one[name]["accuracy"] for name in names] for one in runs])
    gains = accuracies.diff()
    with figure(config, "accuracy") as axis:
        axis.plot(names, accuracies.T, marker="o")
        axis.set(ylabel="test accuracy of each seed")
    return {
        "test_images": runs[0]["test_images"],
        **{
            name: {"accuracy": mean, "parameters": runs[0][name]["parameters"]}
            for name, mean in zip(names, accuracies.mean(0), strict=True)
        },
        "gain": gains.mean(),
        "gain_standard_error": gains.std() / len(runs) ** 0.5,
        "runs": [
            {"seed": seed, "model": name, "last_loss": one[name]["loss"][-1], **one[name]}
            for seed, one in zip(config.seeds, runs, strict=True)
            for name in names
        ],
    }
