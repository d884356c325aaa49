"""A second device with real values: each of its tensors wraps one on the CPU, and it refuses what a GPU refuses.

It takes PyTorch's one spare backend for good, so `install` belongs in a process of its own. It needs no dispatch mode,
under which the library would take other paths than on a GPU.
"""

import torch
from torch import Tensor

aten = torch.ops.aten
DEVICE = "simulated"
AVAILABLE = hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")
# On CUDA these take a 0-d tensor on the CPU as a number.
_TAKE_NUMBERS = {
    *("add", "sub", "rsub", "mul", "div", "pow", "eq", "ne", "lt", "le", "gt", "ge", "maximum", "minimum", "where"),
    *("masked_fill", "fill", "index_fill", "index_put", "bitwise_and", "bitwise_or"),
}
_CPU = torch.device("cpu")
_refused_dtypes = set()
_libraries = []


class Remote(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in _refused_dtypes:
            raise TypeError(f"This device has no {host.dtype}.")
        dense = host.layout == torch.strided
        memory = {"strides": host.stride(), "storage_offset": host.storage_offset()} if dense else {}
        remote = Tensor._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=f"{DEVICE}:0", dispatch_layout=not dense, **memory
        )
        torch._C._set_conj(remote, host.is_conj())
        torch._C._set_neg(remote, host.is_neg())
        remote.host = host
        return remote

    is_sparse = property(lambda self: self.host.is_sparse)

    def __repr__(self):
        return f"Remote({self.host!r})"

    def tolist(self):
        return self.host.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return args[0].host.layout if func is torch.ops.prim.layout.default else _run(func, *args, **(kwargs or {}))


def _mapped(change, value):
    return [_mapped(change, part) for part in value] if isinstance(value, list | tuple) else change(value)


def _may_be_on_the_cpu(func, tensor, args, kwargs):
    name = func.overloadpacket.__name__.strip("_")
    if name == "copy":
        return True
    if tensor is kwargs.get("out") or (tensor is args[0] and (func._schema.is_mutable or name == "index")):
        return False
    is_index = name in ("index", "index_put", "index_put_impl") and any(tensor is index for index in args[1])
    return is_index or (not tensor.ndim and name in _TAKE_NUMBERS)


def _run(func, *args, **kwargs):
    given = {}

    def unwrap(value):
        if isinstance(value, Tensor):
            if not (isinstance(value, Remote) or _may_be_on_the_cpu(func, value, args, kwargs)):
                raise RuntimeError(f"{func} got tensors on two devices, {DEVICE} and {value.device}.")
            given[id(host := getattr(value, "host", value))] = value
            return host
        return _CPU if isinstance(value, torch.device) else value

    def wrap(value):
        if not isinstance(value, Tensor) or kwargs.get("device") == _CPU:
            return value
        if not (id(value) in given and func._schema.is_mutable):
            return Remote(value)
        if isinstance(target := given[id(value)], Remote) and value.layout == torch.strided:
            _follow(target)
        return target

    result = func(*_mapped(unwrap, args), **{name: _mapped(unwrap, value) for name, value in kwargs.items()})
    return tuple(map(wrap, result)) if isinstance(result, tuple) else _mapped(wrap, result)


def _follow(remote):
    """Takes over the shape that an operation in place has given the values."""
    if (remote.shape, remote.stride()) != (remote.host.shape, remote.host.stride()):
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            remote.data = Remote(remote.host)


def install(float64):
    """Makes `DEVICE` usable in this process, with or without double precision."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(DEVICE)
    torch.autograd.set_multithreading_enabled(False)
    _refused_dtypes.update(() if float64 else (torch.float64, torch.complex128))
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for func in (aten.empty.memory_format, aten.empty_strided.default):
        library.impl(func, lambda *args, func=func, **kwargs: _run(func, *args, **kwargs), "PrivateUse1")
    library.impl("_efficientzerotensor", lambda size, **kwargs: _run(aten.zeros.default, size, **kwargs), "PrivateUse1")
    # `torch.tensor` copies with subclasses switched off.
    library.impl("_copy_from", lambda source, target, _=False: _run(aten.copy_.default, target, source), "PrivateUse1")
