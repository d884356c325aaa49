"""Replays a function's small operations on a GPU as one CUDA graph, which spares Python's time for each.

A graph depends on shapes and settings alone. All tensors are copied in before each replay, and all results out.
"""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar, TypeVarTuple, cast

import torch
from torch import Tensor
from torch.cuda import CUDAGraph

from torch_admm._core import capture
from torch_admm._core.autodiff import differentiated
from torch_admm._core.capture import Uncapturable, Watch
from torch_admm._core.extras import is_declined
from torch_admm._core.host import eager
from torch_admm._core.internals import copy_each
from torch_admm._core.skeleton import Opaque, Skeleton, twin
from torch_admm._core.tensors import leaves, tree_map

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

# A capture takes as long as several calls, so it waits until the function has come this often with the same shapes.
_CALLS = 3
# The most bytes of one graph's arguments and results, and of all graphs', and the most graphs and counts that are kept.
_LARGEST, _MOST_HELD, _MOST_GRAPHS, _MOST_COUNTS = 2**26, 2**28, 128, 1024

_lock = threading.Lock()
# None stands for a call that can't be captured, or for which there is no room.
_graphs: "OrderedDict[Hashable, _Replay[object] | None]" = OrderedDict()
_calls: Counter[int] = Counter()


def _span(tensor: Tensor) -> Tensor:
    """The memory from a tensor's first entry to its last, so that a copy keeps its strides and takes one kernel."""
    if tensor.is_contiguous():
        return tensor
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.as_strided((last + 1,), (1,))


def _empty(like: Tensor, device: torch.device) -> Tensor:
    return like.new_empty_strided(like.shape, like.stride(), device=device)


def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    pairs: dict[tuple[torch.dtype, bool], tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        into, out_of = pairs.setdefault((source.dtype, source.is_cpu), ([], []))
        into.append(_span(target))
        out_of.append(_span(source))
    for into, out_of in pairs.values():
        copy_each(into, out_of)


class _Replay(Generic[Value]):
    def __init__(
        self,
        function: Callable[..., Value],
        arguments: tuple[object, ...],
        given: list[Tensor],
        on: torch.device,
        stream: int,
    ) -> None:
        self.graph: CUDAGraph
        # An index may live on the host, and a graph can't copy from there.
        self.stream, self.inputs = (on, stream), [_empty(tensor, on) for tensor in given]
        _copy(self.inputs, given)
        own = dict(zip(map(id, given), self.inputs, strict=True))

        def call(watch: Watch) -> Value:
            # Each call gets fresh twins, so that the capture finds nothing that the trial has cached.
            return watch.run(lambda: function(*twin(arguments, lambda tensor: own[id(tensor)])))

        sibling = next((one.graph for one in _graphs.values() if one and one.stream == self.stream), None)
        trial, watch = Watch(on), Watch(on)
        found = call(trial)
        assert len(Skeleton(found).tensors) == len(set(map(id, leaves(found)))), "only tuples may hold results"
        if not trial.pays:
            raise Uncapturable("its operations are large")
        self.graph, self.results = capture.captured(lambda: call(watch), sibling)
        self.constants, self.places = list(watch.given.values()), {id(t): i for i, t in enumerate(self.inputs)}
        # The function has also reached these arguments by a way of its own, as it does a cached constant.
        self.pinned = {i: place for i, t in enumerate(given) if (place := capture.address(t)) in watch.given}
        self.outputs = list({id(t): t for t in leaves(self.results) if id(t) not in self.places}.values())
        self.bytes = sum(_span(tensor).nbytes for tensor in (*self.inputs, *self.outputs))

    def serves(self, given: list[Tensor]) -> bool:
        return all(capture.address(given[i]) == place for i, place in self.pinned.items())

    @torch.no_grad()
    def __call__(self, given: list[Tensor]) -> Value:
        _copy(self.inputs, given)
        self.graph.replay()
        fresh = {id(tensor): _empty(tensor, tensor.device) for tensor in self.outputs}
        _copy(list(fresh.values()), self.outputs)
        return tree_map(lambda t: fresh[id(t)] if id(t) in fresh else given[self.places[id(t)]], self.results)


def _settings() -> tuple[Hashable, ...]:
    """Those that change what a call does."""
    modes = torch.is_inference_mode_enabled(), torch.are_deterministic_algorithms_enabled()
    return *modes, torch.get_default_dtype(), is_declined()


def _keep(key: Hashable, replay: "_Replay[object] | None") -> None:
    _graphs[key] = replay
    if len(_graphs) > _MOST_GRAPHS:
        _graphs.popitem(last=False)
    # One that gives way is not captured again soon, or too many in turn would each be captured at every call.
    for old in list(_graphs):
        if sum(one.bytes for one in _graphs.values() if one) > _MOST_HELD:
            _graphs[old] = None


def _is_due(key: Hashable) -> bool:
    if len(_calls) >= _MOST_COUNTS:
        _calls.clear()
    _calls[code := hash(key)] += 1
    return _calls[code] >= _CALLS and capture.may_capture() and bool(_calls.pop(code))


def replayed(like: Tensor, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
    """`function(*arguments)`, from a graph if `like` is on a CUDA device and the call has come before.

    The function is a module's or a class's own. It changes no tensor that it is given, and returns nested tuples of
    tensors and constants. One that reads the device, or meets a user's code, just runs.
    """
    if not eager() or (stream := capture.stream_of(like)) is None:
        return function(*arguments)
    try:
        skeleton = Skeleton(arguments)
    except Opaque:
        return function(*arguments)
    given, key = skeleton.tensors, (function, like.device, stream, *_settings(), *skeleton.key)
    if not differentiated(*given) and _lock.acquire(blocking=False):
        try:
            if key not in _graphs and _is_due(key):
                _keep(key, _tried(function, arguments, given, like.device, stream))
            if (replay := _graphs.get(key)) is not None and replay.serves(given):
                _graphs.move_to_end(key)
                return cast(Value, replay(given))
        finally:
            _lock.release()
    return function(*arguments)


@torch.no_grad()
def _tried(
    function: Callable[..., object], arguments: tuple[object, ...], given: list[Tensor], on: torch.device, stream: int
) -> "_Replay[object] | None":
    if sum(_span(tensor).nbytes for tensor in given) > _LARGEST:
        return None
    try:
        return _Replay(function, arguments, given, on, stream)
    except (Uncapturable, Opaque, RuntimeError):
        # If the fault is the function's own, its plain call raises it again.
        return None
