"""Every private name of PyTorch that the library uses, each with what stands in for it in a version that lacks it.

The choice is made on import, so a call costs no more than the private function itself.
"""

import functools
import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import ParamSpec, Protocol, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def _private(path: str, otherwise: Value) -> Value:
    """The attribute of `torch` at this dotted path."""
    try:
        return functools.reduce(getattr, path.split("."), torch)  # type: ignore[return-value]
    except AttributeError:
        return otherwise


# The transforms of `torch.func`. Unless all of these names are there, a call under a transform is refused.

_FUNCTORCH = (
    "is_functorch_wrapped_tensor",
    "get_unwrapped",
    "is_batchedtensor",
    "maybe_get_level",
    "maybe_current_level",
    "get_interpreter_stack",
)
_SEES_TRANSFORMS = all(
    _private(f"_C.{name}", None)
    for name in ("_are_functorch_transforms_active", "_DisableFuncTorch", *(f"_functorch.{one}" for one in _FUNCTORCH))
)


class _Untransformable(torch.autograd.Function):
    """It has no `setup_context`, so every transform rejects it."""

    @staticmethod
    def forward(ctx: object) -> None:
        return None


def _refuse_transforms() -> bool:
    try:
        _Untransformable.apply()
    except RuntimeError:
        raise RuntimeError(
            f"torch_admm can't use forward mode or torch.func with PyTorch {torch.__version__}. Use backward(), or "
            "upgrade torch_admm."
        ) from None
    return False


transforms_active: Callable[[], bool] = (
    torch._C._are_functorch_transforms_active if _SEES_TRANSFORMS else _refuse_transforms
)
outside_transforms: Callable[[], AbstractContextManager[object]] = _private("_C._DisableFuncTorch", nullcontext)
is_wrapped: Callable[[Tensor], bool] = _private("_C._functorch.is_functorch_wrapped_tensor", lambda tensor: False)
unwrap: Callable[[Tensor], Tensor] = _private("_C._functorch.get_unwrapped", lambda tensor: tensor)
is_batched: Callable[[Tensor], bool] = _private("_C._functorch.is_batchedtensor", lambda tensor: False)
level_of: Callable[[Tensor], int] = _private("_C._functorch.maybe_get_level", lambda tensor: -1)
current_level: Callable[[], int | None] = _private("_C._functorch.maybe_current_level", lambda: None)
# `is_grads_batched` runs a backward pass under an older vmap. Where this can't tell, that vmap raises its own error.
is_legacy_batched: Callable[[Tensor], bool] = _private("_C._functorch.is_legacy_batchedtensor", lambda tensor: False)


def transform_kinds() -> list[str]:
    """Those of the transforms that are running, such as "Vmap", "Grad" and "Jvp"."""
    stack = torch._C._functorch.get_interpreter_stack() if _SEES_TRANSFORMS else None
    return [level.key().name for level in stack or ()]


# Dispatch modes and fake tensors.

# To assume a mode is to take the path that any device can, with no kernel and nothing kept between calls.
dispatch_modes: Callable[[], int] = _private("_C._len_torch_dispatch_stack", lambda: 1)


Operation = torch._ops.OpOverload


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """To hide a mode from the compiler, PyTorch would import that, which takes seconds."""
        return False


def _has_meta_storage(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not is_wrapped(tensor) and tensor.untyped_storage().device.type == "meta"


def _assert_by_reading(flag: Tensor) -> None:
    if not flag:
        raise RuntimeError("The flag is not set.")


is_fake: Callable[[Tensor], bool] = _private("_subclasses.fake_tensor.is_fake", _has_meta_storage)
assert_async: Callable[[Tensor], None] = _private("_assert_async", _assert_by_reading)


# Autograd.


def _level_is_open() -> bool:
    return forward_ad._current_level >= 0


def _makes_duals() -> bool:
    try:
        forward_ad.make_dual(zero := torch.zeros((), device="cpu"), zero)
    except RuntimeError:
        return False
    return True


in_dual_level: Callable[[], bool] = _level_is_open if hasattr(forward_ad, "_current_level") else _makes_duals
forward_grad_enabled: Callable[[], bool] = _private("_C._is_fwd_grad_enabled", lambda: False)
keeps_graph: Callable[[], bool] = _private("_C._autograd._get_current_graph_task_keep_graph", lambda: True)
allows_saved_tensor_hooks: Callable[[], bool] = _private(
    "_C._autograd._saved_tensors_hooks_is_enabled", lambda: not transforms_active()
)


# Tensors.


def version_of(tensor: Tensor) -> int | None:
    """How often the tensor was changed in place, or None where that is not counted."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def base_of(tensor: Tensor) -> Tensor | None:
    """The tensor that this is a view of, if any is known."""
    return getattr(tensor, "_base", None)


uncoalesced_values: Callable[[Tensor], Tensor] = _private("Tensor._values", lambda tensor: tensor.coalesce().values())


def _copy_one_by_one(targets: list[Tensor], sources: list[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


copy_each: Callable[[list[Tensor], list[Tensor]], None] = _private("_foreach_copy_", _copy_one_by_one)


def library_path() -> str:
    """The file of PyTorch's extension module, through which the C libraries that it has loaded can be reached."""
    return _private("_C.__file__", "")


# The compiler. Importing it takes seconds, so these wait until it is in use.


def disable_compiler(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`torch.compiler.disable`, which imports the compiler at once, or a version of it that waits for a call."""
    return _private("_disable_dynamo", torch.compiler.disable)(function)


def compiling_one_graph() -> bool:
    """Whether the compiler that is tracing this was given `fullgraph=True`. True where it does not tell."""
    try:
        return torch._dynamo.symbolic_convert.InstructionTranslator.current_tx().one_graph
    except AttributeError:
        return True


# What `torch.compiler.assume_constant_result` does, without importing the compiler.
compiling_one_graph._dynamo_marked_constant = True  # type: ignore[attr-defined]


class Tracer(Protocol):
    """What the compiler hands to a function that it runs while tracing."""

    def graph_break(self, msg: str) -> None: ...


def while_tracing(action: Callable[[Tracer], None]) -> None:
    """Have the compiler that is tracing this run `action`, if it can."""
    if hasattr(torch._dynamo, "comptime"):
        torch._dynamo.comptime.comptime(action)


def compiler_settings(part: str, **settings: int) -> AbstractContextManager[object]:
    """Within this, "dynamo" or "functorch" has these settings. An unknown one raises, as a failed compile does."""
    return importlib.import_module(f"torch._{part}.config").patch(settings)
