"""Keeps the factors of the last matrices from one call to the next."""

from typing import Any

import torch
from torch import Tensor


class Reuse:
    """One store of results, which is handed out again only for tensors with the same contents.

    A copy or a pickle starts empty. Threads may share it: an entry is replaced whole, and never edited but to add a
    result that any of them would have computed.
    """

    def __init__(self) -> None:
        self._entry: tuple[bool, tuple[Tensor, ...], dict[Any, Any]] | None = None

    def store_for(self, *tensors: Tensor) -> dict[Any, Any]:
        # Autograd can't save a tensor that was made in inference mode.
        entry, mode = self._entry, torch.is_inference_mode_enabled()
        if entry is None or entry[0] != mode or len(entry[1]) != len(tensors) or not all(map(same, entry[1], tensors)):
            entry = self._entry = (mode, tuple(t.detach().clone() for t in tensors), {})
        return entry[2]

    def __getstate__(self) -> dict[str, None]:
        return {"_entry": None}


def same(old: Tensor, new: Tensor) -> bool:
    return old.dtype == new.dtype and old.device == new.device and torch.equal(old, new)
