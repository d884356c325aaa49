"""Modes under which a CPU run shows what it would do on a GPU."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks.counting import Launches

_FACTORIES = {"arange", "empty", "eye", "full", "linspace", "ones", "rand", "randn", "tensor", "zeros", "fft_fftfreq"}
_PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "addmv"}


class Watch(Launches):
    """Also notes the dtypes that are made, and any tensor that is made with no device named."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.misplaced = set(), []

    def __enter__(self):
        self._patches.enter_context(_Factories(self.misplaced))
        return super().__enter__()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if isinstance(result, torch.Tensor) and result.ndim:
            self.dtypes.add(result.dtype)
        return result


class _Factories(TorchFunctionMode):
    def __init__(self, misplaced):
        super().__init__()
        self.misplaced = misplaced

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, result = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        if name in _FACTORIES and result.ndim and (kwargs or {}).get("device") is None:
            self.misplaced.append(name)
        return result


class Tf32(TorchDispatchMode):
    """Rounds the factors of every float32 matrix product and convolution to ten bits, as a tensor core does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in _PRODUCTS and tree_leaves(args)[-1].dtype == torch.float32:
            args = (*args[:-2], *tree_map_only(torch.Tensor, _ten_bits, args[-2:]))
        elif "convolution" in func.__name__ and args[0].dtype == torch.float32:
            args = tree_map_only(torch.Tensor, _ten_bits, args)
        return func(*args, **(kwargs or {}))


def _ten_bits(t):
    return ((t.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
