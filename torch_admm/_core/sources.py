"""Where a module's data came from, so that no solve runs on values that have since changed there.

An array is copied again, and a tensor that was computed from parameters raises. A copy or a pickle of the module has
its own data, and so keeps no source.
"""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torch_admm._core.host import eager, on_host, readable
from torch_admm._core.internals import base_of, version_of
from torch_admm._core.precision import within_solve

_LEAVES = "torch_admm.leaves"
# A stamp keeps about this many entries of a larger tensor.
_KEPT = 256


class Source(Protocol):
    def renew(self, owner: Any, name: str, tensor: Tensor) -> None:
        """Bring the owner's `tensor`, or what follows from it, up to date. Raise if that can't be done."""


class _Local:
    """What a copy or a pickle holds None for."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()


class _Sources(_Local):
    def __init__(self, entries: tuple[tuple[str, Tensor, Source], ...]) -> None:
        self.entries = entries


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second) or np.array_equal(first, second, equal_nan=first.dtype.kind in "fc")


class ArrayCopy(_Local):
    """The array that a tensor was copied from. Shared memory would let `load_state_dict` overwrite the user's array."""

    def __init__(self, array: Any, tensor: Tensor) -> None:
        self.array, self.version = array, version_of(tensor)

    def entries(self) -> np.ndarray:
        return np.asarray(self.array)

    def is_ahead_of(self, tensor: Tensor) -> bool:
        """Whether the array has changed. A tensor that was itself given other values no longer follows it."""
        return (
            version_of(tensor) == self.version and tensor.is_cpu and not _same(self.entries(), tensor.numpy(force=True))
        )

    def renew(self, owner: nn.Module, name: str, tensor: Tensor) -> None:
        if self.is_ahead_of(tensor):
            np.copyto(tensor.numpy(force=True), self.entries())
            torch.autograd.graph.increment_version(tensor)
            self.version = version_of(tensor)


class SparseCopy(ArrayCopy):
    """The SciPy matrix whose stored entries, row by row, a tensor was copied from."""

    def __init__(self, array: Any, tensor: Tensor) -> None:
        super().__init__(array, tensor)
        rows = self._by_rows()
        self.pattern = rows.indptr, rows.indices

    def _by_rows(self) -> Any:
        rows = self.array.tocsr(copy=True)
        rows.sum_duplicates()
        return rows

    def entries(self) -> np.ndarray:
        rows = self._by_rows()
        if not all(map(np.array_equal, self.pattern, (rows.indptr, rows.indices))):
            raise RuntimeError(
                "A sparse matrix has gained or lost entries since it was given. State the problem again."
            )
        return rows.data


def following(tensor: Tensor, array: Any) -> Tensor:
    """`tensor`, with a note that it holds a copy of the entries of a NumPy array or a SciPy matrix."""
    if not eager() or within_solve():
        return tensor
    if tensor.is_inference():
        # It must count its versions.
        with torch.inference_mode(False):
            tensor = tensor.clone()
    tensor.__dict__["_copy_of"] = (ArrayCopy if isinstance(array, np.ndarray) else SparseCopy)(array, tensor)
    return tensor


def _copy_of(tensor: Tensor) -> ArrayCopy | None:
    return tensor.__dict__.get("_copy_of")


def _leaves(root: torch.autograd.graph.Node) -> list[Tensor]:
    """The leaves of a graph. Its root keeps them, so that a loop of solves does not walk its whole past each time."""
    found: list[Tensor] = []
    seen, stack = {root}, [root]
    while stack:
        node = stack.pop()
        if (known := node.metadata.get(_LEAVES)) is not None:  # type: ignore[attr-defined]
            found += known
        elif below := node.next_functions:
            new = {one for one, _ in below if one is not None} - seen
            seen |= new
            stack += new
        elif hasattr(node, "variable"):
            found.append(node.variable)
    root.metadata[_LEAVES] = found = list(set(found))  # type: ignore[index]
    return found


class _Computed:
    """The parameters that a tensor was computed from, as they were when a module got it."""

    def __init__(self, root: torch.autograd.graph.Node) -> None:
        self.stamps, self.differentiated = [Stamp(leaf) for leaf in _leaves(root)], False
        root.register_prehook(self._note_backward)

    def _note_backward(self, gradients: tuple[Tensor | None, ...]) -> None:
        # Only from now on is a step likely enough to be worth a wait for the device.
        self.differentiated = True

    def renew(self, owner: nn.Module, name: str, tensor: Tensor) -> None:
        for stamp in self.stamps:
            if stamp.changed(waits=self.differentiated):
                raise RuntimeError(
                    f"Data of shape {tuple(tensor.shape)} were computed from a tensor of shape "
                    f"{tuple(stamp.tensor.shape)} that has since changed, as after an optimiser's step, so the problem "
                    "holds their old values. State it in a Layer's problem method, or compute them and state it again "
                    "after each step. To keep the old values, detach them."
                )


def add_source(module: nn.Module, name: str, source: Source) -> None:
    """Have `renew` consult `source` for as long as the module holds the buffer that is now its `name`."""
    known, tensor = module.__dict__.get("_sources"), module._buffers.get(name)
    if tensor is not None and eager() and not within_solve():
        module.__dict__["_sources"] = _Sources((*(known.entries if known else ()), (name, tensor, source)))


def track(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Note where a module's new buffer came from."""
    if not tensor.requires_grad:
        if not torch.compiler.is_compiling() and (copy := _copy_of(tensor)) is not None:
            add_source(module, name, copy)
    elif eager() and not within_solve():
        # A view of a leaf shows the leaf's values as they are.
        root = (tensor if (base := base_of(tensor)) is None else base).grad_fn
        if root is not None:
            add_source(module, name, _Computed(root))


def untrack(module: nn.Module, name: str) -> None:
    """Let a buffer outlive the parameters that it was computed from, as a start may."""
    if known := module.__dict__.get("_sources"):
        known.entries = tuple(one for one in known.entries if one[0] != name or not isinstance(one[2], _Computed))


def renew(module: nn.Module) -> None:
    """Bring the data of a module, and of all below it, up to date with their sources."""
    if torch.compiler.is_compiling():
        return
    stack: list[nn.Module | None] = [module]
    while stack:
        if (owner := stack.pop()) is not None:
            fields = owner.__dict__
            stack += fields["_modules"].values()
            if (sources := fields.get("_sources")) is not None:
                for name, tensor, source in sources.entries:
                    if owner._buffers.get(name) is tensor:
                        source.renew(owner, name, tensor)


class Stamp:
    """Tells later whether a tensor, or the array that it follows, has been changed in place.

    A fused optimiser and a write to `.data` leave the version as it is, so it also keeps some entries of a parameter.
    """

    __slots__ = ("entries", "tensor", "version")

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.version = tensor, version_of(tensor)
        uncounted = self.version is None or (tensor.requires_grad and tensor.is_leaf)
        self.entries = self._some_entries().clone() if uncounted and tensor.layout == torch.strided else None

    def _some_entries(self) -> Tensor:
        tensor, count = self.tensor.detach(), self.tensor.numel()
        return tensor if count <= _KEPT else tensor.flatten()[:: count // _KEPT | 1]

    def changed(self, waits: bool = False) -> bool:
        """`waits` allows a read from a device."""
        tensor, copy = self.tensor, _copy_of(self.tensor)
        if self.version is not None and version_of(tensor) != self.version:
            return True
        if self.entries is not None and (on_host(tensor) or (waits and eager() and readable(tensor))):
            now, then = self._some_entries(), self.entries
            now = now if now.dtype == then.dtype and now.device == then.device else now.to(then)
            return not (now.equal(then) or now.nan_to_num().equal(then.nan_to_num()))
        return copy is not None and copy.is_ahead_of(tensor)

    def concerns(self, other: Tensor) -> bool:
        """Whether `other` shows the same memory, or is a copy of the same."""
        own, theirs = _copy_of(self.tensor), _copy_of(other)
        if own is not None and theirs is not None:
            return own.array is theirs.array or np.may_share_memory(own.array, theirs.array)
        if self.tensor.layout != torch.strided or other.layout != torch.strided:
            return self.tensor is other
        return self.tensor.untyped_storage().data_ptr() == other.untyped_storage().data_ptr()
