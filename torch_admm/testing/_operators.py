"""The checks of an operator."""

import torch
from torch import Tensor

from torch_admm._core.tensors import inner, norm
from torch_admm.linalg.dense import lu_factor
from torch_admm.linalg.gram import ScalarGram
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators.base import Operator, as_operator
from torch_admm.testing._common import Checker


def check_operator(A: Operator | Tensor, like: Tensor, *, seed: int = 0) -> None:
    """Raise an `AssertionError` that names the fault if `A` breaks what solvers rely on.

    It checks that `A` is linear and treats each sample on its own; that `adjoint` is its adjoint; that its shapes,
    norm, spectrum and declared Gram structure, and the linear solve chosen from that, match its dense matrix; and that
    gradients in the input and each Parameter match finite differences.

    Args:
        A: The operator. Its data should have the precision of `like`.
        like: A small input, `(B, …)`, whose shape, dtype and device the random inputs get: the dense matrix is formed.
            Finite differences need float64. An operator with complex output needs a complex input.
        seed: For the random inputs. The global generator is not touched.

    Examples:
        >>> from torch_admm.operators import Gradient
        >>> check_operator(Gradient((3, 4)), torch.zeros(2, 3, 4, dtype=torch.float64))
    """
    A = as_operator(A)
    check = _OperatorChecker(A, like, seed)
    with torch.no_grad():
        y = check.linearity()
        check.structure()
    check.derivatives(A, lambda own, x: own(x), {"the input": check.draw()}, "forward")
    check.derivatives(A, lambda own, y: own.adjoint(y), {"the input": check.draw(y)}, "adjoint")


class _OperatorChecker(Checker):
    def __init__(self, A: Operator, like: Tensor, seed: int) -> None:
        super().__init__(A, like, seed)
        self.A = A

    def linearity(self) -> Tensor:
        A, x, other = self.A, self.draw(), self.draw()
        before, image = x.clone(), A(x)
        self.require(torch.equal(x, before), "it changes its input in place")
        self.require(image.dtype == x.dtype, f"it turns {x.dtype} into {image.dtype}")
        self.require(len(image) == len(x), f"it turns {len(x)} samples into {len(image)}")
        factor = 2 - 1j if x.is_complex() else -2
        self.agree(A(factor * x + other), factor * image + A(other), "it is not linear", norm(image))
        self.agree(A(torch.cat([other[:1], x[1:]]))[1:], image[1:], "one sample changes another")
        declared = (A.output_shape(tuple(x.shape[1:])), A.output_ndim(x.ndim))
        self.require(
            declared == (image.shape[1:], image.ndim),
            f"output_shape and output_ndim give {declared}, but the output has shape {tuple(image.shape)}",
        )
        y = self.draw(image)
        back = A.adjoint(y)
        self.require(back.shape == x.shape, f"adjoint gives shape {tuple(back.shape)}, not {tuple(x.shape)}")
        gap, size = (inner(image, y) - inner(x, back)).abs(), norm(image) * norm(y) + norm(x) * norm(back)
        self.require(gap <= self.eps**0.75 * size, f"adjoint is not its adjoint (⟨Ax, y⟩ − ⟨x, Aᴴy⟩ = {gap.max():.1e})")
        return y

    def structure(self) -> None:
        A, x = self.A, self.draw()
        units = torch.eye(x[0].numel()).to(x)
        dense = torch.stack([A(unit.reshape(x.shape[1:]).expand_as(x).contiguous()).flatten(1) for unit in units], -1)
        normal, gram = dense.mH @ dense, A.gram(x)
        squares = torch.linalg.svdvals(dense) ** 2
        largest, (rows, columns) = squares[:, 0], dense.shape[1:]
        expected = (normal @ x.flatten(1)[..., None]).reshape(x.shape)
        self.agree(gram.apply(x), expected, "gram is not AᴴA", largest * norm(x))
        shift = torch.where(largest > 0, largest, 1) / 10
        factors = lu_factor(normal + shift[:, None, None] * units)
        solved = torch.linalg.lu_solve(*factors, x.flatten(1)[..., None]).reshape(x.shape)
        self.agree(
            solve_normal(None, [gram, ScalarGram(1.0)], [1.0, shift], x), solved, "the solve by structure is off"
        )

        spectrum = A.spectrum(x)
        slack = (0.1 if spectrum.estimated else self.eps**0.5) * largest
        for name, claimed in (("norm()²", A.norm(x) ** 2), ("spectrum().largest", spectrum.largest)):
            self.require((claimed - largest).abs() <= slack, f"{name} is {claimed.max():g}, not {largest.max():g}")
        floors = {
            "injective": squares[:, -1] * (rows >= columns),
            "surjective": squares[:, -1] * (rows <= columns),
            "positive": torch.where(squares > self.eps**0.75 * largest[:, None], squares, largest[:, None]).amin(1),
        }
        for name, floor in floors.items():
            self.require(
                getattr(spectrum, name) <= floor + slack, f"spectrum().{name} is above the true {floor.max():g}"
            )
