"""Every operator against its own dense matrix."""

import copy

import pytest
import torch
from torch.testing import assert_close

from torch_admm import operators as op
from torch_admm.linalg import solve
from torch_admm.linalg.gram import ScalarGram
from torch_admm.operators._least_squares import least_squares_prox


def private(A, x):
    return A.mapped(x.ndim, lambda datum: datum.tensor)


def test_adjoint_is_the_conjugate_transpose(sized):
    y = torch.randn_like(sized.A(sized.x))
    expected = (sized.matrix.mH @ y.flatten(1)[..., None]).reshape(sized.x.shape)
    for A in (sized.A, private(sized.A, sized.x)):
        assert_close(A.adjoint(y), expected)
        # With a graph, some operators take another path.
        assert_close(A.adjoint(y.clone().requires_grad_()), expected)
        assert_close(
            A(sized.x.clone().requires_grad_()).flatten(1), (sized.matrix @ sized.x.flatten(1)[..., None])[..., 0]
        )


def test_shapes_are_declared(case):
    shape, y = tuple(case.x.shape[1:]), case.A(case.x)
    assert case.A.output_shape(shape) == y.shape[1:]
    assert case.A.input_shape(tuple(y.shape[1:])) == shape
    if case.A.can_slice():
        assert (case.A.output_ndim(case.x.ndim), case.A.input_ndim(y.ndim)) == (y.ndim, case.x.ndim)


def test_declared_structure_is_the_gram_matrix(sized):
    gram = sized.A.gram(sized.x)
    assert isinstance(gram, sized.structure)
    assert_close(sized.matrix_of(gram.apply), sized.matrix.mH @ sized.matrix)
    y = torch.randn_like(sized.A(sized.x))
    assert_close(sized.A.H.gram(y).apply(y), sized.A(sized.A.adjoint(y)))


def test_spectrum_is_exact(sized):
    squares = torch.linalg.svdvals(sized.matrix).square()
    rows, columns = sized.matrix.shape[1:]
    squares = squares * (squares > 1e-20)
    least = squares[:, -1]
    positive = torch.where(squares > 0, squares, squares[:, :1]).amin(1)
    expected = [squares[:, 0], least * (rows >= columns), least * (rows <= columns), positive, squares.sum(1) / columns]
    spectrum = sized.A.spectrum(sized.x)
    assert not spectrum.estimated
    assert_close(torch.stack([value.expand(3) for value in spectrum[:5]]), torch.stack(expected))
    assert_close(sized.A.norm(sized.x).expand(3), squares[:, 0].sqrt())


@pytest.mark.parametrize("iterative", [False, True])
def test_systems_match_the_pseudo_inverse(case, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(solve, "is_factorisable", lambda terms, like: False)
    A, weight = private(case.A, case.x), torch.tensor([0.5, 1.0, 20.0], dtype=torch.float64)
    normal = case.matrix.mH @ case.matrix
    D = op.Gradient(case.x.shape[2:], periodic=True)
    for name, other in [("identity", ScalarGram(1.0)), ("singular", ScalarGram(0.0)), ("gradient", D.gram(case.x))]:
        system = weight[:, None, None] * normal + 0.3 * case.matrix_of(other.apply)
        rhs = system @ case.x.flatten(1)[..., None]
        x = solve.solve_normal(A, [A.gram(case.x), other], [weight, 0.3], rhs.reshape(case.x.shape), name=name)
        expected = torch.linalg.pinv(system, rtol=1e-12, hermitian=True) @ rhs
        assert_close(x, expected.reshape(x.shape), atol=1e-6, rtol=1e-6, msg=lambda text, name=name: f"{name}: {text}")


def test_prox_is_right_and_so_are_its_derivatives(case):
    names = [name for name, t in case.A.named_buffers() if t.is_floating_point() or t.is_complex()]
    b, step = torch.randn_like(case.A(case.x)), torch.tensor([0.1, 1.0, 5.0], dtype=torch.float64)
    inputs = [t.clone().requires_grad_() for t in (case.x, b, step, *map(case.A.get_buffer, names))]

    def prox(v, b, step, *tensors):
        A = copy.deepcopy(case.A)
        for name, tensor in zip(names, tensors, strict=True):
            path, _, leaf = name.rpartition(".")
            setattr(A.get_submodule(path), leaf, tensor)
        A = private(A, v)
        return least_squares_prox(A, A, b, v, step)

    x = prox(*inputs)
    assert_close(x + step.reshape(3, 1, 1, 1) * case.A.adjoint(case.A(x) - b), case.x)
    assert torch.autograd.gradcheck(prox, inputs, fast_mode=True, check_forward_ad=True, check_undefined_grad=False)


def test_single_precision_stays_single(case):
    single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    A = case.A.mapped(4, lambda datum: datum.tensor.to(single.get(datum.tensor.dtype, datum.tensor.dtype)))
    x, b = case.x.to(single[case.x.dtype]), case.A(case.x.flip(1))
    assert_close(A(x), case.A(case.x).to(x.dtype), atol=1e-4, rtol=1e-4)
    expected = least_squares_prox(None, case.A, b, case.x, 0.5).to(x.dtype)
    assert_close(least_squares_prox(A, A, b.to(x.dtype), x, 0.5), expected, atol=1e-3, rtol=1e-3)
    assert A.spectrum(x).largest.dtype == torch.float32


def test_a_nan_sample_spares_the_others(case):
    def spoil(datum):
        tensor = datum.tensor.clone()
        if datum.batched:
            tensor[0] = torch.nan
        return tensor

    A, v, b = case.A.mapped(4, spoil), case.x.clone(), case.A(case.x.flip(1))
    v[0] = torch.nan
    expected = least_squares_prox(None, case.A, b, case.x, 0.5)
    assert_close(least_squares_prox(A, A, b, v, 0.5)[1:], expected[1:])
    assert A.spectrum(v).largest[-1].isfinite()


def test_dropping_samples_keeps_the_factors_right(case):
    A, b, index = private(case.A, case.x), case.A(case.x.flip(1)), torch.tensor([2, 0])
    whole = least_squares_prox(A, A, b, case.x, 0.5)
    part = A.mapped(4, lambda d: d.tensor[index] if d.tensor.ndim == d.ndim and len(d.tensor) > 1 else d.tensor, index)
    assert_close(least_squares_prox(part, part, b[index], case.x[index], 0.5), whole[index])


def test_an_empty_batch_passes(case):
    A, x = case.A.mapped(4, lambda d: d.tensor[:0] if d.tensor.ndim == d.ndim else d.tensor), case.x[:0]
    assert A.adjoint(A(x)).shape == x.shape
    assert least_squares_prox(A, A, A(x), x, 0.5).shape == x.shape
