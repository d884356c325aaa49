"""A bound problem in double precision."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_admm._core.binding import working_dtype
from torch_admm._core.precision import has_float64
from torch_admm._core.tensors import WIDER
from torch_admm._core.term import Term, all_tensors
from torch_admm.problem import Constrained


def _wider(tensor: Tensor) -> Tensor:
    return tensor.to(WIDER[tensor.dtype]) if tensor.dtype in WIDER else tensor


def widened(problem: Constrained) -> Constrained:
    """A copy in float64 where the device has it. It shares no cache with the problem."""
    narrow, tensors = problem.dtype in WIDER and has_float64(problem.device), all_tensors(problem)
    twin = problem.with_tensors(list(map(_wider, tensors)) if narrow else tensors)
    for module in twin.modules():
        if isinstance(module, Term):
            vars(module)["_constants"] = {}
    if narrow:
        dtype = WIDER[problem.dtype]
        vars(twin).update(dtype=dtype, structure=problem.structure._replace(dtype=dtype, facts={}))
    return twin


class _Promoting(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        writes = (name.endswith("_") and not name.endswith("__")) or name in ("__setitem__", "to", "type_as", "grad")
        dtypes = {t.dtype for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)}
        if not writes and dtypes & WIDER.keys() and dtypes & {*WIDER.values()}:
            args, kwargs = tree_map_only(Tensor, _wider, (args, kwargs))
        return func(*args, **kwargs)


def promoting(problem: Constrained) -> AbstractContextManager[Any]:
    """Within this, the single-precision tensors that a user's code closes over may meet the widened copy's."""
    narrow = working_dtype(problem.result_dtype) in WIDER and has_float64(problem.device)
    return _Promoting() if narrow and not problem.can_slice() else nullcontext()
