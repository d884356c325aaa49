"""The places where Python may look at a tensor's values. On a GPU each look waits for the device."""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_admm._core import internals

_thread = threading.local()
# Up to this many entries, NumPy is quicker than torch.
_FEW = 2**10
# Up to this many, a GPU passes over a tensor in about the time that Python takes to ask it to.
_QUICK = 2**20
_ORDINARY = (Tensor, torch.nn.Parameter)

# Whether a `torch.func` transform is running.
transformed = internals.transforms_active


def unwrapped(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor as each `torch.func` transform sees it, from the innermost, and then as plain autograd does."""
    yield tensor
    while internals.is_wrapped(tensor):
        yield (tensor := internals.unwrap(tensor))


def hidden_axes(*tensors: Tensor) -> set[int]:
    """The levels of the `vmap` calls that map over any of the tensors."""
    mapped = (t for tensor in tensors for t in unwrapped(tensor) if internals.is_batched(t))
    return set(map(internals.level_of, mapped))


def recorded() -> bool:
    """Whether operations are being written into a graph that will run on other values."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    # `make_fx` can't be running unless its module, which is slow to import, has been loaded.
    tracer = sys.modules.get("torch.fx.experimental.proxy_tensor") if internals.dispatch_modes() else None
    return tracer is not None and tracer.get_proxy_mode() is not None


def eager() -> bool:
    """Whether operations just run: no compiler, tracer, transform or dispatch mode has to see them."""
    if torch.compiler.is_compiling():
        return False
    seen = internals.dispatch_modes() or transformed()
    return not (seen or torch.jit.is_tracing() or getattr(_thread, "unread", False))


def on_host(tensor: Tensor) -> bool:
    """Whether a look at the tensor's values waits for nothing and goes unrecorded, so that it may save work."""
    return eager() and tensor.is_cpu and type(tensor) in _ORDINARY


def queued(tensor: Tensor) -> bool:
    """Whether work on the tensor goes to a device's queue, or to a dispatch mode that stands in for one."""
    return not torch.compiler.is_compiling() and (not tensor.is_cpu or internals.dispatch_modes() > 0)


def launch_bound(tensor: Tensor) -> bool:
    """Whether the number of operations on the tensor matters more than their passes over memory."""
    return queued(tensor) and not recorded() and tensor.numel() <= _QUICK


def magnitude(tensor: Tensor) -> float:
    """The 2-norm of all entries of a tensor that is `on_host`. It is infinite if their squares overflow."""
    if tensor.numel() <= _FEW and tensor.dtype in (torch.float32, torch.float64):
        entries = tensor.numpy(force=True)
        return math.sqrt(np.vdot(entries, entries))
    tensor = tensor.detach()
    # The norm of complex numbers is a hundred times slower than that of their parts.
    return torch.linalg.vector_norm(torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).item()


def readable(tensor: Tensor) -> bool:
    """Whether the tensor has values. It has none under tracing, or when it is fake or meta."""
    if on_host(tensor):
        return True
    if torch.compiler.is_compiling() or getattr(_thread, "unread", False):
        return False
    return not (torch.jit.is_tracing() or tensor.is_meta or internals.is_fake(tensor))


@contextmanager
def unread() -> Iterator[None]:
    """Within this no tensor is `readable`, so code takes the path that it would under tracing."""
    if torch.compiler.is_compiling():
        yield
        return
    before, _thread.unread = getattr(_thread, "unread", False), True
    try:
        yield
    finally:
        _thread.unread = before


def known_to_fail(mask: Tensor) -> bool:
    """Whether an entry is unset, on a CPU, where looking waits for nothing. False on any other device."""
    if not (readable(mask) and mask.is_cpu) or transformed():
        return False
    try:
        internals.assert_async(mask.all())
    except RuntimeError:
        return True
    return False


class _Gather(torch.autograd.Function):
    """Flattens a tensor together with the axes that `vmap` hides, so that one decision serves all of them."""

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.flatten().clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, tensor: Tensor) -> tuple[Tensor, None]:
        return _Gather.apply(tensor), None


def gather(tensor: Tensor) -> Tensor:
    """All of the tensor's entries on the CPU, as a vector that Python can branch on, even under `vmap`."""
    tensor = tensor.detach()
    return (_Gather.apply(tensor) if transformed() else tensor.flatten()).cpu()


def download(tensor: Tensor) -> np.ndarray:
    """`gather` as an array, on which further decisions cost no tensor operation."""
    if on_host(tensor):
        return tensor.numpy(force=True).ravel()
    *_, gathered = unwrapped(gather(tensor))
    with internals.outside_transforms():
        return gathered.numpy()


def upload(index: np.ndarray, device: torch.device) -> Tensor:
    """An array as a tensor on the device, without waiting for it."""
    tensor = torch.from_numpy(index)
    return tensor if tensor.device == device else tensor.to(device, non_blocking=True)


def anywhere(mask: Tensor) -> bool:
    """Whether any entry is set. False for a tensor with no values, so that a check on it is skipped."""
    return readable(mask) and bool(gather(mask.any()).any() if transformed() else mask.any())


def any_of(*masks: Tensor) -> tuple[bool, ...]:
    """`anywhere` of several masks of one shape, with one read."""
    if on_host(masks[0]) or not readable(masks[0]) or transformed():
        return tuple(map(anywhere, masks))
    return tuple(bool(row.any()) for row in np.split(download(torch.stack(masks)), len(masks)))


class _Folded(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, *tensors: Tensor) -> tuple[tuple[Tensor, ...], int]:
        stacks = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in zip(tensors, in_dims[1:], strict=True)]
        axes = (info.batch_size, stacks[0].shape[1])
        folded = (
            t[0] if i and t.shape[:2] == (1, 1) else t.expand(*axes, *t.shape[2:]).flatten(0, 1)
            for i, t in enumerate(stacks)
        )
        return tuple(t.unflatten(0, axes) for t in _Folded.apply(function, *folded)), 0


def untransformed(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """`function(*tensors)` out of sight of `torch.func`, so that its shapes may depend on values. It has no derivative.

    The axes that `vmap` hides join the batch axis. The first tensor and all results have one of B, and the rest B or 1.
    """
    tensors = tuple(t.detach() for t in tensors)
    return _Folded.apply(function, *tensors) if transformed() else function(*tensors)
