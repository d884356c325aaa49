"""Makes the private copy that a solve works on: one dtype, one device, one batch size, and only finite data."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_admm._core.autodiff import forward_mode
from torch_admm._core.holding import resolved
from torch_admm._core.host import eager, launch_bound, magnitude, on_host, readable, recorded, transformed
from torch_admm._core.sources import renew
from torch_admm._core.structure import Slot, Structure, cache_structure, cached_structure, library_only, structure_key
from torch_admm._core.tensors import WIDER, Shape, placed, real_dtype, total
from torch_admm._core.term import Datum, Term, all_modules, all_tensors, given_as, shallow_copy

Bound = TypeVar("Bound", bound=Any)

# A solve squares its data, and a factorisation cubes them, so float32 holds only samples whose norms lie between these.
_RANGE = (2.0**-28, 2.0**36)


def common_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """The floating-point dtype that PyTorch's promotion gives, in which a 0-d tensor only says real or complex.

    What was given as a list counts only where nothing else does.
    """
    dtypes: dict[bool, torch.dtype] = {}
    is_complex = False
    for tensor in tensors:
        dtype = tensor.dtype
        is_complex = is_complex or dtype.is_complex
        if tensor.ndim and (dtype.is_floating_point or dtype.is_complex):
            weak = given_as(tensor) == "list"
            known = dtypes.get(weak, dtype)
            dtypes[weak] = dtype if known == dtype else torch.promote_types(known, dtype)
    dtype = dtypes.get(False) or dtypes.get(True) or torch.get_default_dtype()
    return _complex(dtype) if is_complex else dtype


def _complex(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to solve in: half precision can't carry a solve."""
    return dtype if dtype in (torch.float64, torch.complex128, torch.complex64) else torch.float32


def out_of_range(tensor: Tensor, batched: bool) -> bool:
    """Whether a look that costs no wait finds a sample too large or too small to solve for in single precision."""
    if tensor.dtype not in WIDER or not (tensor.ndim and tensor.numel() and on_host(tensor)):
        return False
    rows = tensor.detach() if tensor.requires_grad else tensor
    if batched and tensor.shape[0] > 1:
        sizes = torch.linalg.vector_norm(rows := rows.reshape(len(tensor), -1), dim=1).tolist()
    else:
        sizes = [magnitude(rows)]
    if max(sizes) > _RANGE[1]:
        return True
    # A norm that has underflowed looks like that of zeros.
    return min(sizes) < _RANGE[0] and any(
        0 < size < _RANGE[0] for size in rows.abs().reshape(len(sizes), -1).sum(1).tolist()
    )


def within_range(tensor: Tensor) -> Tensor:
    """A batch in its working dtype, or in double precision if it is `out_of_range`."""
    tensor = tensor.to(working_dtype(tensor.dtype))
    return tensor.to(WIDER[tensor.dtype]) if out_of_range(tensor, True) else tensor


def never_widened(problem: Bound) -> Bound:
    """A copy that is solved in its data's precision, however large or small they are."""
    twin = shallow_copy(problem)
    twin.__dict__["_widens"] = False
    return twin


def slot(datum: Datum, dtype: torch.dtype) -> Slot:
    """How a datum joins a solve in `dtype`. Real data stay real, and masks and indices stay as they are."""
    tensor, declared = datum.tensor, datum.declared
    numeric = tensor.is_floating_point() or tensor.is_complex() or (declared and tensor.dtype != torch.bool)
    target = _complex(dtype) if tensor.is_complex() else real_dtype(dtype) if numeric else tensor.dtype
    return Slot(target, numeric and declared and tensor.layout == torch.strided, datum.batched, datum.may_be_infinite)


def screen(tensor: Tensor, batched: bool, infinite: bool = False, own: bool = False) -> tuple[Tensor, Tensor | None]:
    """`scrub`, with None for the flags where a look shows that all are good. Then the caller's `own` is not copied."""
    if on_host(tensor) and math.isfinite(magnitude(tensor)):
        return tensor if own else tensor.clone(), None
    return scrub(tensor, batched, infinite)


def scrub(tensor: Tensor, batched: bool, infinite: bool = False) -> tuple[Tensor, Tensor]:
    """A copy with zeros for the bad entries, and which samples (one flag if it is shared) had none."""
    if tensor.is_complex():
        parts, good = scrub(torch.view_as_real(tensor.resolve_conj()), batched, infinite)
        return torch.view_as_complex(parts), good
    clean = tensor.nan_to_num(0.0, float("inf"), float("-inf")) if infinite else tensor.nan_to_num(0.0, 0.0, 0.0)
    if launch_bound(tensor):
        same = clean == tensor
        return clean, same.all(tuple(range(batched, same.ndim))) if same.ndim > batched else same
    # Only a bad entry differs from zero after these, and a sum is much faster than a reduction of booleans.
    probe = tensor.detach().clamp(0, 0) if infinite else tensor.detach() - clean.detach()
    return clean, (total(probe) if batched else probe.sum() if probe.ndim else probe) == 0


def common_device(data: list[Datum]) -> torch.device:
    # PyTorch lets a 0-d tensor on the CPU meet any device, and lists and arrays never had one.
    placed = [d for d in data if d.tensor.device.type != "cpu" or (d.tensor.ndim and not given_as(d.tensor))]
    for datum in placed:
        if datum.tensor.device != placed[0].tensor.device:
            raise ValueError(
                f"{datum} is on {datum.tensor.device}, but {placed[0]} is on {placed[0].tensor.device}. "
                "Move them to one device."
            )
    return placed[0].tensor.device if placed else torch.device("cpu")


def _batch(data: list[Datum]) -> int:
    for datum in data:
        if datum.declared and datum.tensor.ndim > datum.ndim:
            raise ValueError(
                f"{datum} has shape {tuple(datum.tensor.shape)}, but may have at most {datum.ndim} axes here: "
                "a problem has exactly one batch axis."
            )
    batched = [datum for datum in data if datum.batched]
    for datum in batched:
        if datum.tensor.shape[0] != batched[0].tensor.shape[0]:
            raise ValueError(
                f"{datum} has {datum.tensor.shape[0]} samples, but {batched[0]} has {batched[0].tensor.shape[0]}."
            )
    return batched[0].tensor.shape[0] if batched else 1


def telling_tensors(term: Term, data: Iterable[Datum]) -> list[Tensor]:
    """The tensors of a term's data, as they count towards a dtype. Those in a black box make nothing complex."""
    tensors = [datum.tensor for datum in data]
    if not any([tensor.is_complex() for tensor in tensors]):  # noqa: C419
        return tensors
    inside = {id(t) for one in all_modules(term) if getattr(one, "_is_black_box", False) for t in all_tensors(one)}
    return [tensor.real if id(tensor) in inside else tensor for tensor in tensors]


def analyse(problem: Term, shapes: tuple[Shape, ...] = (), complex_valued: bool = False) -> Structure:
    """The problem's structure, after checking that its data agree in their batch size and device."""
    data = list(problem.data(0))
    batch, device = _batch(data), common_device(data)
    result_dtype = common_dtype(telling_tensors(problem, data))
    result_dtype = _complex(result_dtype) if complex_valued else result_dtype
    dtype = working_dtype(result_dtype)
    slots = tuple([slot(datum, dtype) for datum in data])
    return Structure(
        batch, dtype, result_dtype, device, shapes, Term.can_slice(problem), library_only(problem), slots, {}
    )


def _surveyed(problem: Bound) -> tuple[Bound, Structure, list[Tensor]]:
    """The problem with its tensors held in the ordinary ways, its structure, and those tensors."""
    tensors: list[Tensor] = []
    structure = cached_structure(key := structure_key(problem, tensors))
    if structure is None:
        if (ordinary := resolved(problem)) is not problem:
            return _surveyed(ordinary)
        structure, tensors = problem._analysed(), all_tensors(problem)
        cache_structure(key, structure)
    return problem, structure, tensors


def bind(problem: Bound) -> Bound:
    """A copy of a `Problem` with its `structure`, `batch`, dtypes, `device` and `finite` set, and its data to match."""
    renew(problem)
    problem, structure, tensors = _surveyed(problem)
    values, finite = _values(structure, tensors, problem._screened, problem.finite)
    if _needs_range(problem, structure, values):
        slots = tuple(one._replace(dtype=WIDER.get(one.dtype, one.dtype)) for one in structure.slots)
        structure = structure._replace(dtype=WIDER[structure.dtype], slots=slots, facts={})
        values, finite = _values(structure, tensors, problem._screened, problem.finite)
    twin, (batch, dtype, result_dtype, device) = problem.with_tensors(values), structure[:4]
    twin.__dict__.update(batch=batch, dtype=dtype, result_dtype=result_dtype, device=device)
    twin.__dict__.update(structure=structure, finite=finite, _screened=())
    return twin


def _needs_range(problem: Any, structure: Structure, values: Sequence[Tensor]) -> bool:
    """Whether to solve in double precision. Code of the user's may hold tensors that could not follow."""
    if not (
        structure.dtype in WIDER and structure.sliceable and structure.shapes and vars(problem).get("_widens", True)
    ):
        return False
    for value, (_, screened, batched, infinite) in zip(values, structure.slots, strict=True):
        if screened and value.ndim and not infinite and out_of_range(value, batched):
            return True
    return False


@functools.lru_cache(maxsize=64)
def _number(value: complex, dtype: torch.dtype, inference: bool) -> Tensor | None:
    """A number as a 0-d tensor that no one may change, or None if it is not finite."""
    return torch.scalar_tensor(value, dtype=dtype, device="cpu") if abs(value) <= torch.finfo(dtype).max else None


def _is_finite_number(tensor: Tensor, dtype: torch.dtype) -> bool:
    """Whether it is a Python number as `as_tensor` keeps one, which the host can screen with no launch and no wait."""
    number = type(tensor) is Tensor and not tensor.ndim and tensor.is_cpu and tensor.dtype == torch.float64
    if not (number and readable(tensor)) or tensor.requires_grad or recorded() or transformed() or forward_mode():
        return False
    return abs(tensor.numpy().item()) <= torch.finfo(dtype).max


def _values(
    structure: Structure, tensors: Sequence[Tensor], screened: Sequence[Tensor], earlier: Tensor | None
) -> tuple[list[Tensor], Tensor]:
    """The tensors as the structure wants them, and which samples are finite: in these, and `earlier`.

    A sample with NaN or ∞ in its data is solved with zeros in their place, and then discarded. Left in, they would
    turn its zero gradient into NaN in every shared parameter. Those that a layer has `screened` are not read again.
    """
    device, values = structure.device, []
    host = eager() and device.type == "cpu" and not forward_mode()
    if earlier is not None and earlier.shape == (structure.batch,) and earlier.device == device:
        finite = earlier
    else:
        finite = torch.ones(structure.batch, dtype=torch.bool, device=device)
        finite = finite if earlier is None else finite & earlier
    for given, (dtype, wanted, batched, infinite) in zip(tensors, structure.slots, strict=True):
        tensor = given
        if wanted and host and not (given.ndim or given.requires_grad) and type(given) is Tensor:
            number = _number(given.item(), dtype, torch.is_inference_mode_enabled())
            if number is not None:
                values.append(number)
                continue
        elif wanted and _is_finite_number(given, dtype):
            values.append(torch.full((), given.numpy().item(), dtype=dtype, device=device))
            continue
        if tensor.dtype != dtype or tensor.device != device:
            tensor = placed(tensor, device, dtype)
        for clean in screened:
            wanted = wanted and tensor is not clean
        if wanted:
            tensor, good = screen(tensor, batched, infinite, own=tensor is not given)
            finite = finite if good is None else finite & good
        values.append(tensor)
    return values, finite
