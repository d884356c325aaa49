"""Spares a layer the building of its problem at every call, for as long as its settings, shapes and dtypes last."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_admm._core.binding import surveyed
from torch_admm._core.structure import Structure, layer_shelf
from torch_admm._core.term import shallow_copy
from torch_admm.problem import Problem


class Blueprint(NamedTuple):
    """A problem without its data.

    Attributes:
        sources: For each of its tensors, which of the layer's tensors and inputs it is, or a number that is its own.
    """

    skeleton: Problem
    structure: Structure
    sources: tuple[int | Tensor, ...]


def _drawn(problem: Problem, given: Sequence[Tensor]) -> Blueprint | None:
    problem, structure, tensors = surveyed(problem)
    places = {id(tensor): place for place, tensor in enumerate(given)}
    sources = tuple(places.get(id(tensor), tensor) for tensor in tensors)
    if len(places) < len(given) or any(isinstance(t, Tensor) and (t.ndim or not t.is_cpu) for t in sources):
        return None
    return Blueprint(problem.with_tensors([torch.empty(0)] * len(tensors), cache=False), structure, sources)


def prefilled(layer: nn.Module, inputs: Sequence[Tensor], build: Callable[..., Any]) -> Problem | None:
    """What `build(*inputs)` would give, fit only to be bound at once. None if the layer has no blueprint."""
    given: list[Tensor] = []
    if (store := layer_shelf(layer, inputs, given)) is None:
        return None
    if "blueprint" not in store:
        store["blueprint"] = _drawn(build(*inputs), given)
    if (blueprint := store["blueprint"]) is None:
        return None
    problem = shallow_copy(blueprint.skeleton)
    tensors = [given[source] if type(source) is int else source for source in blueprint.sources]
    problem.__dict__["_surveyed"] = (blueprint.structure, tensors)
    return problem
