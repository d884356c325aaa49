"""Makes the private copy that a solve works on: one dtype, one device, one batch size, and only finite data."""

from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor

from torch_admm._core.tensors import total
from torch_admm._core.term import Datum, Term

Bound = TypeVar("Bound", bound=Term)


def common_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """The floating-point dtype that PyTorch's promotion gives, in which a 0-d tensor only says real or complex."""
    dtype, is_complex = None, False
    for tensor in tensors:
        is_complex = is_complex or tensor.is_complex()
        if tensor.ndim and (tensor.is_floating_point() or tensor.is_complex()):
            dtype = tensor.dtype if dtype is None or dtype == tensor.dtype else torch.promote_types(dtype, tensor.dtype)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    return _complex(dtype) if is_complex else dtype


def _complex(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to solve in: half precision can't carry a solve."""
    return dtype if dtype in (torch.float64, torch.complex128, torch.complex64) else torch.float32


def scrub(tensor: Tensor, batched: bool, infinite: bool = False) -> tuple[Tensor, Tensor]:
    """The tensor with zeros for its bad entries, and which samples (one flag if it is shared) had none."""
    clean, probe = _scrubbed(tensor, batched, infinite)
    return clean, probe == 0


def _scrubbed(tensor: Tensor, batched: bool, infinite: bool) -> tuple[Tensor, Tensor]:
    """`scrub`, with 0 for a good sample and NaN or ∞ for a bad one."""
    if tensor.is_complex():
        parts, probe = _scrubbed(torch.view_as_real(tensor.resolve_conj()), batched, infinite)
        return torch.view_as_complex(parts), probe
    clean = tensor.nan_to_num(0.0, float("inf"), float("-inf")) if infinite else tensor.nan_to_num(0.0, 0.0, 0.0)
    # Only a bad entry differs from zero after these, and a sum is much faster than a reduction of booleans.
    probe = tensor.detach().clamp(0, 0) if infinite else tensor.detach() - clean.detach()
    return clean, total(probe) if batched else probe.sum() if probe.ndim else probe


def _device(data: list[Datum]) -> torch.device:
    # PyTorch lets a 0-d tensor on the CPU meet any device.
    placed = [datum for datum in data if datum.tensor.ndim or datum.tensor.device.type != "cpu"]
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


def bind(problem: Bound, complex_valued: bool = False) -> Bound:
    """A copy with `batch`, `dtype`, `result_dtype`, `device` and `finite` set, and its data cast to match.

    A sample with NaN or ∞ in its data is solved with zeros in their place, and then discarded. Left in, they would
    turn its zero gradient into NaN in every shared parameter.
    """
    data = list(problem.data(0))
    batch, device = _batch(data), _device(data)
    result_dtype = common_dtype(datum.tensor for datum in data)
    result_dtype = _complex(result_dtype) if complex_valued else result_dtype
    dtype = working_dtype(result_dtype)
    real = torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
    probes: list[Tensor] = []

    def cast(datum: Datum) -> Tensor:
        tensor = datum.tensor
        numeric = tensor.is_floating_point() or tensor.is_complex() or (datum.declared and tensor.dtype != torch.bool)
        target = dtype if tensor.is_complex() else real if numeric else tensor.dtype
        if tensor.dtype != target or tensor.device != device:
            tensor = tensor.to(device, target, non_blocking=device.type != "cpu")
        if numeric and datum.declared and tensor.layout == torch.strided:
            tensor, probe = _scrubbed(tensor, datum.batched, datum.may_be_infinite)
            probes.append(probe)
        return tensor

    twin = problem.mapped(0, cast)
    finite = sum(probes, torch.zeros(batch, dtype=real, device=device)) == 0
    if (earlier := getattr(problem, "finite", None)) is not None:
        finite = finite & earlier
    twin.__dict__.update(batch=batch, dtype=dtype, result_dtype=result_dtype, device=device, finite=finite)
    return twin
