"""Keeps the splitting of a problem that is stated again and again, so that a later statement only binds its values.

What is kept is the split problem without its tensors, and a recipe that computes those from the statement's.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.overrides import has_torch_function

from torch_admm._core.autodiff import forward_mode
from torch_admm._core.host import eager
from torch_admm._core.structure import library_only
from torch_admm._core.term import Term, all_modules, all_tensors
from torch_admm.modelling.description import NO_SETTING, Description, is_plain
from torch_admm.modelling.forms import Form, Reader
from torch_admm.modelling.graph import Value
from torch_admm.modelling.numbers import Numbers
from torch_admm.modelling.space import Program
from torch_admm.modelling.tape import Recipe, Tape

_MOST_STRUCTURES, _MOST_BYTES = 128, 2**27
_NOTHING = torch.empty(0, device="cpu")
# Splits a statement, with the modules that a function gives in the place of its own.
Splitter = Callable[[Callable[[nn.Module], nn.Module] | None], Form]


class Lowered(NamedTuple):
    """A split problem, and what it takes to read its solution.

    Attributes:
        form: Gives the pieces too, which only multipliers and advice need. It may split the problem to get them.
        urgent: Whether the multipliers can't wait for the data to change.
    """

    problem: Term
    numbers: Numbers
    constant: Value
    reader: Reader
    form: Callable[[], Form]
    urgent: bool = False

    @classmethod
    def of(cls, form: Form) -> "Lowered":
        return cls(form.problem, form.space.numbers, form.constant, form.reader, lambda: form, form.duals_read_data)


class _Skeleton(NamedTuple):
    """A module without its tensors, and the recipe for those and for any further results."""

    module: Term
    recipe: Recipe
    tensors: int

    def filled(self, inputs: Sequence[Tensor]) -> tuple[Term, list[Tensor]] | None:
        if (found := self.recipe(inputs)) is None:
            return None
        return self.module.with_tensors(found[: self.tensors], cache=False), found[self.tensors :]


class _Kept(NamedTuple):
    """A form without values.

    Attributes:
        constant: The form's, if that is no tensor.
        results: The names of the recipe's further results.
        unexpanded: That of a quadratic program's objective, which is made only if its solver asks.
    """

    problem: _Skeleton
    reader: Reader
    constant: Value
    results: tuple[str, ...]
    unexpanded: _Skeleton | None

    def bound(self, description: Description, numbers: Numbers, split: Splitter) -> Lowered | None:
        if (found := self.problem.filled(description.tensors)) is None:
            return None
        problem, results = found[0], dict(zip(self.results, found[1], strict=True))
        problem.__dict__["finite"] = results.get("finite")
        if self.unexpanded is not None:
            problem.__dict__["unexpanded"] = partial(_module_of, self.unexpanded, description.tensors)
        return Lowered(
            problem, numbers, results.get("constant", self.constant), self.reader, _later(description, split)
        )


def _module_of(skeleton: _Skeleton, inputs: Sequence[Tensor]) -> Term:
    found = skeleton.filled(inputs)
    assert found is not None
    return found[0]


def _later(description: Description, split: Splitter) -> Callable[[], Form]:
    """The splitting of the data as they are now, for a solution does not change with them."""
    copies, grad = (
        {id(t): t.clone().requires_grad_(t.requires_grad) for t in description.tensors},
        torch.is_grad_enabled(),
    )
    modules: dict[nn.Module, nn.Module] = {
        module: cast(Term, module).with_tensors([copies[id(t)] for t in all_tensors(module)], cache=False)
        for module in description.modules
    }

    def run() -> Form:
        with torch.set_grad_enabled(grad):
            return split(lambda module: modules.get(module, module))

    return cache(partial(_eagerly, run))


def _eagerly(split: Callable[[], Form]) -> Form:
    """Under a trace or a transform no number is read, and the pieces would not be those that were solved."""
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(_eagerly)(split)
    if eager():
        return split()
    # Each thread has its own.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(split).result()


def _skeleton(module: Term, tape: Tape, results: Sequence[Tensor] = (), guarded: bool = True) -> _Skeleton | None:
    tensors = all_tensors(module)
    recipe = tape.recipe([*tensors, *results], guarded)
    if recipe is None or not library_only(module):
        return None
    bare, blank = module.with_tensors([_NOTHING] * len(tensors), cache=False), vars(nn.Module())
    for part in all_modules(bare):
        # The copy shares its tables of hooks with the user's module.
        fields = part.__dict__
        fields.update({name: blank[name] for name in blank if "hook" in name})
        for name in ("_sources", "_tensors", "finite", "unexpanded"):
            fields.pop(name, None)
        settings = (fields[name] for name in fields.keys() - NO_SETTING)
        # A program's graph has no data: they are in its modules.
        if type(part) is not Program and not all(_is_fixed(value, tape) for value in settings):
            return None
    return _Skeleton(bare, recipe, len(tensors))


def _is_fixed(value: object, tape: Tape) -> bool:
    if isinstance(value, list):
        return all(map(is_plain, value))
    return tape.is_constant(value) if isinstance(value, Tensor) else is_plain(value)


def _recorded(inputs: Sequence[Tensor], split: Splitter) -> tuple[Form, _Kept | None]:
    with Tape(inputs) as tape:
        form = split(None)
        unexpanded = getattr(form.problem, "unexpanded", None)
        objective = None if unexpanded is None else unexpanded()
    named = {"constant": form.constant, "finite": vars(form.problem).get("finite")}
    results = {name: value for name, value in named.items() if isinstance(value, Tensor)}
    problem = _skeleton(form.problem, tape, list(results.values()))
    second = None if objective is None else _skeleton(objective, tape, guarded=False)
    if problem is None or form.duals_read_data or (second is None and objective is not None):
        return form, None
    return form, _Kept(problem, form.reader, None if "constant" in results else form.constant, tuple(results), second)


@dataclass
class _Structure:
    """What is known of the statements with one description.

    Attributes:
        misses: How many of them in a row had to be split.
        size: About the bytes that the description and `kept` hold.
    """

    size: int
    kept: _Kept | None = None
    misses: int = 0


_structures: dict[Hashable, _Structure] = {}
_lock = threading.Lock()


def _store(key: tuple[object, ...], kept: _Kept | None, misses: int) -> None:
    """The oldest structures make room."""
    size = sum(len(part) if type(part) is bytes else 32 for part in key)
    if kept is not None:
        size = 2 * size + sum(one.recipe.size for one in (kept.problem, kept.unexpanded) if one is not None)
    with _lock:
        _structures.pop(key, None)
        _structures[key] = _Structure(size, kept, misses) if size <= _MOST_BYTES // 2 else _Structure(0, None, misses)
        while len(_structures) > _MOST_STRUCTURES or sum(one.size for one in _structures.values()) > _MOST_BYTES:
            del _structures[next(iter(_structures))]


def can_keep() -> bool:
    """Whether nothing watches or changes torch's operations, which a recipe would pass by."""
    return eager() and not forward_mode() and not has_torch_function((_NOTHING,))


def lowered(description: Description, settings: Sequence[Hashable], numbers: Numbers, split: Splitter) -> Lowered:
    """The split problem, by the kept recipe if there is one whose guards hold. `settings` are all else that counts."""
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    key = (*modes, *settings, *description.key)
    try:
        known = _structures.get(key)
    except TypeError:
        return Lowered.of(split(None))
    if known is None:
        if is_plain(key):
            _store(key, None, 1)
        return Lowered.of(split(None))
    if known.kept is not None and (found := known.kept.bound(description, numbers, split)) is not None:
        known.misses = 0
        return found
    known.misses = misses = known.misses + 1
    # Recording is slower than splitting, so it is tried ever more rarely where it does not help.
    if misses < 2 or misses & (misses - 1):
        return Lowered.of(split(None))
    form, kept = _recorded(description.tensors, split)
    _store(key, kept or known.kept, misses)
    return Lowered.of(form)
