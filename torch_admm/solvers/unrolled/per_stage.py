"""Gives each stage of an unrolled network its own copy of a part of the problem."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_admm._core.autodiff import forward_mode
from torch_admm._core.holding import substituted
from torch_admm._core.host import eager
from torch_admm._core.tensors import placed, real_dtype
from torch_admm._core.term import QuickModule, all_tensors, own_tensors, register, shallow_copy
from torch_admm.operators import Matrix
from torch_admm.problem import Composite, Constrained

Owner = TypeVar("Owner", bound=nn.Module)

_COMPOSITE = {"g": "block_list.0.function", "f": "block_list.1.function", "A": "block_list.1.operator"}
_MODULE_FIELDS = frozenset(vars(nn.Module()))


class Copies(QuickModule):
    """One module or tensor for each stage, under the stage's number."""

    def __init__(self, name: str, given: Any, stages: int) -> None:
        super().__init__()
        self.name = name
        if isinstance(given, list | tuple | nn.ModuleList | nn.ParameterList):
            if len(given) != stages:
                raise ValueError(f"per_stage[{name!r}] has {len(given)} entries, but there are {stages} stages.")
        elif isinstance(given, nn.Parameter) or (isinstance(given, nn.Module) and list(given.parameters())):
            # The last stage takes the original, which would otherwise be a parameter that nothing trains.
            given = [*(copy.deepcopy(given) for _ in range(stages - 1)), given]
        else:
            raise TypeError(
                f"per_stage[{name!r}] has nothing to learn, so its copies could never differ. Pass an nn.Parameter, "
                f"a module that holds one, or a list with one value for each stage, not {type(given).__name__}."
            )
        for stage, value in enumerate(given):
            if isinstance(value, nn.Module):
                self.add_module(str(stage), value)
            else:
                register(self, str(stage), value)

    def last(self) -> Any:
        stage = 0
        while hasattr(self, str(stage + 1)):
            stage += 1
        return self[stage]

    def __getitem__(self, stage: int) -> Any:
        return getattr(self, str(stage))


def copies(per_stage: Mapping[str, Any] | None, stages: int) -> nn.ModuleDict:
    """The `per_stage` argument, as a module."""
    if per_stage is not None and not (isinstance(per_stage, Mapping) and all(isinstance(k, str) for k in per_stage)):
        raise TypeError(f'per_stage must be a dict such as {{"prior": prior}}, but got {type(per_stage).__name__}.')
    table = nn.ModuleDict()
    for name, given in (per_stage or {}).items():
        # Not through `update`, which refuses a name such as "values" that a dict's own methods have.
        table._modules[name.replace(".", "__")] = Copies(name, given, stages)
    return table


def _aliases(owner: nn.Module) -> dict[str, str]:
    if isinstance(owner, Composite):
        return _COMPOSITE
    return {"blocks": "block_list"} if isinstance(owner, Constrained) else {}


def _replaced(owner: Owner, path: Sequence[str], value: Any, entry: Copies) -> Owner:
    head, *rest = *_aliases(owner).get(path[0], path[0]).split("."), *path[1:]
    twin, child, name = shallow_copy(owner), owner._modules.get(head), entry.name
    is_tensor = child is None and isinstance(getattr(owner, head, None), Tensor)
    if isinstance(child, Matrix) and not rest and isinstance(value, Tensor):
        twin._modules[head] = Matrix(value)
    elif child is not None and (rest or isinstance(value, nn.Module)):
        twin._modules[head] = _replaced(child, rest, value, entry) if rest else value
    elif is_tensor and not rest and isinstance(value, Tensor):
        twin = substituted(owner, head, value, entry.last())
    elif child is not None or is_tensor:
        kind = "a tensor" if child is None else "a module"
        raise TypeError(f"per_stage[{name!r}] does not fit: {type(owner).__name__}'s {path[0]} is {kind}.")
    else:
        hidden = ("solver", "block_list")
        parts = [*_aliases(owner), *own_tensors(owner), *(k for k in owner._modules if k not in hidden)]
        raise ValueError(f"per_stage names {name!r}, but {type(owner).__name__} has only {', '.join(parts) or 'none'}.")
    return twin


def staged(owner: Owner, table: nn.ModuleDict, stage: int) -> Owner:
    """A layer or a problem with one stage's copies in the places that they name."""
    for entry in table._modules.values():
        assert isinstance(entry, Copies)
        owner = _replaced(owner, entry.name.split("."), entry[stage], entry)
    return owner


def differ_in_weights(problem: Any, table: nn.ModuleDict) -> bool:
    """Whether the stages differ only in the terms' weights, each one number, so that they have one structure."""
    entries = [entry for entry in table._modules.values() if isinstance(entry, Copies)]
    if not (isinstance(problem, Composite) and eager()) or forward_mode():
        return False
    # A parametrized weight is not among a term's own tensors.
    names = [f"{part}.weight" for part in "fg" if "weight" in own_tensors(getattr(problem, part))]
    weights = all(not entry._modules and entry.name in names for entry in entries)
    numbers = (t.ndim == 0 and t.is_floating_point() for entry in entries for t in own_tensors(entry).values())
    return weights and all(numbers)


def with_weights(last: Constrained, table: nn.ModuleDict, stages: int) -> list[Constrained]:
    """Each stage's bound problem from the last one's, which spares each a check of all the data."""
    bound = [last] * stages
    for entry in table._modules.values():
        assert isinstance(entry, Copies)
        values = torch.stack([placed(entry[k], last.device, real_dtype(last.dtype)) for k in range(stages)])
        good = values.isfinite()
        last.finite = last.finite & good.all()
        for k, value in enumerate(torch.where(good, values, 0).unbind()[:-1]):
            bound[k] = _replaced(bound[k], entry.name.split("."), value, entry)
    for twin in bound[:-1]:
        _forget(twin, last, last.__dict__["_lease"].memos)
        twin.__dict__["_tensors"] = all_tensors(twin)
    return bound


def _forget(twin: nn.Module, original: nn.Module, memos: list[dict[Any, Any]]) -> None:
    """Give the parts of `twin` that are copies empty caches of their own."""
    if twin is not original:
        memos.append({})
        twin.__dict__.update(_memo=memos[-1], _constants={})
        for name, child in twin._modules.items():
            _forget(child, original._modules[name], memos)  # type: ignore[arg-type]


def _same(first: Any, second: Any) -> bool:
    """Whether two terms were made of the same objects, and so act alike."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, nn.Module):
        return _same(_parts(first), _parts(second))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_same(value, second[key]) for key, value in first.items())
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return isinstance(first, int | float | str) and first == second


def _parts(module: nn.Module) -> dict[str, Any]:
    settings = {name: value for name, value in module.__dict__.items() if name not in _MODULE_FIELDS}
    return {**settings, **own_tensors(module), **module._modules}


def share(problems: Sequence[Constrained], bound: Sequence[Constrained]) -> None:
    """Make the bound stages use the last one's terms where theirs are the same, so that each is factorised once."""
    last = bound[-1]
    layout = [x.shape for x in last.start()[0]]
    for stage, (problem, twin) in enumerate(zip(problems[:-1], bound[:-1], strict=True)):
        shapes = [x.shape for x in twin.start()[0]]
        if shapes != layout or twin.dtype != last.dtype:
            raise ValueError(
                f"Stage {stage} has variables of shapes {[tuple(s) for s in shapes]} in {twin.dtype}, but the last "
                f"stage has {[tuple(s) for s in layout]} in {last.dtype}. All stages must agree."
            )
        last.finite = last.finite & twin.finite
        for given, final, block, shared in zip(
            problem.blocks, problems[-1].blocks, twin.blocks, last.blocks, strict=True
        ):
            for part in ("function", "operator"):
                if _same(getattr(given, part), getattr(final, part)):
                    block._modules[part] = shared._modules[part]
