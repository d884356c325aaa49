"""Captures a call in a CUDA graph, after a trial has shown that it can be captured and is worth it."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor
from torch.cuda import CUDAGraph

from torch_admm._core.internals import DispatchMode, Operation

Value = TypeVar("Value")

# Other linear algebra reads whether it has failed. These may go to MAGMA, which waits, beyond the order that follows.
_ASYNCHRONOUS, _LARGEST_ORDER = {"linalg_cholesky_ex", "linalg_solve_triangular"}, 512
_WAITING = ("linalg_", "_linalg_", "cholesky_", "lift_fresh", "is_nonzero", "bincount", "isin")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_UNFORESEEABLE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.nondeterministic_seeded}
# A GPU writes about the first number of bytes while Python asks for one operation. A graph keeps its memory for good,
# so no one result may take more than the second.
_PER_LAUNCH, _LARGEST = 2**22, 2**26
_thread, _failed = threading.local(), threading.Event()


def is_capturing() -> bool:
    """Whether this thread's operations are meant for a graph, so that a look at a value would forgo it."""
    return getattr(_thread, "watched", False)


class Uncapturable(Exception):
    """A graph can't stand in for this call, or would gain nothing."""


def _tensors(values: Iterable[object]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list):
            yield from _tensors(value)


def address(tensor: Tensor) -> int:
    """That of its memory, or 0 if it has none, as autograd's zeros don't."""
    return tensor.untyped_storage().data_ptr() if tensor.data_ptr() else 0


def _waits(operation: Operation, arguments: Sequence[object], options: dict[str, object]) -> bool:
    name = operation.overloadpacket.__name__
    if name in _INDEXING:
        accumulates = any(argument is True for argument in arguments[3:4])
        return accumulates or any(index.dtype == torch.bool for index in _tensors(arguments[1:2]))
    if name in _ASYNCHRONOUS:
        return next(_tensors(arguments)).shape[-1] > _LARGEST_ORDER
    if name.startswith(("masked_fill", "index_fill")):
        return isinstance(arguments[-1], Tensor)
    if name.startswith(_WAITING):
        return name != "linalg_vector_norm"
    return options.get("output_size") is None and not _UNFORESEEABLE.isdisjoint(operation.tags)


class Watch(DispatchMode):
    """Stops a call before any operation that a capture would refuse, since a failed one can leave CUDA unusable.

    Attributes:
        given: The tensors that it has read and not made. A graph knows only their addresses, so they must be kept.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.operations, self.written = device, 0, 0
        self.given: dict[int, Tensor] = {}
        self._made: set[int] = set()

    def run(self, call: Callable[[], Value]) -> Value:
        _thread.watched = True
        try:
            with self:
                return call()
        finally:
            _thread.watched = False

    def __torch_dispatch__(
        self, operation: Operation, types: object, args: Sequence[object] = (), kwargs: dict[str, object] | None = None
    ) -> object:
        options = kwargs or {}
        operands = list(_tensors([*args, *options.values()]))
        # Autograd works out the shapes of its zeros on the meta device.
        devices = {options.get("device"), *(t.device for t in operands)} - {None, torch.device("meta")}
        if devices - {self.device} or any(t.layout != torch.strided for t in operands):
            raise Uncapturable(f"{operation} leaves the device")
        if _waits(operation, args, options):
            raise Uncapturable(f"{operation} waits for the device")
        addresses = {address(t): t for t in operands}
        self.given.update({place: t for place, t in addresses.items() if place and place not in self._made})
        result = operation(*args, **options)
        for made in _tensors([result]):
            if (place := address(made)) not in addresses:
                self._made.add(place)
                self.written += made.nbytes
                if made.nbytes > _LARGEST:
                    raise Uncapturable(f"{operation} takes too much memory")
        self.operations += not operation.is_view
        return result

    @property
    def pays(self) -> bool:
        return self.written < _PER_LAUNCH * self.operations


def stream_of(tensor: Tensor) -> int | None:
    """The stream on which a graph would stand in for work on the tensor. None off CUDA, or in the user's capture."""
    if not tensor.is_cuda or torch.version.hip or tensor.device.index != torch.cuda.current_device():
        return None
    return None if torch.cuda.is_current_stream_capturing() else torch.cuda.current_stream().cuda_stream


def may_capture() -> bool:
    """A capture fails another thread that draws random numbers on the device, or waits for it, meanwhile."""
    main, own = threading.main_thread(), threading.current_thread()
    alone = all(thread.daemon for thread in threading.enumerate() if thread is not main)
    by_magma = "Magma" in str(torch.backends.cuda.preferred_linalg_library())
    # Autograd's threads are not Python's, which calls them dummies.
    return alone and (own is main or own.name.startswith("Dummy-")) and not (by_magma or _failed.is_set())


@cache
def _side_stream(beside: torch.cuda.Stream) -> torch.cuda.Stream:
    """Nothing ever runs on it. So cuBLAS makes its workspace within a capture, in memory that the graphs keep."""
    return torch.cuda.Stream(beside.device)


def _recorded(call: Callable[[], Value], sibling: CUDAGraph | None) -> tuple[CUDAGraph, Value]:
    with torch.cuda.stream(_side_stream(torch.cuda.current_stream())):
        # The first capture makes tensors for the random generator, which all later ones write to.
        with torch.inference_mode(False):
            graph = CUDAGraph()
            graph.capture_begin(pool=None if sibling is None else sibling.pool(), capture_error_mode="thread_local")
        try:
            return graph, call()
        finally:
            graph.capture_end()


def captured(call: Callable[[], Value], sibling: CUDAGraph | None) -> tuple[CUDAGraph, Value]:
    """The graph, and the results that a replay fills in. It shares the memory of its temporaries with a `sibling`."""
    try:
        return _recorded(call, sibling)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        _failed.set()
        # The random generator refuses to draw until a capture has ended well.
        with suppress(RuntimeError):
            _recorded(lambda: torch.zeros(1, device="cuda"), None)
        cause = str(error).strip().partition("\n")[0]
        message = f"torch_admm could not capture a CUDA graph ({cause}), and tries no more. The results are the same."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        raise
