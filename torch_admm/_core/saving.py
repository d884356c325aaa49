"""Makes a `state_dict` fit for formats that store each tensor apart, such as safetensors."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.host import readable


def separate(entries: dict[str, Any], prefix: str, data: set[str]) -> None:
    """Replace by a copy each entry under `prefix` that is an earlier one again.

    The entries named in `data` may be any view of a user's tensor, and are copied unless they are all of it.
    """
    seen = set()
    for name, tensor in entries.items():
        if type(tensor) is not Tensor or tensor.layout != torch.strided or not readable(tensor):
            continue
        place = (tensor.device, tensor.data_ptr())
        view = name in data and not (tensor.is_contiguous() and tensor.nbytes == tensor.untyped_storage().nbytes())
        if view or (place in seen and name.startswith(prefix)):
            entries[name] = tensor.clone(memory_format=torch.contiguous_format)
        else:
            seen.add(place)
