"""Maps of complex tensors that are linear only over the reals, such as the real part. No complex matrix is theirs."""

import torch
from torch import Tensor

from torch_admm._core.host import anywhere, readable
from torch_admm._core.tensors import Shape, flat, norm, probe
from torch_admm.linalg.eigenbasis import Matvec
from torch_admm.linalg.gram import Gram, MatvecGram


def has_matrix(gram: Gram, like: Tensor) -> bool:
    """Whether the map is seen to commute with a product by i, as all but those of no known structure do."""
    if not (like.is_complex() and any(isinstance(part, MatvecGram) for _, part in gram.terms())):
        return True
    if not readable(like):
        return False
    with torch.no_grad():
        x = probe(like).expand_as(like).contiguous()
        image = gram.apply(x)
        return not anywhere(norm(gram.apply(1j * x) - 1j * image) > 100 * torch.finfo(x.dtype).eps * norm(image))


def from_parts(parts: Tensor, shape: Shape) -> Tensor:
    """The inverse of `flat`, for complex samples of `shape`."""
    return torch.complex(*parts.reshape(parts.shape[0], *shape, 2).unbind(-1))


def on_parts(matvec: Matvec, like: Tensor) -> Matvec:
    """The same map, between vectors of real and imaginary parts."""
    shape, dtype = tuple(like.shape[1:]), like.dtype
    return lambda parts: flat(matvec(from_parts(parts, shape)).to(dtype))


def gram_on_parts(gram: Gram, like: Tensor) -> MatvecGram:
    known = [part.known_shared if isinstance(part, MatvecGram) else part.shared(like) for _, part in gram.terms()]
    return MatvecGram(on_parts(gram.apply, like), None if None in known else gram.shared(like))


def with_matrix(gram: Gram, like: Tensor) -> tuple[Gram, Tensor]:
    """A map with the same eigenvalues whose `to_matrix` is right, and an input for it."""
    return (gram, like) if has_matrix(gram, like) else (gram_on_parts(gram, like), flat(like))
